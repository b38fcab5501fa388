"""Measure how the size of a model's residual varies, in the way that suits the kind of data."""

from typing import cast

import numpy as np
from scipy import sparse

from .._algebra.models import hadamard
from .._kinds import open_array
from .._sources.variance import LocalVariance, local_variance
from .._sparse.variance import sparse_variance
from .._typing import Array, Factors
from .base import Data
from .listed import Listed
from .opening import open_data
from .ragged import ImputedSamples, Samples
from .sparse import Sparse


def variance_of(data: Data, factors: Factors, shares: Factors) -> LocalVariance | None:
    """Measure the weighted residual where each component lies, if that takes one read."""
    if isinstance(data, Sparse):
        return sparse_variance(data.tensor, factors, shares) if data.is_complete else None
    if not isinstance(data, Listed):
        return local_variance(data.tensor, factors, shares)
    squares = np.abs(data.tensor.residual(factors)) ** 2
    along, observed = np.zeros((len(shares), shares[0].shape[1])), np.zeros(shares[0].shape[1])
    for r in range(len(observed)):
        weights = [share[at, r] for share, at in zip(shares, data.tensor.coords)]
        along[:, r] = [squares @ hadamard(weights, mode) for mode in range(len(weights))]
        observed[r] = hadamard(weights).sum()
    return LocalVariance(along, observed, float(squares.max()))


def as_cp(data: Data, factors: Factors) -> tuple[Data, Factors]:
    """Return data and a CP model of them. Samples with their own rows become one tall matrix."""
    if not isinstance(data, Samples):
        return data, factors
    left, ragged = stacked_profiles(data, factors) * data.rows.spread(factors[0]), data.samples
    holes, loadings = ragged.holes, factors[2]
    has_weights = holes is not None and holes.data.min(initial=1) < 1
    if any(map(sparse.issparse, ragged.pieces)) and not has_weights:
        stack = sparse.vstack([sparse.csr_array(piece) for piece in ragged.pieces])
        stack = stack + data.filling if isinstance(data, ImputedSamples) else stack
        return open_data(open_array(stack)), [left, loadings]
    stack = np.concatenate([p.toarray() if sparse.issparse(p) else p for p in ragged.pieces])
    if holes is not None:  # Both the residual and the model get the size that they count with.
        weights, model = 1 - holes.toarray(), left @ loadings.T
        size = (weights.sum() / ragged.n_observed) ** 0.5
        stack = np.where(weights > 0, size * model + np.sqrt(weights) * (stack - model), np.nan)
        left = size * left
    return open_data(open_array(stack)), [left, loadings]


def stacked_profiles(data: Data, factors: Factors) -> Array:
    """Return the best profiles of samples with their own rows, at the size of the middle factor."""
    return cast(Samples, data).at(factors).projections @ factors[1]
