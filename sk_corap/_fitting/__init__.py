"""The stages from a problem to a finished model. None asks what kind of data or loss it has."""
