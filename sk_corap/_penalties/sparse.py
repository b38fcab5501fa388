"""Sparse columns, each of which keeps a limited number of entries.

The entries that are kept are not shrunk, and a count does not depend on any scale.
"""

import numpy as np

from .._algebra.matrices import unit_columns
from .._typing import Array
from .tuned import TunedPenalty

# The shares of entries that are not zero, among which the likelihood chooses.
_SHARES = np.append(1 / (1 + np.exp(np.linspace(9, -4, 40))), 1.0)
# Zeros must add this much to the log-likelihood, which chance does one time in twenty.
_DOUBT = 1.35


class Sparse(TunedPenalty):
    """Each column has at most `count` entries that are not zero. None leaves that to the data."""

    name = "sparse"

    def __init__(self, count: int | None = None) -> None:
        if count is not None:
            self.settings, self.needs_tuning = np.array(count), False

    def misfit(self, factor: Array) -> Array:
        """Return about how many entries each column is spread over."""
        return np.abs(unit_columns(factor)).sum(axis=0) ** 2

    def choose(self, target: Array, weights: Array, noise: float) -> float:
        """Count the entries that are more likely signal than noise (empirical Bayes).

        An entry is taken to be zero, or else drawn from a Gaussian. The share of the second kind is
        the most likely one. So a column that is not sparse keeps all its entries.
        """
        squares = target**2 * weights / max(noise, 1e-16 * np.max(target**2 * weights), 1e-300)
        firmness = weights / weights.mean()
        signal = max(squares.mean() - 1, 1e-3)
        best, count = -np.inf, 1
        for shares in np.array_split(_SHARES[:, None], min(len(target) // 2**14 + 1, len(_SHARES))):
            spreads = 1 + signal / shares * firmness
            present = np.log(shares) - (np.log(spreads) + squares / spreads) / 2
            absent = np.log(np.maximum(1 - shares, 1e-300)) - squares / 2
            likelihoods = np.logaddexp(present, absent).sum(axis=1) - _DOUBT * (shares[:, 0] < 1)
            if likelihoods[at := likelihoods.argmax()] > best:
                best, count = likelihoods[at], int(np.count_nonzero(present[at] > absent[at]))
        return max(count, 1)

    def fit(self, target: Array, weights: Array, current: Array, setting: float) -> Array:
        """Keep the entries that lower the error most."""
        target = np.maximum(target, 0) if self.nonnegative else target
        if (n_zeros := len(target) - int(setting)) <= 0:
            return target
        column = target.copy()
        column[np.argpartition(weights * target**2, n_zeros - 1)[:n_zeros]] = 0
        return column

    def described(self, weights: Array, setting: float) -> dict[str, float]:
        """Return the count."""
        return {"n_nonzero": setting}

    def project(self, factor: Array) -> Array:
        """Keep each column's largest entries."""
        if self.settings is None:
            return super().project(factor)
        pairs = zip(factor.T, np.broadcast_to(self.settings, factor.shape[1]))
        return np.column_stack([self.fit(column, np.ones(1), column, n) for column, n in pairs])

    def published(self, units: Array, weights: Array) -> Array:
        """Make the columns of weight zero sparse too."""
        return units if weights.all() else unit_columns(self.project(units))
