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
