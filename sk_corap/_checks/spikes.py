"""Find components that describe a few entries, and no pattern."""

from math import prod

import numpy as np

from .._algebra.matrices import TINY
from .._labels.naming import Labels
from .._typing import Array
from .._warnings import warn
from ..exceptions import OutlierWarning

# A component lies on a few fibres if this many hold more than this share of its sum of squares.
FEW, MOST = 4, 0.9


def find_spikes(squares: list[Array], noise: float) -> list[int]:
    """Return the components that lie on a few fibres, and elsewhere hold no more than `noise`.

    `squares` has for each mode the components' sums of squares over the observed entries of each
    slice, of shape (length, rank). A rank-1 term can fit any values on the fibres through one
    entry, so only what it holds off those fibres is evidence of a pattern.
    """
    totals = squares[0].sum(axis=0) + TINY
    peaks = np.array([square.max(axis=0) for square in squares]) / totals + TINY
    in_peak = peaks.prod(axis=0)  # the largest entry's share of the component
    on_fibres = in_peak * (1 + (1 / peaks - 1).sum(axis=0))
    is_suspect = (totals * (1 - on_fibres) <= noise) & (totals * in_peak > noise)
    return [int(r) for r in np.flatnonzero(is_suspect) if _is_local([s[:, r] for s in squares])]


def _is_local(columns: list[Array]) -> bool:
    """Tell whether a few entries hold most of a component, or short stretches of a few fibres."""
    along, *across = sorted((column / column.sum() for column in columns), key=np.max)
    lengths = [len(share) for share in across if len(share) > 1]
    has_many_fibres = len(lengths) > 1 and prod(lengths) > 10 * FEW
    if has_many_fibres and np.sort(along)[::-1][: len(along) // 4].sum() > MOST:
        return bool(_largest_entries(across).sum() > MOST)
    return bool(_largest_entries([along, *across]).sum() > MOST)


def _largest_entries(columns: list[Array]) -> Array:
    """Return the few largest entries of the outer product of columns that are not negative."""
    largest = np.ones(1)
    for column in columns:
        largest = np.sort(np.outer(largest, np.sort(column)[-FEW:]), None)[-FEW:]
    return largest


def warn_of_spikes(squares: list[Array], spikes: list[int], labels: Labels) -> None:
    """Name each of these components, with its largest entry."""
    peaks = np.array([square.argmax(axis=0) for square in squares]).T
    places = "; ".join(f"component {r} peaks at {labels.entry(peaks[r])}" for r in spikes)
    warn(
        f"{len(spikes)} component(s) describe a few outlying entries, and no pattern: {places}. A "
        "true component may have lost its place to them. Check those entries, and set them to NaN "
        'or fit with loss="huber".',
        OutlierWarning,
    )
