"""Likelihoods with their canonical link, as in logistic and Poisson regression."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .base import Evaluation, Family

# No entry's target is further than this from the model. Newton's step would run far beyond the
# optimum for an entry that the model thinks very unlikely.
_LONGEST_STEP = 3.0
# The curvature changes along a step, and so the bound has this multiple of it.
_MARGIN = 1.05


@dataclass(frozen=True)
class Canonical(Family):
    """The slope of the deviance is twice the residual, and its curvature twice the variance.

    Where a component can separate zeros from other values, it would grow without end. So these
    families come with a `ridge`.
    """

    ridge: float = 1.0

    @abstractmethod
    def parts(self, x: Array, model: Array) -> tuple[Array, Array, Array]:
        """Return each entry's deviance, expectation and variance."""

    def deviance(self, x: Array, model: Array) -> Array:
        """Return twice the log-likelihood that each entry falls short of a perfect model's."""
        return self.parts(x, model)[0]

    def majorize(self, x: Array, model: Array) -> tuple[Array, Array]:
        """Return the targets and weights of Newton's method, with its steps cut short."""
        return self.weighted_bound(x, model, 1.0)

    def weighted_bound(self, x: Array, model: Array, weights: Array | float) -> tuple[Array, Array]:
        """Return `majorize` for entries with weights."""
        return self.evaluate(x, model, weights, 1.0)[1:3]

    def evaluate(
        self, x: Array, model: Array, weights: Array | float, counts: Array | float
    ) -> Evaluation:
        """Measure and bound some entries. A hole's zero is a possible value, and weighs nothing."""
        deviance, mean, variance = self.parts(x, model)
        residual = x - mean
        own = np.maximum(_MARGIN * variance, np.abs(residual) / _LONGEST_STEP + 1e-30)
        return Evaluation(deviance * weights, model + residual / own, own * weights, np.empty(0))

    def noise_in(self, deviance: float, n_entries: int) -> float:
        """Return 1 for each entry, since the likelihood itself sets the variance."""
        return n_entries
