"""Check the weights of a sequence of matrices against them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._labels import labels_of
from .._labels.naming import Labels
from .._labels.weights import Layout, layout_of
from .._sources.weights import Weights, check_known
from .._typing import Array
from .weights import laid_out, loaded, weights_by_sample


def matrix_weights(
    weights: Any, given: Any, X: Any, matrices: Sequence[Any], layouts: Sequence[Layout]
) -> list[Array]:
    """Return a matrix of weights that broadcasts to each sample, with its columns in order.

    `X` is what was `given`, with its modes in order. Each sample has a layout of its own too.
    """
    labels = Labels(*labels_of(X, 3))
    if len(getattr(X, "shape", ())) == 3 and not isinstance(weights, list | tuple):
        weights = loaded(laid_out(weights, layout_of(given, labels.names, labels.coords), X.shape))
    parts = zip(weights_by_sample(weights, len(matrices), labels), layouts, matrices)
    return [loaded(laid_out(own, layout, matrix.shape)) for own, layout, matrix in parts]


def with_holes_at_zeros(matrix: Any, weights: Array) -> Any:
    """Mark the entries of a dense sample as missing where they have no weight."""
    if sparse.issparse(matrix):
        check_known(weights, True)
        return matrix
    check_known(weights, matrix == matrix)
    return matrix if weights.min() > 0 else np.where(weights > 0, matrix, np.nan)


def padded_weights(weights: Sequence[Array], kept: Sequence[Array]) -> Weights:
    """Stack the weights of the rows that are `kept`, with NaN below the shorter samples."""
    width = max(own.shape[1] for own in weights)
    if all(len(own) == 1 for own in weights):
        return Weights(np.stack([np.broadcast_to(own, (1, width)) for own in weights]))
    stack = np.full((len(weights), max(map(np.count_nonzero, kept)), width), np.nan)
    for place, own, rows in zip(stack, weights, kept):
        place[: np.count_nonzero(rows)] = own if len(own) == 1 else own[np.flatnonzero(rows)]
    return Weights(stack)
