"""Compare a model's components with what noise of uneven size could have given.

One rank-1 term can explain at most ``(sqrt(I) + sqrt(J) + sqrt(K))**2`` variances of even noise.
Each length there is a sum of variances along one mode. Here those sums are taken from the squared
residual where the component lies, so a component among noisy entries has more to beat.
"""

from math import inf, log

import numpy as np

from .._algebra.matrices import TINY, unit_columns
from .._algebra.models import contributions, degrees_of_freedom, noise_ceiling
from .._data import Dense
from .._fitting.noise import noise_level
from .._sources.tensor import Tensor
from .._sources.variance import local_variance
from .._sparse.tensor import SparseTensor
from .._sparse.variance import sparse_variance
from .._typing import Array, Factors
from .policy import ABSORBED_OUTLIER


def gains_and_ceilings(
    tensor: Tensor, factors: Factors, sq_residual: float, most: float = inf
) -> tuple[Array, Array]:
    """Return what each component explains, up to `most`, and the most that it could of noise."""
    rank = factors[0].shape[1]
    shares = [np.abs(unit_columns(factor)).astype(float) ** 2 for factor in factors]
    shares, seen = _where_observed(tensor, shares)
    if isinstance(tensor, SparseTensor):
        local = sparse_variance(tensor, factors, shares)
    else:
        local = local_variance(tensor, factors, shares)
    gains = np.clip(contributions(factors) * seen, 0, max(most, 0))
    even = noise_level(tensor, rank, sq_residual)
    if not even:  # there is no noise to measure, so only rounding errors must be beaten
        return gains, np.full(rank, rounding(tensor))

    variance, observed = even / noise_ceiling(tensor.shape), local.observed + TINY
    unbiased = tensor.n_observed / (tensor.n_observed - degrees_of_freedom(tensor.shape, rank))
    # A component on a few entries can swallow their noise whole, and leave no residual to show it.
    # So its own entries count as noise too, as far as the residual has outliers of their size.
    # The largest square of n Gaussian entries is about 2 log(n) variances.
    outlier = max(local.peak - 2 * log(tensor.n_observed) * variance, 0.0)
    narrowness = np.array([(share**2).sum(axis=0) for share in shares]) + TINY
    swallowed = np.minimum(gains, ABSORBED_OUTLIER * outlier / narrowness)  # one fibre at most
    own = swallowed * narrowness.prod(axis=0) / narrowness
    sums = local.along * unbiased / observed + own
    typical = sums.sum(axis=0) / sum(tensor.shape)
    uneven = (np.sqrt(sums).sum(axis=0) + 0.5 * np.sqrt(typical)) ** 2
    # One fibre has rank 1 whatever it holds, so only what lies outside the heaviest is evidence.
    heaviest = np.sort([share.max(axis=0) for share in shares], axis=0)[1:].prod(axis=0)
    outside = np.maximum(1 - heaviest, 1e-12)
    return gains, np.maximum(np.maximum(uneven, even) / outside, rounding(tensor))


def _where_observed(tensor: Tensor, shares: Factors) -> tuple[Factors, Array | float]:
    """Return each slice's share of a component's observed sum of squares, and that sum's own share.

    A slice that shows little of a component may get a wild loading, which must not decide where the
    component seems to lie.
    """
    if not tensor.decoder.has_missing:
        return shares, 1.0
    mask = Dense(tensor.mask())
    seen = [share * mask.mttkrp(shares, mode).real for mode, share in enumerate(shares)]
    total = seen[0].sum(axis=0)
    return [each / (total + TINY) for each in seen], total


def rounding(tensor: Tensor) -> float:
    """Return a gain so small that rounding errors could give it."""
    share = (1e4 * float(np.finfo(tensor.dtype).eps)) ** 2
    if isinstance(tensor, SparseTensor):  # its residual is a difference of sums of squares
        share = max(share, 1e-12)
    return share * tensor.sq_norm or 1.0
