"""Choosing the rank, and validating a model.

`fits` makes models of several ranks from one compression. `significance` compares their components
with the noise, `evidence` tabulates that, and `choice` decides. `entries` cross-validates instead,
over `folds`. `halves` checks that components repeat, and `blocks` that blocks share them.
"""
