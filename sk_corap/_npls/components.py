"""Find the components one by one, each with two reads of X."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from .._algebra.dense import partial_mttkrp
from .._algebra.models import gram, hadamard
from .._sources.tensor import Tensor
from .._typing import Array, Factors
from .directions import leading_direction
from .linear import least_squares
from .scores import Scores, deflated, read_scores

# A covariance below this share of the data's size is rounding error.
_ROUNDING = 1000 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Components:
    """The components so far.

    Attributes
    ----------
    mean : ndarray of shape (J, K, ...)
        The mean sample, with NaN where no sample is observed.
    loadings : list of ndarray of shape (length, rank)
        The unit weights of each mode but the samples'.
    scores : Scores
        Those of the training samples.
    """

    mean: Array
    loadings: Factors
    scores: Scores

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.scores.values.shape[1]

    def padded(self, rank: int) -> "Components":
        """Add components of zeros, up to this rank."""
        more = ((0, 0), (0, rank - self.rank))
        values, shares = self.scores
        scores = Scores(np.pad(values, more), np.pad(shares, more, constant_values=1))
        return Components(self.mean, [np.pad(each, more) for each in self.loadings], scores)


def grow(tensor: Tensor, targets: Array, shares: Array) -> Iterator[Components]:
    """Yield models of rank 0, 1, 2, ..., until nothing left of the targets covaries with X.

    `targets` has shape (n_samples, n_targets), and `shares` are sample weights that sum to 1.
    What is left of the targets is at right angles to the scores so far. So its covariance with X
    is the same as with a deflated X, and for complete data the same as with a centred X.
    """
    left = targets - shares @ targets
    left = targets = left / np.abs(left[shares > 0]).max()
    mean, covariance, is_complete = _first_read(tensor, left, shares)
    loadings, products = [np.empty((n, 0)) for n in mean.shape], np.empty((len(left), 0))
    scores, size = Scores(products, products), np.fmax.reduce(np.abs(mean), axis=None)
    for rank in count():
        yield Components(mean, loadings, scores)
        if rank:
            left = targets - least_squares(scores.values, targets, shares)(scores.values)
            covariance = _covariance(*tensor.sum_samples(shares[:, None] * left), mean)
        if (peak := max(covariance.max(), -covariance.min())) <= _ROUNDING * size:
            return
        covariance /= peak
        _, *vectors = leading_direction(covariance)
        loadings = [np.hstack(pair) for pair in zip(loadings, vectors)]
        if is_complete:  # The earlier components' products are at hand.
            new = tensor.partial_mttkrp([np.ones((len(left), 1)), *vectors], (0,)).T
            offset = partial_mttkrp(mean[None], [new[:1], *vectors], (0,))
            products = np.hstack([products, new - offset])
            grams = hadamard([gram(factor) for factor in loadings])
            scores = Scores(deflated(products, grams), np.ones(products.shape))
        else:
            scores = read_scores(tensor, mean, loadings)
        size = max(size, np.abs(scores.values[shares > 0]).max())


def _first_read(tensor: Tensor, targets: Array, shares: Array) -> tuple[Array, Array, bool]:
    """Return the mean sample, its covariance with centred targets, and whether X is complete."""
    sums, holes = tensor.sum_samples(np.column_stack([shares, shares[:, None] * targets]))
    if holes is None:
        return sums[0].copy(), sums[1:], True
    observed = 1 - holes[0]
    is_seen = observed > max(shares[shares > 0].min() / 2, _ROUNDING)
    if not is_seen.any():
        raise ValueError("Every entry of X is missing (NaN or masked), so there is nothing to fit.")
    mean = np.where(is_seen, sums[0] / np.where(is_seen, observed, 1), np.nan)
    return mean, _covariance(sums[1:], holes[1:], mean), False


def _covariance(sums: Array, holes: Array | None, mean: Array) -> Array:
    """Put the mean in the holes, where it adds nothing to a covariance."""
    return sums if holes is None else np.nan_to_num(sums + holes * mean, copy=False)
