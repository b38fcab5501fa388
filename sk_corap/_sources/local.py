"""Sources that this process reads itself, on a pool of threads."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from .._algebra.dense import memory_order
from .._memory import working_memory
from .._typing import Array
from .containers.base import Container
from .decoding import working_dtype
from .protocol import Outputs, Pieces, Source, Task, Where, accumulate, describe
from .threads import borrowed_threads, ordered_map
from .tiling import block_shape, tile

_MEMORY_BLOCK = 2**19  # entries: a block and its converted copy stay in cache
_STORED_BLOCK = 2**21  # entries: enough to hide the latency of a read
_COPIES = 6  # of a block that a thread holds at worst: raw, converted, masked, modelled, pieces


class LocalSource(Source):
    """Runs a task on threads, and adds the pieces in block order so that results repeat."""

    _thread_safe = True

    @abstractmethod
    def _plan(self, task: Task, n_threads: int) -> tuple[list[Where], int]:
        """Return the blocks to read, and the number of threads to read them on."""

    @abstractmethod
    def _read(self, place: Where) -> tuple[Array, Where]:
        """Return a planned block, and its place in the tensor."""

    def fold(self, task: Task) -> Outputs:
        """Run the kernel on every block, and add up the pieces in a fixed order."""
        outputs: Outputs = {}
        current: Where

        def work(block: Array, where: Where) -> Pieces:
            pieces = task.kernel(block, where)
            if all(block.shape[mode] == self.shape[mode] for mode in task.summed):
                # These are large and need no sum, so each thread writes its own. But the caller's
                # thread allocates them, since only it can reuse the memory that it has freed.
                for name in (name for name in task.tiled if name in outputs):
                    index, values = pieces.pop(name)
                    outputs[name][index] = values
            return pieces

        def read_ahead() -> Iterator[tuple[Array, Where]]:
            nonlocal current
            for current in places:
                yield self._read(current)

        with borrowed_threads() as n_threads:
            places, n_threads = self._plan(task, n_threads)
            self._start_pass(len(places))
            results: Any
            if self._thread_safe or len(places) == 1:
                results = ordered_map(lambda place: work(*self._read(place)), places, n_threads)
            else:  # this thread reads, while the others compute
                results = ordered_map(lambda read: work(*read), read_ahead(), n_threads)
            with closing(results):
                for current in places:
                    try:
                        accumulate(outputs, next(results), task.shapes)
                    except KeyboardInterrupt as interrupt:
                        raise KeyboardInterrupt(
                            f"Interrupted at {describe(current)} in read {self.n_passes}."
                        ) from interrupt
                    self.progress.advance()
        return outputs

    def _affordable_entries(self, n_threads: int) -> int:
        entry_bytes = 16 if self.dtype.kind == "c" else 8
        return max(working_memory() // (n_threads * _COPIES * entry_bytes), 1024)


class MemorySource(LocalSource):
    """A NumPy array, masked or not, in any layout. Blocks are views."""

    def __init__(self, array: Array) -> None:
        super().__init__(array.shape, array.dtype)
        self._array = array

    def in_memory(self) -> Array | None:
        """Return the array."""
        return self._array

    def only_block(self) -> Array | None:
        """Return the whole tensor if it is no larger than one block."""
        return self._array if self._array.size <= _MEMORY_BLOCK else None

    def _plan(self, task: Task, n_threads: int) -> tuple[list[Where], int]:
        order = memory_order(self._array)
        # Single precision is so quick that small blocks would queue for the interpreter lock.
        wanted = _MEMORY_BLOCK * (2 if self.dtype == np.float32 else 1)
        wanted //= 4 if task.is_entrywise else 1
        entries = min(wanted, self._affordable_entries(n_threads))
        block = block_shape(self.shape, (1,) * len(order), order, task, entries)
        return tile(self.shape, block, order), n_threads

    def _read(self, place: Where) -> tuple[Array, Where]:
        return self._array[place], place


class StoredSource(LocalSource):
    """An array on disk, or chosen rows of one in any order.

    Blocks follow the chunks of the storage, so shuffled rows cost no more reads than sorted ones.
    """

    def __init__(self, stored: Container, rows: Array | None = None) -> None:
        n_samples = stored.shape[0] if rows is None else len(rows)
        super().__init__((n_samples, *stored.shape[1:]), stored.dtype)
        self._stored, self._thread_safe = stored, stored.thread_safe
        self._samples = None if rows is None else np.argsort(rows, kind="stable")
        self._rows = None if rows is None else rows[self._samples]

    def fold(self, task: Task) -> Outputs:
        """Run the kernel on every block, if the storage is whole before and after."""
        self._check()
        outputs = super().fold(task)
        self._check()
        return outputs

    def load(self) -> Array:
        """Return all the values, with NaN for masked ones."""
        loaded = np.zeros(self.shape, self.dtype)
        if loaded.size:
            self._check()
            for place in self._plan(Task(lambda *_: {}, {}, ()), 1)[0]:
                block, where = self._read(place)
                if np.ma.is_masked(block):
                    block = np.ma.filled(block.astype(working_dtype(block.dtype)), np.nan)
                if not np.can_cast(block.dtype, loaded.dtype):  # `dtype` was that of packed values
                    loaded = loaded.astype(np.result_type(loaded, block))
                loaded[where] = block
        return loaded

    def _check(self) -> None:
        try:
            self._stored.check()
        except OSError as error:
            raise OSError(f"Could not read X: {error}") from error

    def _plan(self, task: Task, n_threads: int) -> tuple[list[Where], int]:
        stored = self._stored
        n_threads += stored.waits  # one more thread reads while the others compute
        chunk = int(np.prod(stored.chunks))
        # A chunk that is large enough is a block: libraries join chunks by a slow, strided copy.
        wanted = max(chunk, _MEMORY_BLOCK)
        if stored.waits and chunk < min(_MEMORY_BLOCK, _STORED_BLOCK):
            wanted = _STORED_BLOCK
        entries = min(wanted, self._affordable_entries(n_threads))
        block = block_shape(stored.shape, stored.chunks, stored.order, task, entries)
        places = tile(stored.shape, block, stored.order)
        if self._rows is not None:
            places = [place for place in places if len(self._rows[self._chosen(place)])]
        return places, n_threads

    def _read(self, place: Where) -> tuple[Array, Where]:
        if self._rows is None or self._samples is None:
            return self._read_stored(place), place
        chosen = self._chosen(place)
        rows = self._rows[chosen]
        if self._stored.order[0] == 0:  # otherwise, to skip rows would break up the reads
            place = (slice(int(rows[0]), int(rows[-1]) + 1), *place[1:])
        block = self._read_stored(place)[rows - place[0].start]
        return block, (self._samples[chosen], *place[1:])

    def _chosen(self, place: Where) -> slice:
        """Return the run of sorted rows that lies in a block of the storage."""
        assert self._rows is not None
        return slice(*np.searchsorted(self._rows, [place[0].start, place[0].stop]))

    def _read_stored(self, place: Where) -> Array:
        try:
            return self._stored.read(place)
        except MemoryError:
            raise
        except Exception as error:
            raise OSError(
                f"Could not read {describe(place)} in read {self.n_passes}: {error}"
            ) from error
