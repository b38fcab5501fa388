"""Synthetic tensors with known factors."""

from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _validation as check
from ._algebra.dense import reconstruct, sq_norm
from ._algebra.matrices import gaussian
from ._algebra.models import gram, hadamard
from ._memory import require
from ._tensorly import as_cp_tensor
from ._typing import Array, Seed, Shape

if TYPE_CHECKING:
    from tensorly.cp_tensor import CPTensor

__all__ = ["make_noisy_cp"]

_SLAB = 2**22  # entries built at a time, so that the tensor is the only large array


def make_noisy_cp(
    shape: Shape,
    rank: int,
    noise: float = 0.0,
    *,
    weights: Any = None,
    collinearity: float | None = None,
    nonnegative: bool = False,
    dtype: Any = np.float64,
    random_state: Seed = None,
) -> tuple[Array, "CPTensor"]:
    """Make a CP model S with standard Gaussian factors, and add Gaussian noise N.

    Parameters
    ----------
    shape : tuple of int
        Two lengths or more.
    rank : int
        The number of components.
    noise : float, default=0.0
        ``|N| / |S|``, exactly. The paper's SNR in dB is ``-10 log10(noise)``.
    weights : array-like of shape (rank,), default=None
        A multiplier for each component. None gives ones.
    collinearity : float, default=None
        If given, the cosine between any two columns of a factor, in [0, 1). Every mode must then
        be at least as long as the rank.
    nonnegative : bool, default=False
        Set the factors' negative entries to zero.
    dtype : {float64, float32, complex128, complex64}, default=float64
        The type of the tensor. A complex one has complex factors and noise.
    random_state : int, RandomState or Generator, default=None
        The seed.

    Returns
    -------
    X : ndarray of the given shape
        S + N.
    truth : CPTensor
        The model S.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> X, truth = make_noisy_cp((6, 5, 4), rank=2, noise=0.1, random_state=0)
    >>> [factor.shape for factor in truth.factors]
    [(6, 2), (5, 2), (4, 2)]
    """
    shape, rank = check.lengths(shape, "shape"), check.integer(rank, "rank", 1)
    noise, dtype = check.number(noise, "noise"), np.dtype(dtype)
    weights = np.ones(rank) if weights is None else np.asarray(weights, dtype=float)
    if len(shape) < 2:
        raise ValueError(f"shape must have at least two lengths, got {shape}.")
    if dtype.char not in "fdFD":
        raise ValueError(f"dtype must be float32, float64, complex64 or complex128, got {dtype}.")
    if weights.shape != (rank,) or not np.isfinite(weights).all():
        raise ValueError(f"weights must be {rank} finite numbers, got shape {weights.shape}.")
    if nonnegative and (dtype.kind == "c" or collinearity is not None):
        raise ValueError("nonnegative needs a real dtype, and cannot be used with collinearity.")
    n_bytes = prod(shape) * dtype.itemsize + 16 * rank * (rank + sum(shape))
    require(n_bytes, f"A tensor of shape {shape} and rank {rank}", "Make a smaller one.")

    rng = check.generator(random_state)
    factors = [gaussian(rng, (length, rank), dtype) for length in shape]
    if collinearity is not None:
        factors = [_with_cosine(factor, collinearity) for factor in factors]
    if nonnegative:
        factors = [np.maximum(factor, 0) for factor in factors]

    X = np.zeros(shape, dtype)
    if noise:
        parts = X.view(np.finfo(dtype).dtype)
        rng.standard_normal(dtype=parts.dtype, out=parts)
        signal = float((weights @ hadamard([gram(factor) for factor in factors]) @ weights).real)
        X *= noise * (signal / sq_norm(X)) ** 0.5
    step = max(1, _SLAB // prod(shape[1:]))
    for at in range(0, shape[0], step):
        X[at : at + step] += reconstruct([factors[0][at : at + step] * weights, *factors[1:]])
    factors = [factor.astype(dtype) for factor in factors]
    return X, as_cp_tensor(weights.astype(np.finfo(dtype).dtype), factors)


def _with_cosine(factor: Array, cosine: float) -> Array:
    length, rank = factor.shape
    if not check.number(cosine, "collinearity") < 1 or length < rank:
        raise ValueError("collinearity must be below 1, and no mode shorter than the rank.")
    mixing = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(rank)).T
    return np.linalg.qr(factor)[0] @ mixing * length**0.5
