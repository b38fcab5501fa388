"""Least squares."""

import numpy as np

from .._typing import Array
from .base import Family


class Gaussian(Family):
    """The squared residual, of real or complex entries."""

    name = "squared"
    is_quadratic = has_global_bound = is_homogeneous = True
    needs = lacks = ()

    def deviance(self, x: Array, model: Array) -> Array:
        """Return the squared residuals."""
        return np.abs(x - model) ** 2

    def majorize(self, x: Array, model: Array) -> tuple[Array, Array]:
        """Return the entries themselves, with equal weights."""
        return x, np.ones(x.shape)

    def relative_fit(self, deviance: float, null_deviance: float) -> float:
        """Return ``1 - |residual| / |X|``. A tensor of zeros is fitted perfectly."""
        return float(1 - (max(deviance, 0.0) / null_deviance) ** 0.5) if null_deviance else 1.0


GAUSSIAN = Gaussian()
