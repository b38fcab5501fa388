"""A Dask array as indexed chunks, which the dense engine folds with the sparse kernels."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._memory import reduced_budget
from .._sources.dask import DaskSource
from .._sources.mapped import Change, MappedSource, changed
from .._sources.protocol import ALL, Kernel, Outputs, Pieces, Task, Where
from .._typing import Array, Shape
from .index import Entries, Index
from .reading import Indexed, dense_entries, entries_of, folded, index_dense, index_sparse, joined
from .sources import Block, EntrySource, SampleFunction, SparseSource

_MESSAGE = 2**21  # bytes of indices that cost less to fetch once than to visit a hundred times


class ChunkSource(DaskSource, SparseSource):
    """Indexes each chunk where it lies, and keeps the indices there from the second read on.

    Workers can spill them to disk. Without a cluster, they are kept only within `working_memory`.
    Those of a tiny tensor are fetched, since the scheduler would take far longer than the kernels.
    """

    is_lazy = True

    def __init__(self, array: Any, sample_shape: Shape | None = None, dense: bool = False) -> None:
        chunks, added = array.chunks, None
        if sample_shape is not None and array.shape[1:] != sample_shape:
            array = array.rechunk({1: -1})
            chunks = (chunks[0], *((length,) for length in sample_shape))
            added = list(range(2, len(chunks)))
        else:
            sample_shape = None
        self._starts = [list(accumulate(lengths, initial=0)) for lengths in chunks]
        index = partial(_index_chunk, self._starts, sample_shape, dense)
        meta = np.empty((0,) * len(chunks), array.dtype)
        super().__init__(array.map_blocks(index, chunks=chunks, new_axis=added, meta=meta))
        self._n_bytes = 0
        self._fetched: EntrySource | None = None

    def fold(self, task: Task) -> Outputs:
        """Run the kernel on every chunk, and add up the pieces in a fixed order."""
        if self.n_passes == 1 and self._n_bytes <= _MESSAGE:
            self._fetched = self._fetch()
        elif self.n_passes == 1 and (_on_cluster() or self._n_bytes <= reduced_budget()):
            self._array = self._array.persist()
        if self._fetched is not None:
            self._fetched.n_passes, self._fetched.progress = self.n_passes, self.progress
            outputs = self._fetched.fold(task)
            self.n_passes = self._fetched.n_passes
            return outputs
        outputs = super().fold(_on_blocks(task))
        self._n_bytes = int(outputs.pop("n_bytes")[0])
        return outputs

    def map_samples(
        self, task: Task, names: Sequence[str], finish: Callable[[Outputs], Array], like: Array
    ) -> Any:
        """Return a lazy array, with one chunk for each chunk of samples."""
        return super().map_samples(_on_blocks(task), names, finish, like)

    def map_whole_samples(self, function: SampleFunction, like: Array) -> Any:
        """Return a lazy array, with one chunk for each chunk of samples."""
        grid = self._array.to_delayed(optimize_graph=False)
        corners = self._corners((1, *grid.shape[1:]))
        run = dask.delayed(partial(_on_samples, function, corners, self.shape[1:]), traverse=False)
        return da.concatenate(
            [
                da.from_delayed(run(*chunks.ravel()), (length, *like.shape), like.dtype)
                for chunks, length in zip(grid, self._array.chunks[0])
                if length
            ]
        )

    def gathered(self) -> tuple[Entries, Entries | None]:
        """Fetch all the entries and any holes."""
        grid = self._array.to_delayed()
        chunks = dask.compute(*grid.ravel())
        self.count_pass()
        return _joined_chunks(chunks, self._corners(grid.shape), self.shape)

    def with_scaled_slices(self, scales: Mapping[int, Array]) -> "ChunkSource":
        """View the chunks with the slices of some modes multiplied."""
        scale, array = partial(_scaled_chunk, scales, self._starts), self._array
        view = copy(self)
        view._array = array.map_blocks(scale, meta=array._meta)
        return view

    def _fetch(self) -> EntrySource:
        entries, holes = self.gathered()
        indexed = Indexed(index_sparse(entries).index, index_sparse(holes).index if holes else None)
        return EntrySource(self.shape, self.dtype, lambda: indexed)

    def _corners(self, grid: Shape) -> list[Shape]:
        return [tuple(s[at] for s, at in zip(self._starts, place)) for place in np.ndindex(grid)]


def dense_chunks(source: Any) -> ChunkSource:
    """List the entries of a dense Dask array, chunk by chunk."""
    return ChunkSource(_dense_array(source), dense=True)


def _dense_array(source: Any) -> Any:
    if not isinstance(source, MappedSource):
        return source._array
    array = _dense_array(source.inner)
    starts = [list(accumulate(lengths, initial=0)) for lengths in array.chunks]
    meta = np.empty((0,) * array.ndim, source.dtype)
    return array.map_blocks(partial(_changed_chunk, source.change, starts), meta=meta)


def _changed_chunk(
    change: Change, starts: list[list[int]], chunk: Any, block_id: Any = ()
) -> Array:
    where = tuple(slice(own[at], own[at + 1]) for own, at in zip(starts, block_id))
    return changed(change, np.asanyarray(chunk), where)


def _scaled_chunk(
    scales: Mapping[int, Array], starts: list[list[int]], chunk: Any, block_id: Any = ()
) -> Any:
    own = {m: each[starts[m][block_id[m]] * (len(each) > 1) :] for m, each in scales.items()}
    return chunk.with_scaled_slices(own) if isinstance(chunk, Indexed) else chunk


def _on_cluster() -> bool:
    return hasattr(getattr(dask.base.get_scheduler(), "__self__", None), "scheduler_info")


def _index_chunk(
    starts: list[list[int]], sample_shape: Shape | None, dense: bool, chunk: Any, block_id: Any = ()
) -> Indexed | ValueError:
    """Return a fault in the data for the kernel to raise, or it would pass for a failed read."""
    corner = [own[at] for own, at in zip(starts, block_id)]
    try:
        if dense:
            return index_dense(dense_entries(np.asanyarray(chunk)), corner)
        return index_sparse(folded(entries_of(chunk), sample_shape), corner)
    except ValueError as fault:
        return fault


def _sound(indexed: Indexed | ValueError) -> Indexed:
    if isinstance(indexed, ValueError):
        raise indexed
    return indexed


def _on_blocks(task: Task) -> Task:
    kernel = partial(_on_block, task.kernel)
    return replace(task, kernel=kernel, shapes={**task.shapes, "n_bytes": (1,)})


def _on_block(kernel: Kernel, chunk: Array, where: Where) -> Pieces:
    indexed = _sound(np.asarray(chunk).item())  # the engine makes an array of every chunk
    block: Any = Block(indexed, threaded=False)
    return kernel(block, where) | {"n_bytes": ((ALL,), np.array([indexed.__sizeof__()]))}


def _on_samples(
    function: SampleFunction, corners: list[Shape], sample_shape: Shape, *chunks: Any
) -> Array:
    shape = (_sound(chunks[0]).index.shape[0], *sample_shape)
    return function(*_joined_chunks(chunks, corners, shape))


def _joined_chunks(
    chunks: Sequence[Any], corners: list[Shape], shape: Shape
) -> tuple[Entries, Entries | None]:
    """Return the entries and the holes of chunks that begin at these corners."""
    pairs = list(zip(map(_sound, chunks), corners))
    holes = [_moved(chunk.holes, corner) for chunk, corner in pairs if chunk.holes is not None]
    entries = joined([_moved(chunk.index, corner) for chunk, corner in pairs], shape)
    return entries, joined(holes, shape) if holes else None


def _moved(index: Index, corner: Shape) -> Entries:
    coords = tuple(index.coordinates(mode) + start for mode, start in enumerate(corner))
    return Entries(coords, index.values, index.shape)
