"""Bring back lost components.

In the commonest local optimum, two components share one true term, or one fits noise, while
another true term is left in the residual. So while the residual's best rank-1 term is worth more
than the least component, and more than noise, the two change places.
"""

import numpy as np

from .._algebra.dense import mode_gram, reconstruct
from .._algebra.matrices import TINY, solve_damped
from .._algebra.models import gram, hadamard, noise_ceiling, usefulness, worth
from .._typing import Array, Factors
from .rank_one import strongest_term

_FEW = 4


def swap_components(array: Array, factors: Factors, sq_residual: float) -> Factors | None:
    """Return the factors after all swaps that promise a gain, or None if none does."""
    values = worth(factors)
    if values.min() >= sq_residual:
        return None
    residual = array - reconstruct(factors)
    swapped = None
    for _ in range(factors[0].shape[1]):
        term = _term_above(residual, max(values.min(), _noise(array, sq_residual)))[0]
        if term is None:
            break
        swapped = factors = _replace(factors, int(values.argmin()), term)
        residual -= reconstruct(term)
        values = worth(factors)
    return swapped


def seems_stuck(array: Array, factors: Factors, sq_residual: float) -> bool:
    """Tell whether the residual holds a few strong terms, as a local optimum leaves.

    White noise holds none. The residual of real data holds many of similar size, at any optimum.
    """
    notable = 0.2 * worth(factors).min()
    if sq_residual <= notable:
        return False
    residual = array - reconstruct(factors)
    term, first = _term_above(residual, max(1.5 * _noise(array, sq_residual), notable))
    if term is None:
        return False
    for _ in range(_FEW):
        residual -= reconstruct(term)
        term, gain = strongest_term(residual)
        if gain <= max(first / 8, _noise(array, sq_residual)):
            return True
    return False


def _term_above(residual: Array, least: float) -> tuple[Factors | None, float]:
    """Return the strongest term and its gain, or None if it gains no more than `least`."""
    # No term exceeds an unfolding's largest eigenvalue, which the norm of a power bounds cheaply.
    fibres = mode_gram(residual, 0) / (least + TINY)
    if fibres.diagonal().real.max() < 1 and np.linalg.norm(fibres @ fibres) < 1:
        return None, 0.0
    term, gain = strongest_term(residual)
    return (term if gain > least else None), gain


def _noise(array: Array, sq_residual: float) -> float:
    """Return the most that a term would gain if the residual were white."""
    return min(noise_ceiling(array.shape) / array.size, 0.25) * sq_residual


def _replace(factors: Factors, component: int, term: Factors) -> Factors:
    """Put `term` in a component's place, after the others take over what they can in one mode."""
    mode = int(usefulness(factors)[:, component].argmin())
    others = np.arange(factors[0].shape[1]) != component
    result = [factor.copy() for factor in factors]
    if others.any():
        overlap = hadamard([gram(factor) for factor in factors], mode)
        shares = solve_damped(overlap[[component]][:, others], overlap[others][:, others], 1e-12)
        result[mode][:, others] += factors[mode][:, [component]] @ shares
    for factor, vector in zip(result, term):
        factor[:, [component]] = vector
    return result
