"""What a source of data must offer: one map over its blocks, with summed results."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._algebra.dense import inverse_order, memory_order
from .._progress import Progress
from .._typing import Array, Modes, Shape

# A block's place in the tensor: one slice a mode. The samples may be an array of positions.
Where: TypeAlias = tuple[Any, ...]
# What a block adds to each named output: the index in that output, and the values.
Pieces: TypeAlias = dict[str, tuple[Where, Array]]
Kernel: TypeAlias = Callable[[Array, Where], Pieces]
Outputs: TypeAlias = dict[str, Array]

ALL = slice(None)
FIRST_ROW = "first row"  # the output that places a batch of samples, if it is not the whole tensor


@dataclass(frozen=True)
class Task:
    """One pass over the data.

    Attributes
    ----------
    kernel : callable
        Maps a block and its place to pieces of the outputs. It can be pickled.
    shapes : mapping
        The shape of each output. One to which no block adds is absent from the result. A piece
        of any other name must be the only one, and is returned as it is.
    summed : tuple of int
        The modes that the kernel sums over. Blocks long in these give the smallest pieces.
    unbroken : int or None
        A mode that every block must span whole.
    tiled : tuple of str
        The outputs whose pieces do not overlap, if the blocks span the summed modes.
    long : tuple of int
        The modes in which blocks should be long, if not the `summed` ones.
    is_entrywise : bool
        Whether the kernel makes many arrays of a block's size, so that blocks should be small.
    """

    kernel: Kernel
    shapes: Mapping[str, Shape]
    summed: Modes
    unbroken: int | None = None
    tiled: tuple[str, ...] = ()
    long: Modes = ()
    is_entrywise: bool = False


class Source(ABC):
    """A tensor that can be read block by block, and that counts how often it is."""

    #: Whether results with a row for each sample are left to Dask, and so need no memory here.
    is_lazy = False

    def __init__(self, shape: Shape, dtype: np.dtype) -> None:
        self.shape = tuple(int(length) for length in shape)
        self.dtype = np.dtype(dtype)
        self.n_passes = 0
        self.progress = Progress()

    @abstractmethod
    def fold(self, task: Task) -> Outputs:
        """Run the kernel on every block, and add up the pieces in a fixed order."""

    def map_samples(
        self, task: Task, names: Sequence[str], finish: Callable[[Outputs], Array], like: Array
    ) -> Any:
        """Fold a task, and finish row by row the outputs `names`, which have a row a sample.

        Each row of the result has the shape and dtype of `like`. The result may be lazy.
        """
        return finish(self.fold(task))

    def only_block(self) -> Array | None:
        """Return the whole tensor if it lies in memory and is no larger than one block."""
        return None

    def in_memory(self) -> Array | None:
        """Return the whole tensor as it is stored, if it is an array in memory."""
        return None

    def count_pass(self) -> None:
        """Count a pass that was made on `only_block`."""
        self._start_pass(1)
        self.progress.advance()

    def _start_pass(self, n_blocks: int) -> None:
        self.n_passes += 1
        self.progress.start_pass(self.n_passes, n_blocks)


def accumulate(outputs: Outputs, pieces: Pieces, shapes: Mapping[str, Shape]) -> None:
    """Add a block's pieces to the outputs."""
    for name, (index, values) in pieces.items():
        if name not in shapes:
            outputs[name] = values.copy()  # A worker can then use its own memory again.
            continue
        if name not in outputs:
            outputs[name] = _new_output(shapes[name], values)
        with np.errstate(over="ignore", invalid="ignore"):  # the scan finds these, and rescales
            outputs[name][index] += values


def _new_output(shape: Shape, piece: Array) -> Array:
    """Return zeros in the memory layout of a piece, so that pieces are written in long runs."""
    order = memory_order(piece)
    return np.zeros([shape[axis] for axis in order], piece.dtype).transpose(inverse_order(order))


def positions(index: Any) -> Array:
    """Return the positions that one entry of a `Where` stands for."""
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index


def describe(where: Where) -> str:
    """Write a place as an index expression, for error messages."""
    spans = (positions(index) for index in where)
    return f"X[{', '.join(f'{span.min()}:{span.max() + 1}' for span in spans)}]"
