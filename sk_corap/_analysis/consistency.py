"""Measures of a model against the tensor that it describes."""

import numpy as np

from .._algebra.matrices import unit_columns
from .._algebra.models import component_weights
from .._memory import require
from .._sources.tensor import Tensor
from .._typing import Factors


def core_consistency(tensor: Tensor, factors: Factors) -> float:
    """Compare the least-squares Tucker core of the factors with the CP model's, in per cent."""
    order, rank = len(factors), factors[0].shape[1]
    require(48 * rank**order, f"A core of shape {(rank,) * order}", "Use a model of lower rank.")
    # The pseudo-inverse is applied to the small result, where it cannot magnify rounding errors.
    parts = [np.linalg.svd(factor, full_matrices=False) for factor in factors]
    core = tensor.imputed(factors).project({mode: svd[0] for mode, svd in enumerate(parts)})
    for _, values, right in parts:
        inverse = np.divide(1, values, out=np.zeros_like(values), where=values > 1e-14 * values[0])
        core = np.tensordot(core, inverse[:, None] * right.conj(), axes=(0, 0))
    core[(np.arange(rank),) * order] -= 1
    return float(100 * (1 - np.vdot(core, core).real / rank))


def weights_in_samples(factors: Factors) -> Factors:
    """Scale a model as the N-way Toolbox does, with unit columns in all modes but the first."""
    first = factors[0] * component_weights(factors[1:])
    return [first, *(unit_columns(factor) for factor in factors[1:])]
