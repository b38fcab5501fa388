"""The errors of scores whose samples have profiles of their own, as in PARAFAC2.

Projected on its profiles and on the loadings, a sample is a square matrix
``rotation @ common * scores @ triangle.T``. The rotation is the sample's own, and takes up some of
what would tell its scores apart. The profiles also fit noise, which makes the scores too large.
"""

from typing import NamedTuple

import numpy as np

from .._algebra.matrices import TINY
from .._memory import require
from .._typing import Array


class Projected(NamedTuple):
    """Some samples.

    Attributes
    ----------
    grams : ndarray of shape (n_samples, rank, rank)
        The loadings' Gram matrix, under each sample's mean weight of each column.
    n_rows, noise : ndarray of shape (n_samples,)
        The length of each sample, and the variance of its entries of weight 1.
    """

    scores: Array
    grams: Array
    n_rows: Array
    noise: Array


def squared_errors(
    given: Projected, training: Projected, common: Array, cosines: Array, loadings_are_known: bool
) -> Array:
    """Return the variance of the `given` scores, plus their squared bias.

    `cosines` is the Gram matrix of the loadings.
    """
    rank, count = len(common), len(given.scores) + len(training.scores)
    require(
        64 * count * rank**4, f"The errors of {count} samples at rank {rank}", "Lower the rank."
    )
    n_shared = rank**2 * (2 - loadings_are_known)
    own, shared, excess = _linearised(training, common, n_shared)
    left = (shared - own @ np.linalg.pinv(own, 1e-9) @ shared).reshape(-1, n_shared)
    sizes = np.linalg.norm(shared, axis=(0, 1)) + TINY
    estimator = np.linalg.pinv(left / sizes, 1e-7) / sizes[:, None]
    covariance = estimator * np.repeat(training.noise, rank**2) @ estimator.T
    shared_bias = estimator @ excess.ravel()

    own, shared, excess = _linearised(given, common, n_shared)
    solver = np.linalg.pinv(own, 1e-9)[:, :rank]
    # The factors are published with unit columns, and the scores take up any change of their norms.
    growth = [np.einsum("pr,rs->rps", m, np.eye(rank)).reshape(rank, -1) for m in (common, cosines)]
    shifts = given.scores[:, :, None] * np.hstack(growth)[:, :n_shared] - solver @ shared
    variance = given.noise[:, None] * np.sum(solver**2, axis=2)
    variance += np.sum(shifts @ covariance * shifts, axis=2)
    return variance + (np.einsum("irp,ip->ir", solver, excess) + shifts @ shared_bias) ** 2


def _linearised(samples: Projected, common: Array, n_shared: int) -> tuple[Array, Array, Array]:
    """Return the derivatives of each flattened matrix, and what fitted noise has added to it.

    The first are by its scores and its rotation. The second are by the common factor, and by the
    coefficients that mix the loadings.
    """
    scores, (count, rank) = samples.scores, samples.scores.shape
    values, vectors = np.linalg.eigh(samples.grams)
    triangles = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).swapaxes(1, 2)
    left, right, eye = common * scores[:, None], triangles * scores[:, None], np.eye(rank)
    matrices, (first, second) = left @ triangles.swapaxes(1, 2), np.triu_indices(rank, 1)
    turns = np.einsum("ap,iqb->iabpq", eye, matrices)
    turns = turns[..., first, second] - turns[..., second, first]
    turns /= np.linalg.norm(matrices, axis=(1, 2))[:, None, None, None] + TINY
    own = np.concatenate([np.einsum("ar,ibr->iabr", common, triangles), turns], axis=3)
    shared = [np.einsum("ap,ibr->iabpr", eye, right), np.einsum("iar,ibp->iabpr", left, triangles)]
    flat = np.concatenate([each.reshape(count, rank**2, -1) for each in shared], axis=2)

    # Each row beyond the rank adds the noise's variance to every squared singular value.
    u, singular, v = np.linalg.svd(matrices)
    added = (samples.noise * (samples.n_rows - rank))[:, None]
    excess = u * (singular - np.sqrt(np.maximum(singular**2 - added, 0)))[:, None] @ v
    return own.reshape(count, rank**2, -1), flat[..., :n_shared], excess.reshape(count, -1)
