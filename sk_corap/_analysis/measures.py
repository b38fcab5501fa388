"""What the diagnostics sum over a block's entries, for any family.

All of it follows from a family's deviance, mean and slope, so a new family needs nothing here.
"""

from dataclasses import dataclass

import numpy as np

from .._data.entries import Measure
from .._families import Family
from .._typing import Array

_STEP = 1e-6  # of a difference quotient, as a share of the model's value


@dataclass(frozen=True)
class Measures:
    """The measures of one family. `size` is that of a typical value of the model."""

    family: Family
    size: float

    @property
    def count(self) -> Measure:
        """One for each entry."""
        return Measure(_one, 0)

    @property
    def weight(self) -> Measure:
        """The user's weight."""
        return Measure(_weight, 0)

    @property
    def value(self) -> tuple[Measure, Measure]:
        """The real part of the entry, and the imaginary one."""
        return Measure(_real, 0), Measure(_imaginary, 0)

    @property
    def squared_residual(self) -> Measure:
        """The weighted square of the entry less its expectation."""
        return Measure(self._squared_residual, 2)

    @property
    def loss(self) -> Measure:
        """The deviance by which the fit is reported: for measurements, the squared residual."""
        return Measure(self._loss, 1 if self.family.gives_rates else 2)

    @property
    def pull(self) -> Measure:
        """The weighted residual, of which a robust loss leaves only what sways the model."""
        return Measure(self._pull, 1)

    @property
    def sensitivity(self) -> Measure:
        """How fast that falls as the model rises, but for a robust loss."""
        return Measure(self._sensitivity, 0)

    @property
    def curvature(self) -> Measure:
        """Half the second derivative of the loss: for least squares, the weight."""
        return Measure(self._curvature, 0)

    @property
    def scatter(self) -> Measure:
        """The squared `pull`, over its weight."""
        return Measure(self._scatter, 2)

    @property
    def unit_scatter(self) -> Measure:
        """What that is expected to be, if the slope of the loss has `curvature` as its variance."""
        return Measure(self._unit_scatter, 0)

    def _squared_residual(self, x: Array, model: Array, weights: Array) -> Array:
        return weights * np.abs(x - self.family.mean(model)) ** 2

    def _loss(self, x: Array, model: Array, weights: Array) -> Array:
        if self.family.reported.is_quadratic:
            return self._squared_residual(x, model, weights)
        return self.family.evaluate(x, self._inside(model), weights, 1.0).deviance

    def _pull(self, x: Array, model: Array, weights: Array) -> Array:
        if not self.family.is_robust:
            return weights * (x - self.family.mean(model))
        return -self._slope(x, model, weights)

    def _sensitivity(self, x: Array, model: Array, weights: Array) -> Array:
        step, mean = self._step(model), self.family.mean
        return weights * ((mean(model + step) - mean(model)) / step).real

    def _curvature(self, x: Array, model: Array, weights: Array) -> Array:
        if self.family.is_quadratic:
            return weights
        model = self._inside(model)
        step = self._step(model)
        change = self._slope(x, model + step, weights) - self._slope(x, model, weights)
        if self.family.gives_rates:  # The loss of a zero is a straight line.
            change = np.where(x == 0, 0, change)
        return np.maximum(change.real / step, 0)

    def _scatter(self, x: Array, model: Array, weights: Array) -> Array:
        return np.abs(self._pull(x, model, weights)) ** 2 / weights

    def _unit_scatter(self, x: Array, model: Array, weights: Array) -> Array:
        curvature, ones = self._curvature(x, model, weights) / weights, np.ones(x.shape)
        if self.family.reported.is_quadratic:
            return curvature
        # The residual is the slope of the loss times this ratio.
        model = self._inside(model)
        usual = self._curvature(self.family.mean(model), model, ones)
        return curvature * (self._sensitivity(x, model, ones) / np.where(usual, usual, np.inf)) ** 2

    def _slope(self, x: Array, model: Array, weights: Array) -> Array:
        """Return half the derivative of the loss, which is that of its bound."""
        target, firmness = self.family.weighted_bound(x, model, weights)
        return firmness * (model - target)

    def _inside(self, model: Array) -> Array:
        """Move rates off zero, where one count would be infinitely unlikely."""
        return np.maximum(model, 1e-12 * self.size) if self.family.gives_rates else model

    def _step(self, model: Array) -> Array:
        return _STEP * (np.abs(model) + (1e-12 if self.family.gives_rates else 1e-3) * self.size)


def _one(x: Array, model: Array, weights: Array) -> Array:
    return np.ones(x.shape)


def _weight(x: Array, model: Array, weights: Array) -> Array:
    return weights


def _real(x: Array, model: Array, weights: Array) -> Array:
    return x.real


def _imaginary(x: Array, model: Array, weights: Array) -> Array:
    return x.imag
