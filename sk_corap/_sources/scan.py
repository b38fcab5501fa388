"""The first read of a tensor: its norm, its holes and its magnitude, and a check for Inf.

All of it rides on one sum of squares a block, and a companion kernel uses the block while it is
still in cache.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import cast

import numpy as np

from .._algebra.dense import sq_norm
from .._typing import Array, Shape
from .decoding import Decoder, without_nan
from .protocol import ALL, Kernel, Outputs, Pieces, Source, Task, Where, positions

# Sums of squares that leave room for Gram matrices in single precision.
SAFE = (1e-18, 1e26)
_ZERO_EXPONENT = 1100  # where 2**0 is counted in the histogram of binary exponents


@dataclass(frozen=True)
class Scan:
    """What the first read found.

    Attributes
    ----------
    decoder : Decoder
        How to read the tensor from now on.
    sq_norm : float
        The sum of squares of the observed entries, as the decoder scales them.
    n_observed : int
        The number of entries that are not missing.
    empty_slices : dict
        For each mode that has any, the positions of the slices with no observed entry.
    outputs : dict
        The companion's results.
    """

    decoder: Decoder
    sq_norm: float
    n_observed: int
    empty_slices: dict[int, Array]
    outputs: Outputs


def scan(
    source: Source, decoder: Decoder, companion: Task | None, on_holes: Kernel | None = None
) -> Scan:
    """Read the tensor once, or twice if its magnitude is so extreme that it must be scaled."""
    outputs = source.fold(checked(source.shape, decoder, companion, on_holes))
    is_extreme = not SAFE[0] < outputs["sq_norm"][0] < SAFE[1] and "exponents" in outputs
    if is_extreme and decoder.may_rescale:
        largest = int(np.flatnonzero(outputs["exponents"])[-1]) - _ZERO_EXPONENT
        decoder = replace(decoder, exponent=-largest)
        outputs = source.fold(checked(source.shape, decoder, companion, on_holes))

    size, empty = prod(source.shape), {}
    n_missing = int(outputs["n_missing"][0]) if "n_missing" in outputs else 0
    for mode, length in enumerate(source.shape if n_missing else ()):
        if len(found := np.flatnonzero(outputs[f"empty {mode}"] == size // length)):
            empty[mode] = found
    decoder = replace(decoder, has_missing=n_missing > 0)
    return Scan(decoder, float(outputs["sq_norm"][0]), size - n_missing, empty, outputs)


def checked(
    shape: Shape, decoder: Decoder, companion: Task | None, on_holes: Kernel | None
) -> Task:
    """Wrap a task on decoded blocks in the scan's checks.

    The companion sees zeros for missing entries, and `on_holes` sees their mask.
    """
    shapes = {"sq_norm": (1,), "n_missing": (1,), "exponents": (2 * _ZERO_EXPONENT,)}
    shapes |= {f"empty {mode}": (length,) for mode, length in enumerate(shape)}
    inner = None if companion is None else companion.kernel
    kernel = partial(_inspect, decoder.numbers, inner, on_holes)
    if companion is None:
        return Task(kernel, shapes, tuple(range(len(shape))))
    return replace(companion, kernel=kernel, shapes={**shapes, **companion.shapes})


def _inspect(
    numbers: Callable[[Array], Array],
    companion: Kernel | None,
    on_holes: Kernel | None,
    raw: Array,
    where: Where,
) -> Pieces:
    pieces: Pieces = {}
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        values = numbers(raw)
        total = sq_norm(values)
        if np.isnan(total) and (missing := np.isnan(values)).any():
            pieces |= _count_holes(missing, where, on_holes)
            values = without_nan(values)
            total = sq_norm(values)
        if not SAFE[0] < total < SAFE[1]:
            pieces |= _magnitude(values, where)
        if companion is not None:
            pieces |= companion(values, where)
    return pieces | {"sq_norm": ((ALL,), np.array([total]))}


def _count_holes(missing: Array, where: Where, on_holes: Kernel | None) -> Pieces:
    pieces: Pieces = {"n_missing": ((ALL,), np.array([np.count_nonzero(missing)]))}
    for mode, length in enumerate(missing.shape):
        slices = np.moveaxis(missing, mode, 0)
        # Most slices have an observed entry in a corner, and need no further look.
        first, last = ((ALL, *[end] * (missing.ndim - 1)) for end in (0, -1))
        empty = slices[cast(Where, first)] & slices[cast(Where, last)]
        if empty.any():
            empty[empty] = slices[empty].all(axis=tuple(range(1, missing.ndim)))
        pieces[f"empty {mode}"] = ((where[mode],), empty * (missing.size // length))
    return pieces if on_holes is None else pieces | on_holes(missing, where)


def _magnitude(values: Array, where: Where) -> Pieces:
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    largest = max(np.abs(part).max() for part in parts)
    if np.isinf(largest):
        inside = np.argwhere(np.isinf(values))[0]
        position = tuple(int(positions(index)[at]) for index, at in zip(where, inside))
        raise ValueError(
            f"Input contains infinity (inf) at position {position}. "
            "Replace it with NaN to treat it as missing."
        )
    if largest == 0:
        return {}
    at = int(np.frexp(largest)[1]) + _ZERO_EXPONENT
    return {"exponents": ((slice(at, at + 1),), np.ones(1))}
