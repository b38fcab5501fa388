"""Counts, of which the Poisson likelihood visits only those that are not zero."""

from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np

from .. import _policy as policy
from .._families import Family
from .._families.negative_binomial import NegativeBinomial
from .._sparse.counts import Counts
from .._sparse.dispersed import CountCells, DispersedCounts
from .._sparse.merging import can_merge, merged
from .._typing import Array, Factors
from .base import Data


class CountData(Data):
    """Counts have no normal equations. One read divides them among the components instead."""

    has_equations = False

    def __init__(self, counts: Counts, is_whole: bool = False) -> None:
        super().__init__(counts.tensor)
        self.counts, self.eps = counts, float(np.finfo(float).eps)
        #: Whether slices without counts must stay, since a prior gives them a rate.
        self._is_whole = is_whole

    def under(self, family: Family) -> Counts:
        """Return the counts with the likelihood of a family."""
        return self.counts

    @property
    def sq_norm(self) -> float:
        """The deviance of one constant rate, which is the size of this problem."""
        return self.counts.null_deviance

    @property
    def mean_weight(self) -> float:
        """The share of the entries that is observed."""
        return self.counts.observed_share

    @property
    def empty_slices(self) -> Mapping[int, Array]:
        """For each mode that has any, the positions of the slices with no observed entry."""
        return self.counts.empty_slices

    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Refuse, as `has_equations` has said."""
        raise NotImplementedError("Counts have no normal equations.")

    def sq_residual(self, factors: Factors) -> float:
        """Return the squared residual, with zeros in any holes."""
        return self.tensor.minus(factors).sq_norm

    def deviance(self, family: Family, factors: Factors) -> float:
        """Return half the deviance."""
        return self.under(family).shares(factors)[1]

    def null_deviance(self, family: Family) -> float:
        """Return that of one constant rate."""
        return self.under(family).null_deviance

    def relative_fit(self, family: Family, deviance: float, null_deviance: float) -> float:
        """Return the share of the deviance that is explained, allowing for its rounding."""
        return self.under(family).explained(deviance)

    def sweep_cost(self, rank: int) -> int:
        """Estimate the operations of a step. A factor's row costs as much as ten entries."""
        return 4 * policy.ENTRY_COST * (self.counts.n_listed + 10 * sum(self.shape)) * max(rank, 8)

    @property
    def can_merge(self) -> bool:
        """Whether sums of slices follow the same model. A prior on each slice would not."""
        return not self._is_whole and can_merge(self.counts)

    def merged(self, mode: int, groups: Array) -> "CountData":
        """Add up the slices of a mode that have the same number in `groups`."""
        return CountData(merged(self.counts, mode, groups))

    def compact(self, modes: Iterable[int]) -> Data:
        """Leave out the slices of these modes that have no counts."""
        counts = self.counts.compact(() if self._is_whole else modes)
        return self if counts is self.counts else CountData(counts)


class DispersedData(CountData):
    """Counts with a cell for each zero. Without a dispersion, only the others are visited."""

    counts: CountCells
    can_merge = False  # A sum of such counts has another dispersion.
    _last: DispersedCounts | None = None

    def under(self, family: Family) -> Counts:
        """Return the counts with the family's dispersion."""
        if not (dispersion := cast(NegativeBinomial, family).dispersion):
            return self.counts
        if self._last is None or self._last.dispersion != dispersion:
            self._last = DispersedCounts(self.counts, dispersion)
        return self._last

    def sweep_cost(self, rank: int) -> int:
        """Estimate the operations of a step. A cell's logarithm costs as much as many products."""
        return super().sweep_cost(rank) + self.tensor.size * (12 * rank + 300)
