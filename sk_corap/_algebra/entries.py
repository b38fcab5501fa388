"""A CP model's values at chosen entries."""

from collections.abc import Sequence

import numpy as np

from .._kernels import compiled_rows
from .._typing import Array
from .models import hadamard

_BATCH = 2**12  # entries whose rows of the factors stay in cache


def values_at(factors: Sequence[Array], coords: Sequence[Array]) -> Array:
    """Return the values at some entries, given one array of coordinates for each mode."""
    factors = [np.ascontiguousarray(factor) for factor in factors]
    values = np.empty(len(coords[0]), np.result_type(*factors))
    if values.dtype == float and compiled_rows() and _are_many_and_inside(factors, coords):
        stack, offsets = np.vstack(factors), np.cumsum([0, *map(len, factors[:-1])])[:, None]
        for batch in (slice(at, at + 8 * _BATCH) for at in range(0, len(values), 8 * _BATCH)):
            places = np.array([along[batch] for along in coords], np.intp) + offsets
            compiled_rows().model_values(stack, places, values[batch])
        return values
    for at in range(0, len(values), _BATCH):
        rows = [f.take(along[at : at + _BATCH], axis=0) for f, along in zip(factors, coords)]
        values[at : at + _BATCH] = np.einsum("nr,nr->n", hadamard(rows[1:]), rows[0])
    return values


def _are_many_and_inside(factors: Sequence[Array], coords: Sequence[Array]) -> bool:
    """Tell whether it pays to stack the factors, and no position counts from the end."""
    if len(factors) < 2 or len(coords[0]) <= sum(map(len, factors)):
        return False
    return all(0 <= along.min() <= along.max() < len(f) for f, along in zip(factors, coords))
