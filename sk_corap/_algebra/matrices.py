"""Small matrix problems that must never fail on singular input.

LAPACK is called directly: a fit makes thousands of these calls, on matrices so small that the
checks in `numpy.linalg` cost more than the arithmetic.
"""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import eigh, get_lapack_funcs

from .._kernels import compiled_rows
from .._typing import Array, Shape

TINY = 1e-150  # guards divisions; its square is still a normal number


@cache
def _lapack(name: str, dtype: np.dtype) -> Any:
    return get_lapack_funcs(name, dtype=dtype)


def double(dtype: np.dtype) -> np.dtype:
    """Return the double-precision dtype of the same field, real or complex."""
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def single(dtype: np.dtype) -> np.dtype:
    """Return the single-precision dtype of the same field, real or complex."""
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


def gaussian(rng: np.random.Generator, shape: Shape, dtype: np.dtype) -> Array:
    """Draw standard normal entries in double precision, complex if `dtype` is."""
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if dtype.kind == "c" else real


def orthonormalize(columns: Array) -> Array:
    """Return orthonormal columns whose span holds that of `columns`."""
    columns = columns.astype(double(columns.dtype), copy=False)
    if len(columns) > 4 * columns.shape[1] and columns.size > 4096:
        # Cholesky QR, twice, runs at the speed of matrix products when it is safe.
        once = _cholesky_qr(columns)
        if once is not None and (twice := _cholesky_qr(once)) is not None:
            return twice
    packed, tau, _, _ = _lapack("geqrf", columns.dtype)(columns)
    return _lapack("orgqr", columns.dtype)(packed[:, : len(tau)], tau, overwrite_a=True)[0]


def _cholesky_qr(columns: Array) -> Array | None:
    upper, failed = _lapack("potrf", columns.dtype)(columns.conj().T @ columns)
    pivots = upper.diagonal().real
    if failed or pivots.min() < 1e-6 * pivots.max():
        return None
    return columns @ _lapack("trtri", columns.dtype)(upper)[0]


def leading_eigenpairs(hermitian: Array, count: int) -> tuple[Array, Array]:
    """Return the `count` largest eigenvalues, descending, and their vectors."""
    length = len(hermitian)
    hermitian = hermitian.astype(double(hermitian.dtype), copy=False)
    if length > max(4 * count, 100):
        values, vectors = eigh(hermitian, subset_by_index=(length - count, length - 1))
    else:
        values, vectors = np.linalg.eigh(hermitian)
    return values[: -count - 1 : -1], np.ascontiguousarray(vectors[:, : -count - 1 : -1])


def solve_damped(rhs: Array, gram: Array, damping: float) -> Array:
    """Solve ``x @ (gram + damping * diag(gram)) = rhs`` for a positive semidefinite `gram`.

    `rhs` is (length, rank). `gram` is (rank, rank), or (length, rank, rank) to give each row its
    own.
    """
    if gram.ndim > 2:
        # A row's own diagonal may vanish where its entries are missing, so damp by the mean.
        return _solve_rows(rhs, gram, damping * diagonal_of(gram).real.mean(axis=0) + TINY)
    rank, shifted = gram.shape[-1], gram.copy()
    diagonal = shifted.reshape(-1)[:: rank + 1]
    diagonal *= 1 + damping
    diagonal += TINY
    tall = len(rhs) > 2 * rank > 16  # then inverting and multiplying beats substitution
    right = np.eye(rank, dtype=gram.dtype) if tall else rhs.T
    _, solution, failed = _lapack("posv", gram.dtype)(shifted.T, right, overwrite_a=True)
    if failed:
        return solve_min_norm(rhs, gram, 1e-12 * np.abs(gram).max())
    return rhs @ solution.T if tall else solution.T


def _solve_rows(rhs: Array, grams: Array, shift: Array) -> Array:
    """Solve each row's own positive definite system, with `shift` added to its diagonal."""
    rank, kernel = rhs.shape[-1], compiled_rows()
    # LAPACK takes longer to call than a small system takes to solve.
    is_stack = rhs.ndim == 2 and rhs.shape == grams.shape[:-1]
    if kernel and is_stack and rhs.dtype == grams.dtype == float and rank <= 48:
        return kernel.solve_rows(*map(np.ascontiguousarray, (rhs, grams, shift)))
    shifted = grams.copy()
    diagonal_of(shifted)[...] += shift
    return np.linalg.solve(shifted.swapaxes(-1, -2), rhs[..., None])[..., 0]


def diagonal_of(matrices: Array) -> Array:
    """Return a writable view of the diagonal of a matrix, or of each in a stack."""
    return np.einsum("...rr->...r", matrices)


def solve_min_norm(rhs: Array, gram: Array, cutoff: float) -> Array:
    """Solve ``x @ gram = rhs`` with least norm, treating eigenvalues under `cutoff` as zero."""
    if (
        gram.ndim == 3 and gram.size > 10**4
    ):  # Most such stacks need no eigenvalues, which are dear.
        with suppress(np.linalg.LinAlgError):
            least = max(cutoff, 1e-9 * diagonal_of(gram).real.max())
            np.linalg.cholesky(gram - least * np.eye(gram.shape[1]))
            return _solve_rows(rhs, gram, np.zeros(gram.shape[1]))
    values, vectors = np.linalg.eigh(gram)
    inverse = (values > cutoff) / np.maximum(values, max(cutoff, TINY))
    # In two steps: the rounding errors of a formed inverse would reach the strong directions too.
    return times_gram(times_gram(rhs, vectors) * inverse, vectors.conj().swapaxes(-1, -2))


def times_gram(rows: Array, gram: Array) -> Array:
    """Multiply each row by `gram`, or by its own matrix if `gram` has an axis more."""
    if gram.ndim <= rows.ndim:
        return rows @ gram
    is_stack = rows.ndim == 2 and rows.shape == gram.shape[:-1] and gram.flags.c_contiguous
    if is_stack and rows.dtype == gram.dtype == float and (kernel := compiled_rows()):
        return kernel.times_grams(np.ascontiguousarray(rows), gram)
    return np.einsum("...r,...rs->...s", rows, gram)


def column_norms(matrix: Array) -> Array:
    """Return the Euclidean norm of each column."""
    return np.sqrt(np.einsum("ir,ir->r", matrix.conj(), matrix).real)


def unit_columns(matrix: Array) -> Array:
    """Scale each column to unit norm; zero columns stay zero."""
    return matrix / np.maximum(column_norms(matrix), TINY)


def least_eigenvalue(rank: int, eps: float) -> float:
    """Return the eigenvalue of a Gram matrix of unit columns below which rounding rules."""
    return max(1e-14 * rank, eps**1.5)
