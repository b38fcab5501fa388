"""What the solvers and the scores ask of the loss of one entry."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from copy import copy
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._refusals import Need
from .._typing import Array


class Evaluation(NamedTuple):
    """Some entries' deviances, and a weighted least-squares problem that bounds them.

    `statistics` are sums over the entries, from which the family learns its parameters.
    """

    deviance: Array
    target: Array
    weights: Array
    statistics: Array


class Family(ABC):
    """How badly a model's value describes an entry.

    A subclass gives `deviance` and `majorize`. If the model is not the entry's expectation itself,
    it also gives `mean` and `link`. All else has a default that is correct.
    """

    #: What the user calls it.
    name: ClassVar[str] = ""
    #: Whether the deviance is the squared residual, and so its own bound.
    is_quadratic: ClassVar[bool] = False
    #: Whether the bound holds however far the model moves. If not, the solvers check each step.
    has_global_bound: ClassVar[bool] = False
    #: Whether a bound with the weight 1 for all entries holds too: see `pulls`.
    has_even_bound: ClassVar[bool] = False
    #: Whether data and model may be multiplied by any number, as those of extreme size are.
    is_homogeneous: ClassVar[bool] = False
    #: Whether the model's values are the rates of counts, which are then held as a list.
    gives_rates: ClassVar[bool] = False
    #: Whether a few wild entries have no say in the model.
    is_robust: ClassVar[bool] = False
    #: The attributes that a fit estimates. An estimator publishes each with a trailing underscore.
    learnt: ClassVar[tuple[str, ...]] = ()
    #: What the entries must be, for a message. It is empty if `is_possible` allows any number.
    domain: ClassVar[str] = ""
    #: The precision of a Gaussian prior on the factors' entries. It shrinks new scores too.
    ridge: float = 0.0
    needs: Collection[Need] = (Need.EVERY_ENTRY, Need.REFINEMENT, Need.REAL_NUMBERS)
    lacks: Collection[Need] = (Need.LEAST_SQUARES,)

    @property
    def title(self) -> str:
        """What a message calls it."""
        return f"loss={self.name or type(self).__name__!r}"

    @abstractmethod
    def deviance(self, x: Array, model: Array) -> Array:
        """Return the loss of each entry. It is zero where the model is perfect."""

    @abstractmethod
    def majorize(self, x: Array, model: Array) -> tuple[Array, Array]:
        """Return a `target` and `weights` for each entry.

        But for a constant, ``weights * (target - other)**2`` touches the deviance where `other` is
        the `model`. It lies above it nearby, or everywhere if `has_global_bound`.
        """

    def mean(self, model: Array) -> Array:
        """Return the entries that a model expects."""
        return model

    def link(self, x: Array) -> Array:
        """Return a finite model that expects about these entries."""
        return x

    def first_guess(self, x: Array) -> Array:
        """Return a model for each single entry, to which least squares can fit a start."""
        return self.link(x)

    def is_possible(self, x: Array) -> Array:
        """Tell which entries lie in the `domain`."""
        return np.ones(x.shape, bool)

    # --- Entries with weights. A weight of zero marks a hole, whose `x` is zero.

    def weighted_bound(self, x: Array, model: Array, weights: Array | float) -> tuple[Array, Array]:
        """Return `majorize` for entries with weights, which multiply their deviances."""
        target, own = self.majorize(self._filled(x, model, weights), model)
        return target, own * weights

    def evaluate(
        self, x: Array, model: Array, weights: Array | float, counts: Array | float
    ) -> Evaluation:
        """Measure and bound some entries. Each stands for `counts` equal ones in the statistics."""
        deviance = weights * self.deviance(self._filled(x, model, weights), model)
        return Evaluation(deviance, *self.weighted_bound(x, model, weights), np.empty(0))

    def _filled(self, x: Array, model: Array, weights: Array | float) -> Array:
        return x if np.all(weights) else np.where(weights, x, self.mean(model))

    # --- A bound without weights, if `has_even_bound`

    def pulls(self, residuals: Array) -> Array:
        """Return half the slope of each residual's deviance. The bound's target adds the model."""
        raise NotImplementedError

    def total_deviance(self, residuals: Array, pulls: Array) -> float:
        """Sum the deviances of residuals that have these pulls."""
        return float(self.deviance(residuals, np.zeros(())).sum())

    def mean_weight(self, statistics: Array) -> float:
        """Return the mean weight that `majorize` gives to entries with these statistics."""
        raise NotImplementedError

    # --- Parameters that the fit estimates

    def refitted(self, statistics: Array, fitted_share: float, eps: float) -> Self:
        """Return the family whose parameters suit a model with these `statistics`.

        The model has `fitted_share` parameters for each entry, and the data have precision `eps`.
        """
        return self

    def with_learnt(self, values: Mapping[str, float]) -> Self:
        """Return a copy with these values of the `learnt` attributes."""
        family = copy(self) if values else self
        vars(family).update(values)
        return family

    def converted(self, convert: Callable[[float], float]) -> Self:
        """Return the family for data in another unit, given what `convert`s a value to it."""
        return self

    # --- Starts, and the end of a fit

    @property
    def pilot(self) -> "Family | None":
        """A family whose weights for a model of zeros improve a first fit by least squares."""
        return None

    @property
    def convex(self) -> "Family":
        """A family with one minimum, from which the scores of this one go on."""
        return self

    @property
    def negligible_deviance(self) -> float:
        """A sample's scores have settled once a step changes its deviance by less than this."""
        return 1e-10

    def noise_in(self, deviance: float, n_entries: int) -> float:
        """Return the part of a deviance that the components are to be judged against."""
        return deviance

    # --- The fit that the user sees

    @property
    def reported(self) -> "Family":
        """The family by which the fit is reported."""
        return self

    def relative_fit(self, deviance: float, null_deviance: float) -> float:
        """Return the share of the deviance of one constant that a model explains."""
        return 1 - deviance / null_deviance if null_deviance > 0 else 1.0
