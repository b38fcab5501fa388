"""A model of counts, written as the counts that each component expects in each slice."""

from itertools import accumulate, pairwise

import numpy as np

from .._typing import Array, Factors, Shape
from .matrices import TINY


def expected_counts(stacked: Array, shape: Shape) -> Array:
    """Return what each component expects in each slice, from factors stacked in one matrix."""
    sums = np.add.reduceat(stacked, [0, *accumulate(shape[:-1])])
    return stacked * np.repeat(sums.prod(axis=0) / (sums + TINY), shape, axis=0)


def from_counts(stacked: Array, shape: Shape) -> Factors:
    """Return the factors that expect these counts: the inverse of `expected_counts`."""
    return unstacked(stacked * balancing(stacked, shape), shape)


def unstacked(stacked: Array, shape: Shape) -> Factors:
    """Return each mode's rows. `np.split` would take as long as a read of a few thousand counts."""
    return [stacked[first:last] for first, last in pairwise([0, *accumulate(shape)])]


def balancing(stacked: Array, shape: Shape) -> Array:
    """Return the number for each component that turns its expected counts into factors."""
    return (stacked[: shape[0]].sum(axis=0) + TINY) ** (1 / len(shape) - 1)


def similar_slices(shares: Array, count: int) -> Array:
    """Sort slices into at most `count` groups that divide their counts alike among the components.

    `shares` has a row for each slice. The group with the most scatter is cut in two along its
    principal axis, again and again. Distances are Hellinger's, and a slice weighs as its counts.
    """
    totals = shares.sum(axis=1) + TINY
    points, groups = np.sqrt(shares / totals[:, None]), np.zeros(len(shares), int)

    def halved(group: int) -> tuple[float, Array]:
        members = np.flatnonzero(groups == group)
        centred = points[members] - np.average(points[members], 0, totals[members])
        scatters, axes = np.linalg.eigh(centred.T * totals[members] @ centred)
        half = members[centred @ axes[:, -1] > 0]
        return scatters[-1] * (0 < len(half) < len(members)), half

    cuts = [halved(0)]
    while len(cuts) < count and cuts[widest := np.argmax([cut[0] for cut in cuts])][0] > 0:
        groups[cuts[widest][1]] = len(cuts)
        cuts[widest] = halved(int(widest))
        cuts.append(halved(len(cuts)))
    return groups
