"""Multiway partial least squares (Bro 1996). X is neither centred nor deflated in memory."""
