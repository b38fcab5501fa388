"""A source whose entries are changed as they are read, without a copy of the tensor."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from .._caching import cached
from .._progress import Progress
from .._typing import Array
from .decoding import Decoder, working_dtype
from .local import MemorySource
from .protocol import ALL, Kernel, Outputs, Pieces, Source, Task, Where

#: Maps a block of floats, with NaN for missing entries, and its place to a new block.
Change = Callable[[Array, Where], Array]


class MappedSource(Source):
    """Another source with a function applied to each block. The function can be pickled."""

    def __init__(self, inner: Source, change: Change) -> None:
        self.inner, self.change, progress = inner, change, inner.progress
        super().__init__(inner.shape, working_dtype(inner.dtype))
        self.progress = progress

    @property
    def progress(self) -> Progress:
        """That of the inner source, which does the reading."""
        return self.inner.progress

    @progress.setter
    def progress(self, progress: Progress) -> None:
        self.inner.progress = progress

    def fold(self, task: Task) -> Outputs:
        """Run the kernel on every changed block."""
        if self._block is not None:
            self.count_pass()
            return MemorySource(self._block).fold(task)
        self.n_passes += 1
        return self.inner.fold(replace(task, kernel=partial(_run, self.change, task.kernel)))

    def only_block(self) -> Array | None:
        """Return the whole tensor if it lies in memory and is no larger than one block."""
        return self._block

    @cached
    def _block(self) -> Array | None:
        raw = self.inner.only_block()
        return None if raw is None else changed(self.change, raw, (ALL,) * len(self.shape))


def changed(change: Change, raw: Array, where: Where) -> Array:
    """Decode a stored block, and change it."""
    return change(Decoder(working_dtype(raw.dtype)).numbers(raw), where)


def _run(change: Change, kernel: Kernel, raw: Array, where: Where) -> Pieces:
    return kernel(changed(change, raw, where), where)
