"""A tensor with holes, of which only the observed entries count."""

from collections.abc import Sequence
from math import prod

import numpy as np

from .. import _policy as policy
from .._algebra.dense import sq_norm
from .._algebra.matrices import double, single
from .._algebra.models import gram, hadamard, pair_products, unpack_grams
from .._caching import PerFactor, cached
from .._compression.cores import Projection
from .._memory import reduced_budget
from .._penalties import FREE, Penalties
from .._sources.decoding import working_dtype
from .._sources.holdout import folds_like_holes, part
from .._sources.holes import list_holes
from .._sources.pattern import Pair, Pattern
from .._sources.tensor import Tensor
from .._sparse.slices import Slices, narrowest, slices_cost
from .._typing import Array, Factors, Modes
from .base import Arrays, Data, ReducedData
from .dense import Core, Dense


class Holed(Dense):
    """A tensor with holes, where every row has exact normal equations of its own.

    Their Gram matrices are an MTTKRP of the mask, of rank ``R (R + 1) / 2``. Holes often repeat
    along a mode, as scatter does in every sample. The mask then has length 1 in that mode.

    A large tensor's holes are listed instead, if they are few. A row's Gram matrix is then that of
    the complete tensor, less that of its holes.
    """

    is_complete = False

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor)
        # With more holes, an imputed tensor would show more of the model than of the data.
        self.can_compress = 2 * tensor.n_observed >= tensor.size
        self._n_holes = tensor.size - tensor.n_observed

    @cached
    def _lists_holes(self) -> bool:
        tensor = self.tensor
        needed = self._n_holes * (2 * len(self.shape) - 1) * narrowest(self.shape).itemsize
        room = min(tensor.size * working_dtype(tensor.source.dtype).itemsize // 7, reduced_budget())
        return tensor.size > policy.LOADED_ENTRIES and needed <= room and not self.has_weights

    @cached
    def _holes(self) -> Slices:
        return Slices(list_holes(self.tensor, narrowest(self.shape)), self.shape, remembers=False)

    @cached
    def _mask(self) -> Dense:
        return Dense(self._weights())

    @cached
    def _pairs(self) -> PerFactor:
        shape = self._mask.shape
        return PerFactor(lambda mode, factor: _pair_sums(factor, shape[mode]))

    def _weights(self) -> Tensor:
        mask = self.tensor.mask()
        return mask if mask.size > policy.LOADED_ENTRIES else Tensor.of(_collapsed(mask.to_array()))

    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Return `rhs`, and one `gram` for each of its rows unless all have the same holes."""
        grams = self._grams(factors, mode)
        return self.mttkrp(factors, mode), grams

    def _grams(self, factors: Factors, mode: int) -> Array:
        if self._lists_holes:
            grams = self._holes.equations(factors, mode)[1]
            np.subtract(hadamard(self.grams(factors), mode), grams, out=grams)
            grams[self.empty_slices.get(mode, [])] = 0
            return grams
        packed = self._mask.mttkrp(self._pairs(factors), mode)
        packed = packed[0] if self._mask.shape[mode] == 1 else packed
        return unpack_grams(packed, factors[0].shape[1])

    def pattern(
        self, factors: Factors, pairs: Sequence[Pair], modes: Sequence[int], step: int = 1
    ) -> Pattern:
        """Read where the entries are observed, or tell that from the list of the holes."""
        if not self._lists_holes:
            return super().pattern(factors, pairs, modes, step)
        holes, shape, size, links = self._holes, self.shape, self.tensor.size, {}
        counts = [size / length - np.diff(holes.starts(mode)) for mode, length in enumerate(shape)]
        for a, b in pairs:
            links[a, b] = holes.counts(a, b) < size // (shape[a] * shape[b])
        return Pattern(counts, links, {m: self._least_grams(factors, m, step) for m in modes})

    def _least_grams(self, factors: Factors, mode: int, step: int) -> Array:
        """Bound a mode's Gram matrices from below, by one slice in `step` of another mode."""
        if step == 1:
            return self._grams(factors, mode)
        other = max(set(range(len(factors))) - {mode}, key=self.shape.__getitem__)
        kept = np.flatnonzero(self._holes.coords[other] % step == 0)
        holes = Slices([along[kept] for along in self._holes.coords], self.shape)
        columns = [gram(f[::step] if m == other else f) for m, f in enumerate(factors)]
        return hadamard(columns, mode) - holes.equations(factors, mode)[1]

    def held_out(self, n_folds: int, rng: np.random.Generator) -> tuple[Data, Data] | None:
        """Hide one fold of the entries, in the pattern of the holes."""
        mask = self._unweighted().mask()

        def fibre_counts(mode: int) -> Array:
            return mask.project({mode: np.ones((self.shape[mode], 1))}).real

        if (folds := folds_like_holes(self.tensor, fibre_counts, n_folds, rng)) is None:
            return None
        views = []
        for inside in (False, True):
            view = part(self.tensor, folds, 0, inside)
            view.compute_in(self._dtype)
            view.scan()
            view.sample_scales = self.tensor.sample_scales
            views.append(view.rescaled(self.exponent))
        rest, fold = map(self._like, views)
        return (rest, fold) if all(view.n_observed for view in views) else None

    def hole_grams(self, factors: Factors, grams: Array | None = None) -> Array | None:
        """Return what each sample's holes would add to its Gram matrix."""
        if self.tensor.n_observed == self.tensor.size:
            return None
        if grams is None or self.has_weights:
            grams = Holed(self._unweighted())._grams(factors, 0)
        return hadamard([gram(factor) for factor in factors], 0) - grams

    def _unweighted(self) -> Tensor:
        return self.tensor

    def _like(self, view: Tensor) -> Data:
        """Hold some of the same entries in the same way."""
        return Holed(view)

    def quick_removal_costs(self, factors: Factors) -> Array | None:
        """Take two reads of the data's own rank, where the equations have a far higher one."""
        if self.has_weights:
            return None
        squares = [np.abs(factor) ** 2 for factor in factors]
        own = self.tensor.mask().partial_mttkrp(squares, (0,)).T * squares[0]
        residual = self.tensor.minus(factors).partial_mttkrp(factors, (0,)).T
        return (own + 2 * factors[0].conj() * residual).real.sum(axis=0)

    def sweep_cost(self, rank: int) -> int:
        """Estimate the operations of a sweep."""
        if self._lists_holes:
            return super().sweep_cost(rank) + slices_cost(self.shape, self._n_holes, rank)
        rows = sum(self._mask.shape) * rank**2 * (3 * rank + 60)
        return super().sweep_cost(rank) + 2 * rank * (rank + 1) * self._mask.tensor.size + rows

    @cached
    def arrays(self) -> Arrays | None:
        """The tensor with zeros in its holes, and the mask as its weights."""
        plain = Dense(self.tensor).arrays
        return plain and plain._replace(weights=self._mask.tensor.to_array())

    def for_sweeps(self, factors: Factors, sq_residual: float) -> Data:
        """Impute where the holes are few and exact equations are dear."""
        tensor, rank = self.tensor, factors[0].shape[1]
        is_dear = tensor.size * rank**2 > policy.EXACT_MASK_COST
        if (
            is_dear and self._lists_holes
        ):  # Imputed sweeps are dearer than plain ones, and gain less.
            is_dear = self.sweep_cost(rank) > 4 * super().sweep_cost(rank)
        if self.can_compress and is_dear:
            coarse = sq_residual > policy.SINGLE_PRECISION_RANGE * self.sq_norm
            return Imputed(tensor.astype((single if coarse else double)(tensor.dtype)))
        return self.in_double()

    def in_double(self) -> Dense:
        """Return the same data in double precision."""
        return self._in_double or self

    @cached
    def _in_double(self) -> Dense | None:
        """The twin is kept, so that its holes are listed only once."""
        return None if (wide := super().in_double()) is self else wide

    def on_partial(self, partial: Projection, factors: Factors) -> Data | None:
        """Take the products from a projection, if the model lies in its span and loses nothing."""
        inside = map(sq_norm, partial.reduce(factors))
        if not (self._lists_holes and np.allclose([*inside], [*map(sq_norm, factors)], 1e-9, 0)):
            return None
        return _OnPartial(self, partial)

    def reduced(self, rank: int, penalties: Penalties, rng: np.random.Generator) -> ReducedData:
        """Take a random subtensor with its own holes, which a core has mistaken for zeros."""
        cut = {m: n for m, n in enumerate(self.shape) if penalties.get(m, FREE).by_row}
        share, longest = policy.SUBTENSOR_ENTRIES / self.tensor.n_observed, max(self.shape)
        # With many holes, every slice needs more others to keep enough entries of its own.
        least = (rank + policy.OVERSAMPLE) / self.mean_weight
        while prod(min(longest / n, 1) for n in cut.values()) > share and longest > least:
            longest = longest * 9 // 10
        chosen = {m: _selection(n, longest, rng) for m, n in cut.items() if n > longest}
        if not chosen:
            return ReducedData(self, {})
        values, observed = self.tensor.project(chosen), self.tensor.mask().project(chosen)
        part = Tensor.of(np.where(observed != 0, values, np.nan).astype(self._dtype))
        part.scan()
        return ReducedData(Holed(part), chosen) if part.sq_norm else ReducedData(self, {})

    def residual_in(self, core: Projection, factors: Factors) -> Array | None:
        """Return a model's residual in the bases of a core, if enough of it is known."""
        if not self.can_compress:
            return None
        residual = self.tensor.minus(factors).project(core.bases)
        return residual.astype(self._dtype, copy=False)


class _OnPartial(Dense):
    """The equations of a tensor with holes, for models in the span of a projection of it."""

    is_complete = can_compress = False

    def __init__(self, whole: Holed, partial: Projection) -> None:
        super().__init__(whole.tensor)
        self._whole, self._core, self.arrays = whole, Core(partial), None

    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Return `rhs`, and one `gram` for each of its rows."""
        return self._core.mttkrp(factors, mode), self._whole._grams(factors, mode)


class Imputed(Dense):
    """A tensor whose holes every read fills from the current model (expectation maximisation).

    A read costs about two plain ones at any rank, but it converges slowly where the holes are
    many or clustered. The residual of its equations bounds the true one from above.
    """

    is_complete, is_imputed = False, True

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor)
        self._filled, self.arrays = tensor, None

    @property
    def sq_norm(self) -> float:
        """The sum of squares of the tensor as it was last filled."""
        return self._filled.sq_norm

    def _read(self, factors: Factors, kept: Modes) -> Array:
        self._filled = self.tensor.imputed(factors)
        return self._filled.partial_mttkrp(factors, kept)


def _collapsed(mask: Array) -> Array:
    for mode in range(mask.ndim):
        first = mask.take([0], mode)
        mask = first if (mask == first).all() else mask
    return np.ascontiguousarray(mask)


def _pair_sums(factor: Array, length: int) -> Array:
    products = pair_products(factor)
    return products.sum(axis=0, keepdims=True) if length == 1 else products


def _selection(length: int, count: int, rng: np.random.Generator) -> Array:
    """Return the columns of the identity that pick one slice from each of `count` even runs."""
    ends = np.arange(count + 1) * length // count
    basis = np.zeros((length, count))
    basis[rng.integers(ends[:-1], ends[1:]), np.arange(count)] = 1
    return basis
