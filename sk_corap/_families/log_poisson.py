"""Counts, with the model's values as the logarithms of their rates. So the factors have signs."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from .._typing import Array
from .canonical import Canonical


@dataclass(frozen=True)
class LogPoisson(Canonical):
    """The Poisson deviance."""

    name, domain = "log_poisson", "counts, which are never negative"

    def mean(self, model: Array) -> Array:
        """Return the rates. They stop short of overflow."""
        return np.exp(np.minimum(model, 0.4 * np.log(np.finfo(np.result_type(model, 1.0)).max)))

    def link(self, x: Array) -> Array:
        """Return the logarithms of some rates."""
        return np.log(np.maximum(x, 1e-9))

    def first_guess(self, x: Array) -> Array:
        """Add half a count, which keeps a zero from being an outlier."""
        return np.log(x + 0.5)

    def is_possible(self, x: Array) -> Array:
        """Allow any number from zero up."""
        return x >= 0

    def noise_in(self, deviance: float, n_entries: int) -> float:
        """Return the deviance if the counts vary more than Poisson counts do."""
        return max(deviance, n_entries)

    def parts(self, x: Array, model: Array) -> tuple[Array, Array, Array]:
        """Return the deviances, the rates, and the variances, which are the rates again."""
        rates = self.mean(model)
        return 2 * (xlogy(x, x) - x * (model + 1) + rates), rates, rates
