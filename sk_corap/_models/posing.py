"""Turn scanned blocks into the terms of a problem, in one unit."""

from collections.abc import Sequence
from math import hypot, ldexp
from typing import NamedTuple

import numpy as np

from .._data import Data
from .._families import Family
from .._problem import Problem, Term
from .._sources.decoding import in_units_of_data, times_power_of_two
from .._typing import Array
from .samples import Samples


class Unit(NamedTuple):
    """A problem's scores times ``factor / 2**exponent`` are the user's."""

    factor: float
    exponent: int

    def to_user(self, values: Array, dtype: np.dtype) -> Array:
        """Convert scores or their norms, and refuse any that overflow."""
        return in_units_of_data(values * self.factor, self.exponent, dtype)

    def from_user(self, values: Array) -> Array:
        """Undo `to_user`."""
        return times_power_of_two(values, self.exponent) / self.factor


def posed(
    samples: Samples,
    data: Sequence[Data],
    families: Sequence[Family],
    scales: Sequence[float],
    rank: int,
    shared_mode: int = 0,
) -> tuple[Problem, Unit]:
    """Couple the blocks, each multiplied by its scale: the root of its weight.

    One block stays at the scale of its scan. Several get the unit in which an average component of
    an average block has norm 1, so that a ridge means the same in blocks of every order.
    """
    unit, own_scales = Unit(scales[0], data[0].exponent), [1.0]
    if len(data) > 1:
        norms = [scale * norm_of(own, family) for scale, own, family in zip(scales, data, families)]
        unit = Unit(hypot(*norms) / (rank * len(norms)) ** 0.5 or 1.0, 0)
        own_scales = [
            ldexp(scale / unit.factor, -own.exponent) if norm else 1.0
            for scale, own, norm in zip(scales, data, norms)
        ]
    terms = [
        Term(own, family.converted(own.from_user), (), scale, block.rows, samples.count)
        for block, own, family, scale in zip(samples.blocks, data, families, own_scales)
    ]
    eps = max(float(np.finfo(samples.dtype).eps), *(own.eps for own in data))
    return Problem.coupling(terms, shared_mode, eps if data[0].has_equations else 0.0), unit


def equal_scales(data: Sequence[Data], families: Sequence[Family]) -> list[float]:
    """Give each block the same sum of squares, such that an average entry has size 1."""
    norm = float(np.mean([own.tensor.n_observed for own in data])) ** 0.5
    return [norm / (norm_of(*each) or norm) for each in zip(data, families)]


def norm_of(data: Data, family: Family) -> float:
    """Return the root of the deviance that a fit is measured against, in the user's units."""
    return ldexp(data.null_deviance(family.reported) ** 0.5, -data.exponent)
