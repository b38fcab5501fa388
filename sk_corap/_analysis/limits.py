"""The value that a new draw rarely exceeds, estimated from a few earlier draws."""

from numbers import Real
from typing import Any

import numpy as np
from scipy.special import stdtrit

from .._typing import Array

# A power of a sum of squares is nearly normal: the cube root if all samples have the same noise
# (Wilson and Hilferty), and the logarithm if its level varies by sample. A small power stands in
# for the logarithm.
_POWERS = np.linspace(0.01, 1 / 3, 8)


def check_confidence(confidence: Any) -> None:
    """Refuse a confidence that is no probability, or is a risk such as 0.01."""
    if not isinstance(confidence, Real) or not 0.5 <= float(confidence) < 1:
        raise ValueError(f"confidence must be at least 0.5 and below 1, got {confidence!r}.")


def upper_limit(
    values: Array,
    weights: Array,
    risk: float,
    freedom: Array | None = None,
    new_freedom: Array | None = None,
) -> Array:
    """Return a prediction limit for positive values, which a new one exceeds with chance `risk`.

    Student's t allows for the error of estimates from few values. Mean squares may come with their
    degrees of freedom, and new ones with fewer then get a wider limit each.
    """
    kept = _ordinary(np.where(weights > 0, values, np.nan))
    if kept.sum() < 3:
        return np.array(np.inf)
    unit, count = np.median(values[kept]), float(kept.sum())
    values, shares = values[kept] / unit, weights[kept] / weights[kept].sum()
    count = min(count, max(1 / float(shares @ shares), 3))  # Uneven weights are worth fewer values.
    powered = values ** _POWERS[:, None]
    means = powered @ shares
    variances = (powered - means[:, None]) ** 2 @ shares * count / (count - 1) + np.finfo(
        float
    ).tiny
    # Box and Cox's likelihood
    best = np.argmax(_POWERS * (np.log(values) @ shares) - np.log(variances / _POWERS**2) / 2)
    power, mean, variance = _POWERS[best], means[best], variances[best]
    if freedom is not None and new_freedom is not None:
        # The part of the variance that falls as entries are added. White noise gives
        # 2 (power mean)^2 / freedom. Uneven noise gives more, and the rest is between samples.
        usual = shares @ (1 / freedom[kept])
        slope = min(variance / usual, 4 * 2 * (power * mean) ** 2)
        variance = variance + slope * (1 / new_freedom - usual)
    margin = stdtrit(count - 1, 1 - risk) * np.sqrt(variance * (1 + 1 / count))
    with np.errstate(over="ignore"):
        return unit * (mean + margin) ** (1 / power)


def _ordinary(values: Array) -> Array:
    """Mark the usable values but for gross outliers, which would raise the limit and hide."""
    usable = np.isfinite(values) & (values > 0)
    if usable.sum() < 5:
        return usable
    logs = np.log(np.where(usable, values, 1))
    logs -= np.median(logs[usable])
    spread = 1.4826 * np.median(np.abs(logs[usable]))  # a normal's standard deviation
    if not spread:
        return usable
    # This spread is as precise as a standard deviation from 37% as many values.
    reach = stdtrit(0.37 * usable.sum(), 1 - 1e-4) * spread
    return usable & (np.abs(logs) <= reach)
