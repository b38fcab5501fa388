"""Add up slices of counts, which gives a far smaller tensor to search on.

A sum of Poisson counts is a Poisson count. So the merged tensor has the same components, with the
same rows of their factors added up. Where those rows are proportional, nothing is lost.
"""

from functools import partial

import numpy as np

from .._sources.protocol import Pieces, Where
from .._typing import Array
from .counts import Counts
from .index import Entries, build_index
from .reading import Indexed
from .sources import Block, EntrySource
from .tensor import SparseTensor


def can_merge(counts: Counts) -> bool:
    """Tell whether some counts lie in memory, and have no holes, weights or scales."""
    tensor = counts.tensor
    is_plain = counts.is_complete and not counts.is_weighted and tensor.sample_scales is None
    return is_plain and not counts.exponent and isinstance(tensor.source, EntrySource)


def merged(counts: Counts, mode: int, groups: Array) -> Counts:
    """Add up the slices of a mode that have the same number in `groups`."""
    found = counts.tensor.fold(partial(_regrouped, mode, groups), {})
    shape = tuple(int(groups.max()) + 1 if m == mode else n for m, n in enumerate(counts.shape))
    entries = Entries(tuple(found["coords"]), found["values"], shape)
    load = partial(Indexed, build_index(entries, np.dtype(float)))
    return Counts(SparseTensor(EntrySource(shape, np.dtype(float), load)))


def _regrouped(mode: int, groups: Array, block: Block, where: Where) -> Pieces:
    entries = block.index.entries()
    coords = np.array(entries.coords)
    coords[mode] = groups[coords[mode]]
    return {"coords": ((), coords), "values": ((), entries.values)}
