"""The samples of PARAFAC2, which give a CP problem once they are projected on a model.

Sample k is modelled as ``P[k] @ common * scores[k] @ loadings.T``, where `common` is square and
`P[k]` has orthonormal columns. The factors are `scores`, `common` and `loadings`. Given them, the
best `P[k]` is a polar factor. Given those, the factors are a CP model of the ``P[k].T @ X[k]``.

The loss sees a sample only through its Gram matrix. So once the columns are projected on a few
directions, a small triangular matrix stands in for each sample.
"""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from scipy import sparse

from .. import _policy as policy
from .._algebra.matrices import orthonormalize, solve_damped, unit_columns
from .._algebra.models import gram, hadamard, pair_products, unpack_grams
from .._caching import cached
from .._kinds import open_array
from .._memory import require
from .._penalties import Penalties
from .._sources.ragged import Ragged, values_at
from .._sources.rows import Rows, triangle
from .._sources.tensor import Bases, Tensor
from .._sparse.tensor import SparseTensor
from .._typing import Array, Factors
from .base import Arrays, Data, ReducedData
from .dense import Dense
from .holes import Holed
from .sparse import Sparse

# A smaller score, as a share of its sample's largest, would leave its profile to rounding.
_LEAST_SCORE = 1e-8


class Samples(Data):
    """Complete samples. With a `basis`, they hold coordinates in it, and the loadings do not."""

    can_compress, ragged_mode = True, 1

    def __init__(self, samples: Ragged, basis: Array | None = None) -> None:
        super().__init__(cast(Tensor, samples))
        self.samples, self.rows, self.basis = samples, samples.rows, basis
        n_columns = samples.shape[1] if basis is None else len(basis)
        # The length of the middle factor follows the rank, and its cost is counted with the rows.
        self.shape, self.order = (len(self.rows), 1, n_columns), (0, 1, 2)
        self._directions = np.empty((n_columns, 0))
        self._product = (np.empty(0), np.empty(0))

    @property
    def exponent(self) -> int:
        """The power of two by which the user's values have been multiplied."""
        return self.samples.exponent

    def at(self, factors: Factors) -> "Projections":
        """Project each sample on its model."""
        scores, common, loadings = factors
        return Projections(
            self, best_projections(self.rows, self.products(loadings), scores, common)
        )

    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Return the normal equations of a CP model of the samples, projected on this model."""
        return self.at(factors).equations(factors, mode)

    def sq_residual(self, factors: Factors) -> float:
        """Sum the squared residual entry by entry. This keeps no state, so threads may call it."""
        scores, common, loadings = factors
        inside = self.in_basis(loadings)
        projections = best_projections(self.rows, self.samples.times(inside), scores, common)
        left = projections @ common * self.rows.spread(scores)
        total = self.samples.sq_distance(left, inside)
        if self.basis is not None:
            total += np.vdot(gram(left), gram(loadings - self.basis @ inside))
        if self.rows.lengths.min() < len(common):  # the part of the model that has no room
            total += max(np.vdot(gram(scores) * gram(common) - gram(left), gram(loadings)), 0)
        return float(total)

    def profiles(self, factors: Factors) -> Array:
        """Return the samples' best profiles, stacked, at the size of the middle factor."""
        return self.at(factors).projections @ factors[1]

    def overlaps(self, first: Factors, second: Factors) -> Array:
        """Leave out the middle factor, which can be rotated, and the signs of the scores."""
        return (np.abs(first[0]).T @ np.abs(second[0])) * (first[2].T @ second[2])

    def as_cp(self, factors: Factors) -> tuple[Data, Factors]:
        """Return the samples as one tall matrix, of which the model is a product of two factors."""
        left, loadings = self.profiles(factors) * self.rows.spread(factors[0]), factors[2]
        pieces, holes = self.samples.pieces, self.samples.holes
        if holes is None and any(map(sparse.issparse, pieces)):
            stack = open_array(sparse.vstack([*map(sparse.csr_array, pieces)]))
            stack.scan()
            return Sparse(cast(SparseTensor, stack)), [left, loadings]
        n_bytes = 8 * self.samples.size * (1 if holes is None else 5)
        require(n_bytes, "The residual of all samples", "Use fewer samples.")
        values = np.concatenate([p.toarray() if sparse.issparse(p) else p for p in pieces])
        if holes is None:
            return Dense(Tensor.of(values)), [left, loadings]
        # The residual and the model both get the size that they count with.
        weights, model = 1 - holes.toarray(), left @ loadings.T
        size = (weights.sum() / self.samples.n_observed) ** 0.5
        values = size * model + np.sqrt(weights.clip(0)) * (values - model)
        stack = open_array(np.where(weights > 0, values, np.nan))
        stack.scan()
        return Holed(stack), [size * left, loadings]

    def fill(self, left: Array, loadings: Array) -> None:
        """Put the values of ``left @ loadings.T`` in any holes."""

    def products(self, loadings: Array) -> Array:
        """Return the stacked samples times the loadings. The last result is remembered."""
        if self._product[0] is not loadings:
            self._product = loadings, self.samples.times(self.in_basis(loadings))
        return self._product[1]

    def transposed_times(self, left: Array) -> Array:
        """Multiply the transpose of the stacked samples by a matrix."""
        result = self.samples.transposed_times(left)
        return result if self.basis is None else self.basis @ result

    def in_basis(self, loadings: Array) -> Array:
        """Return the loadings in the coordinates of the samples."""
        return loadings if self.basis is None else self.basis.T @ loadings

    # --- The cost

    def product_cost(self, width: int) -> int:
        """Count the operations of one product of the data with `width` columns."""
        pieces = self.samples.pieces
        costs = (policy.ENTRY_COST * p.nnz if sparse.issparse(p) else 2 * p.size for p in pieces)
        return width * sum(costs)

    def sweep_cost(self, rank: int) -> int:
        """Add the polar factors, whose rotations run far below full speed, and the basis."""
        polar = rank**2 * (30 * self.samples.shape[0] + 1500 * len(self.rows))
        basis = 0 if self.basis is None else 8 * rank * self.basis.size
        return super().sweep_cost(rank) + polar + basis

    # --- Quicker forms of the same problem

    def reduced(self, rank: int, penalties: Penalties, rng: np.random.Generator) -> ReducedData:
        """Compress the samples to their leading directions."""
        self._directions = self._leading(rank, rng)
        return self._compressed(self._directions, penalties)

    def around(
        self, factors: Factors, directions: Sequence[Bases], penalties: Penalties
    ) -> ReducedData:
        """Compress the samples to the loadings, more `directions`, and their leading ones."""
        more = [each[2] for each in directions if 2 in each]
        columns = unit_columns(np.hstack([factors[2], *more, self._directions]))
        return self._compressed(orthonormalize(columns), penalties)

    def times(self, right: Array) -> Array:
        """Multiply the stacked samples by a matrix."""
        return self.samples.times(right)

    def _leading(self, rank: int, rng: np.random.Generator) -> Array:
        """Find the leading right singular vectors of the stacked samples, by power iteration."""
        n_columns, width = self.shape[2], rank + policy.OVERSAMPLE
        if n_columns <= width:
            return np.eye(n_columns)
        basis = rng.standard_normal((n_columns, width))
        for _ in range(2):
            basis = orthonormalize(self.transposed_times(unit_columns(self.times(basis))))
        return basis

    def _compressed(self, basis: Array, penalties: Penalties) -> ReducedData:
        """Keep constrained loadings at full size, since a projection does not keep signs."""
        cores = Ragged.of(self.rows.triangles(self.times(basis)))
        if 2 in penalties:
            return ReducedData(SampleCores(cores, basis), {})
        return ReducedData(SampleCores(cores), {2: basis})


class Projections(Data):
    """Samples whose rows have been projected on a model, which leaves a CP problem."""

    def __init__(self, samples: Samples, projections: Array) -> None:
        super().__init__(samples.tensor)
        self._samples, self.projections = samples, projections
        self.shape, self.order = samples.shape, samples.order

    @property
    def sq_norm(self) -> float:
        """The sum of squares of the whole samples."""
        return self._samples.sq_norm

    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Return the normal equations of the CP problem."""
        (scores, common, loadings), samples, rows = factors, self._samples, self._samples.rows
        if mode == 0:
            rhs = rows.sums(self.projections @ common * samples.products(loadings))
        elif mode == 1:
            rhs = self.projections.T @ (samples.products(loadings) * rows.spread(scores))
        else:
            rhs = samples.transposed_times(self.projections @ common * rows.spread(scores))
        return rhs, hadamard([gram(factor) for factor in factors], mode)

    def sq_residual(self, factors: Factors) -> float:
        """Return the squared residual of the whole samples."""
        return self._samples.sq_residual(factors)


class SampleCores(Samples):
    """Compressed samples, all of one shape, which the compiled sweeps can take."""

    is_complete, is_core, can_compress = True, True, False

    def reduced(self, rank: int, penalties: Penalties, rng: np.random.Generator) -> ReducedData:
        """Return these samples, which are small already."""
        return ReducedData(self, {})

    @cached
    def arrays(self) -> Arrays:
        """The samples, and the basis of their columns."""
        values = self.samples.pieces[0].reshape(len(self.rows), -1, self.samples.shape[1])
        return Arrays(values, None, {} if self.basis is None else {2: self.basis}, True)


class ImputedSamples(Samples):
    """Samples with holes, which get the model's values before each sweep.

    An entry of less than the largest weight is a hole in part. The equations are then those of a
    bound on the loss, which touches it at an optimum.
    """

    can_compress, is_imputed = False, True

    def __init__(self, samples: Ragged) -> None:
        super().__init__(samples)
        self.filling: Any = 0.0 * samples.holes
        self._sq_filling = 0.0

    @property
    def sq_norm(self) -> float:
        """The sum of squares of the filled samples."""
        return self.samples.sq_norm + self._sq_filling

    @property
    def mean_weight(self) -> float:
        """Every entry counts, once the holes are filled."""
        return 1.0

    def at(self, factors: Factors) -> Projections:
        """Project each sample on its model, and fill its holes from the result."""
        projected = super().at(factors)
        self.fill(projected.projections @ factors[1] * self.rows.spread(factors[0]), factors[2])
        return projected

    def fill(self, left: Array, loadings: Array) -> None:
        """Put the values of ``left @ loadings.T`` in the holes."""
        values = values_at(self.filling, left, loadings)
        self.filling.data = self.samples.holes.data * values
        self._sq_filling = float(self.filling.data @ values)

    def sq_residual(self, factors: Factors) -> float:
        """Sum the squared residual over the observed entries."""
        left = self.at(factors).projections @ factors[1] * self.rows.spread(factors[0])
        return self.samples.sq_distance(left, factors[2])

    def products(self, loadings: Array) -> Array:
        """Return the filled samples times the loadings."""
        return super().products(loadings) + self.filling @ loadings

    def times(self, right: Array) -> Array:
        """Multiply the filled samples by a matrix."""
        return super().times(right) + self.filling @ right

    def transposed_times(self, left: Array) -> Array:
        """Multiply the transpose of the filled samples by a matrix."""
        return super().transposed_times(left) + self.filling.T @ left

    def product_cost(self, width: int) -> int:
        """Add the work on the holes."""
        return super().product_cost(width) + 10 * policy.ENTRY_COST * width * self.filling.nnz

    def _leading(self, rank: int, rng: np.random.Generator) -> Array:
        """Complete the stacked samples first. Under the model, they are a matrix of this rank.

        A ridge that fades lets the components in by their size. Otherwise the weak ones would
        describe the pattern of the holes, where those hide large values.
        """
        samples, basis = self.samples, super()._leading(rank, rng)
        squares, vectors = np.linalg.eigh(gram(self.times(basis)))
        basis, sizes = basis @ vectors[:, -rank:], np.sqrt(np.abs(squares[-rank:]))
        for ridge in (sizes.max() or 1.0) * np.geomspace(0.5, 1e-4, 3 * policy.FIRST_SWEEPS):
            right = basis * np.sqrt(np.maximum(sizes, ridge))
            left = _regressed(samples.times(right), right, samples.holes, ridge)
            right = _regressed(samples.transposed_times(left), left, samples.holes.T, ridge)
            basis, sizes, _ = np.linalg.svd(right @ triangle(left).T, full_matrices=False)
        self.fill(left, right)
        return super()._leading(rank, rng)


def _regressed(products: Array, factor: Array, holes: Any, ridge: float) -> Array:
    """Regress the observed entries of each row of a matrix on a factor, with a ridge."""
    rank = factor.shape[1]
    grams = gram(factor) + ridge * np.eye(rank) - unpack_grams(holes @ pair_products(factor), rank)
    return solve_damped(products, grams, 0.0)


def best_projections(
    rows: Rows, products: Array, scores: Array, common: Array, pull: Array | float = 0.0
) -> Array:
    """Return each sample's orthonormal projection, from its `products` with the loadings.

    Scores are moved off zero, so that an absent component gets the profile that suits it best.
    """
    least = _LEAST_SCORE * np.abs(scores).max(axis=1, keepdims=True)
    scores = np.where(np.abs(scores) > least, scores, least + 1e-30 * (least == 0))
    return rows.polar((products * rows.spread(scores) + pull) @ common.T)


def missing_grams(samples: Ragged, loadings: Array) -> Array | None:
    """Return for each row the part of the loadings' Gram matrix that falls in its holes."""
    if samples.holes is None:
        return None
    return unpack_grams(samples.holes @ pair_products(loadings), loadings.shape[1])
