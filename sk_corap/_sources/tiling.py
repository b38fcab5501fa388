"""Cut a tensor into blocks that follow its chunks and suit the task."""

from collections.abc import Sequence
from itertools import product
from math import prod

from .._typing import Shape
from .protocol import Task, Where

_LONG_ENOUGH = 512  # a run of this many entries keeps BLAS, the cache and the disk efficient


def block_shape(
    shape: Shape, chunks: Shape, order: Sequence[int], task: Task, most_entries: int
) -> Shape:
    """Grow one chunk into a block of at most `most_entries`, by whole chunks.

    `order` lists the modes from the slowest in storage to the fastest. A chunk that is itself too
    large is cut.
    """
    block = [min(chunk, length) for chunk, length in zip(chunks, shape)]
    if task.unbroken is not None:
        block[task.unbroken] = shape[task.unbroken]
    for mode in order:
        if mode != task.unbroken and prod(block) > most_entries:
            block[mode] = max(1, most_entries // (prod(block) // block[mode]))
    units = tuple(block)

    fastest_first = list(reversed(order))
    wishes = [(fastest_first[0], _LONG_ENOUGH)]
    wishes += [(mode, _LONG_ENOUGH) for mode in fastest_first if mode in (task.long or task.summed)]
    wishes += [(mode, shape[mode]) for mode in fastest_first]
    for mode, wish in wishes:
        length = min(wish, most_entries // (prod(block) // block[mode]))
        length = shape[mode] if length >= shape[mode] else length - length % units[mode]
        block[mode] = max(block[mode], length)
    return tuple(block)


def tile(shape: Shape, block: Shape, order: Sequence[int]) -> list[Where]:
    """List the places of all blocks, in the order in which they are stored."""
    spans = [
        [slice(at, min(at + block[mode], shape[mode])) for at in range(0, shape[mode], block[mode])]
        for mode in order
    ]
    back = [order.index(mode) for mode in range(len(shape))]
    return [tuple(place[at] for at in back) for place in product(*spans)]
