"""The stages from a compressed tensor to a fitted model, and the use of that model."""
