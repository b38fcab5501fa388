"""Linear models of the scores, and the same models in the space of the samples."""

from typing import NamedTuple

import numpy as np

from .._algebra.dense import reconstruct
from .._typing import Array, Factors
from .scores import deflated, seen_gram

# The classes' spread is at least this share of the total variance, even if they part perfectly.
_LEAST_SPREAD = 1e-10


class Linear(NamedTuple):
    """Maps scores to outputs, by `slopes` of shape (rank, n_outputs) and their `offsets`."""

    slopes: Array
    offsets: Array

    def __call__(self, scores: Array) -> Array:
        """Return the outputs, of shape (n_samples, n_outputs)."""
        return scores @ self.slopes + self.offsets


def least_squares(scores: Array, targets: Array, shares: Array) -> Linear:
    """Regress the targets on the scores. `shares` are sample weights that sum to 1."""
    centre, whitening = _whitening(scores, shares)
    white, mean = (scores - centre) @ whitening, shares @ targets
    slopes = whitening @ (white.T @ (shares[:, None] * (targets - mean)))
    return Linear(slopes, mean - centre @ slopes)


def discriminants(scores: Array, indicators: Array, shares: Array) -> Linear:
    """Return each class's log probability, up to a constant, for Gaussians of one covariance."""
    centre, whitening = _whitening(scores, shares)
    white, priors = (scores - centre) @ whitening, shares @ indicators
    means = (indicators * shares[:, None] / priors).T @ white
    within = white - indicators @ means
    spread = within.T @ (shares[:, None] * within) + _LEAST_SPREAD * np.eye(white.shape[1])
    directions = np.linalg.solve(spread, means.T)
    slopes = whitening @ directions
    offsets = np.log(priors) - np.sum(means.T * directions, axis=0) / 2
    return Linear(slopes, offsets - centre @ slopes)


def in_sample_space(model: Linear, mean: Array, loadings: Factors) -> tuple[Array, Array]:
    """Return coefficients of shape (n_outputs, J, K, ...) and intercepts, for complete samples."""
    to_scores = deflated(np.eye(len(model.slopes)), seen_gram(mean, loadings))
    coefficients = reconstruct([(to_scores @ model.slopes).T, *loadings])
    coefficients[:, np.isnan(mean)] = 0
    at_mean = coefficients.reshape(len(coefficients), -1) @ np.nan_to_num(mean).ravel()
    return coefficients, model.offsets - at_mean


def _whitening(scores: Array, shares: Array) -> tuple[Array, Array]:
    """Return the scores' mean, and the map from centred scores to uncorrelated ones of size 1."""
    centre = shares @ scores
    weighted = np.sqrt(shares)[:, None] * (scores - centre)
    peaks = np.abs(weighted).max(axis=0)
    peaks[peaks == 0] = 1
    _, values, axes = np.linalg.svd(weighted / peaks, full_matrices=False)
    kept = values > values[0] * max(scores.shape) * np.finfo(float).eps
    return centre, axes[kept].T / values[kept] / peaks[:, None]
