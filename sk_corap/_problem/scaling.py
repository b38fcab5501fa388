"""How a component's size is spread over the modes, and the penalties that depend on that."""

from collections.abc import Sequence

import numpy as np

from .._algebra.matrices import TINY, column_norms, unit_columns
from .._algebra.models import balance, component_weights, hadamard
from .._typing import Array, Factors
from .term import Term

# The least sum of squares of a component's own columns in a term. It is far below rounding.
DORMANT = 1e-48


def sq_norms(factors: Factors) -> list[Array]:
    """Return the squared norm of each column of each factor."""
    return [np.einsum("ir,ir->r", factor, factor.conj()).real for factor in factors]


def even_share(sq_norms: list[Array]) -> Array:
    """Return the squared norm that each column would have if its component were spread evenly."""
    return hadamard(sq_norms) ** (1 / len(sq_norms))


def other_columns(terms: Sequence[Term], sq_norms: list[Array], *skipped: int) -> Array:
    """Sum, over the terms that have the `skipped` factors, the product of their other columns."""
    products = [
        hadamard(term.part(sq_norms), *map(term.modes.index, skipped))
        for term in terms
        if all(at in term.modes for at in skipped)
    ]
    return sum(products, np.zeros_like(sq_norms[0]))


def balanced(terms: Sequence[Term], factors: Factors) -> Factors:
    """Spread each component evenly over the modes, so that a step weighs all modes alike.

    Shared columns get the size that they have in the strongest term. A ridge may remove a component
    from one term alone. Its columns there stay `DORMANT`, since sweeps without the ridge could
    never bring back columns of zeros.
    """
    if len(terms) == 1:
        return balance(factors)
    weights = [component_weights(term.part(factors)) for term in terms]
    size = np.max([w ** (1 / len(term.modes)) for w, term in zip(weights, terms)], axis=0)
    is_alive = size > TINY
    result = [_resized(factors[0], size, is_alive)]
    for weight, term in zip(weights, terms):
        own = np.maximum(weight / np.maximum(size, TINY), DORMANT**0.5)
        even = own ** (1 / (len(term.modes) - 1))
        result += [_resized(factors[at], even, is_alive) for at in term.modes if at]
    return result


def _resized(factor: Array, norms: Array, chosen: Array) -> Array:
    """Give the chosen columns these norms. A column of zeros becomes constant."""
    units = np.where(column_norms(factor) > TINY, unit_columns(factor), len(factor) ** -0.5)
    return np.where(chosen, units * norms, factor)
