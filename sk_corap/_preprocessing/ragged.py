"""Treat matrices of unequal length as one table, with the rows of all samples."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._estimators.matrices import Matrices, open_matrices
from .._estimators.weights import sample_weights, tensor_block
from .._kinds import open_array
from .._labels import aligned
from .._labels.naming import Labels
from .._models import Block
from .._sources.entrywise import blanked
from .._typing import Array
from ..exceptions import MissingDataWarning


def differ_in_length(X: Any) -> bool:
    """Tell whether `X` is a sequence of matrices whose numbers of rows are not all the same."""
    is_boxed = len(getattr(X, "shape", ())) == 1 and getattr(X, "dtype", None) == "O"
    if not (isinstance(X, list | tuple) or is_boxed):
        return False
    shapes = [getattr(sample, "shape", ()) for sample in X]
    # Labelled samples may be transposed, and then have the same lengths in another order.
    return all(len(shape) == 2 for shape in shapes) and len({(*sorted(s),) for s in shapes}) > 1


def stacked(X: Any, sample_weight: Any, entry_weight: Any) -> tuple[Block, Array | None, Labels]:
    """Return the table, the weight of each of its rows, and the labels of the three modes."""
    with warnings.catch_warnings():  # What holes mean for a decomposition is of no concern here.
        warnings.simplefilter("ignore", MissingDataWarning)
        opened = open_matrices(X, 0, None, entry_weight)
    matrices, labels = opened.matrices, Labels(opened.names, opened.coords)
    if all(map(sparse.issparse, matrices)):
        table = sparse.vstack(matrices)
    else:
        table = np.vstack([m.toarray() if sparse.issparse(m) else m for m in matrices])
    entry_weight = (
        None if opened.weights is None else _stacked_weights(opened, opened.weights.array)
    )
    own = Labels([labels.names[1], labels.names[2]], [np.empty(0), labels.coords[2]])
    weights = sample_weights(sample_weight, len(matrices), labels)
    block = tensor_block("", table, open_array(table), own, entry_weight)
    return block, None if weights is None else opened.given.spread(weights), labels


def _stacked_weights(opened: Matrices, padded: Array) -> Array:
    """Give each row its weights. A row with no entry has none."""
    lengths, width = opened.samples.rows.lengths, padded.shape[2]
    stack = np.zeros((len(opened.kept), width))
    parts = (np.broadcast_to(own[:length], (length, width)) for own, length in zip(padded, lengths))
    stack[opened.kept] = np.vstack([*parts])
    return stack


def in_order(X: Any, names: Sequence[str], coords: Sequence[Array], width: int) -> Any:
    """Return a 3-D array, or a list of matrices, with their columns in the order of a fit."""
    is_array = len(getattr(X, "shape", ())) == 3
    if not is_array and not (isinstance(X, list | tuple) or len(getattr(X, "shape", ())) == 1):
        raise ValueError(
            "X must be a sequence of matrices, or a 3-D array. Use [X] for one sample."
        )
    first = 0 if is_array else 1
    parts = [
        aligned(part, names[first:], coords[first:], blanked) for part in ([X] if is_array else X)
    ]
    for number, part in enumerate(parts):
        if len(shape := open_array(part).shape) != 3 - first or shape[-1] != width:
            what = "X" if is_array else f"Sample {number}"
            raise ValueError(f"{what} has shape {shape}, but the fit had rows of {width} columns.")
    return parts[0] if is_array else parts
