"""Start a coupled decomposition from the decomposition of one of its tensors."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._algebra.models import congruence
from .._sources.tensor import Tensor
from .._typing import Array, Factors
from .algebraic import extend
from .minimize import Solution
from .problem import Models, Problem
from .targets import Target

_AS_GOOD = 1.5  # an extension whose relative residual is within this of the lead's is kept


def coupled_start(
    tensors: Sequence[Tensor],
    shared_mode: int,
    lead: int,
    solution: Solution,
    alternative: Callable[[int], Factors],
) -> Models:
    """Extend the `solution` of tensor `lead` to the others, by rank-1 approximations.

    That needs a shared factor of full column rank, and magnifies noise where it barely has one.
    So a poor extension is compared with the `alternative` for that tensor.
    """
    factors = solution.models[0]
    expected = _AS_GOOD * solution.sq_residual / (tensors[lead].sq_norm or 1.0) + 1e-20
    models = []
    for number, tensor in enumerate(tensors):
        if tensor is tensors[lead]:
            models.append(factors)
            continue
        alone = Problem([Target(tensor)], shared_mode)
        model = extend(tensor, factors[shared_mode], shared_mode % len(tensor.shape))
        if (residual := alone.sq_residual([model])) > expected * tensor.sq_norm:
            other = alternative(number)
            model = other if alone.sq_residual([other]) < residual else model
        models.append(model)
    return models


def align(factors: Factors, shared_factor: Array, shared_mode: int) -> Factors:
    """Reorder and rescale a separate decomposition so that it can take on the shared factor."""
    mode = shared_mode % len(factors)
    _, order = linear_sum_assignment(-np.abs(congruence([shared_factor], [factors[mode]])))
    factors = [factor[:, order] for factor in factors]
    sizes = np.sum(np.abs(shared_factor) ** 2, axis=0)
    scale = np.sum(shared_factor.conj() * factors[mode], axis=0) / np.where(sizes > 0, sizes, 1)
    factors[mode], factors[mode - 1] = shared_factor, factors[mode - 1] * scale
    return factors
