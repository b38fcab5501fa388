"""Start each tensor of a coupled decomposition from a known shared factor."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._algebra.matrices import solve_damped, unit_columns
from .._algebra.models import congruence, gram
from .._sources.tensor import Tensor
from .._typing import Array, Factors
from .algebraic import extend
from .problem import Problem
from .targets import exact_target

_SAFE_INFLATION = 10.0  # of the noise's variance by the shared factor's pseudo-inverse


def extend_or_keep(tensor: Tensor, guess: Factors, shared_mode: int) -> Factors:
    """Find a tensor's own factors from the shared one, by the paper's rank-1 approximations.

    They need a shared factor of full column rank, and magnify noise where it barely has one. There
    the `guess`, a model with the same shared factor, is kept if it fits better.
    """
    shared = guess[shared_mode]
    extended = extend(tensor, shared, shared_mode % len(guess))
    cosines = gram(unit_columns(shared))
    inflation = solve_damped(np.eye(len(cosines), dtype=shared.dtype), cosines, 1e-12).diagonal()
    if inflation.real.max() < _SAFE_INFLATION and not tensor.decoder.has_missing:
        return extended
    alone = Problem([exact_target(tensor)], shared_mode)
    return min(extended, guess, key=lambda model: alone.sq_residual([model]))


def align(factors: Factors, shared_factor: Array, shared_mode: int) -> Factors:
    """Reorder and rescale a separate decomposition so that it can take on the shared factor."""
    mode = shared_mode % len(factors)
    _, order = linear_sum_assignment(-np.abs(congruence([shared_factor], [factors[mode]])))
    factors = [factor[:, order] for factor in factors]
    sizes = np.sum(np.abs(shared_factor) ** 2, axis=0)
    scale = np.sum(shared_factor.conj() * factors[mode], axis=0) / np.where(sizes > 0, sizes, 1)
    factors[mode], factors[mode - 1] = shared_factor, factors[mode - 1] * scale
    return factors
