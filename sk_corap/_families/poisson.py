"""Counts, with the model's values as their expectations."""

from dataclasses import dataclass

import numpy as np
from scipy.special import kl_div

from .._refusals import Need
from .._typing import Array
from .base import Family


@dataclass(frozen=True)
class Poisson(Family):
    """Half the Poisson deviance. A zero adds only its rate, and the factors give the rates' sum.

    Attributes
    ----------
    pseudocount : float
        The count that a prior adds to each entry of each factor but the scores.
    """

    pseudocount: float = 0.0

    dispersion, is_open = 0.0, False  # The variance is the mean, and nothing is to be estimated.
    name = "poisson"
    is_homogeneous = gives_rates = True
    needs, lacks = (Need.REAL_NUMBERS,), (Need.LEAST_SQUARES, Need.WHOLE_FIT)

    def deviance(self, x: Array, model: Array) -> Array:
        """Return ``x log(x / model) - x + model``."""
        return kl_div(x, model)

    def majorize(self, x: Array, model: Array) -> tuple[Array, Array]:
        """Bound the deviance for every rate above half of the model's."""
        weights = np.maximum(x, model) / model**2
        return model + (x / model - 1) / (2 * weights), weights


POISSON = Poisson()
