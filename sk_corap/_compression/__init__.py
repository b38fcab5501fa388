"""From the big tensor to small cores and the bases that lead back."""
