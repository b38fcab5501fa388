"""Turn scanned blocks into the terms of a problem, in one unit."""

from collections.abc import Mapping, Sequence
from math import hypot, ldexp
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from .._data import Data
from .._families import Family
from .._problem import Problem, Term
from .._sources.decoding import in_units_of_data, times_power_of_two
from .._typing import Array
from .samples import Samples


class Unit(NamedTuple):
    """A problem's scores times ``factor / 2**exponent`` are the user's.

    If weights were moved into the data, the rows of some factors are also multiplied by `slices`.
    """

    factor: float
    exponent: int
    slices: Mapping[int, Array] = MappingProxyType({})

    def to_user(self, values: Array, dtype: np.dtype) -> Array:
        """Convert scores or their norms, and refuse any that overflow."""
        values = self.unscaled(values, 0) if values.ndim == 2 else values
        return in_units_of_data(values * self.factor, self.exponent, dtype)

    def unscaled(self, factor: Array, at: int) -> Array:
        """Take the scales of its slices out of a factor."""
        return factor / self.slices[at][:, None] if at in self.slices else factor

    def from_user(self, values: Array) -> Array:
        """Undo `to_user`."""
        if values.ndim == 2 and 0 in self.slices:
            values = values * self.slices[0][:, None]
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
            ldexp(scale * own.tensor.weight_unit**0.5 / unit.factor, -own.exponent) if norm else 1.0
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
    return data.to_user(data.null_deviance(family.reported) ** 0.5)
