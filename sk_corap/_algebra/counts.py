"""A model of counts, written as the counts that each component expects in each slice."""

import numpy as np

from .._typing import Array, Factors, Shape
from .matrices import TINY


def expected_counts(stacked: Array, shape: Shape) -> Array:
    """Return what each component expects in each slice, from factors stacked in one matrix."""
    sums = np.add.reduceat(stacked, np.cumsum([0, *shape[:-1]]))
    return stacked * np.repeat(sums.prod(axis=0) / (sums + TINY), shape, axis=0)


def from_counts(stacked: Array, shape: Shape) -> Factors:
    """Return the factors that expect these counts: the inverse of `expected_counts`."""
    return np.split(stacked * balancing(stacked, shape), np.cumsum(shape[:-1]))


def balancing(stacked: Array, shape: Shape) -> Array:
    """Return the number for each component that turns its expected counts into factors."""
    return (stacked[: shape[0]].sum(axis=0) + TINY) ** (1 / len(shape) - 1)
