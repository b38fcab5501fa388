"""Counts whose entries have weights, or of which only the listed ones are known."""

from collections.abc import Iterable
from math import log

import numpy as np
from scipy.special import xlogy

from .._sources.tensor import Tensor
from .._typing import Array, Factors
from .counts import FLOOR, Counts, block_shares, refuse_negative_counts, scores_given_exposures
from .listed import ListedTensor
from .weighted import WeightedEntries


def counts_of(tensor: Tensor) -> Counts:
    """Check and measure a tensor of counts."""
    return WeightedCounts(tensor) if is_weighted(tensor) else Counts(tensor)


def is_weighted(tensor: Tensor) -> bool:
    """Tell whether a tensor's zeros do not all count alike."""
    return tensor.weights is not None or isinstance(tensor, ListedTensor)


class WeightedCounts(Counts):
    """Each entry's deviance is multiplied by its weight.

    That is the likelihood of the count times its weight, at the rate times its weight. So `tensor`
    holds those products, and only the sum of the rates needs the weights of the zeros.
    """

    is_weighted, is_complete = True, False

    def __init__(self, tensor: Tensor) -> None:
        found = WeightedEntries(tensor)
        self.tensor, self.sums, entries = found.tensor, found.sums, found.entries
        refuse_negative_counts(entries)
        self.shape, self.exponent = tensor.shape, self.tensor.decoder.exponent
        self.n_observed, self.empty_slices = self.tensor.n_observed, self.tensor.empty_slices
        if not self.n_observed:
            raise ValueError("Every entry of X is missing (NaN or masked).")
        counts = entries.values * found.weights
        self.total, self._own_logs = float(counts.sum()), float(xlogy(counts, entries.values).sum())
        self.n_listed = self.tensor.n_entries + self.sums.cost
        self.observed_share, mean = self.n_observed / tensor.size, self.total / self.n_observed
        self.floor = max(FLOOR * mean, 1e-200)
        scales = np.ones(self.shape[0]) if tensor.sample_scales is None else tensor.sample_scales
        rates = scales * (self.total / (scales @ self.sums.totals(0)) or 1.0)
        self.null_deviance = self._own_logs - float(counts @ np.log(rates)[entries.coords[0]])
        self.rounding = 1e-14 * (abs(self._own_logs) + self.total * (1 + abs(log(mean or 1.0))))

    def compact(self, modes: Iterable[int]) -> Counts:
        """Keep every slice, since the weights have a row for each."""
        return self

    def exposures(self, factors: Factors, mode: int) -> Array:
        """Return the counts that each entry of a factor would expect if it were 1."""
        return self.sums(factors, mode)

    def shares(self, factors: Factors) -> tuple[Factors, float]:
        """Divide the weighted counts among the components, and return half the deviance."""
        shares, likelihood = block_shares(self.tensor, factors, self.floor)
        expected = np.vdot(factors[0], self.sums(factors, 0))
        return shares, max(float(self._own_logs - self.total + expected - likelihood), 0.0)

    def scores(self, loadings: Factors) -> Array:
        """Return each sample's most likely scores, at the scale of the scan."""
        exposures = self.sums([loadings[0][:0], *loadings], 0)
        entries = self.tensor.source.gathered()[0]
        return scores_given_exposures(loadings, entries, exposures) * 2.0**self.exponent

    def removal_costs(self, factors: Factors) -> Array:
        """Return what the weighted squared residual would rise by without each component."""
        scores, grams = factors[0], self.sums.grams(factors, 0)
        slope = self.tensor.mttkrp(factors, 0) - np.einsum("ir,irs->is", scores, grams)
        return np.sum(scores * (scores * grams.diagonal(axis1=1, axis2=2) + 2 * slope), axis=0)
