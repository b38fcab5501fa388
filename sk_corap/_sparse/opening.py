"""Open a sparse container, or list the entries of a dense tensor, without reading either."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from .._sources.local import LocalSource
from .._sources.mapped import MappedSource
from .._sources.opening import check_shape
from .._sources.protocol import Pieces, Source, Task, Where, positions
from .._sources.stored import comes_from
from .._sources.tensor import Tensor
from .._typing import Array, Shape
from ..exceptions import TooLargeError
from . import reading
from .index import Entries
from .listed import listed_or_dense
from .sources import EntrySource, SparseSource
from .tensor import SparseTensor

_LONGEST = 2**32 - 1  # coordinates are kept in 32 bits; a factor this long could not be held


def open_sparse(array: Any, rows: Array | None, sample_shape: Shape | None) -> Tensor:
    """Open what `sparse_part` has found, or some `rows` of it."""
    _require_kernels()
    shape, dtype = reading.shape_and_dtype(array)
    shape = shape if rows is None else (len(rows), *shape[1:])
    check_shape(shape, sample_shape)
    if dtype.kind not in "biufc":
        raise TypeError(f"X must hold numbers, but its dtype is {dtype}.")
    shape = shape if sample_shape is None else (shape[0], *sample_shape)
    if max(shape) > _LONGEST:
        raise TooLargeError(
            f"X has shape {shape}, and a factor has a row for every slice, empty or not. Number "
            "only the slices that have entries, or give flat rows their sample_shape."
        )
    if reading.lists_observed(array):
        array = array.compute() if comes_from(array, "dask") else array
        entries = cache(partial(_entries, array, rows, sample_shape, np.nan))
        return listed_or_dense(shape, dtype, entries)
    reading.check_fill(array, 0)
    if comes_from(array, "dask"):
        from .dask import ChunkSource

        return SparseTensor(ChunkSource(array if rows is None else array[rows], sample_shape))
    return SparseTensor(EntrySource(shape, dtype, partial(_load, array, rows, sample_shape)))


def as_sparse(tensor: Tensor) -> SparseTensor:
    """Return a tensor's entries that are not zero, unscaled. Its holes are listed apart."""
    _require_kernels()
    source = tensor.source
    if isinstance(tensor, SparseTensor):
        return SparseTensor(source, replace(tensor.decoder, exponent=0))
    entries: SparseSource
    innermost = source
    while isinstance(innermost, MappedSource):
        innermost = innermost.inner
    if isinstance(innermost, LocalSource):
        entries = EntrySource(source.shape, source.dtype, partial(_gather, source))
    else:
        from .dask import dense_chunks

        entries = dense_chunks(source)
    entries.progress = source.progress
    return SparseTensor(entries)


def _require_kernels() -> None:
    from . import kernels  # noqa: F401  (its error says how to get them)


def _load(array: Any, rows: Array | None, sample_shape: Shape | None) -> reading.Indexed:
    return reading.index_sparse(_entries(array, rows, sample_shape, 0))


def _entries(array: Any, rows: Array | None, sample_shape: Shape | None, fill: float) -> Entries:
    entries = reading.entries_of(array, fill)
    entries = entries if rows is None else reading.take_samples(entries, rows)
    return reading.folded(entries, sample_shape)


def _gather(source: Source) -> reading.Indexed:
    parts: dict[tuple[int, ...], Entries] = {}

    def collect(block: Array, where: Where) -> Pieces:
        corner = tuple(int(positions(span)[0]) for span in where)
        parts[corner] = reading.placed(reading.dense_entries(block), where, source.shape)
        return {}

    source.fold(Task(collect, {}, ()))
    return reading.index_dense(reading.joined([parts[at] for at in sorted(parts)], source.shape))
