"""Non-negative factors, by hierarchical alternating least squares (HALS)."""

import numpy as np
from scipy.optimize import nnls

from .. import _policy as policy
from .._algebra.matrices import TINY, diagonal_of, solve_damped, solve_min_norm, times_gram
from .._refusals import Need
from .._typing import Array
from .base import Equations, Penalty

_BATCH = 2**18  # entries of the rows' matrices that are held at once
_PIVOTS = 6  # Nearly every row needs fewer rounds, and the others are solved one by one.


class Nonnegative(Penalty):
    """No entry is below zero."""

    name = "nonnegative"
    nonnegative = True
    needs = (Need.REAL_NUMBERS,)

    def minimize(self, factor: Array, equations: Equations) -> Array:
        """Solve outright the rows that need no penalty, and improve the others."""
        free = super().minimize(factor, equations)
        allowed = free.min(axis=1, keepdims=True) >= 0
        return free if allowed.all() else _hals(np.where(allowed, free, factor), *equations[:3])

    def solve(self, rhs: Array, gram: Array, cutoff: float) -> Array:
        """Solve exactly, by the active-set method where the free solution is not allowed."""
        return nonnegative_rows(rhs, gram, cutoff, np.ones(rhs.shape[1], bool))

    def project(self, factor: Array) -> Array:
        """Cut off the negative entries."""
        return np.maximum(factor, 0)


NONNEGATIVE = Nonnegative()


def nonnegative_rows(rhs: Array, gram: Array, cutoff: float, is_bound: Array) -> Array:
    """Return the best rows that have no negative entry in the columns that `is_bound` marks."""
    rows = solve_min_norm(rhs, gram, cutoff)
    # NNLS wants a design matrix, and any square root of the Gram matrix will do.
    values, vectors = np.linalg.eigh(gram)
    roots = np.sqrt(np.maximum(values, cutoff))[..., None] * vectors.swapaxes(-1, -2)
    # A free entry is the difference of two that are not negative.
    parts = np.hstack([np.eye(len(is_bound)), -np.eye(len(is_bound))[:, ~is_bound]])
    designs = roots if is_bound.all() else roots @ parts
    is_open = rows[:, is_bound].min(axis=1, initial=0) < 0
    is_regular = values[..., 0] > np.maximum(1e-6 * values[..., -1], cutoff)
    regular, step = np.flatnonzero(is_open & is_regular), _BATCH // len(is_bound) ** 2 + 1
    for at in (regular[first : first + step] for first in range(0, len(regular), step)):
        own = gram if gram.ndim == 2 else gram[at]
        rows[at], is_open[at] = _pivoted(rows[at], rhs[at], own, is_bound)
    for row in np.flatnonzero(is_open):
        root, design = (each if gram.ndim == 2 else each[row] for each in (roots, designs))
        size = np.abs(rows[row]).max()
        found = nnls(design, root @ (rows[row] / size), maxiter=100 * len(root))[0]
        rows[row] = size * (parts @ found)
    return rows


def _pivoted(free: Array, rhs: Array, gram: Array, is_bound: Array) -> tuple[Array, Array]:
    """Guess which entries of the `free` rows are zero, and correct all wrong guesses at once.

    This is block principal pivoting, for all rows together. It can go in circles, so also tell
    which rows are still open. Those are returned as they were.
    """
    rows, left, is_zero = free.copy(), np.arange(len(free)), is_bound & (free < 0)
    for _ in range(_PIVOTS):
        own, is_kept = gram if gram.ndim == 2 else gram[left], ~is_zero
        masked = own * (is_kept[:, :, None] & is_kept[:, None])
        diagonal_of(masked)[is_zero] = 1
        found = solve_damped(rhs[left] * is_kept, masked, 0.0)
        slopes = rhs[left] - times_gram(found, own)
        is_wrong = np.where(is_zero, slopes > 0, is_bound & (found < 0))
        is_done = ~is_wrong.any(axis=1)
        rows[left[is_done]] = found[is_done]
        left, is_zero = left[~is_done], (is_zero ^ is_wrong)[~is_done]
        if not len(left):
            break
    return rows, np.isin(np.arange(len(rows)), left)


def _hals(factor: Array, rhs: Array, gram: Array, damping: float) -> Array:
    """Solve for one column at a time, which never raises the loss."""
    grams = gram if gram.ndim > 2 else gram[None]
    diagonal = diagonal_of(grams)
    inverse = 1 / (diagonal + damping * diagonal.mean(axis=0) + TINY)
    # Column r becomes max(wanted[r] + mixing[r] . columns, 0). Rows lie fastest in memory.
    mixing = np.eye(factor.shape[1]) - grams * inverse[..., None]
    mixing = np.ascontiguousarray(mixing.transpose(1, 2, 0))
    wanted, columns = np.ascontiguousarray((rhs * inverse).T), factor.T.copy()
    for _ in range(policy.HALS_ROUNDS):
        for r, row in enumerate(mixing):
            fitted = (row * columns).sum(axis=0) if gram.ndim > 2 else row[:, 0] @ columns
            fitted += wanted[r]
            np.maximum(fitted, 0, out=columns[r])
    return columns.T
