"""Split the weights of entries into a scale for each slice, and a rest."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._memory import working_memory
from .._typing import Array
from .protocol import ALL, Where
from .weights import Weights, check_weights, scale_at, scaled

_MOST_ROUNDS = 30  # of evening out the slices' mean weights
_EVEN = 1e-10  # how near to 1 those means must come

Scales = Mapping[int, Array]
#: Sums the weights in each slice of a mode, times some scales. With None, it counts them.
Sums = Callable[[int, Scales | None], Array]


def slice_scales(weights: Weights, modes: Collection[int]) -> tuple[dict[int, Array], Weights]:
    """Return the root of a weight for each slice of some modes, and the weights over those.

    That rest averages 1 over the observed entries of each of those slices (Sinkhorn's scaling). So
    it does not depend on the slices' units, if the weights undo those.
    """
    array = weights.array
    is_listed = hasattr(array, "asformat")
    if is_listed and (array.fill_value > 0 or weights.rows is not None):
        return {}, weights
    modes = [mode for mode in modes if array.shape[mode] > 1] or [*modes][-1:]
    if is_listed:
        array = array.asformat("coo")
        check_weights(np.append(array.data, 0), "entry_weight")
        inverse = _evening(partial(_listed_sums, array), modes)
        values = _snapped(array.data * scale_at(inverse, array.coords))
        rest = Weights(type(array)(array.coords, values, array.shape, fill_value=array.fill_value))
    else:
        inverse = _evening(partial(_sums, weights), modes)
        rest = replace(weights, scales=inverse)
        if weights.is_loaded and inverse:
            rest = Weights(_snapped(rest(np.empty(0), (ALL,) * array.ndim)))
    return {mode: own**-0.5 for mode, own in inverse.items()}, rest


def _evening(sums: Sums, modes: list[int]) -> dict[int, Array]:
    """Return what each slice's weights must be multiplied by, for the modes where that is not 1."""
    counts, scales = {mode: sums(mode, None) for mode in modes}, dict[int, Array]()
    for _ in range(_MOST_ROUNDS):
        is_even = True
        for mode, count in counts.items():
            means = np.where(count, sums(mode, scales), 1) / count.clip(1)
            if not (np.isfinite(means) & (means > 1e-200)).all():
                return {}
            if np.abs(means - 1).max() > _EVEN:
                scales[mode], is_even = scales.get(mode, 1.0) / means, False
        if is_even:
            break
    return scales


def _snapped(weights: Array) -> Array:
    return np.where(np.abs(weights - 1) < 1e4 * _EVEN, 1.0, weights)


def _sums(weights: Weights, mode: int, scales: Scales | None) -> Array:
    parts = []
    for where, slab in _slabs(weights):
        values = (
            slab > 0 if scales is None else scaled(scales, np.where(slab > 0, slab, 0.0), where)
        )
        parts.append(values.sum(axis=tuple(m for m in range(slab.ndim) if m != mode), dtype=float))
    return np.sum(parts, axis=0) if mode else np.concatenate(parts)


def _slabs(weights: Weights) -> Iterator[tuple[Where, Array]]:
    """Yield the weights of a few samples at a time."""
    length, *others = weights.array.shape
    length = length if weights.rows is None or length == 1 else len(weights.rows)
    step = max(min(working_memory() // 32, 2**20) // prod(others), 1)
    for first in range(0, length, step):
        where = (slice(first, min(first + step, length)), *[ALL] * len(others))
        yield where, weights(np.empty(0), where).astype(float, copy=False)


def _listed_sums(array: Any, mode: int, scales: Scales | None) -> Array:
    known = np.where(array.data > 0, array.data, 0.0)
    values = np.sign(known) if scales is None else known * scale_at(scales, array.coords)
    return np.bincount(array.coords[mode], values, array.shape[mode])
