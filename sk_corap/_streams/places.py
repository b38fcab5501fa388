"""Keep each component in its place and with its sign, so that features keep their meaning."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._algebra.matrices import TINY, unit_columns
from .._algebra.models import component_weights, congruence
from .._fitting.result import standardized
from .._penalties import Penalties, signed_modes
from .._typing import Array, Factors


@dataclass(frozen=True)
class Components:
    """What a stream has learnt of every mode but the samples'.

    Attributes
    ----------
    units : list of ndarray of shape (length, rank)
        Unit columns, or zeros for a component that has nothing left to describe.
    spare : ndarray of bool, of shape (rank,)
        The components that explain no more than noise so far. Each holds a term of some earlier
        residual, which stays as it is until a true component takes the place.
    alpha : float
        The ridge with which they were fitted.
    """

    units: Factors
    spare: Array
    alpha: float = 0.0

    @property
    def active(self) -> Factors:
        """The factors with zeros for the spare components."""
        return [unit * ~self.spare for unit in self.units]


def in_place_of(
    known: Components | None, factors: Factors, penalties: Penalties
) -> tuple[Array, Factors]:
    """Return weights and unit columns, in the order and with the signs of the `known` model.

    With none, they are in the form that `fit` gives.
    """
    if any(penalty.keeps_places for penalty in penalties.values()):
        order = np.arange(factors[0].shape[1])
    elif known is None:
        order = np.argsort(-component_weights(factors), kind="stable")
    else:
        order = linear_sum_assignment(-np.abs(congruence(known.active, factors[1:])))[1]
    weights, units = standardized([factor[:, order] for factor in factors], penalties)
    if known is None:
        return weights, units
    free = signed_modes(len(units), penalties)
    for mode in free[1:]:
        inner = np.einsum("ir,ir->r", units[mode].conj(), known.active[mode - 1])
        phase = np.where(np.abs(inner) > TINY, inner / (np.abs(inner) + TINY), 1)
        units[mode], units[free[0]] = units[mode] * phase, units[free[0]] * phase.conj()
    return weights, units


def with_spares(
    units: Factors, spare: Array, known: Components | None, leftovers: Callable[[int], Factors]
) -> Components:
    """Fill the spare places: as they were, or else with so many terms of the residual."""
    units, vacant = [unit * ~spare for unit in units], spare
    if known is not None:
        kept = spare & known.spare & (component_weights(known.units) > 0)
        units = [np.where(kept, old, new) for old, new in zip(known.units, units)]
        vacant = spare & ~kept
    for unit, terms in zip(units, leftovers(int(vacant.sum())) if vacant.any() else ()):
        unit[:, vacant] = unit_columns(terms)
    return Components(units, spare)
