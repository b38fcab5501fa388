"""Improve one factor from its normal equations, ``A @ gram = rhs``."""

import numpy as np

from .._algebra.matrices import TINY, solve_damped, times_gram
from .._typing import Array

_HALS_ROUNDS = 10
_HALS_ENOUGH = 0.03  # stop when a round moves this share of what the first one moved, squared


def least_squares(factor: Array, rhs: Array, gram: Array, damping: float) -> tuple[Array, float]:
    """Return the best factor, and how much lower its squared residual is.

    The damping acts on the step, so it guards singular systems without biasing the solution.
    """
    slope = rhs - times_gram(factor, gram)
    step = solve_damped(slope, gram, damping)
    return factor + step, float(np.vdot(step, slope).real)


def hals(factor: Array, rhs: Array, gram: Array, damping: float) -> tuple[Array, float]:
    """Return a better non-negative factor, by hierarchical ALS, and its gain."""
    free, gain = least_squares(factor, rhs, gram, damping)
    if free.min() >= 0:
        return free, gain
    diagonal = np.einsum("...rr->r...", gram).reshape(factor.shape[1], -1)
    inverse = 1 / (diagonal + damping * diagonal.mean(axis=1, keepdims=True) + TINY)
    columns, wanted = factor.T.copy(), np.ascontiguousarray(rhs.T)
    rows = gram if gram.ndim == 2 else np.ascontiguousarray(gram.transpose(2, 1, 0))
    first = None
    for _ in range(_HALS_ROUNDS):
        before = columns.copy()
        for r, row in enumerate(rows):
            fitted = row @ columns if gram.ndim == 2 else np.einsum("si,si->i", row, columns)
            np.maximum(columns[r] + (wanted[r] - fitted) * inverse[r], 0, out=columns[r])
        moved = np.vdot(columns - before, columns - before)
        first = moved if first is None else first
        if moved <= _HALS_ENOUGH * first:
            break
    step = columns.T - factor
    slope = 2 * (rhs - times_gram(factor, gram)) - times_gram(step, gram)
    return columns.T, float(np.vdot(step, slope))
