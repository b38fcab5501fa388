"""Losses that grow more slowly than the square, so that outliers have less pull."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from .._algebra.dense import inner_product
from .._refusals import Need
from .._typing import Array
from .base import Evaluation, Family
from .gaussian import GAUSSIAN

# The median size of Gaussian noise whose mean square is 1, if it is real and if it is complex.
_MEDIAN_SIZE = {False: 0.67449, True: 0.83255}
# The scale follows the residual only while they differ by more than this share, so that the last
# sweeps all minimise one loss.
_SCALE_TOL = 1e-3
# A histogram's bins are the leading bits of a single-precision number: 32 for each power of two.
_DROPPED_BITS = 18
_N_BINS = 2 ** (31 - _DROPPED_BITS)


@dataclass(frozen=True)
class Robust(Family):
    """A function of the residual's size, which begins as its square.

    An entry's weight is its precision. So its root multiplies the residual, inside the function.

    Attributes
    ----------
    noise_scale : float
        The standard deviation of the Gaussian noise that has the residuals' median size. It is
        infinite until it has been estimated, and the loss is then the square.
    """

    noise_scale: float = np.inf

    #: Where the loss leaves the square, in units of `noise_scale`. There, it is 95% as efficient
    #: as least squares on Gaussian noise.
    cutoff: ClassVar[float]
    has_global_bound = has_even_bound = is_homogeneous = is_robust = True
    learnt = ("noise_scale",)
    needs = (Need.EVERY_ENTRY, Need.REFINEMENT)

    @abstractmethod
    def _loss(self, ratios: Array) -> Array:
        """Return the loss of residuals, in units of the cutoff."""

    @abstractmethod
    def _weights(self, ratios: Array) -> Array:
        """Return the slope of that loss against the squared residual."""

    def deviance(self, x: Array, model: Array) -> Array:
        """Return the loss of each entry."""
        return self.evaluate(x, model, 1.0, 1.0).deviance

    def majorize(self, x: Array, model: Array) -> tuple[Array, Array]:
        """Return the entries themselves, with less weight for those that are far off."""
        return self.weighted_bound(x, model, 1.0)

    def weighted_bound(self, x: Array, model: Array, weights: Array | float) -> tuple[Array, Array]:
        """Return `majorize` for entries with weights."""
        ratios = _sizes(x, model, weights)
        ratios *= 1 / self._bend
        return x, _times(self._weights(ratios), weights)

    def evaluate(
        self, x: Array, model: Array, weights: Array | float, counts: Array | float
    ) -> Evaluation:
        """Measure and bound some entries, and count the sizes of their residuals."""
        sizes = _sizes(x, model, weights)
        ratios = sizes * (1 / self._bend)
        deviance = self._loss(ratios) * self._bend**2 if self._bend < np.inf else sizes**2
        # Exact zeros are mostly holes or padding, and say nothing of the noise.
        bins = np.minimum(sizes, 1e38).astype(np.float32).view(np.int32) >> _DROPPED_BITS
        is_even = np.ndim(counts) == 0 and counts == 1 and x.all()
        counted = None if is_even else ((x != 0) * counts).ravel()
        histogram = np.bincount(bins.ravel(), counted, _N_BINS)
        sums = np.array([np.vdot(model, model).real, x.size, x.dtype.kind == "c"])
        weights = _times(self._weights(ratios), weights)
        return Evaluation(deviance, x, weights, np.append(sums, histogram))

    def pulls(self, residuals: Array) -> Array:
        """Return the residuals times their weights, which are at most 1."""
        return residuals * self._weights(np.abs(residuals) / self._bend)

    def total_deviance(self, residuals: Array, pulls: Array) -> float:
        """Sum the losses of some residuals."""
        return float(self._loss(np.abs(residuals) / self._bend).sum(dtype=float)) * self._bend**2

    def mean_weight(self, statistics: Array) -> float:
        """Return the mean weight of the residuals that the statistics have counted."""
        bins = np.flatnonzero(histogram := statistics[3:])
        sizes = (bins.astype(np.int32) << _DROPPED_BITS).view(np.float32).astype(float)
        return float(self._weights(sizes / self._bend) @ histogram[bins] / (histogram.sum() or 1))

    def refitted(self, statistics: Array, fitted_share: float, eps: float) -> Self:
        """Scale the median size of the residuals, less the smallest one for each parameter.

        A model can bring that many to zero, and the scale would otherwise shrink without end.
        """
        (sq_model, count, is_complex), histogram = statistics[:3], statistics[3:]
        median = _quantile(histogram, 0.5 + min(fitted_share, 1) / 2)
        # An exact fit leaves rounding errors, and their weights would be arbitrary.
        least = eps**0.75 * (sq_model / max(count, 1)) ** 0.5
        scale = float(max(median / _MEDIAN_SIZE[bool(is_complex)], least)) or 1.0
        # Among few residuals, one that changes its bin moves the median, and would do so for ever.
        tol = np.clip(3 / (histogram.sum() or 1), _SCALE_TOL, 1 / 30)
        is_close = abs(scale - self.noise_scale) <= tol * scale
        return self if is_close else replace(self, noise_scale=scale)

    def converted(self, convert: Callable[[float], float]) -> Self:
        """Return the family for data in another unit."""
        return replace(self, noise_scale=convert(self.noise_scale))

    @property
    def pilot(self) -> Family:
        """Cauchy's loss, under which no entry, however large, is worth a component of its own."""
        return Cauchy()

    @property
    def convex(self) -> Family:
        """Huber's loss."""
        return Huber(self.noise_scale)

    @property
    def negligible_deviance(self) -> float:
        """A small share of one entry's noise."""
        return (_SCALE_TOL * self._bend) ** 2

    def noise_in(self, deviance: float, n_entries: int) -> float:
        """Leave out the outliers."""
        return min(deviance, self.noise_scale**2 * n_entries)

    @property
    def reported(self) -> Family:
        """Least squares, so that fits with different losses can be compared."""
        return GAUSSIAN

    @property
    def _bend(self) -> float:
        return self.cutoff * self.noise_scale


class Huber(Robust):
    """The square up to the cutoff, and a straight line from there."""

    name, cutoff = "huber", 1.345

    def pulls(self, residuals: Array) -> Array:
        """Clip the residuals at the cutoff."""
        if residuals.dtype.kind == "c":
            return super().pulls(residuals)
        return residuals.clip(-self._bend, self._bend)

    def total_deviance(self, residuals: Array, pulls: Array) -> float:
        """Sum the losses by two inner products."""
        return 2 * inner_product(pulls, residuals) - inner_product(pulls, pulls)

    def _loss(self, ratios: Array) -> Array:
        inside = np.minimum(ratios, 1)
        return inside * (2 * ratios - inside)

    def _weights(self, ratios: Array) -> Array:
        return 1 / np.maximum(ratios, 1)


class Cauchy(Robust):
    """The logarithm of one plus the square, which all but ignores gross outliers."""

    name, cutoff = "cauchy", 2.385

    def _loss(self, ratios: Array) -> Array:
        return np.log1p(ratios**2)

    def _weights(self, ratios: Array) -> Array:
        return 1 / (1 + ratios**2)


def _sizes(x: Array, model: Array, weights: Array | float) -> Array:
    """Return the sizes of the residuals, times the roots of their weights."""
    sizes = np.abs(x - model).astype(float, copy=False)
    return _times(sizes, weights if np.result_type(weights).kind == "b" else np.sqrt(weights))


def _times(values: Array, weights: Array | float) -> Array:
    """Multiply in place, which takes no time where there are no weights."""
    if np.ndim(weights) or weights != 1:
        values *= weights
    return values


def _quantile(histogram: Array, share: float) -> float:
    """Return the size that this share of the residuals do not exceed."""
    below = histogram.cumsum()
    if not below[-1]:
        return 0.0
    at = int(below.searchsorted(share * below[-1]))
    low, high = (np.array([at, at + 1], np.int32) << _DROPPED_BITS).view(np.float32).tolist()
    return float(high - (high - low) * (below[at] - share * below[-1]) / histogram[at])
