"""The weighted mean and spread of any tensor, or of the columns of samples of unequal length."""

from functools import partial
from math import ldexp, prod
from typing import Any

import numpy as np

from .._algebra.matrices import double
from .._data.entries import Measure, entries_of
from .._memory import require
from .._models import Block
from .._refusals import Declared, Need, refuse_conflicts
from .._sources.moments import Moments, moments
from .._sources.protocol import Where
from .._sources.tensor import Tensor
from .._sources.threads import borrowed_threads
from .._sources.weights import Weights
from .._typing import Array
from .._validation import WrongType

CENTRING = Declared("center=True", (Need.EVERY_ENTRY,))


def refuse_centring(tensor: Tensor) -> None:
    """Refuse a tensor that cannot be centred. Callers may catch that as a TypeError too."""
    try:
        refuse_conflicts(CENTRING, tensor)
    except ValueError as error:
        raise WrongType(*error.args) from None


def measure(block: Block, sample_weights: Array | None, mode: int | None, center: bool) -> Moments:
    """Measure the slices of `mode`, or the whole block as one slice."""
    tensor, weights = block.tensor, block.entry_weights
    if center:
        refuse_centring(tensor)
    tensor = tensor if weights is None else tensor.with_weights(weights)
    with borrowed_threads():
        if not tensor.can_be_sketched:
            return _of_stored_entries(tensor, sample_weights, mode, center)
        if weights is None and sample_weights is None:
            return moments(tensor.source, mode, center)
        return moments(tensor.source, mode, center, partial(_weigh, weights, sample_weights))


def _weigh(weights: Weights | None, by_sample: Array | None, block: Array, where: Where) -> Array:
    own = np.ones(()) if weights is None else np.nan_to_num(weights(block, where))
    if by_sample is None:
        return own
    return own * by_sample[where[0]].reshape(-1, *[1] * (block.ndim - 1))


def _of_stored_entries(
    tensor: Tensor, sample_weights: Array | None, mode: int | None, center: bool
) -> Moments:
    """Measure a sparse tensor, or a list of observed entries."""
    sample = tensor.shape[1:]
    require(16 * prod(sample) * (1 + 2 * center), "The mean sample", "Scale the values yourself.")
    tensor.scan()
    exponent, modes = tensor.decoder.exponent, tuple(range(1, len(tensor.shape)))
    entries, kept = entries_of(tensor, exponent), modes if center else (mode or 1,)
    # The samples' weights go in as a model of rank 1, whose value is then each entry's own.
    counts = [np.ones((length, 1)) for length in tensor.shape]
    counts[0] = counts[0] if sample_weights is None else sample_weights[:, None]
    lengths = [tensor.shape[m] if m in kept else 1 for m in modes]

    def total(function: Any) -> Array:
        return entries.sums(Measure(function, 1), counts, kept).reshape(lengths)

    weight, squares = total(_weight), total(_square)
    mean = np.zeros(sample, double(tensor.dtype))
    if center:
        mean += total(_real) + (1j * total(_imaginary) if mean.dtype.kind == "c" else 0)
        mean /= np.where(weight > 0, weight, 1)
    others = tuple(m - 1 for m in modes if m != mode)
    left = squares - weight * np.abs(mean) ** 2 if center else squares
    left, squares, weight = (each.sum(others, keepdims=True) for each in (left, squares, weight))
    # That difference has cancelled where a slice is constant.
    spread = np.sqrt(np.where(left > 1e-14 * squares, left, 0) / np.where(weight > 0, weight, 1))
    unit = ldexp(1, -exponent)
    return Moments(mean * unit, spread * unit, spread * unit)


def _weight(x: Array, count: Array, weights: Array) -> Array:
    return count * weights


def _real(x: Array, count: Array, weights: Array) -> Array:
    return count * weights * x.real


def _imaginary(x: Array, count: Array, weights: Array) -> Array:
    return count * weights * x.imag


def _square(x: Array, count: Array, weights: Array) -> Array:
    return count * weights * np.abs(x) ** 2
