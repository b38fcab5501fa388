"""A sparse tensor, whose zeros count like any other entry."""

from collections.abc import Iterable, Sequence

import numpy as np

from .. import _policy as policy
from .._algebra.entries import values_at
from .._algebra.matrices import single, times_gram
from .._caching import cached
from .._sources.pattern import Pair, Pattern
from .._sources.variance import LocalVariance
from .._sparse.tensor import SparseTensor
from .._sparse.variance import sparse_variance
from .._sparse.weighted import WeightedEntries
from .._typing import Array, Factors
from .base import Data
from .dense import Dense

# In a tensor with more cells, products of the factors' entries underflow in single precision.
_SINGLE_PRECISION_CELLS = 10**24


class Sparse(Dense):
    """The equations of a complete tensor. Its index shares the work between modes.

    A dense core gives it at most a start: weak components lie on too few slices to show there.
    """

    tensor: SparseTensor
    can_compress = False

    def __init__(self, tensor: SparseTensor) -> None:
        super().__init__(tensor)
        # In this order, a sweep crosses the split of the index once, and so takes two reads.
        self.order, self.arrays = tuple(range(len(self.shape))), None

    def local_variance(self, factors: Factors, shares: Factors) -> LocalVariance | None:
        """Measure the residual where each component lies, if all cells count alike."""
        return sparse_variance(self.tensor, factors, shares) if self.is_complete else None

    def product_cost(self, width: int) -> int:
        """Count the dense operations that take as long as one product with `width` columns."""
        return policy.ENTRY_COST * max(width, 8) * self.tensor.n_entries

    def for_sweeps(self, factors: Factors, sq_residual: float) -> Data:
        """Go to single precision where that saves time, and resolves the residual well."""
        dear = self.product_cost(factors[0].shape[1]) > policy.CHEAP_SWEEP
        coarse = sq_residual > policy.SINGLE_PRECISION_RANGE * self.sq_norm
        if dear and coarse and self.tensor.size <= _SINGLE_PRECISION_CELLS:
            return self._in_single
        return self.in_double()

    @cached
    def _in_single(self) -> Data:
        return Sparse(self.tensor.astype(single(self.tensor.dtype)))

    def compact(self, modes: Iterable[int]) -> Data:
        """Leave out the slices of these modes that have no entry."""
        tensor = self.tensor.compact(modes)
        return self if tensor is self.tensor else self._of(tensor)

    def _of(self, tensor: SparseTensor) -> Data:
        return Sparse(tensor)

    def mttkrp(self, factors: Factors, mode: int) -> Array:
        """Contract the other modes with their factors. The result has the factor's shape."""
        return np.ascontiguousarray(self.tensor.mttkrp(factors, mode), self._dtype)


class WeightedSparse(Sparse):
    """Each row has its own normal equations, whose Gram matrix comes from the weights alone."""

    is_complete, has_weights = False, True

    def __init__(self, weighted: WeightedEntries) -> None:
        super().__init__(weighted.tensor)
        self._weighted, self._sums = weighted, weighted.sums

    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Return `rhs`, and one `gram` for each of its rows."""
        return self.mttkrp(factors, mode), self._sums.grams(factors, mode)

    def sq_residual(self, factors: Factors) -> float:
        """Sum the squared model over all cells, and correct that at the entries."""
        entries, scores = self._weighted.entries, factors[0]
        model = values_at(factors, entries.coords)
        squares = np.vdot(scores, times_gram(scores, self._sums.grams(factors, 0))).real
        changes = np.abs(entries.values - model) ** 2 - np.abs(model) ** 2
        return max(float(squares + self._weighted.weights @ changes), 0.0)

    def pattern(
        self, factors: Factors, pairs: Sequence[Pair], modes: Sequence[int], step: int = 1
    ) -> Pattern:
        """Sum the weights. Which slices they link is not listed."""
        counts = [self._sums.totals(mode) for mode in range(len(factors))]
        return Pattern(counts, {}, {mode: self._sums.grams(factors, mode) for mode in modes})

    def sweep_cost(self, rank: int) -> int:
        """Estimate the operations of a sweep."""
        rows = sum(self.shape) * rank**2 * (3 * rank + 60)
        return super().sweep_cost(rank) + policy.ENTRY_COST * rank**2 * self._sums.cost + rows

    def for_sweeps(self, factors: Factors, sq_residual: float) -> Data:
        """Stay as it is."""
        return self

    def in_double(self) -> Dense:
        """Stay as it is, in double precision."""
        return self

    def compact(self, modes: Iterable[int]) -> Data:
        """Keep every slice, since the weights have a row for each."""
        return self
