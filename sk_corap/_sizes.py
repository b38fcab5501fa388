"""Refuse at once a request that cannot fit in memory, and name what makes it too large."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ._algebra.matrices import double
from ._labels.reading import mode_title
from ._memory import require
from ._typing import Shape

_ALWAYS_ALLOWED_RANK = 1000
_CORE_OVERHEAD = 2**14  # bytes of bookkeeping for each core


def check_size(
    shape: Shape,
    dtype: np.dtype,
    rank: int,
    width: int = 0,
    n_cores: int = 0,
    names: Sequence[str] = (),
) -> None:
    """Raise unless a fit's factors, the solver's matrices and the cores have room."""
    entry = double(dtype).itemsize
    squares, factors = (len(shape) ** 2 + 8) * rank**2, 8 * rank * sum(shape)
    if squares > factors:
        what, advice = f"A model of rank={rank}", "Lower the rank."
    else:
        what = f"A model of rank={rank} with {_longest(shape, names)}"
        advice = "Shorten that mode" + (", or lower the rank." if rank > 1 else ".")
        advice += " A factor has a row for every slice, so leave out those that have no entries."
    require(entry * (squares + factors), what, advice)
    most = prod(shape) // max(shape)
    if rank > max(most, _ALWAYS_ALLOWED_RANK):
        raise ValueError(
            f"rank={rank} is too high: every tensor of shape {shape} has an exact decomposition "
            f"of rank {most}. Lower the rank."
        )
    if not n_cores:
        return
    core = tuple(min(length, width) for length in shape)
    each = prod(core) + rank * prod(core) // max(core) + width * sum(shape) + squares
    require(
        n_cores * (entry * each + _CORE_OVERHEAD) + 3 * entry * prod(core),
        f"M={n_cores} core(s) of shape {core}",
        "Lower M, oversample or rank, or merge modes with reshape.",
    )


def check_scores_size(n_samples: int, dtype: np.dtype, rank: int) -> None:
    """Raise unless the scores of new samples, and the equations that give them, have room."""
    require(
        double(dtype).itemsize * n_samples * 4 * (rank + 1),
        f"The scores of {n_samples} samples at rank={rank}",
        "Pass fewer samples at a time.",
    )


def check_equations_size(shape: Shape, dtype: np.dtype, rank: int) -> None:
    """Raise unless every row of a factor has room for a Gram matrix of its own."""
    require(
        5 * double(dtype).itemsize * max(shape) * rank**2,
        f"The equations of {_longest(shape, ())} at rank={rank}",
        "Lower the rank, or leave out the slices that have no entries.",
    )


def check_stream(
    shape: Shape, dtype: np.dtype, rank: int, oversample: int, names: Sequence[str] = ()
) -> None:
    """Raise unless a stream of batches of this shape has room for its summary and its bases."""
    entry, width = double(dtype).itemsize, rank + oversample
    # The summary has `width` rows at least, and keeps more than `rank` directions of each mode.
    summary = width * prod(min(length, rank + 1) for length in shape[1:])
    require(
        10 * entry * summary,
        f"A stream's summary at rank={rank} and oversample={oversample}",
        "Lower oversample." if oversample > rank else "Lower the rank, or use fit.",
    )
    # A long mode has a basis of twice that width, and an update holds seven arrays of its size.
    bases = sum(2 * width * length for length in shape[1:] if length > 2 * width)
    require(
        7 * entry * bases,
        f"A stream with {_longest((0, *shape[1:]), names)}",
        "Shorten that mode, lower oversample or rank, or use fit.",
    )


def _longest(shape: Shape, names: Sequence[str]) -> str:
    mode = shape.index(max(shape))
    return f"{mode_title(names[mode] if names else f'mode {mode}')} of length {shape[mode]}"
