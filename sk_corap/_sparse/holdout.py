"""Split a sparse tensor into a fold and the rest, both sparse."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from .._memory import require
from .._sources.holdout import Folds
from .._sources.local import MemorySource
from .._sources.tensor import Tensor
from .._typing import Array
from .index import Entries, build_index
from .listed import ListedTensor
from .opening import as_sparse
from .reading import Indexed
from .sources import EntrySource
from .tensor import SparseTensor

Split = tuple[SparseTensor, SparseTensor]  # what is fitted, and what is held out


def split_entries(
    tensor: Tensor, folds: Iterable[Callable[[tuple[Array, ...]], Array]]
) -> Iterator[Split]:
    """Move each fold's entries, which a function tells by their coordinates, to another tensor."""
    entries, holes = as_sparse(tensor).source.gathered()
    for is_held in folds:
        yield _split(entries, holes, entries.values * is_held(entries.coords))


def split_events(tensor: Tensor, n_folds: int, rng: np.random.Generator) -> Iterator[Split]:
    """Deal the events that were counted into folds. Those of Poisson counts are independent."""
    entries, holes = as_sparse(tensor).source.gathered()
    left = entries.values.astype(np.int64)
    for fold in range(n_folds):
        taken = rng.binomial(left, 1 / (n_folds - fold))
        left -= taken
        yield _split(entries, holes, taken)


def are_events(tensor: Tensor) -> bool:
    """Tell whether a tensor holds whole numbers of events."""
    values = as_sparse(tensor).source.gathered()[0].values
    return bool(((values >= 0) & (values < 2**62) & (values % 1 == 0)).all())


def as_dense(tensor: SparseTensor) -> Tensor:
    """Return a sparse tensor with its zeros, for folds in which each must be hidden by itself."""
    what = "To hold out these entries one by one, the whole tensor"
    require(tensor.size * tensor.dtype.itemsize, what, "Use select_rank or split_half.")
    entries, array = tensor.source.gathered()[0], np.zeros(tensor.shape, tensor.dtype)
    array[entries.coords] = entries.values
    return Tensor(MemorySource(array))


def listed_part(tensor: ListedTensor, folds: Folds, fold: int, inside: bool) -> ListedTensor:
    """View only one fold of a list of entries, if `inside`, or all but that fold."""

    def load() -> Entries:
        entries = tensor.load()
        kept = (folds.at(entries.coords) == fold) == inside
        return Entries(tuple(at[kept] for at in entries.coords), entries.values[kept], tensor.shape)

    return ListedTensor(tensor.shape, tensor.source.dtype, load)


def _split(entries: Entries, holes: Entries | None, held: Array) -> Split:
    if not held.any():
        raise ValueError("X has too few entries to give each fold some. Lower n_folds.")

    def opened(values: Array) -> SparseTensor:
        dtype = entries.values.dtype
        index = build_index(replace(entries, values=values), dtype)
        indexed = Indexed(index, None if holes is None else build_index(holes, holes.values.dtype))
        return SparseTensor(EntrySource(entries.shape, dtype, lambda: indexed))

    return opened(entries.values - held), opened(held)
