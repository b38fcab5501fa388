"""Weighted sums of a sparse tensor's samples."""

from math import prod

import numpy as np

from .._sources.protocol import ALL, Pieces, Where
from .._typing import Array
from .sources import Block


def sample_sums(columns: Array, block: Block, where: Where) -> Pieces:
    """Add to one dense sum for each column of weights."""
    entries = block.index.entries()
    (samples, *others), shape = entries.coords, entries.shape[1:]
    places, sums = np.ravel_multi_index(others, shape), np.empty((columns.shape[1], prod(shape)))
    for total, weights in zip(sums, columns[where[0]].T):
        total[:] = np.bincount(places, weights[samples] * entries.values, len(total))
    return {"sums": ((ALL, *where[1:]), sums.reshape(-1, *shape))}
