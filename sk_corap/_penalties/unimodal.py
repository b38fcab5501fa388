"""Factors whose columns rise to one peak and then fall, by isotonic regression on each side."""

from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from .. import _policy as policy
from .._refusals import Need
from .._typing import Array
from .base import FREE, Equations, Penalty, by_columns
from .nonnegative import NONNEGATIVE


class Unimodal(Penalty):
    """Each column has one peak, which may be flat or lie at an end."""

    name = "unimodal"
    by_row = False
    needs = (Need.REAL_NUMBERS,)
    unobserved = "any value that keeps the columns unimodal"

    def __init__(self, nonnegative: bool) -> None:
        self.nonnegative = nonnegative

    @property
    def for_rows(self) -> Penalty:
        """A single row has no peak, and keeps only the signs."""
        return NONNEGATIVE if self.nonnegative else FREE

    def with_signs(self) -> Penalty:
        """Return the constraint for non-negative peaks."""
        return Unimodal(nonnegative=True)

    def minimize(self, factor: Array, equations: Equations) -> Array:
        """Take the free solution if it is allowed, and otherwise improve one column at a time."""
        free = super().minimize(factor, equations)
        if _is_allowed(free.swapaxes(-1, -2), self.nonnegative).all():
            return free
        return by_columns(factor, equations, lambda r, *given: self._fit(*given))

    def project(self, factor: Array) -> Array:
        """Return the nearest unimodal columns."""
        columns = factor.swapaxes(-1, -2)
        return self._fit(columns, np.ones(1), columns).swapaxes(-1, -2)

    def _fit(self, wanted: Array, weights: Array, current: Array) -> Array:
        """Fit along the last axis, no worse than `current` does if that is allowed."""
        shape, length = wanted.shape, wanted.shape[-1]
        rows, weights = wanted.reshape(-1, length), np.broadcast_to(weights, shape)
        todo = ~_is_allowed(rows, self.nonnegative) & np.isfinite(rows).all(axis=1)
        if not todo.any():
            return wanted
        rows, weights = rows.copy(), weights.reshape(rows.shape)[todo]
        peaks = current.argmax(axis=-1).reshape(-1)[todo]
        tries = policy.MOST_PEAKS
        rows[todo] = unimodal_regression(rows[todo], weights, peaks, self.nonnegative, tries)
        return rows.reshape(shape)


def unimodal_regression(
    rows: Array, weights: Array, peaks: Array, nonnegative: bool, tries: int
) -> Array:
    """Return the unimodal rows of least weighted squared error. Both are (count, length).

    The best fit peaks at a local maximum. After the first guesses `peaks`, those are tried from
    the highest down, by branch and bound: the error on the rising side can only grow as the peak
    moves right, and that on the falling side as it moves left. The result is exact unless the
    `tries` run out, which takes a row of little but noise.
    """
    sizes = np.abs(rows).max(axis=1, keepdims=True)
    rows, weights = rows / sizes, weights / weights.max(axis=1, keepdims=True)
    weights = np.fmax(weights, 1e-30)
    padded = np.pad(rows, ((0, 0), (1, 1)), constant_values=-np.inf)
    untried = (rows > padded[:, :-2]) & (rows >= padded[:, 2:])
    top = np.arange(len(rows)), rows.argmax(axis=1)
    # No fit exceeds its peak, so it misses the highest entry by at least this.
    heights = np.maximum(rows, 0) if nonnegative else rows
    floor = weights[top][:, None] * (heights[top][:, None] - heights) ** 2

    best, least = np.zeros_like(rows), np.full(len(rows), np.inf)
    rise_bound, fall_bound = np.zeros((2, *rows.shape))
    active, places = top[0], np.arange(rows.shape[1])
    for _ in range(tries):
        rising = places <= peaks[:, None]
        fit = _two_sided(rows[active], weights[active], rising)
        fit = np.maximum(fit, 0) if nonnegative else fit
        errors = weights[active] * (fit - rows[active]) ** 2
        total, rise = errors.sum(axis=1), np.sum(errors, axis=1, where=rising)
        better = total < least[active]
        best[active[better]], least[active[better]] = fit[better], total[better]

        rise_bound[active] = np.maximum(rise_bound[active], ~rising * rise[:, None])
        fall_bound[active] = np.maximum(fall_bound[active], rising * (total - rise)[:, None])
        untried[active, peaks] = False
        untried &= np.maximum(rise_bound + fall_bound, floor) < least[:, None]
        if not len(active := np.flatnonzero(untried.any(axis=1))):
            break
        peaks = np.where(untried[active], rows[active], -np.inf).argmax(axis=1)
    return best * sizes


def _two_sided(rows: Array, weights: Array, rising: Array) -> Array:
    """Fit rows within [-1, 1] that go up where `rising`, and down from there on.

    One call serves all: falling sides are negated, and each side is lifted clear of the last.
    """
    signs = np.where(rising, 1.0, -1.0)
    lifts = 6.0 * np.arange(len(rows))[:, None] - 1.5 * signs
    fit = isotonic_regression((signs * rows + lifts).ravel(), weights=weights.ravel()).x
    return signs * (fit.reshape(rows.shape) - lifts)


def _is_allowed(rows: Array, nonnegative: bool) -> Array:
    """Tell for each row whether it never rises after it has fallen."""
    steps = np.diff(rows)
    unimodal: Any = ~(np.logical_or.accumulate(steps < 0, axis=-1) & (steps > 0)).any(axis=-1)
    return unimodal & (rows.min(axis=-1) >= 0) if nonnegative else unimodal
