"""The outer product of unit vectors that has the largest inner product with an array."""

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import svds

from .._algebra.dense import unfold
from .._algebra.matrices import unit_columns
from .._algebra.models import leading_phase
from .._typing import Array, Factors

# Sweeps end once no entry of a vector moves by more than this.
_REST = 1e-9
# They take longer only between directions that are all but equally good.
_MOST_SWEEPS = 200
# Above this length, Lanczos iterations are quicker than a Gram matrix.
_LONGEST_GRAM = 200


def leading_direction(array: Array) -> Factors:
    """Return one unit column for each mode, with its largest entry positive."""
    core = array.squeeze() if array.size > 1 else array.ravel()
    found = iter(_best_vectors(core))
    vectors = [next(found) if length > 1 else np.ones((1, 1)) for length in array.shape]
    return [vector * leading_phase(vector) for vector in vectors]


def _best_vectors(array: Array) -> Factors:
    """Start from each unfolding's leading singular vector, which for a matrix is the answer."""
    if array.ndim == 1:
        return [unit_columns(array[:, None])]
    if array.ndim == 2:
        left = _leading_vector(array)
        return [left, unit_columns(array.T @ left)]
    vectors = [_leading_vector(unfold(array, mode))[:, 0] for mode in range(array.ndim)]
    array = np.ascontiguousarray(array)
    if not _contracted(array, vectors[1:]).any():  # Tied vectors may belong to different terms.
        peak = np.unravel_index(np.abs(array).argmax(), array.shape)
        vectors = [1.0 * (np.arange(length) == at) for length, at in zip(array.shape, peak)]
    for _ in range(_MOST_SWEEPS):
        rest, before = array, np.concatenate(vectors)
        for mode, length in enumerate(array.shape):
            vector = _contracted(rest, vectors[mode + 1 :])
            vectors[mode] = vector / (vector @ vector) ** 0.5
            rest = vectors[mode] @ rest.reshape(length, -1)
        if np.abs(np.concatenate(vectors) - before).max() <= _REST:
            break
    return [vector[:, None] for vector in vectors]


def _contracted(array: Array, vectors: Factors) -> Array:
    """Contract the last modes of a flat or shaped array. For one term, this beats an MTTKRP."""
    for vector in reversed(vectors):
        array = array.reshape(-1, len(vector)) @ vector
    return array


def _leading_vector(matrix: Array) -> Array:
    """Return the leading left singular vector, as a column."""
    length = min(matrix.shape)
    if length > _LONGEST_GRAM:
        return svds(matrix, 1, v0=np.random.default_rng(0).standard_normal(length))[0]
    is_tall = len(matrix) > length
    gram = matrix.T @ matrix if is_tall else matrix @ matrix.T
    # The quicker driver, which finds only the last eigenvector, may find none among tied ones.
    vector = eigh(gram, driver="evd", check_finite=False)[1][:, -1:]
    return unit_columns(matrix @ vector) if is_tall else vector
