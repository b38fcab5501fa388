"""What a term asks of its data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from math import ldexp
from typing import NamedTuple

import numpy as np

from .._algebra.models import hadamard
from .._compression.cores import NO_CORES, Compression, Projection
from .._families import Family
from .._penalties import Penalties
from .._sources.pattern import Pair, Pattern
from .._sources.tensor import Bases, Tensor
from .._sources.variance import LocalVariance
from .._typing import Array, Factors, Modes, Shape


class Arrays(NamedTuple):
    """A least-squares problem in memory, as the compiled sweeps take it.

    `values` have been multiplied by the `weights`, which broadcast to them. A mode with one of the
    `bases` holds coordinates in that basis, and its factor is at full size.
    """

    values: Array
    weights: Array | None
    bases: Bases
    #: Whether the values are PARAFAC2's samples, whose rows are projected before each sweep.
    are_projected: bool = False


class ReducedData(NamedTuple):
    """Smaller data with nearly the same best model, whose factors are coordinates in `bases`."""

    data: "Data"
    bases: Bases


class WorkingData(NamedTuple):
    """Weighted data whose squared error, plus `offset`, bounds a family's deviance near a model.

    `deviances` has that model's deviance in each sample, and `statistics` are the family's.
    """

    data: "Data"
    deviances: Array
    offset: float
    statistics: Array


class Data(ABC):
    """A scanned tensor, with its holes and weights.

    A subclass gives `equations` and `sq_residual`. The smaller and quicker forms all have a default
    that is correct.

    Attributes
    ----------
    shape : tuple of int
        The length of each mode's factor.
    order : tuple of int
        The order of the modes in which a sweep takes the fewest reads.
    eps : float
        The precision of the products with the data.
    compression : Compression
        The cores that the first reads have made, if any.
    """

    #: Whether all entries count alike, so that a projection of the data is unbiased.
    is_complete = False
    #: Whether its entries have weights other than zero and one.
    has_weights = False
    #: Whether its holes are filled from the model, so that its equations give only a bound.
    is_imputed = False
    #: Whether it is a compressed form of the user's data.
    is_core = False
    #: Whether `around` can compress it.
    can_compress = False
    #: Whether it has normal equations. If not, it is held as counts.
    has_equations = True
    #: The mode whose rows differ from sample to sample, as in PARAFAC2, if there is one.
    ragged_mode: int | None = None
    compression: Compression = NO_CORES
    #: Makes other cores from new random numbers, if a search would run on those.
    compress: Callable[[], Compression] | None = None
    #: Data with their outliers drawn in, if a robust fit is to take its start from those.
    softened: "Data | None" = None

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.shape: Shape = tensor.shape
        self.order: Modes = (*range(1, len(self.shape)), 0)
        self.eps = float(np.finfo(tensor.dtype).eps)

    # --- What the scan has found

    @property
    def sq_norm(self) -> float:
        """The weighted sum of squares."""
        return self.tensor.sq_norm

    @property
    def mean_weight(self) -> float:
        """The share of the entries that is observed."""
        return self.tensor.n_observed / self.tensor.size

    @property
    def empty_slices(self) -> Mapping[int, Array]:
        """For each mode that has any, the positions of the slices with no observed entry."""
        return self.tensor.empty_slices

    @property
    def exponent(self) -> int:
        """The power of two by which the user's values have been multiplied."""
        return self.tensor.decoder.exponent

    def from_user(self, residual: float) -> float:
        """Convert the size of a weighted residual from the user's units to those of the scan."""
        return ldexp(residual, self.exponent) / self.tensor.weight_unit**0.5

    def to_user(self, residual: float) -> float:
        """Undo `from_user`."""
        return ldexp(residual * self.tensor.weight_unit**0.5, -self.exponent)

    def pattern(
        self, factors: Factors, pairs: Sequence[Pair], modes: Sequence[int], step: int = 1
    ) -> Pattern:
        """Read where the entries are observed: see `read_pattern`."""
        raise NotImplementedError

    # --- Least squares

    @abstractmethod
    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Return `rhs` and `gram`, such that the best factor solves ``A @ gram = rhs``.

        `gram` is (rank, rank), or else a new array of shape (length, rank, rank) if each row has
        its own.
        """

    @abstractmethod
    def sq_residual(self, factors: Factors) -> float:
        """Return a model's weighted squared residual, accurately even near an exact fit."""

    def at(self, factors: Factors) -> "Data":
        """Return the data as a sweep from this model sees them."""
        return self

    def quick_removal_costs(self, factors: Factors) -> Array | None:
        """Return what the squared residual would rise by without each component.

        That is None, unless there is a quicker way to it than the normal equations.
        """
        return None

    def overlaps(self, first: Factors, second: Factors) -> Array:
        """Return the inner product of each component of one model with each of another."""
        return hadamard([a.conj().T @ b for a, b in zip(first, second)])

    # --- Holes

    def held_out(self, n_folds: int, rng: np.random.Generator) -> "tuple[Data, Data] | None":
        """Hide one fold of the entries, in the pattern of the holes. Return the rest, and the fold.

        That is None where nothing is missing but whole slices, or where no entry can be hidden.
        """
        return None

    def hole_grams(self, factors: Factors, grams: Array | None = None) -> Array | None:
        """Return what each sample's holes would add to its Gram matrix, or None if none has any.

        `grams` are those of the samples' `equations`, if they are at hand.
        """
        return None

    # --- The noise

    def local_variance(self, factors: Factors, shares: Factors) -> LocalVariance | None:
        """Measure the weighted residual where each component lies, if that takes one read."""
        return None

    def as_cp(self, factors: Factors) -> "tuple[Data, Factors]":
        """Return data of which a model is a plain CP model, and its factors there."""
        return self, factors

    # --- Other families

    def working(self, family: Family, factors: Factors, caution: float = 1.0) -> WorkingData:
        """Bound the family's deviance near a model. `caution` multiplies the bound's curvature."""
        raise NotImplementedError

    def linked(self, family: Family) -> "Data":
        """Return the model that expects these data, as data."""
        raise NotImplementedError

    def deviance(self, family: Family, factors: Factors) -> float:
        """Return a model's loss."""
        if family.is_quadratic:
            return self.sq_residual(factors)
        return float(self.working(family, factors).deviances.sum())

    def null_deviance(self, family: Family) -> float:
        """Return the loss that a fit is measured against: of zeros, or else of the mean entry."""
        return self.tensor.sq_norm if family.is_quadratic else self.mean_deviance(family)

    def mean_deviance(self, family: Family) -> float:
        """Return the loss of a model that expects the mean everywhere."""
        ones = [np.ones((length, 1)) for length in self.shape]
        if self.tensor.sample_scales is not None:
            ones[0] = self.tensor.sample_scales[:, None]
        sums, counts = self.equations(ones, 0)
        mean = np.vdot(ones[0], sums) / (np.sum(counts.reshape(-1, 1) * ones[0] ** 2) or 1.0)
        return self.deviance(family, [ones[0] * family.link(np.array(mean)), *ones[1:]])

    def relative_fit(self, family: Family, deviance: float, null_deviance: float) -> float:
        """Turn a deviance into the measure of fit that the user sees."""
        return family.relative_fit(deviance, null_deviance)

    # --- The cost

    def product_cost(self, width: int) -> int:
        """Count the operations of one product of the data with `width` columns."""
        return 2 * width * self.tensor.size

    def sweep_cost(self, rank: int) -> int:
        """Estimate the operations of a sweep. Work on the factors runs far below full speed."""
        return 2 * self.product_cost(rank) + sum(self.shape) * rank * (20 * rank + 100)

    # --- Quicker forms of the same data

    @property
    def arrays(self) -> Arrays | None:
        """The data for the compiled sweeps, if they can serve."""
        return None

    def for_sweeps(self, factors: Factors, sq_residual: float) -> "Data":
        """Return the quickest form that is precise enough near such a model."""
        return self

    def in_double(self) -> "Data":
        """Return the same data in double precision, if they have such a form."""
        return self

    def compact(self, modes: Iterable[int]) -> "Data":
        """Leave out the slices of these modes that hold only zeros, where that saves time."""
        return self

    # --- Smaller forms

    def with_new_cores(self) -> "Data":
        """Return the same data with independent cores, if they have any that leave things out."""
        if self.compress is None or not any(core.bases for core in self.compression.cores):
            return self
        twin = copy(self)
        twin.compression = self.compress()
        return twin

    def reduced(self, rank: int, penalties: Penalties, rng: np.random.Generator) -> ReducedData:
        """Return smaller data that favour no model, such as a core. They may be these."""
        return ReducedData(self, {})

    def around(
        self, factors: Factors, directions: Sequence[Bases], penalties: Penalties
    ) -> ReducedData:
        """Compress the data to the span of a model and of more `directions`, if `can_compress`."""
        raise NotImplementedError

    def around_bound(
        self, family: Family, factors: Factors, penalties: Penalties
    ) -> tuple[ReducedData, float]:
        """Compress a family's even bound to the span of a model and its slopes, if `can_compress`.

        Also return the model's deviance.
        """
        raise NotImplementedError

    def residual_in(self, core: Projection, factors: Factors) -> Array | None:
        """Return a model's residual in the bases of a core, if it could be white noise."""
        return None

    def residual_array(self, factors: Factors) -> Array | None:
        """Return a model's whole residual, if it is small and costs no read."""
        return None
