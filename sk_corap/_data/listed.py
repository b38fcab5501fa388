"""A list of observed entries."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .. import _policy as policy
from .._algebra.entries import values_at
from .._algebra.models import gram, hadamard
from .._families import Family
from .._sources.holdout import folds_like_holes
from .._sources.pattern import Pair, Pattern
from .._sources.variance import LocalVariance
from .._sources.working import Majorizer, completed, sums_of
from .._sparse.listed import ListedTensor
from .._sparse.slices import Slices, slices_cost
from .._typing import Array, Factors, Shape
from .base import Data, WorkingData
from .dense import Dense


class Listed(Dense):
    """Each row has its own normal equations, as with holes, summed over its own entries."""

    tensor: ListedTensor
    is_complete = can_compress = False
    has_weights = True

    def __init__(self, tensor: ListedTensor, slices: Slices | None = None) -> None:
        """Share the `slices` of another view of the same entries, if they are given."""
        super().__init__(tensor)
        self.order, self.arrays = tuple(range(len(self.shape))), None
        self._slices = slices or Slices(tensor.coords, self.shape)
        self._arranged: dict[int, list[Array]] = {}

    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Return `rhs`, and one `gram` for each of its rows."""
        if mode not in self._arranged:
            given = self.tensor.index.values, self.tensor.entry_weights
            self._arranged[mode] = [self._slices.arranged(a, mode) for a in given if a is not None]
        self.tensor.source.count_pass()
        return self._slices.equations(factors, mode, *self._arranged[mode])

    def sq_residual(self, factors: Factors) -> float:
        """Sum the squared residual entry by entry."""
        return self.tensor.sq_residual(factors)

    def held_out(self, n_folds: int, rng: np.random.Generator) -> tuple[Data, Data] | None:
        """Give one fold of the entries no weight, which leaves their index as it is."""
        tensor, coords = self.tensor, self.tensor.coords

        def fibre_counts(mode: int) -> Array:
            keys = np.zeros(tensor.n_observed, np.uint64)
            for other in set(range(len(coords))) - {mode}:  # An overflow would only wrap around.
                keys = keys * np.uint64(self.shape[other]) + coords[other].astype(np.uint64)
            return np.unique(keys, return_counts=True)[1]

        folds = folds_like_holes(tensor, fibre_counts, n_folds, rng)
        if folds is None or not 0 < (is_hidden := folds.at(coords) == 0).sum() < len(is_hidden):
            return None
        weights, parts = 1.0 if tensor.entry_weights is None else tensor.entry_weights, []
        for kept in (~is_hidden, is_hidden):
            view = tensor.with_values(tensor.index.values, kept * weights)
            view.sq_norm = view.sq_residual(None)
            parts.append(Listed(view, self._slices))
        return parts[0], parts[1]

    def hole_grams(self, factors: Factors, grams: Array | None = None) -> Array | None:
        """Return what each sample's holes would add to its Gram matrix."""
        tensor = self.tensor
        if grams is None or tensor.entry_weights is not None:
            grams = self._slices.equations(factors, 0)[1]
        return hadamard([gram(factor) for factor in factors], 0) - grams

    def product_cost(self, width: int) -> int:
        """Count the dense operations that take as long as one product with `width` columns."""
        # The values and the weights each take one.
        return 2 * policy.ENTRY_COST * max(width, 8) * self.tensor.n_observed

    def sweep_cost(self, rank: int) -> int:
        """Estimate the operations of a sweep."""
        return slices_cost(self.shape, self.tensor.n_observed, rank)

    def for_sweeps(self, factors: Factors, sq_residual: float) -> Data:
        """Stay as it is."""
        return self

    def pattern(
        self, factors: Factors, pairs: Sequence[Pair], modes: Sequence[int], step: int = 1
    ) -> Pattern:
        """Count where the entries are observed."""
        tensor, coords, shape = self.tensor, self.tensor.coords, self.shape
        counts = [np.bincount(along, tensor.entry_weights, n) for along, n in zip(coords, shape)]
        links = {(a, b): _links(coords[a], coords[b], (shape[a], shape[b])) for a, b in pairs}
        grams = {mode: self.equations(factors, mode)[1] for mode in modes}
        return Pattern(counts, links, grams)

    def local_variance(self, factors: Factors, shares: Factors) -> LocalVariance | None:
        """Measure the weighted residual where each component lies."""
        squares, found = np.abs(self.tensor.residual(factors)) ** 2, []
        for columns in zip(*(share.T for share in shares)):
            weights = [column[at] for column, at in zip(columns, self.tensor.coords)]
            along = [squares @ hadamard(weights, mode) for mode in range(len(weights))]
            found.append([*along, hadamard(weights).sum()])
        sums = np.transpose(found)
        return LocalVariance(sums[:-1], sums[-1], float(squares.max()))

    def working(self, family: Family, factors: Factors, caution: float = 1.0) -> WorkingData:
        """Bound the family's deviance near a model."""
        tensor, samples = self.tensor, self.tensor.coords[0]
        tensor.source.count_pass()
        model, scales = values_at(factors, tensor.coords), tensor.sample_scales
        weights = 1.0 if tensor.entry_weights is None else tensor.entry_weights
        entries = tensor.index.values, model, weights, None if scales is None else scales[samples]
        found = Majorizer(family, scales, caution).evaluate(entries)
        view = tensor.with_values(found.target, found.weights)
        deviances = np.bincount(samples, found.deviance, self.shape[0])
        _, *sums = completed(view, deviances, sums_of(found, model))
        return WorkingData(Listed(view, self._slices), *sums)  # type: ignore[arg-type]

    def linked(self, family: Family) -> Data:
        """Return the model that expects these entries."""
        if family.is_homogeneous:
            return self
        tensor = self.tensor
        scales = 1.0 if tensor.sample_scales is None else tensor.sample_scales[tensor.coords[0]]
        values = family.first_guess(tensor.index.values / scales) * scales
        view = tensor.with_values(values, tensor.entry_weights)
        view.sq_norm = view.sq_residual(None)
        return Listed(view, self._slices)


def _links(rows: Array, columns: Array, shape: Shape) -> Any:
    """Mark the pairs of slices that share an entry, in an array unless that would be larger."""
    if prod(shape) > len(rows):
        return csr_array((np.ones(len(rows), bool), (rows, columns)), shape)
    links = np.zeros(shape, bool)
    links[rows, columns] = True
    return links
