"""A complete tensor, and a core that takes its place."""

from collections.abc import Sequence
from math import ceil, prod

import numpy as np

from .. import _policy as policy
from .._algebra.dense import finish_mttkrp, mode_product, reconstruct
from .._algebra.matrices import double, orthonormalize, single, solve_damped, unit_columns
from .._algebra.models import (
    component_weights,
    gram,
    hadamard,
    needs_double,
)
from .._caching import PerFactor, cached
from .._compression.cores import Projection, bases_around
from .._families import Family
from .._memory import reduced_budget
from .._penalties import Penalties
from .._sources.pattern import Pair, Pattern, read_pattern
from .._sources.pulls import read_pulls
from .._sources.tensor import Bases, Tensor
from .._sources.variance import LocalVariance, local_variance
from .._sources.working import Majorizer, dense_working, linked_tensor
from .._typing import Array, Factors, Modes
from .base import Arrays, Data, ReducedData, WorkingData

_ALWAYS_SMALL = 2**21  # entries of a partial product that fit in any budget


class Dense(Data):
    """A complete tensor. A dimension tree lets one read serve several modes in a row."""

    is_complete = can_compress = True

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor)
        self.grams = PerFactor(lambda _, factor: gram(factor))
        self._dtype = double(tensor.dtype)
        self._plans: dict[tuple[int, int], Modes] = {}
        self._kept: Modes = ()
        self._contracted: list[tuple[int, Array]] = []
        self._partial = np.empty(0)

    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Return `rhs` and `gram`, such that the best factor solves ``A @ gram = rhs``."""
        return self.mttkrp(factors, mode), hadamard(self.grams(factors), mode)

    def sq_residual(self, factors: Factors) -> float:
        """Sum the squared residual entry by entry, which is accurate near an exact fit."""
        return self.tensor.minus(factors).sq_norm

    def quick_removal_costs(self, factors: Factors) -> Array | None:
        """Take the residual to be at right angles to each component, as it is at an optimum."""
        return component_weights(factors) ** 2 if self.is_complete else None

    def pattern(
        self, factors: Factors, pairs: Sequence[Pair], modes: Sequence[int], step: int = 1
    ) -> Pattern:
        """Read where the entries are observed."""
        return read_pattern(self.tensor, factors, pairs, modes, step)

    def local_variance(self, factors: Factors, shares: Factors) -> LocalVariance | None:
        """Measure the weighted residual where each component lies."""
        return local_variance(self.tensor, factors, shares)

    def working(self, family: Family, factors: Factors, caution: float = 1.0) -> WorkingData:
        """Bound the family's deviance near a model. That takes one read."""
        from .weighted import Weighted

        majorizer = Majorizer(family, self.tensor.sample_scales, caution)
        tensor, *found = dense_working(self.tensor, factors, majorizer)
        return WorkingData(Weighted(tensor), *found)  # type: ignore[arg-type]

    def linked(self, family: Family) -> Data:
        """Return the model that expects these data, with the same holes and weights."""
        if family.is_homogeneous:
            return self
        return type(self)(linked_tensor(self.tensor, family))

    @cached
    def arrays(self) -> Arrays | None:
        """The tensor, if it is real and small enough to hold."""
        if self._dtype.kind == "c" or self.tensor.size > policy.LOADED_ENTRIES:
            return None
        return Arrays(np.ascontiguousarray(self.tensor.to_array(), self._dtype), None, {})

    def for_sweeps(self, factors: Factors, sq_residual: float) -> Data:
        """Go to double precision where nearly singular equations would magnify rounding errors."""
        if self.tensor.dtype == self._dtype or not needs_double(factors).any():
            return self
        return self.in_double()

    def in_double(self) -> "Dense":
        """Return the same data in double precision."""
        wide = self.tensor.astype(self._dtype)
        return self if wide is self.tensor else type(self)(wide)

    def on_partial(self, partial: Projection, factors: Factors) -> Data | None:
        """Return a projection of one mode as data, if the other modes can be fitted to it."""
        return Core(partial) if self.is_complete else None

    def reduced(self, rank: int, penalties: Penalties, rng: np.random.Generator) -> ReducedData:
        """Return the core that holds most of the tensor, if there is one."""
        cores = self.compression.cores
        return on_core(cores[self.compression.lead], penalties) if cores else ReducedData(self, {})

    def around(
        self, factors: Factors, directions: Sequence[Bases], penalties: Penalties
    ) -> ReducedData:
        """Project the tensor, with the model's values in any holes. That takes one read."""
        bases = bases_around(factors, directions)
        core = Projection.core(self.tensor.imputed(factors).project(bases), bases)
        return on_core(core, penalties)

    def around_bound(
        self, family: Family, factors: Factors, penalties: Penalties
    ) -> tuple[ReducedData, float]:
        """Project the model plus the entries' pulls on it, from one read.

        The pulls are exact within the model's own span. Outside it, they are replaced by the
        smallest tensor with the same slopes, so the bound keeps its gradient.
        """
        tensor = self.tensor
        noise = family.noise_in(self.sq_norm, tensor.n_observed)
        largest = max(self.sq_norm, np.sum(component_weights(factors) ** 2))
        if noise > policy.SINGLE_PRECISION_RANGE**2 * largest:
            tensor = tensor.astype(single(self._dtype))
        own = [orthonormalize(unit_columns(factor)) for factor in factors]
        deviance, slopes, inside = read_pulls(tensor, family, factors, own)
        bases = bases_around(factors, [dict(enumerate(slopes))])
        reduce = Projection(tensor, bases).reduce
        core, grams = reconstruct(reduce(factors)), [gram(factor) for factor in factors]
        for mode, basis in enumerate(reduce(own)):
            inside = mode_product(inside, basis, mode)
            outside = slopes[mode] - own[mode] @ (own[mode].conj().T @ slopes[mode])
            step = solve_damped(outside, hadamard(grams, mode), 1e-9)
            core += reconstruct(reduce([*factors[:mode], step, *factors[mode + 1 :]]))
        return on_core(Projection.core(core + inside, bases), penalties), deviance

    def residual_in(self, core: Projection, factors: Factors) -> Array | None:
        """Return a model's residual in the bases of a core."""
        return core.tensor.to_array() - reconstruct(core.reduce(factors))

    def mttkrp(self, factors: Factors, mode: int) -> Array:
        """Contract the other modes with their factors. The result has the factor's shape."""
        if mode not in self._kept or any(factors[m] is not old for m, old in self._contracted):
            self._kept, self._partial = self._plan(mode, factors[0].shape[1]), np.empty(0)
            self._contracted = [pair for pair in enumerate(factors) if pair[0] not in self._kept]
            self._partial = self._read(factors, self._kept)
        result = finish_mttkrp(self._partial, factors, self._kept, (mode,))
        return result.T.astype(self._dtype, copy=False)

    def _read(self, factors: Factors, kept: Modes) -> Array:
        return self.tensor.partial_mttkrp(factors, kept)

    def _plan(self, mode: int, rank: int) -> Modes:
        """Keep `mode` and those that a sweep updates next, as long as the result stays small."""
        if (mode, rank) not in self._plans:
            order, size = len(self.shape), self.tensor.size
            most = min(max(2 * size, _ALWAYS_SMALL // 16), _ALWAYS_SMALL)
            if size // 5 > most:
                most = min(size // 5, reduced_budget() // self.tensor.dtype.itemsize)
            kept = [(mode + step) % order for step in range(ceil(order / 2))]
            while len(kept) > 1 and rank * prod(self.shape[m] for m in kept) > most:
                kept.pop()
            self._plans[mode, rank] = tuple(sorted(kept))
        return self._plans[mode, rank]


class Core(Dense):
    """Full-size factors against a projection, with the products taken through the bases."""

    is_core, can_compress = True, False

    def __init__(self, projection: Projection) -> None:
        super().__init__(projection.tensor)
        self.projection, self._bases = projection, projection.bases
        self.shape = tuple(len(self._bases.get(m, range(n))) for m, n in enumerate(self.shape))
        self._reduced = PerFactor(lambda mode, factor: projection.reduce_mode(factor, mode))

    @cached
    def arrays(self) -> Arrays | None:
        """The projection and its bases."""
        if self._dtype.kind == "c":
            return None
        return Arrays(np.ascontiguousarray(self.tensor.to_array(), self._dtype), None, self._bases)

    def for_sweeps(self, factors: Factors, sq_residual: float) -> Data:
        """Go to single precision where that saves time, and resolves the residual well."""
        dear = self.sweep_cost(factors[0].shape[1]) > policy.CHEAP_SWEEP
        coarse = sq_residual > policy.SINGLE_PRECISION_RANGE * self.sq_norm
        if not (dear and coarse and self.arrays) or needs_double(factors).any():
            return self
        return self._in_single

    @cached
    def _in_single(self) -> Data:
        assert self.arrays is not None
        twin = Core(self.projection)
        twin.arrays = self.arrays._replace(values=self.arrays.values.astype(single(self._dtype)))
        return twin

    def mttkrp(self, factors: Factors, mode: int) -> Array:
        """Contract the other modes with their factors. The result has the factor's shape."""
        result = super().mttkrp(self._reduced(factors), mode)
        return self._bases[mode] @ result if mode in self._bases else result

    def sq_residual(self, factors: Factors) -> float:
        """Add the part of the model outside the bases to the residual inside them."""
        reduced = self._reduced(factors)
        outside = hadamard(self.grams(factors)) - hadamard([gram(f) for f in reduced])
        return super().sq_residual(reduced) + max(float(outside.sum().real), 0.0)

    def residual_array(self, factors: Factors) -> Array | None:
        """Return a model's residual, unless its factors are larger than the core."""
        return None if self._bases else self.tensor.to_array() - reconstruct(factors)

    def sweep_cost(self, rank: int) -> int:
        """Estimate the operations of a sweep."""
        return super().sweep_cost(rank) + 6 * rank * sum(b.size for b in self._bases.values())


def on_core(core: Projection, penalties: Penalties) -> ReducedData:
    """Keep the penalised modes at full size, since a projection does not keep signs or shapes."""
    through = {mode: basis for mode, basis in core.bases.items() if mode in penalties}
    reduced = {mode: basis for mode, basis in core.bases.items() if mode not in penalties}
    return ReducedData(Core(Projection(core.tensor, through)), reduced)
