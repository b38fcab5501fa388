"""The expected scores of an incomplete sample, given how the training samples' scores are spread.

The scores are taken to be Gaussian. A sample's holes are filled from their posterior mean, and it
is then scored as if it were complete. So a complete sample is not shrunk at all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._algebra.matrices import TINY, diagonal_of, times_gram
from .._typing import Array

#: What a warning says of a sample with no observed entry.
MEAN_SCORES = "the mean of the training samples"
# More samples than this would hardly change the mean and the covariance.
_MOST_SAMPLES = 2000
_MOST_ROUNDS, _TOL = 30, 1e-2


class Pull(NamedTuple):
    """A cost of ``(scores - centres) @ grams @ (scores - centres)`` for each sample."""

    centres: Array
    grams: Array

    def added_to(self, rhs: Array, grams: Array) -> tuple[Array, Array]:
        """Return the normal equations with this cost."""
        centres = np.broadcast_to(self.centres, rhs.shape)
        return rhs + times_gram(centres, self.grams), grams + self.grams

    def value(self, scores: Array) -> Array:
        """Return each sample's cost."""
        offsets = scores - self.centres
        return (offsets.conj() * times_gram(offsets, self.grams)).real.sum(axis=1)


class ScorePrior(NamedTuple):
    """How the scores of a model's samples are spread.

    Attributes
    ----------
    mean : ndarray of shape (rank,)
        The mean scores.
    precision : ndarray of shape (rank, rank)
        The inverse of their covariance, times the variance of the noise.
    noise : float
        The standard deviation of that noise, or 0 if it is not known.
    unseen : ndarray of shape (rank, rank), or 0
        The Gram matrix of any blocks or slices that all the samples at hand lack.
    """

    mean: Array
    precision: Array
    noise: float = 0.0
    unseen: Array | float = 0.0


def expected_scores(best: Callable[[Pull], Array], prior: Pull, hole_grams: Array) -> Array:
    """Return the expected scores. `best` gives those that fit the observed entries under a pull."""
    return best(Pull(best(prior), hole_grams))


def even_sized(rhs: Array, grams: Array) -> tuple[Array, Array]:
    """Scale each sample's equations, so that their size has no say in what counts as zero."""
    sizes = diagonal_of(grams).real.max(axis=-1, keepdims=True) + TINY
    return rhs / sizes, grams / sizes[..., None]


def prior_of_scores(scores: Array, weights: Array, noise: float) -> ScorePrior:
    """Return the prior of samples whose scores are well determined. Each counts by its weight."""
    return _prior(*_moments(scores, 0.0, weights), noise)


def prior_of_equations(
    equations: tuple[Array, Array], scores: Array, weights: Array, noise: float, n_entries: float
) -> ScorePrior:
    """Return the most likely prior, by expectation maximisation from some fitted `scores`.

    These leave a mean squared residual of `noise`, in samples of `n_entries` on average. A sample
    that shows little of a component has little say in its spread, however wild its own score.
    """
    step = -(-len(scores) // _MOST_SAMPLES)
    rhs, grams, fitted, weights = (each[::step] for each in (*equations, scores, weights))
    slopes, shares, variance = rhs - times_gram(fitted, grams), weights / weights.sum(), noise
    # The first guess at the spread trusts each score as far as its sample shows the component.
    trust = weights[:, None] * grams.diagonal(axis1=1, axis2=2).real + TINY
    mean, covariance = np.average(fitted, axis=0, weights=trust), np.zeros(grams.shape[1:])
    np.fill_diagonal(covariance, np.average(np.abs(fitted) ** 2, axis=0, weights=trust))
    is_off = np.diag(covariance.diagonal() == 0)
    for _ in range(_MOST_ROUNDS):
        precision = _prior(mean, covariance, variance).precision
        inverses = np.linalg.inv(grams + precision + is_off) * ~is_off
        scores = times_gram(rhs + mean @ precision, inverses)
        spreads, before = variance * inverses, covariance.diagonal().real
        mean, covariance = _moments(scores, np.tensordot(shares, spreads, 1), weights)
        moves = scores - fitted
        rises = (moves.conj() * (times_gram(moves, grams) - 2 * slopes)).sum(axis=1)
        rises = (rises + np.einsum("irs,isr->i", grams, spreads)).real
        variance = max(noise + float(shares @ rises) / n_entries, noise)
        if np.allclose(covariance.diagonal().real, before, rtol=_TOL, atol=0):
            break
    return _prior(mean, covariance, variance)


def _moments(scores: Array, spread: Array | float, weights: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance that a new sample's scores would have.

    One imagined sample as large as the others keeps a few samples from ruling out any direction.
    """
    count = weights.sum()
    mean = weights @ scores / count
    covariance = ((scores - mean).conj().T * weights) @ (scores - mean) / count + spread
    squares = np.abs(mean) ** 2 + covariance.diagonal().real
    return mean, (count * covariance + np.diag(squares)) / (count + 1)


def _prior(mean: Array, covariance: Array, noise: float) -> ScorePrior:
    """Invert the covariance, but for the components that are switched off."""
    sizes = covariance.diagonal().real ** 0.5
    scaling = np.outer(*[np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)] * 2)
    inverse = np.linalg.inv(covariance * scaling + np.diag(sizes == 0))
    return ScorePrior(mean, noise * inverse * scaling, float(noise) ** 0.5)
