"""The paper's algebraic coupled CPD, which is exact on noiseless tensors.

A generalised eigenvalue decomposition (GEVD) of two slices decomposes one tensor. With its shared
factor known, every other tensor falls apart into rank-1 approximations.
"""

from itertools import product
from math import prod

import numpy as np

from .._algebra.dense import khatri_rao
from .._algebra.matrices import (
    column_norms,
    double,
    gaussian,
    leading_eigenpairs,
    orthonormalize,
    solve_damped,
)
from .._algebra.models import gram
from .._algebra.rank_one import rank_one_terms
from .._sources.tensor import Tensor
from .._typing import Array, Factors, Modes, Shape

_NEGLIGIBLE = 1e-14  # an eigenvalue this far under the largest is rounding error


def pencil_modes(shape: Shape, rank: int) -> tuple[Modes, Modes, Modes] | None:
    """Group the modes into the rows, the columns and the slices of a pencil, if any fits."""
    modes = sorted((m for m, n in enumerate(shape) if n > 1), key=shape.__getitem__, reverse=True)
    if len(modes) < 3:
        return None
    if shape[modes[1]] >= rank:
        return (modes[0],), (modes[1],), tuple(modes[2:])
    modes = modes[:8]  # bounds the search; shorter modes join the slices anyway
    for labels in product(range(3), repeat=len(modes)):
        rows, columns, slices = (
            tuple(mode for mode, label in zip(modes, labels) if label == g) for g in range(3)
        )
        sizes = [prod(shape[mode] for mode in group) for group in (rows, columns)]
        if slices and rank <= min(sizes) and max(sizes) <= rank * max(shape):
            return rows, columns, slices
    return None


def gevd_start(
    array: Array, rank: int, rng: np.random.Generator, dominant: bool = True, rounding: float = 0.0
) -> Factors:
    """Decompose one small array algebraically.

    The pencil is made of its two `dominant` slices, or of random ones. Components beyond the
    array's numerical rank, given the share `rounding` of its squared norm, start at weight zero.
    Where no pencil fits, the start is the SVD of a matrix, and random otherwise.
    """
    groups = pencil_modes(array.shape, rank)
    if groups is None and sum(length > 1 for length in array.shape) > 2 and array.any():
        return [gaussian(rng, (length, rank), array.dtype) for length in array.shape]
    longest = int(np.argmax(array.shape))
    rows, columns, _ = groups or ((longest,), (), ())
    others = [mode for mode in range(array.ndim) if mode not in rows]
    order = [*rows, *columns, *(mode for mode in others if mode not in columns)]
    lengths = [array.shape[mode] for mode in order]
    matrix = array.transpose(order).reshape(prod(lengths[: len(rows)]), -1)

    basis = _signal_basis(matrix, rank, rounding)
    reduced = basis.conj().T @ matrix
    if groups is not None and len(reduced) > 1:
        stack = reduced.reshape(len(reduced), prod(array.shape[mode] for mode in columns), -1)
        reduced = _separating_matrix(stack, rng, dominant) @ reduced
    # Each row now holds one component, as an outer product of the other modes.
    rest = rank_one_terms(reduced.reshape(-1, *lengths[len(rows) :]))
    first = _solve_rows(matrix, khatri_rao(rest))
    found = dict(zip(order, rank_one_terms(first.T.reshape(-1, *lengths[: len(rows)])) + rest))
    return _padded([found[mode] for mode in range(array.ndim)], rank, rng)


def extend(tensor: Tensor, shared_factor: Array, shared_mode: int) -> Factors:
    """Find the other factors of a tensor whose factor in one mode is known."""
    dual = solve_damped(shared_factor, gram(shared_factor).T, 1e-12)
    terms = np.moveaxis(tensor.project({shared_mode: dual}), shared_mode, 0)
    own = rank_one_terms(terms.astype(double(terms.dtype), copy=False))
    return [*own[:shared_mode], shared_factor, *own[shared_mode:]]


def _signal_basis(matrix: Array, rank: int, rounding: float = 0.0) -> Array:
    """Return up to `rank` leading left singular vectors, without the negligible ones."""
    is_tall = len(matrix) > matrix.shape[1]
    wide = matrix.conj().T if is_tall else matrix
    values, vectors = leading_eigenpairs(wide @ wide.conj().T, min(rank, len(wide)))
    least = max(_NEGLIGIBLE, rounding) * values[0]
    vectors = vectors[:, : max(1, np.count_nonzero(values > least))]
    return orthonormalize(matrix @ vectors) if is_tall else vectors


def _separating_matrix(stack: Array, rng: np.random.Generator, dominant: bool) -> Array:
    """Return the inverse of the first factor of a (rank, columns, slices) array, up to scale."""
    rank, _, n_slices = stack.shape
    slices = _signal_basis(stack.reshape(-1, n_slices).T, 2 if dominant else rank)
    # A rotation of the pair keeps the second slice invertible, and moves no eigenvector.
    mixing = gaussian(rng, (slices.shape[1], 2), stack.dtype)
    first, second = np.moveaxis(stack @ (slices.conj() @ mixing), 2, 0)
    columns = _signal_basis(stack.transpose(1, 0, 2).reshape(stack.shape[1], -1), rank).conj()
    values, vectors = np.linalg.eig(_solve_rows(first @ columns, (second @ columns).T).T)
    if stack.dtype.kind != "c":  # noise makes conjugate pairs: use their plane's real basis
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    return vectors.T


def _solve_rows(matrix: Array, columns: Array) -> Array:
    """Solve ``x @ columns.T = matrix`` in the least-squares sense."""
    return solve_damped(matrix @ columns.conj(), gram(columns), 1e-14)


def _padded(factors: Factors, rank: int, rng: np.random.Generator) -> Factors:
    missing = rank - factors[0].shape[1]
    if not missing and all(column_norms(factor).all() for factor in factors):
        return factors
    padded = []
    for mode, factor in enumerate(factors):
        factor = np.hstack([factor, np.zeros((len(factor), missing))])
        empty = column_norms(factor) == 0
        fresh = gaussian(rng, factor.shape, factor.dtype) * len(factor) ** -0.5
        padded.append(factor + fresh * empty if mode else factor * ~empty)
    return padded
