"""Zeros and ones, with the model's values as their log odds."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from .._typing import Array
from .canonical import Canonical


@dataclass(frozen=True)
class Bernoulli(Canonical):
    """Minus twice the logarithm of the probability of what was observed."""

    name, domain = "bernoulli", "only zeros and ones"

    def mean(self, model: Array) -> Array:
        """Return the probabilities of a one."""
        return expit(model)

    def link(self, x: Array) -> Array:
        """Return the log odds of some probabilities."""
        return logit(np.clip(x.astype(float), 1e-13, 1 - 1e-13))

    def first_guess(self, x: Array) -> Array:
        """Return where Newton's first step leads from even odds."""
        return 4 * x - 2

    def is_possible(self, x: Array) -> Array:
        """Allow for the rounding that a sample's weight leaves."""
        return (x == 0) | (np.abs(x - 1) < 1e-6)

    def relative_fit(self, deviance: float, null_deviance: float) -> float:
        """Return the share of the deviance explained, or 0 where all the entries are the same."""
        return 1 - deviance / null_deviance if null_deviance > 1e-3 else 0.0

    def parts(self, x: Array, model: Array) -> tuple[Array, Array, Array]:
        """Return the deviances, the probabilities and the variances, from one exponential."""
        odds = np.exp(-np.abs(model))  # of the less likely outcome
        likely, is_one_likely = 1 / (1 + odds), model > 0
        deviance = 2 * (np.log1p(odds) + model * (is_one_likely - x))
        return deviance, 0.5 + np.copysign(likely - 0.5, model), odds * likely * likely
