"""Tensors as the solvers see them: a norm, and the normal equations of each mode."""

from collections.abc import Callable
from math import ceil, prod

import numpy as np

from .._algebra.dense import finish_mttkrp
from .._algebra.matrices import double
from .._algebra.models import gram, hadamard, pair_products, unpack_grams
from .._compression.cores import Projection
from .._memory import reduced_budget
from .._sources.tensor import Tensor
from .._typing import Array, Factors, Modes, Shape

_ALWAYS_SMALL = 2**21  # entries of a partial product that fit in any budget


class _PerFactor:
    """Remember a function of each mode's factor until that factor is replaced."""

    def __init__(self, function: Callable[[int, Array], Array]) -> None:
        self._function = function
        self._seen: dict[int, tuple[Array, Array]] = {}

    def __call__(self, factors: Factors) -> list[Array]:
        seen = self._seen
        for mode, factor in enumerate(factors):
            if mode not in seen or seen[mode][0] is not factor:
                seen[mode] = factor, self._function(mode, factor)
        return [seen[mode][1] for mode in range(len(factors))]


class Target:
    """A complete tensor. A dimension tree lets one pass serve several modes in a row."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.shape: Shape = tensor.shape
        self.eps = float(np.finfo(tensor.dtype).eps)
        self.grams = _PerFactor(lambda _, factor: gram(factor))
        self._dtype = double(tensor.dtype)
        self._plans: dict[tuple[int, int], Modes] = {}
        self._kept: Modes = ()
        self._contracted: list[tuple[int, Array]] = []
        self._partial = np.empty(0)

    @property
    def sq_norm(self) -> float:
        """The sum of squares that the latest normal equations refer to."""
        return self.tensor.sq_norm

    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Return `rhs` and `gram`, such that the best factor solves ``A @ gram = rhs``."""
        return self.mttkrp(factors, mode), hadamard(self.grams(factors), mode)

    def sq_residual(self, factors: Factors) -> float:
        """Sum the squared residual entry by entry, which is accurate near an exact fit."""
        return self.tensor.minus(factors).sq_norm

    def mttkrp(self, factors: Factors, mode: int) -> Array:
        """Contract the other modes with their factors: shape (length, rank)."""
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
            most = min(2 * size, _ALWAYS_SMALL)
            if size // 5 > most:
                most = min(size // 5, reduced_budget() // self.tensor.dtype.itemsize)
            kept = [(mode + step) % order for step in range(ceil(order / 2))]
            while len(kept) > 1 and rank * prod(self.shape[m] for m in kept) > most:
                kept.pop()
            self._plans[mode, rank] = tuple(sorted(kept))
        return self._plans[mode, rank]


class ProjectedTarget(Target):
    """Full-size factors against a projection, with the products taken through the bases."""

    def __init__(self, projection: Projection) -> None:
        super().__init__(projection.tensor)
        self._bases = bases = projection.bases
        self._reduced = _PerFactor(lambda m, f: bases[m].conj().T @ f if m in bases else f)

    def mttkrp(self, factors: Factors, mode: int) -> Array:
        """Contract the other modes with their factors: shape (length, rank)."""
        result = super().mttkrp(self._reduced(factors), mode)
        return self._bases[mode] @ result if mode in self._bases else result

    def sq_residual(self, factors: Factors) -> float:
        """Add the part of the model outside the bases to the residual inside them."""
        reduced = self._reduced(factors)
        outside = hadamard(self.grams(factors)) - hadamard([gram(f) for f in reduced])
        return super().sq_residual(reduced) + max(float(outside.sum().real), 0.0)


class MaskedTarget(Target):
    """A tensor with holes, where every row has exact normal equations of its own.

    Their Gram matrices cost as much as an MTTKRP of rank ``R (R + 1) / 2``.
    """

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor)
        self._mask = Target(tensor.mask())
        self._pairs = _PerFactor(lambda _, factor: pair_products(factor))

    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Return `rhs`, and one `gram` for each of its rows."""
        packed = self._mask.mttkrp(self._pairs(factors), mode)
        return self.mttkrp(factors, mode), unpack_grams(packed, factors[0].shape[1])


class ImputedTarget(Target):
    """A tensor whose holes every pass fills from the current model (expectation maximisation).

    A pass costs about two plain ones at any rank, but it converges slowly where the holes are
    many or clustered. The residual of its equations bounds the true one from above.
    """

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor)
        self._filled = tensor

    @property
    def sq_norm(self) -> float:
        """The sum of squares of the tensor as it was last filled."""
        return self._filled.sq_norm

    def _read(self, factors: Factors, kept: Modes) -> Array:
        self._filled = self.tensor.imputed(factors)
        return self._filled.partial_mttkrp(factors, kept)


def exact_target(tensor: Tensor) -> Target:
    """Return the target whose equations cover the observed entries exactly."""
    return MaskedTarget(tensor) if tensor.decoder.has_missing else Target(tensor)
