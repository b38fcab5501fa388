"""A random part of many counts, on which a search is cheap.

An entry is kept with a chance of one in a whole number, and then multiplied by that number. Every
model's log-likelihood is then the same on average. Large counts, and those of slices that have few,
are kept more often, so that no slice and no peak is lost.
"""

from functools import partial, reduce

import numpy as np

from .._sources.protocol import Pieces, Where
from .counts import Counts
from .index import Entries, build_index
from .reading import Indexed
from .sources import Block, EntrySource
from .tensor import SparseTensor

_PER_PARAMETER = 20  # entries that are kept for each parameter, in the whole and in each slice
_FEWEST = 2**15  # With fewer entries, the Python around a read takes longer than the read.


def thinned(counts: Counts, rank: int, rng: np.random.Generator) -> Counts | None:
    """Return at most half of some plain counts in memory, unless a model needs more of them."""
    tensor = counts.tensor
    is_plain = counts.is_complete and not counts.is_weighted and tensor.sample_scales is None
    stride = tensor.n_entries // max(_PER_PARAMETER * rank * sum(counts.shape), _FEWEST)
    if stride < 2 or counts.exponent or not (is_plain and isinstance(tensor.source, EntrySource)):
        return None
    found = tensor.fold(partial(_kept, stride, _PER_PARAMETER * rank, rng), {})
    if 2 * len(found["values"]) > tensor.n_entries:
        return None
    entries = Entries(tuple(found["coords"]), found["values"], counts.shape)
    load = partial(Indexed, build_index(entries, np.dtype(float)))
    return Counts(SparseTensor(EntrySource(counts.shape, np.dtype(float), load)))


def _kept(stride: int, fewest: int, rng: np.random.Generator, block: Block, where: Where) -> Pieces:
    entries = block.index.entries()
    values = entries.values.astype(float)
    limits = ((np.bincount(along) / fewest)[along] for along in entries.coords)
    strides = reduce(np.minimum, limits, np.round(stride * values.mean() / values))
    strides = strides.clip(1, stride).astype(int)
    kept = np.flatnonzero(rng.random(len(values)) * strides < 1)
    coords = np.array([along[kept] for along in entries.coords])
    return {"coords": ((), coords), "values": ((), values[kept] * strides[kept])}
