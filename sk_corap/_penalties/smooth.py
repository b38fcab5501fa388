"""Smooth columns, by a penalty on their second differences (Whittaker's smoother).

Every solve is banded, so its time is linear in the length of the mode.
"""

from copy import copy
from typing import Any, Self

import numpy as np
from scipy.linalg.lapack import dpbsv
from scipy.optimize import brentq

from .._typing import Array
from .tuned import TunedPenalty

# Strengths are tried this far apart in their logarithm. Even a column of white noise is best
# smoothed by more than `_WEAKEST` times the share of noise in it.
_STEP, _WEAKEST = 0.7, 1e-2
# The bounds of that share. A weaker penalty could not interpolate against the solver's damping.
_NOISE_SHARES = (1e-5, 0.1)
# The penalty's largest entry stays below this many times the mean weight, or rounding would rule.
_MOST_STIFFNESS = 1e13
# Labels that are closer than this share of the usual gap count as that far apart.
_LEAST_GAP = 0.01
_MOST_STACKED = 2**18  # rows that one call solves
_MOST_PIVOTS = 12  # guesses of the entries that a non-negative column has at zero


class Smooth(TunedPenalty):
    """Each column costs its squared curvature, summed along the mode.

    Attributes
    ----------
    df : float or None
        The effective degrees of freedom of each column. None leaves them to Mallows' Cp.
    """

    name, has_value = "smooth", True
    unobserved = ""  # The user has asked for them to be interpolated.
    _curvature: "Curvature | None" = None

    def __init__(self, df: float | None = None) -> None:
        self.df = df

    def along(self, length: int, labels: Array, title: str) -> Self:
        """Return the penalty for these slices, which lie at their labels if those are numbers."""
        if length < 3:
            raise ValueError(f"constraints: {title} has length {length}, and 'smooth' needs 3.")
        twin = copy(self)
        twin._curvature, twin.length = Curvature(_positions(labels, length, title)), length
        return twin

    def value(self, factor: Array) -> Array:
        """Return each column's roughness, times its strength."""
        if self.settings is None:
            return np.zeros(factor.shape[1])
        return self.settings * self._roughness(factor)

    def misfit(self, factor: Array) -> Array:
        """Return the roughness of the columns' directions."""
        return self._roughness(factor) / (np.sum(factor**2, axis=0) + 1e-300)

    def choose(self, target: Array, weights: Array, noise: float) -> float:
        """Return the strength that gives `df`, or else the least expected squared error."""
        curve, unit = self._of(len(target)), weights.mean()
        target, weights = target[curve.order], weights[curve.order] / unit
        share = noise / (unit * np.mean(weights * target**2) + 1e-300) if self.df is None else 0
        weakest = _WEAKEST * np.clip(share, *_NOISE_SHARES)
        logs = np.arange(np.log(weakest), np.log(curve.strongest) + _STEP, _STEP)
        if self.df is not None:

            def excess(log: float) -> float:
                return curve.degrees_of_freedom(weights, np.exp(log)) - self.df  # type: ignore[operator]

            if excess(logs[0]) <= 0 or excess(logs[-1]) >= 0:
                return unit * float(np.exp(logs[0 if excess(logs[0]) <= 0 else -1]))
            return unit * float(np.exp(brentq(excess, logs[0], logs[-1], xtol=1e-3)))
        pieces = np.array_split(logs, min(len(logs), len(logs) * len(target) // _MOST_STACKED + 1))
        errors, sizes = np.hstack([curve.path(target, weights, np.exp(each)) for each in pieces])
        # Each step between two strengths has its own mean error and degrees of freedom.
        spent = len(target) - np.diff(sizes) / _STEP
        risks = (errors[:-1] + errors[1:]) / 2 + 2 * (noise / unit) * spent
        return unit * float(np.exp(logs[np.nan_to_num(risks, nan=np.inf).argmin()] + _STEP / 2))

    def fit(self, target: Array, weights: Array, current: Array, setting: float) -> Array:
        """Smooth one column."""
        curve, unit, column = self._of(len(target)), weights.mean(), np.empty(len(target))
        solve = curve.nonnegative if self.nonnegative else curve.smoothed
        at = curve.order
        column[at] = solve(target[at], weights[at] / unit, setting / unit, current[at])
        return column

    def described(self, weights: Array, setting: float) -> dict[str, float]:
        """Return the effective degrees of freedom."""
        curve, unit = self._of(len(weights)), weights.mean()
        return {"df": max(curve.degrees_of_freedom(weights[curve.order] / unit, setting / unit), 2)}

    def _roughness(self, factor: Array) -> Array:
        curve = self._of(len(factor))
        return np.sum(curve.of(factor[curve.order].T) ** 2, axis=1)

    def _of(self, length: int) -> "Curvature":
        return self._curvature or Curvature(np.arange(float(length)))


class Curvature:
    """The second divided differences at some positions, and the smoothers that they give.

    The methods take columns in the `order` of the positions, and weights of mean 1.
    """

    def __init__(self, positions: Array) -> None:
        self.order = np.argsort(positions, kind="stable")
        gaps = np.diff(positions[self.order])
        gaps = np.maximum(gaps / np.median(gaps[gaps > 0]), _LEAST_GAP)
        # Each difference counts by the stretch of the axis that it stands for.
        roots = np.sqrt(2 / (gaps[:-1] + gaps[1:]))
        before, after = roots / gaps[:-1], roots / gaps[1:]
        self._stencil = np.array([before, -before - after, after])
        self._bands = np.zeros((len(positions), 3))  # the diagonal, and the two below it
        for row in range(3):
            for column in range(row + 1):
                products = self._stencil[row] * self._stencil[column]
                self._bands[column : column + len(roots), row - column] += products
        # The stiffest that is of any use leaves only a straight line.
        self.strongest = min(10 * gaps.sum() ** 4, _MOST_STIFFNESS / self._bands.max())

    def of(self, columns: Array) -> Array:
        """Return the second differences along the last axis."""
        first, middle, last = self._stencil
        return first * columns[..., :-2] + middle * columns[..., 1:-1] + last * columns[..., 2:]

    def path(self, target: Array, weights: Array, strengths: Array) -> Array:
        """Return the squared error and the system's log determinant for each strength.

        One banded system holds them all. Against the logarithm of the strength, the second rises
        by the length of the mode less the degrees of freedom.
        """
        bands = strengths[:, None, None] * self._bands
        bands[..., 0] += weights
        pulls = np.outer(strengths, self._pull(target)).ravel()
        lower, changes, failed = dpbsv(bands.reshape(-1, 3).T, pulls, lower=1, overwrite_ab=1)
        errors = changes.reshape(len(bands), -1) ** 2 @ weights
        if not failed:
            return np.array([errors, 2 * np.log(lower[0]).reshape(len(bands), -1).sum(axis=1)])
        # Too few slices are observed for such stiffness. The weaker strengths may still serve.
        solved = strengths[: (failed - 1) // len(target)]
        found = self.path(target, weights, solved) if len(solved) else np.empty((2, 0))
        return np.pad(found, ((0, 0), (0, len(bands) - len(solved))), constant_values=np.nan)

    def degrees_of_freedom(self, weights: Array, strength: float) -> float:
        """Return the trace of the smoother."""
        sizes = self.path(weights, weights, strength * np.exp([-0.05, 0.05]))[1]
        return float(np.nan_to_num(len(weights) - (sizes[1] - sizes[0]) / 0.1))

    def smoothed(
        self, target: Array, weights: Array, strength: float, start: Array, held: Any = None
    ) -> Array:
        """Return the best column, with any `held` entries as they are in `start`.

        Solving for the step from `start` keeps the rounding errors of a stiff system small.
        """
        bands = strength * self._bands
        bands[:, 0] += weights
        slope = self._descent(target, weights, strength, start)
        if held is not None:
            for below in (1, 2):
                bands[:-below, below] *= ~(held[:-below] | held[below:])
            slope[held] = 0
        _, step, failed = dpbsv(bands.T, slope, lower=1, overwrite_ab=1)
        return start if failed else start + step

    def nonnegative(self, target: Array, weights: Array, strength: float, start: Array) -> Array:
        """Return the best column without negative entries, by guessing which are zero.

        If the guesses do not come to an end, the column is at least better than `start`.
        """
        column = start = np.maximum(start, 0)
        held = (start == 0) & (self._descent(target, weights, strength, start) <= 0)
        for _ in range(_MOST_PIVOTS):
            column = self.smoothed(target, weights, strength, column * ~held, held)
            stays = self._descent(target, weights, strength, column) <= 0
            if np.array_equal(held, held := np.where(held, stays, column < 0)):
                return column
        # An entry that is wrongly held at zero only limits the gain. So hold more, until none is
        # negative, and go as far that way as is best.
        while column.min() < 0:
            held |= column < 0
            column = self.smoothed(target, weights, strength, column * ~held, held)
        step = column - start
        curvature = weights @ step**2 + strength * np.sum(self.of(step) ** 2)
        share = self._descent(target, weights, strength, start) @ step / (curvature or 1.0)
        return start + np.clip(share, 0, 1) * step

    def _descent(self, target: Array, weights: Array, strength: float, column: Array) -> Array:
        return weights * (target - column) - strength * self._pull(column)

    def _pull(self, column: Array) -> Array:
        """Return half the gradient of the roughness."""
        parts, pull = self._stencil * self.of(column), np.zeros(len(column))
        pull[:-2] = parts[0]
        pull[1:-1] += parts[1]
        pull[2:] += parts[2]
        return pull


def _positions(labels: Array, length: int, title: str) -> Array:
    """Return where the slices lie: at their labels if those are numbers or times."""
    if len(labels) != length or labels.dtype.kind not in "iufmM":
        return np.arange(float(length))
    offsets = labels - labels.min()
    if offsets.dtype.kind == "m":
        offsets = offsets / np.ones((), offsets.dtype)
    if not np.isfinite(offsets).all() or not offsets.any():
        raise ValueError(
            f"constraints: 'smooth' follows the labels of {title}, so those must be finite, and "
            "not all the same."
        )
    return offsets.astype(float)
