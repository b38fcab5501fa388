"""How the error of the loadings passes on to the scores, to first order.

Where components resemble each other, noise mixes a little of one's loadings into another's. That
shifts all samples' scores, often by more than their own noise does. Only the part of a factor's
error that lies in the span of its columns matters, so each factor is replaced by its triangle of a
QR decomposition, and the cost does not depend on the modes' lengths.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._algebra.matrices import TINY, column_norms, unit_columns
from .._algebra.models import hadamard
from .._memory import require
from .._typing import Array, Factors


class Loadings(NamedTuple):
    """One block's factors but the scores, for components whose norm in all blocks is about 1.

    Attributes
    ----------
    fitted : sequence of int
        Which of these factors have an error.
    weight : float
        The mean weight of the training entries, with zeros for the missing ones.
    noise : float
        The variance of an entry of weight 1.
    """

    factors: Factors
    fitted: Sequence[int]
    weight: float = 1.0
    noise: float = 1.0


def variance_from_loadings(scores: Array, training: Array, blocks: Sequence[Loadings]) -> Array:
    """Return the variances, of the shape of `scores`, given the training samples' scores."""
    rank, size = scores.shape[1], sum(len(block.fitted) for block in blocks)
    if not size:
        return np.zeros(scores.shape)
    n_bytes = 8 * training.itemsize * (size * rank**2) ** 2
    require(n_bytes, f"The covariance of the loadings at rank {rank}", "Lower the rank.")
    triangles = [[np.linalg.qr(factor).R for factor in block.factors] for block in blocks]
    grams = [hadamard([t.conj().T @ t for t in own]) for own in triangles]
    found = [_derivatives(own, block.fitted) for own, block in zip(triangles, blocks)]
    unit = max(block.weight for block in blocks) or 1.0
    weights = np.array([block.weight / unit for block in blocks])

    def overlaps(by_block: Array) -> Array:
        return np.hstack([each * overlap for each, (_, overlap) in zip(by_block, found)])

    # The scores take up the part of a change that lies in the span of the components.
    shifts = _pseudo_inverse(np.tensordot(weights, grams, 1)) @ overlaps(weights)
    n_rows, amounts = shifts.shape[1] // rank, unit_columns(training)

    def left_over(by_block: Array) -> Array:
        """Return the inner products of what the scores leave of the derivatives."""
        crossed = shifts.conj().T @ overlaps(by_block)
        products = block_diag(*(each * own for each, (own, _) in zip(by_block, found)))
        inside = shifts.conj().T @ np.tensordot(by_block, grams, 1) @ shifts
        products = products - crossed - crossed.conj().T + inside
        return products * np.tile(amounts.conj().T @ amounts, (n_rows, n_rows))

    # The blocks' weights need not suit their noise, so this is a sandwich.
    inverse = _pseudo_inverse(left_over(weights))
    covariance = inverse @ left_over(weights * [block.noise / unit for block in blocks]) @ inverse
    # A component's loadings have a set norm, and its scores take up any change of that.
    sq_norms = np.sum(grams, axis=0).diagonal().real + TINY
    growth = overlaps(np.ones(len(blocks))) * np.tile(np.diag(1 / sq_norms), n_rows)
    shifts = (shifts - growth).reshape(rank, n_rows, rank)
    covariance = covariance.reshape(n_rows, rank, n_rows, rank)
    forms = np.einsum("spr,prqt,sqt->srt", shifts, covariance, shifts.conj())
    shares = scores / (column_norms(training) + TINY)
    return np.abs([np.sum(shares @ form * shares.conj(), axis=1) for form in forms]).T


def _pseudo_inverse(products: Array) -> Array:
    """Invert the inner products of vectors of about unit norm. SciPy's `pinvh` is far slower."""
    values, vectors = np.linalg.eigh(products)
    kept = values > 1e-12  # less is rounding
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].conj().T


def _derivatives(factors: Factors, modes: Sequence[int]) -> tuple[Array, Array]:
    """Return the inner products of the components' derivatives, with each other and with them.

    There is a derivative for each entry of the factors of `modes`, in the order of their rows.
    """
    grams, rank = [factor.conj().T @ factor for factor in factors], factors[0].shape[1]
    if not modes:
        return np.empty((0, 0)), np.empty((rank, 0))

    def block(m: int, n: int) -> Array:
        others = hadamard(grams, m, n)
        if m == n:
            return np.kron(np.eye(len(factors[m])), others)
        crossed = np.einsum("pt,qr,rt->prqt", factors[m], factors[n].conj(), others)
        return crossed.reshape(factors[m].size, -1)

    overlaps = [np.einsum("ps,sr->spr", factors[m].conj(), hadamard(grams, m)) for m in modes]
    products = np.block([[block(m, n) for n in modes] for m in modes])
    return products, np.hstack([overlap.reshape(rank, -1) for overlap in overlaps])
