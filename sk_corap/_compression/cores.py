"""What every compression returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._algebra.matrices import double, orthonormalize, unit_columns
from .._sources.tensor import Bases, Tensor
from .._typing import Array, Factors, Shape


class Subspace:
    """Orthonormal bases for some modes. A mode with no basis is left as it is."""

    bases: Bases

    def expand(self, factors: Factors) -> Factors:
        """Project factors of the coordinates back to the full size."""
        return [self.bases[m] @ f if m in self.bases else f for m, f in enumerate(factors)]

    def reduce(self, factors: Factors) -> Factors:
        """Project full-size factors on the bases."""
        return [self.reduce_mode(factor, mode) for mode, factor in enumerate(factors)]

    def reduce_mode(self, factor: Array, mode: int) -> Array:
        """Project one mode's factor."""
        return self.bases[mode].conj().T @ factor if mode in self.bases else factor


@dataclass(frozen=True)
class Projection(Subspace):
    """A tensor's coordinates in orthonormal bases."""

    tensor: Tensor
    bases: Bases

    @classmethod
    def core(cls, coordinates: Array, bases: Bases) -> "Projection":
        """Hold a core (the paper's G) in double precision, as the solvers need it."""
        return cls(Tensor.of(coordinates.astype(double(coordinates.dtype), order="C")), bases)


@dataclass(frozen=True)
class Compression:
    """Cores that have the same basis in one mode.

    Attributes
    ----------
    cores : list of Projection
        The paper's G(m), with U(m), V(m) and W. There are none if the fit starts otherwise.
    shared_mode : int
        The mode of W.
    partial : Projection or None
        The tensor projected on W alone (Y), where the method makes it. It is less biased than a
        core, and far cheaper to refine on than the full tensor.
    sq_norm : float
        The sum of squares of the tensor that was compressed, without any weights.
    """

    cores: list[Projection]
    shared_mode: int
    partial: Projection | None = None
    sq_norm: float = 0.0

    @property
    def lead(self) -> int:
        """The position of the core that holds most of the tensor."""
        return max(range(len(self.cores)), key=lambda at: self.cores[at].tensor.sq_norm)


NO_CORES = Compression([], 0)


def choose_shared_mode(shape: Shape) -> int:
    """Choose the longest mode, which leaves the least after one projection.

    The samples must win clearly, since files are cut along them and summing across the cuts is
    dear. The layout has no say, so that every copy of the data gives the same model.
    """
    longest = max(range(len(shape) - 1, 0, -1), key=shape.__getitem__)
    return 0 if shape[0] > 2 * shape[longest] else longest


def bases_around(factors: Factors, directions: Sequence[Bases]) -> Bases:
    """Span each factor and its further directions, in the modes that this makes shorter."""
    bases = {}
    for mode, factor in enumerate(factors):
        columns = np.hstack([factor, *(more[mode] for more in directions if mode in more)])
        if len(columns) > columns.shape[1] and all(mode in more for more in directions):
            bases[mode] = orthonormalize(unit_columns(columns))
    return bases
