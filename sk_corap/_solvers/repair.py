"""Bring back lost components.

In the commonest local optimum, two components share one true term, or one fits noise, while
another true term is left in the residual. So while the residual's best rank-1 term is worth more
than the least useful component, the two change places.
"""

import numpy as np

from .._algebra.dense import reconstruct
from .._algebra.matrices import solve_damped
from .._algebra.models import gram, hadamard, usefulness
from .._typing import Array, Factors
from .rank_one import strongest_term

_MARGIN = 1.05  # a swap must promise this much more than it costs


def swap_components(array: Array, factors: Factors, sq_residual: float) -> Factors | None:
    """Return the factors after all swaps that promise a gain, or None if none does."""
    worth = usefulness(factors)
    if _MARGIN * worth.min() >= sq_residual:
        return None
    residual = array - reconstruct(factors)
    swapped = None
    for _ in range(factors[0].shape[1]):
        term, gain = strongest_term(residual)
        if gain <= _MARGIN * worth.min():
            break
        mode, component = np.unravel_index(worth.argmin(), worth.shape)
        swapped = factors = _replace(factors, int(component), int(mode), term)
        residual -= reconstruct(term)
        worth = usefulness(factors)
    return swapped


def _replace(factors: Factors, component: int, mode: int, term: Factors) -> Factors:
    """Put `term` in a component's place, after the others take over what they can in `mode`."""
    others = np.arange(factors[0].shape[1]) != component
    result = [factor.copy() for factor in factors]
    if others.any():
        overlap = hadamard([gram(factor) for factor in factors], mode)
        shares = solve_damped(overlap[[component]][:, others], overlap[others][:, others], 1e-12)
        result[mode][:, others] += factors[mode][:, [component]] @ shares
    for factor, vector in zip(result, term):
        factor[:, [component]] = vector
    return result
