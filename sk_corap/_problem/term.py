"""One data set's part of a problem."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from .._algebra.matrices import TINY, diagonal_of
from .._algebra.models import degrees_of_freedom, gram, hadamard
from .._caching import PerFactor, cached
from .._data import Arrays, Data, ReducedData
from .._families import GAUSSIAN, Family
from .._penalties import Penalties
from .._sources.tensor import Bases
from .._typing import Array, Factors, Modes

T = TypeVar("T")


class Term:
    """The deviance of ``model / scale`` on some data, times ``scale**2``.

    For least squares, that is the squared error of the model on the data times `scale`. The methods
    take the factors of this term's own modes, which `part` picks from those of a problem.

    Attributes
    ----------
    family : Family
        The loss of one entry. A fit replaces it as it learns the family's parameters.
    modes : tuple of int
        Which of the problem's factors each mode of the data has. Factor 0 holds the scores.
    rows : ndarray or None
        If the data lack some of the `n_samples`, or have another order: the place of each sample.
    offset : float
        A constant that is added, which makes a bound touch the deviance that it stands for.
    """

    def __init__(
        self,
        data: Data,
        family: Family = GAUSSIAN,
        modes: Modes = (),
        scale: float = 1.0,
        rows: Array | None = None,
        n_samples: int = 0,
        offset: float = 0.0,
    ) -> None:
        self.data, self.family, self.modes = data, family, modes or tuple(range(len(data.shape)))
        self.scale, self.rows, self.offset = scale, rows, offset
        self.shape = data.shape if rows is None else (n_samples, *data.shape[1:])
        #: The family's own ridge, on the factors of the scaled model. A bound keeps it.
        self.ridge = (
            family.ridge
            and family.ridge * scale ** (2 - 2 / len(self.modes)) / data.tensor.weight_unit
        )
        self.is_least_squares = family.is_quadratic
        self.is_complete = data.is_complete and self.shape == data.shape and family.is_quadratic
        self.can_compress = data.can_compress and family.is_quadratic
        #: Whether a sweep lowers a bound on the deviance, and not the deviance itself.
        self.is_bounded = data.has_equations and not family.is_quadratic
        self._first_bound: Term | None = None
        self._statistics = np.empty(0)
        #: For a bound, each sample's deviance at the model where it was taken.
        self.sample_deviances = np.empty(0)
        self._own = PerFactor(lambda mode, factor: factor if mode else factor[rows])

    def changed(self, **changes: Any) -> "Term":
        """Return a term with other values for some arguments, or this one if they are its own."""
        if all(getattr(self, name) is value for name, value in changes.items()):
            return self
        own: dict[str, Any] = {
            "data": self.data,
            "family": self.family,
            "modes": self.modes,
            "scale": self.scale,
            "rows": self.rows,
            "n_samples": self.shape[0],
        }
        return Term(**own | changes)

    # --- From the problem's factors to the data's

    def part(self, by_factor: Sequence[T]) -> list[T]:
        """Pick what belongs to this term's modes."""
        return [by_factor[at] for at in self.modes]

    def unscaled(self, factors: Factors) -> Factors:
        """Return the model of the data themselves."""
        first, *others = self._of_own_samples(factors)
        return [first if self.scale == 1 else first / self.scale, *others]

    def placed(self, own: Array) -> Array:
        """Move the rows of the data's samples to their places, with zeros for the others."""
        if self.rows is None:
            return own
        result = np.zeros((self.shape[0], *own.shape[1:]), own.dtype)
        result[self.rows] = own
        return result

    def observed(self, mode: int) -> Array:
        """Tell which slices of a mode have any observed entry."""
        seen = np.ones(self.data.shape[mode], bool)
        seen[self.data.empty_slices.get(mode, [])] = False
        return seen if mode else self.placed(seen)

    def _of_own_samples(self, factors: Factors) -> Factors:
        return factors if self.rows is None else self._own(factors)

    # --- The value

    @property
    def _sized(self) -> "Term":
        """The size and the cost of a term that is bounded are those of its working data."""
        return self._first_bound or self

    @property
    def sq_norm(self) -> float:
        """The size of the term: for least squares, its value for a model of zeros."""
        sized = self._sized
        return self.scale**2 * sized.data.sq_norm + sized.offset

    @property
    def mean_weight(self) -> float:
        """The share of the entries that is observed, counting those of absent samples."""
        return self.data.mean_weight * self.data.shape[0] / self.shape[0]

    def deviance(self, factors: Factors) -> float:
        """Return the term's value, accurately even near an exact fit."""
        return self.scale**2 * self.data.deviance(self.family, self.unscaled(factors)) + self.offset

    @cached
    def null_deviance(self) -> float:
        """The value that a fit is measured against."""
        if self.family.reported is not self.family:
            return self._sized.sq_norm
        return self.scale**2 * self.data.null_deviance(self.family)

    def relative_fit(self, deviance: float) -> float:
        """Turn a value of the term into the measure of fit that the user sees."""
        sq_scale, family = self.scale**2, self.family.reported
        return self.data.relative_fit(family, deviance / sq_scale, self.null_deviance / sq_scale)

    def reported(self) -> "Term":
        """Return the term by which the fit is reported."""
        return self.changed(family=self.family.reported)

    # --- Least squares

    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Return a mode's normal equations. Those of an absent sample are all zero."""
        rhs, gram = self.data.equations(self._of_own_samples(factors), mode)
        rhs = rhs if self.scale == 1 else self.scale * rhs
        return (rhs, gram) if mode else self.placed_equations(rhs, gram)

    def placed_equations(self, rhs: Array, gram: Array) -> tuple[Array, Array]:
        """Move the equations of the data's samples to their places."""
        if self.rows is not None and (gram.ndim > 2 or len(rhs) < self.shape[0]):
            gram = self.placed(np.broadcast_to(gram, (len(rhs), *gram.shape[-2:])))
        return self.placed(rhs), gram

    def hole_grams(self, factors: Factors, grams: Array | None = None) -> Array:
        """Return what each sample's holes would add to its Gram matrix, all of it if it is absent.

        `grams` are those of the scores' `equations`, if they are at hand.
        """
        if grams is not None and grams.ndim > 2 and self.rows is not None:
            grams = grams[self.rows]
        whole = hadamard([gram(factor) for factor in factors[1:]])
        own = self.data.hole_grams(self._of_own_samples(factors), grams)
        if own is None:
            own = 0 * whole
        elif self.data.has_weights:  # A hole weighs as much as its sample's entries do on average.
            grams = (
                self.data.equations(self._of_own_samples(factors), 0)[1] if grams is None else grams
            )
            seen, floor = diagonal_of(whole - own).real, 1e-9 * whole.diagonal().real + TINY
            roots = np.sqrt((np.abs(diagonal_of(grams)) + floor) / (np.abs(seen) + floor))
            own = own * roots[..., None] * roots[..., None, :]
        if self.rows is None:
            return own
        return whole - self.placed(np.broadcast_to(whole - own, (len(self.rows), *whole.shape)))

    def bound(self, factors: Factors, caution: float = 1.0) -> "Term":
        """Return a least-squares term that touches this one at a model, and lies above it."""
        if not self.is_bounded:
            data = self.data.at(factors)
            return self if data is self.data else self.changed(data=data)
        working = self.data.working(self.family, self.unscaled(factors), caution)
        bound = self.changed(data=working.data, family=GAUSSIAN)
        bound.offset, bound._statistics = self.scale**2 * working.offset, working.statistics
        bound.ridge = self.ridge
        bound.sample_deviances = self.placed(self.scale**2 * working.deviances)
        return bound

    # --- Other families

    def learn(self, bound: "Term", rank: int, eps: float) -> None:
        """Suit the family's parameters to the model at which a `bound` was taken."""
        if not self.family.learnt:
            return
        tensor, scales = self.data.tensor, self.data.tensor.sample_scales
        n_samples = tensor.shape[0] if scales is None else round(float(scales @ scales))
        n_entries = max(tensor.n_observed, 1) * n_samples / tensor.shape[0]
        share = degrees_of_freedom((n_samples, *tensor.shape[1:]), rank) / n_entries
        self.family = self.family.refitted(bound._statistics, share, eps)

    def begin_at(self, factors: Factors, eps: float) -> None:
        """Take the family's parameters and the term's size from a first model."""
        if self.is_bounded:
            self.learn(self.bound(factors), factors[0].shape[1], eps)
            self._first_bound = self.bound(factors)
            vars(self).pop("null_deviance", None)

    def pilot(self) -> "Term":
        """Return a least-squares term whose best model is a start for this one."""
        if not self.is_bounded:
            return self
        if self.data.softened is not None:
            return self.changed(data=self.data.softened, family=GAUSSIAN)
        data = self.data.linked(self.family)
        if (family := self.family.pilot) is not None:
            zeros = [np.zeros((length, 1)) for length in data.shape]
            family = family.refitted(data.working(family, zeros).statistics, 0.0, 0.0)
            compression, data = data.compression, data.working(family, zeros).data
            data.compression = compression
        return self.changed(data=data, family=GAUSSIAN)

    # --- The cost, and quicker forms

    def product_cost(self, width: int) -> int:
        """Count the operations of one product of the data with `width` columns."""
        return self.sweep_cost(width) // 4 if self.is_bounded else self.data.product_cost(width)

    def sweep_cost(self, rank: int) -> int:
        """Estimate the operations of a sweep. A new bound takes about as long as the rest."""
        return self._sized.data.sweep_cost(rank) * (1 + self.is_bounded)

    @cached
    def arrays(self) -> Arrays | None:
        """The scaled data for the compiled sweeps, with the mode of the scores first."""
        if not self.is_least_squares or self.offset or self.data.arrays is None:
            return None
        values, weights, bases, are_projected = self.data.arrays
        values = values if self.scale == 1 else self.scale * values
        if self.rows is not None:
            if 0 in bases:  # The kernel weighs only the rows of a mode that has no basis.
                values = np.tensordot(bases[0], values, axes=1)
            if not self.is_complete:
                weights = np.ones((1,) * values.ndim) if weights is None else weights
                weights = self.placed(np.broadcast_to(weights, (len(values), *weights.shape[1:])))
            values, bases = self.placed(values), {m: basis for m, basis in bases.items() if m}
        if self.modes[0]:
            order = tuple(sorted(range(values.ndim), key=self.modes.__getitem__))
            values, bases = np.ascontiguousarray(values.transpose(order)), of_modes(bases, order)
            weights = None if weights is None else np.ascontiguousarray(weights.transpose(order))
        return Arrays(values, weights, bases, are_projected)

    def for_sweeps(self, factors: Factors, deviance: float) -> "Term":
        """Return the quickest form that is precise enough near such a model."""
        if not self.is_least_squares:
            return self
        data = self.data.for_sweeps(self.unscaled(factors), deviance / self.scale**2)
        if data.is_imputed and (self.scale != 1 or self.rows is not None):
            data = self.data.in_double()  # The holes would be filled from a model of scaled data.
        return self.changed(data=data)

    def around(
        self, factors: Factors, directions: Sequence[Bases], penalties: Penalties
    ) -> ReducedData:
        """Compress the data to the span of a model and of more `directions`."""
        if self.rows is not None:
            directions = [{m: c if m else c[self.rows] for m, c in d.items()} for d in directions]
        return self.data.around(self.unscaled(factors), directions, penalties)


def of_modes(by_factor: Mapping[int, T], modes: Modes) -> dict[int, T]:
    """Take what belongs to some of a problem's factors, and number it by their order."""
    return {mode: by_factor[at] for mode, at in enumerate(modes) if at in by_factor}
