"""Counts that vary more than Poisson counts, with the model's values as their expectations."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln, kl_div, xlogy

from .._typing import Array
from .base import Evaluation
from .poisson import Poisson

# A dispersion is taken for zero unless it adds this much to the log-likelihood. Poisson counts do
# so one time in twenty.
_LEAST_GAIN = 1.35
_MOST_DISPERSION = 1e4


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Half the deviance of counts whose variance is ``mean + dispersion * mean**2``.

    An entry's weight is an exposure: the count was the entry times its weight.

    Attributes
    ----------
    is_open : bool
        Whether the fit is to estimate the dispersion.
    """

    dispersion: float = 0.0
    is_open: bool = False

    name, learnt = "negative_binomial", ("dispersion",)

    def deviance(self, x: Array, model: Array) -> Array:
        """Return half the deviance of each count."""
        return half_deviance(x, model, self.dispersion)

    def majorize(self, x: Array, model: Array) -> tuple[Array, Array]:
        """Bound the deviance for every rate above half of the model's."""
        return self.weighted_bound(x, model, 1.0)

    def weighted_bound(self, x: Array, model: Array, weights: Array | float) -> tuple[Array, Array]:
        """Return the Poisson bound, with less weight where the variance is larger."""
        target, own = super().majorize(x, model)
        return target, own * weights / (1 + self.dispersion * weights * model)

    def evaluate(
        self, x: Array, model: Array, weights: Array | float, counts: Array | float
    ) -> Evaluation:
        """Measure and bound some entries."""
        deviance = half_deviance(x * weights, model * weights, self.dispersion)
        return Evaluation(deviance, *self.weighted_bound(x, model, weights), np.empty(0))


def half_deviance(counts: Array, means: Array, dispersion: float) -> Array:
    """Return the log-likelihood that each count falls short of a perfect model's."""
    if not dispersion:
        return kl_div(counts, means)
    excess = np.log1p(dispersion * (counts - means) / (1 + dispersion * means))
    return xlogy(counts, counts / np.maximum(means, 1e-300)) - (counts + 1 / dispersion) * excess


def most_likely_dispersion(counts: Array, means: Array, repeats: Array, n_fitted: int) -> float:
    """Estimate the dispersion of counts around the `means` of a model with so many parameters.

    Each count stands for some `repeats` of itself. The model has followed the counts a little, and
    the likelihood is adjusted for that as by Cox and Reid. Cells that expect no count had no say.
    """
    say = repeats * np.minimum(means, 1)
    leverages = say * min(n_fitted / (say.sum() or 1.0), 0.9)
    seen = counts > 0
    values, places = np.unique(counts[seen], return_inverse=True)
    often, total = np.bincount(places, repeats[seen]), repeats @ counts
    slopes = repeats * counts - leverages / 2

    def surprise(log: float) -> float:
        size, logs = np.exp(-log), np.log1p(np.exp(log) * means)
        own = often @ (gammaln(values + size) - gammaln(size)) + total * log
        return float(slopes @ logs + size * (repeats @ logs) - own)

    if not total:
        return 0.0
    least = np.log(1e-4 * min(float(means.sum() / (means @ means or 1.0)), 1.0))
    bounds = least, np.log(_MOST_DISPERSION)
    best = minimize_scalar(surprise, bounds=bounds, options={"xatol": 1e-3})
    return float(np.exp(best.x)) if surprise(least) - best.fun > _LEAST_GAIN else 0.0
