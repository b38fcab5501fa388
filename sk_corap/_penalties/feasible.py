"""Turn any model into a start that meets the penalties."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._algebra.matrices import unit_columns
from .._algebra.models import component_weights
from .._typing import Factors
from .base import FREE, Penalties


def make_feasible(factors: Factors, penalties: Penalties) -> Factors:
    """Project each constrained column, in the order and with the sign that keep most of it."""
    factors = in_best_order(factors, penalties)
    signed = signed_modes(len(factors), penalties)
    for mode, penalty in penalties.items():
        factors[mode], signs = penalty.turned(factors[mode])
        if signed:
            factors[signed[0]] = factors[signed[0]] * signs
    return factors


def signed_modes(order: int, penalties: Penalties) -> list[int]:
    """List the modes that can take up a component's sign or phase."""
    return [mode for mode in range(order) if penalties.get(mode, FREE).any_sign]


def in_best_order(factors: Factors, penalties: Penalties) -> Factors:
    """Put each component where it resembles the fixed columns, and suits the penalties."""
    if not any(kind.keeps_places for kind in penalties.values()):
        return list(factors)
    sizes = component_weights(factors)
    cosines, costs = np.ones((len(sizes),) * 2), np.zeros((len(sizes),) * 2)
    for mode, kind in penalties.items():
        cosines *= kind.likeness(factors[mode])
        own = kind.placing_costs(unit_columns(factors[mode]) * (sizes / (sizes.max() or 1.0)))
        costs = costs if own is None else costs + own
    # Fixed columns may repeat, and rounding must not then swap their components.
    merits = cosines - 1e-3 * costs + 1e-9 * np.eye(len(cosines))
    order = linear_sum_assignment(np.nan_to_num(merits), maximize=True)[1]
    return [factor[:, order] for factor in factors]
