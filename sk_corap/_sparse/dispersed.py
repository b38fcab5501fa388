"""Counts under the negative binomial likelihood, which has no short sum over the zeros.

Its slope is that of the Poisson likelihood with the weights ``1 / (1 + dispersion * mean)``. So a
step is a Poisson step, with those weights taken at the present model.
"""

from math import ldexp

import numpy as np

from .._algebra.dense import partial_mttkrp, reconstruct
from .._algebra.models import degrees_of_freedom
from .._families.negative_binomial import most_likely_dispersion
from .._memory import require
from .._sources.tensor import Tensor
from .._sources.weights import Weights
from .._typing import Array, Factors
from .counts import scores_given_exposures
from .index import Entries
from .weighted_counts import WeightedCounts, is_weighted

_COPIES = 8  # of the dense tensor, that a fit holds at once
_MOST_ROUNDS = 200  # of a sample's scores, which mostly take about ten


class CountCells(WeightedCounts):
    """Poisson counts that are also held as arrays, in which the zeros have their cells.

    Attributes
    ----------
    rates, weights : ndarray
        The values at the scale of the scan, and their weights, which broadcast to them.
    to_counts : ndarray
        Turns those rates into the user's counts. An entry's weight is taken as its exposure.
    """

    def __init__(self, tensor: Tensor) -> None:
        require(
            _COPIES * 8 * tensor.size,
            "A dispersion takes a value for each cell of X, zeros included, and so",
            "Use dispersion=0, which visits only the counts that are not zero.",
        )
        ones = np.ones((1,) * len(tensor.shape))
        super().__init__(tensor if is_weighted(tensor) else tensor.with_weights(Weights(ones)))
        scales = np.ones(self.shape[0]) if tensor.sample_scales is None else tensor.sample_scales
        self.repeats, self.weights = scales.reshape(-1, *ones.shape[1:]), self.sums.as_array()
        self.to_counts = (
            self.weights / self.repeats * ldexp(self.tensor.weight_unit, -self.exponent)
        )
        entries, self.rates = self.tensor.source.gathered()[0], np.zeros(self.shape)
        self.coords, own = entries.coords, np.broadcast_to(self.weights, self.shape)[entries.coords]
        self.rates[self.coords] = entries.values * 2.0**self.exponent / own

    def dispersion_around(self, factors: Factors) -> float:
        """Estimate the dispersion of the counts around a model."""
        seen = np.broadcast_to(self.weights > 0, self.shape)
        counts, means = (each * self.to_counts for each in (self.rates, reconstruct(factors)))
        repeats = np.broadcast_to(self.repeats, self.shape)[seen]
        n_fitted = degrees_of_freedom(self.shape, factors[0].shape[1])
        return most_likely_dispersion(counts[seen], means[seen], repeats, n_fitted)


class DispersedCounts(WeightedCounts):
    """The same counts under a dispersion above zero. `exposures` follow the last `shares`."""

    is_reweighted = True

    def __init__(self, cells: CountCells, dispersion: float) -> None:
        vars(self).update(vars(cells))
        self._cells, self.dispersion, self.n_listed = cells, dispersion, cells.tensor.size
        self._excess = dispersion * cells.to_counts
        # Half the deviance of a cell is this multiple of the one that it would have as a count.
        self._worth = cells.repeats / ldexp(self.tensor.weight_unit, -self.exponent)
        self._products = (cells.rates * cells.weights)[cells.coords]
        self._places = np.ravel_multi_index(cells.coords, self.shape)
        self._logs = np.log(cells.rates[cells.coords])
        self._slopes = cells.rates * cells.weights + self._worth / dispersion
        self._own = self._by_sample(self._slopes, np.log1p(self._excess * cells.rates))
        mean = self.total / (cells.repeats.ravel() @ self.sums.totals(0))
        constant = np.broadcast_to(mean * cells.repeats, self.shape)
        self.null_deviance = float(self._measured(constant)[2].sum())
        self._weights = np.empty(0)

    def shares(self, factors: Factors) -> tuple[Factors, float]:
        """Divide the reweighted counts among the components, and return half the deviance."""
        self.tensor.source.count_pass()
        rates, self._weights, deviances = self._measured(reconstruct(factors))
        ratios = np.divide(self._weights * self._cells.rates, rates, out=rates)
        shares = [f * partial_mttkrp(ratios, factors, (m,)).T for m, f in enumerate(factors)]
        return shares, max(float(deviances.sum()), 0.0)

    def exposures(self, factors: Factors, mode: int) -> Array:
        """Return the reweighted counts that each entry of a factor would expect if it were 1."""
        return partial_mttkrp(self._weights, factors, (mode,)).T

    def scores(self, loadings: Factors) -> Array:
        """Solve for Poisson scores under new weights until they rest. Halve a step that loses."""
        cells = self._cells
        scores = before = cells.scores(loadings)
        least, moving = np.full(len(scores), np.inf), np.ones(len(scores), bool)
        for _ in range(_MOST_ROUNDS):
            _, weights, deviances = self._measured(reconstruct([scores, *loadings]))
            rose = deviances > least + 1e-12 * np.abs(self._own)
            own = moving[cells.coords[0]]
            coords = tuple(along[own] for along in cells.coords)
            entries = Entries(coords, weights[coords] * cells.rates[coords], self.shape)
            exposures = partial_mttkrp(weights, [scores, *loadings], (0,)).T
            solved = scores_given_exposures(loadings, entries, exposures)
            new = np.where(rose[:, None], (scores + before) / 2, solved)
            before, least = np.where(rose[:, None], before, scores), np.minimum(deviances, least)
            steps = np.abs(new - scores).max(axis=1)
            scores = np.where(moving[:, None], new, scores)
            if not (moving := moving & (steps > 1e-7 * scores.max(axis=1))).any():
                break
        return scores

    def _measured(self, rates: Array) -> tuple[Array, Array, Array]:
        """Return the rates kept above zero, their weights, and each sample's half deviance."""
        rates = rates + self.floor
        excess = self._excess * rates
        deviances = self._by_sample(self._slopes, np.log1p(excess)) - self._own
        surprises = self._products * (self._logs - np.log(rates.take(self._places)))
        deviances += np.bincount(self._cells.coords[0], surprises, len(rates))
        excess += 1
        return rates, np.divide(self._cells.weights, excess, out=excess), deviances

    @staticmethod
    def _by_sample(first: Array, second: Array) -> Array:
        return np.einsum("ij,ij->i", *(each.reshape(len(each), -1) for each in (first, second)))
