"""A Dask array: kernels run where the chunks are, on whichever scheduler is active."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import accumulate as running_sums
from itertools import pairwise
from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np

from .._typing import Array, Modes, Shape
from .protocol import (
    ALL,
    FIRST_ROW,
    Kernel,
    Outputs,
    Pieces,
    Source,
    Task,
    Where,
    accumulate,
    describe,
)

_FAN_IN = 4  # partial results that one task of a tree reduction adds

# Pieces from several chunks. Those for the same part of an output share a key, and are summed.
Bundle: TypeAlias = dict[Hashable, Pieces]


class DaskSource(Source):
    """Sums the chunks' pieces in trees, so that only the reduced results reach the client."""

    is_lazy = True

    def __init__(self, array: Any) -> None:
        super().__init__(array.shape, array.dtype)
        self._array = array

    def fold(self, task: Task) -> Outputs:
        """Run the kernel on every chunk, and add up the pieces in a fixed order."""
        kept = tuple(mode for mode in range(len(self.shape)) if mode not in task.summed)
        roots = self._trees(task, kept)
        self._start_pass(self._array.npartitions)
        try:
            bundles = dask.compute(*roots)
        except KeyboardInterrupt as interrupt:
            raise KeyboardInterrupt(f"Interrupted in read {self.n_passes}.") from interrupt
        except Exception as error:
            place = None if isinstance(error, MemoryError | _KernelFault) else self._unreadable()
            if place is None:
                raise (error.args[0] if isinstance(error, _KernelFault) else error) from None
            raise OSError(
                f"Could not read {describe(place)} in read {self.n_passes}: {error}"
            ) from error
        self.progress.advance(self._array.npartitions)
        outputs: Outputs = {}
        for bundle in bundles:
            for pieces in bundle.values():
                accumulate(outputs, pieces, task.shapes)
        return outputs

    def map_samples(
        self, task: Task, names: Sequence[str], finish: Callable[[Outputs], Array], like: Array
    ) -> Any:
        """Return a lazy array, with one chunk for each chunk of samples."""
        lengths = [length for length in self._array.chunks[0] if length]
        shapes = {name: task.shapes[name] for name in names}
        last = dask.delayed(partial(_finish_rows, shapes, finish))
        roots = self._trees(task, (0,), lazy=True)
        rows = [
            da.from_delayed(last(root, first, length), (length, *like.shape), like.dtype)
            for root, first, length in zip(roots, running_sums(lengths, initial=0), lengths)
        ]
        return da.concatenate(rows)

    def _trees(self, task: Task, kept: Modes, lazy: bool = False) -> list[Any]:
        """Build one tree reduction for each group of chunks that agree in the `kept` modes."""
        array = self._array
        if task.unbroken is not None and array.numblocks[task.unbroken] > 1:
            array = array.rechunk(
                {m: -1 if m == task.unbroken else "auto" for m in range(array.ndim)}
            )
        kernel = dask.delayed(task.kernel, traverse=False)  # one copy in the graph, not one a chunk
        groups = defaultdict(list)
        # An optimised graph names persisted chunks but does not keep them, so a result that
        # outlives the array would lose them.
        for chunk, place in _chunks(array, optimize=not lazy):
            group = tuple(place[mode].start for mode in kept)
            groups[group].append(dask.delayed(_apply)(kernel, chunk, place, not lazy))
        roots = []
        for level in groups.values():
            while len(level) > 1:
                starts = range(0, len(level), _FAN_IN)
                level = [dask.delayed(_merge)(*level[at : at + _FAN_IN]) for at in starts]
            roots.append(level[0])
        return roots

    def _unreadable(self) -> Where | None:
        """Find a chunk that fails by bisection, since Dask's errors do not name one."""
        suspects = _chunks(self._array)
        while len(suspects) > 1:
            half = suspects[: len(suspects) // 2]
            suspects = suspects[len(half) :] if _readable(half) else half
        return None if _readable(suspects) else suspects[0][1]


class _KernelFault(Exception):
    """Carries an error that our own kernel raised, which needs no search for its chunk."""


def _chunks(array: Any, optimize: bool = True) -> list[tuple[Any, Where]]:
    spans = [
        [slice(*ends) for ends in pairwise(np.cumsum([0, *lengths]).tolist())]
        for lengths in array.chunks
    ]
    placed = (
        (chunk, tuple(span[at] for span, at in zip(spans, grid)))
        for grid, chunk in np.ndenumerate(array.to_delayed(optimize_graph=optimize))
    )
    return [(chunk, place) for chunk, place in placed if all(s.stop > s.start for s in place)]


def _readable(chunks: list[tuple[Any, Where]]) -> bool:
    try:
        dask.compute(*(dask.delayed(len)(chunk) for chunk, _ in chunks))
    except Exception:
        return False
    return True


def _apply(kernel: Kernel, chunk: Any, place: Where, tagged: bool) -> Bundle:
    try:
        pieces = kernel(chunk if np.ma.isMaskedArray(chunk) else np.asarray(chunk), place)
    except ValueError as error:
        if tagged:
            raise _KernelFault(error) from None
        raise
    return {(name, repr(piece[0])): {name: piece} for name, piece in pieces.items()}


def _merge(*bundles: Bundle) -> Bundle:
    merged: Bundle = {}
    for bundle in bundles:
        for key, pieces in bundle.items():
            ((name, (index, values)),) = pieces.items()
            if key in merged:
                with np.errstate(over="ignore", invalid="ignore"):
                    values = merged[key][name][1] + values
            merged[key] = {name: (index, values)}
    return merged


def _finish_rows(
    shapes: Mapping[str, Shape],
    finish: Callable[[Outputs], Array],
    bundle: Bundle,
    first: int,
    n_rows: int,
) -> Array:
    outputs: Outputs = {FIRST_ROW: np.array(first)}
    own_shapes = {name: (n_rows, *shape[1:]) for name, shape in shapes.items()}
    for pieces in bundle.values():
        for name, (index, values) in pieces.items():
            if name in shapes:
                accumulate(outputs, {name: ((ALL, *index[1:]), values)}, own_shapes)
    return finish(outputs)
