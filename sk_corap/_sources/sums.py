"""Weighted sums of the samples, from one read that needs no scan, and centring by such a sum."""

from functools import partial

import numpy as np

from .._algebra.dense import mode_product
from .._typing import Array, Shape
from .decoding import Decoder
from .protocol import ALL, Kernel, Pieces, Task, Where
from .scan import checked


def sums_task(shape: Shape, decoder: Decoder, columns: Array) -> Task:
    """Return the task of `Tensor.sum_samples`."""
    rows = np.ascontiguousarray(columns.T, decoder.dtype)
    shapes = dict.fromkeys(("sums", "holes"), (len(rows), *shape[1:]))
    plain = Task(partial(_summed, "sums", rows), shapes, (0,))
    careful = checked(shape, decoder, plain, partial(_summed, "holes", rows))
    return Task(partial(_sums, decoder, plain.kernel, careful.kernel), careful.shapes, (0,))


def _sums(decoder: Decoder, plain: Kernel, careful: Kernel, raw: Array, where: Where) -> Pieces:
    with np.errstate(invalid="ignore", over="ignore"):
        pieces = plain(decoder.numbers(raw), where)
    # NaN and infinity show in the sums, so only a block that has either is looked at twice.
    return pieces if np.isfinite(pieces["sums"][1]).all() else careful(raw, where)


def _summed(name: str, rows: Array, block: Array, where: Where) -> Pieces:
    sums = mode_product(block.astype(rows.dtype, copy=False), rows[:, where[0]], 0)
    return {name: ((ALL, *where[1:]), sums)}


def minus_sample(sample: Array, values: Array, where: Where) -> Array:
    """Subtract one sample from all those of a block."""
    return values - sample[where[1:]]
