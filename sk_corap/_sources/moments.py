"""The mean sample, and the spread of each slice about it, from two reads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._algebra.matrices import double
from .._typing import Array
from .decoding import Decoder, without_nan
from .protocol import ALL, Pieces, Source, Task, Where
from .scan import checked

#: Gives the finite weights of a block, from the block and its place.
Weigh = Callable[[Array, Where], Array]


@dataclass(frozen=True)
class Moments:
    """Statistics of the observed entries. Those of slices broadcast against a sample.

    Attributes
    ----------
    mean : ndarray of shape (J, K, ...)
        The mean sample, or zeros if it was not asked for.
    spread : ndarray
        Each slice's root mean square about `mean`.
    size : ndarray
        Each slice's mean absolute value, or 1 if that is zero.
    """

    mean: Array
    spread: Array
    size: Array


def moments(source: Source, mode: int | None, center: bool, weigh: Weigh | None = None) -> Moments:
    """Measure the slices of `mode`. Without one, only the mean is found. Inf is refused."""
    n_samples, sample = source.shape[0], source.shape[1:]
    others = tuple(axis for axis in range(len(sample)) if axis + 1 != mode)
    decoder = Decoder(double(source.dtype if source.dtype.kind == "c" else np.dtype(float)))
    shapes = dict.fromkeys(("shares", "sizes", "all", "holes", "errors", "squares"), sample)

    first = Task(partial(_shares, n_samples=n_samples, weigh=weigh), shapes, (0,))
    sums = source.fold(checked(source.shape, decoder, first, partial(_holes, weigh=weigh)))
    every = sums.get("all", n_samples)
    counts = every - sums.get("holes", np.zeros(sample))
    counts = np.where(counts > 1e-13 * every, counts, 0)  # Less is the rounding of weights.
    slice_counts = counts.sum(axis=others, keepdims=True)
    counts, slice_counts = (np.where(each > 0, each, 1) for each in (counts, slice_counts))
    mean = sums["shares"] * (n_samples / counts) * center
    size = (sums["sizes"] * (n_samples / slice_counts)).sum(axis=others, keepdims=True)
    size[size == 0] = 1
    if mode is None:
        return Moments(mean, np.zeros_like(size), size)

    # In units of each slice's size, no square overflows or vanishes.
    kernel = partial(_deviations, decoder=decoder, mean=mean / size, size=size, weigh=weigh)
    sums = source.fold(Task(kernel, shapes, (0,)))
    # The deviations' own mean is the rounding error of the first read, which a constant slice
    # must not show as its spread.
    error = sums["errors"] / counts * center
    squares = np.maximum(sums["squares"] - counts * np.abs(error) ** 2, 0)
    spread = np.sqrt(squares.sum(axis=others, keepdims=True) / slice_counts)
    return Moments(mean + error * size, spread * size, size)


def part_of(array: Array, where: Where) -> Array:
    """Return what belongs to a block of an array that broadcasts against a sample."""
    return array[tuple(ALL if n == 1 else index for n, index in zip(array.shape, where[1:]))]


def _shares(block: Array, where: Where, n_samples: int, weigh: Weigh | None) -> Pieces:
    shares, pieces = block / n_samples, {}  # so that their sum cannot overflow
    if weigh is not None:
        weights = np.broadcast_to(weigh(block, where), block.shape)
        shares, pieces = shares * weights, {"all": (where[1:], weights.sum(axis=0))}
    sizes = np.abs(shares).sum(axis=0)
    return pieces | {"shares": (where[1:], shares.sum(axis=0)), "sizes": (where[1:], sizes)}


def _holes(missing: Array, where: Where, weigh: Weigh | None) -> Pieces:
    weighed = missing if weigh is None else missing * weigh(missing, where)
    return {"holes": (where[1:], weighed.sum(axis=0))}


def _deviations(
    raw: Array, where: Where, decoder: Decoder, mean: Array, size: Array, weigh: Weigh | None
) -> Pieces:
    rest = decoder.numbers(raw) / part_of(size, where)
    rest -= part_of(mean, where)
    rest = without_nan(rest)
    weighed = rest if weigh is None else rest * weigh(rest, where)
    squares = (weighed * rest.conj()).real.sum(axis=0)
    return {"errors": (where[1:], weighed.sum(axis=0)), "squares": (where[1:], squares)}
