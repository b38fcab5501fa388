"""Allow for counts that vary more than their likelihood says.

Where single events are dealt into folds, a count's excess is shared by all of them. So a surplus
component that fits the excess in one fold predicts it in the others.
"""

from dataclasses import replace
from math import ldexp

import numpy as np

from .._algebra.models import degrees_of_freedom, noise_ceiling
from .._problem import Term
from .._typing import Array, Shape
from .choice import Choice
from .policy import CLEAR, POISSON_DEVIANCE

_CURE = 'PoissonCPD(dispersion="auto") allows for it.'


def count_noise(term: Term, deviance: float, n_free: float) -> float:
    """Return what one parameter may take off a likelihood's deviance by chance.

    As in a quasi-Poisson model, that follows the mean deviance where this is plainly too large.
    Excess variation is largest where the rates are, so a gain must then stand clear of it.
    """
    dispersion = _dispersion(term, deviance, n_free)
    return _by_chance(term) * (CLEAR * dispersion if _is_excessive(dispersion, n_free) else 1)


def doubting_dispersion(choice: Choice, term: Term, deviance: float, n_free: float) -> Choice:
    """Warn if the chosen model leaves no component, but more than its likelihood allows."""
    dispersion, at = _dispersion(term, deviance, n_free), choice.table["rank"] == choice.rank
    if term.family.reported.is_quadratic or not _is_excessive(dispersion, n_free):
        return choice
    if not choice.table["leftover"][at] <= 1:
        return choice
    doubt = f"{choice.doubt} {_overdispersed(dispersion)} That may hide weak components. {_CURE}"
    return replace(choice, doubt=doubt.strip())


def allowing_for_dispersion(choice: Choice, deviances: Array, term: Term, shape: Shape) -> Choice:
    """Step down while the last components gain no more than the counts' dispersion would give.

    `deviances` has each candidate's deviance on the term that it was fitted to, and `shape` counts
    the slices that have events.
    """
    ranks, n_observed = choice.table["rank"], n_observed_in(term)
    n_free = [max(n_observed - degrees_of_freedom(shape, int(rank)), 1) for rank in ranks]
    dispersions = [_dispersion(term, *each) for each in zip(deviances, n_free)]
    at = chosen = int(np.searchsorted(ranks, choice.rank))
    if not _is_excessive(dispersions[at], n_free[at]):
        return choice
    gains = -np.diff(deviances) / np.diff(ranks) / _by_chance(term)
    while at and gains[at - 1] < CLEAR * noise_ceiling(shape) * dispersions[at]:
        at -= 1
    if at == chosen:
        return choice
    grounds = (
        f"Rank {ranks[at]} is the largest whose components lower the deviance by more than the "
        "counts' own variation could."
    )
    doubt = (
        f"{_overdispersed(dispersions[at])} That makes held-out events favour ranks that are too "
        f"high. {_CURE}"
    )
    rivals = {choice.rank: "predicts held-out events better"}
    return Choice(int(ranks[at]), choice.table, choice.columns, grounds, rivals, doubt)


def n_observed_in(term: Term) -> int:
    """Count a term's observed entries."""
    return round(term.data.mean_weight * term.data.tensor.size)


def _by_chance(term: Term) -> float:
    """Return what one parameter takes off the deviance, if the likelihood is right."""
    scales, unit = term.data.tensor.sample_scales, 0.5 if term.family.gives_rates else 1.0
    # A weight counts as an exposure. The data's have been divided by their mean.
    unit = ldexp(unit, term.data.exponent) / term.data.tensor.weight_unit
    if scales is None:
        return unit
    weights = scales if term.family.gives_rates else scales**2
    return unit * float(weights @ weights / weights.sum())


def _dispersion(term: Term, deviance: float, n_free: float) -> float:
    count = max(round(n_free), 1)
    return term.family.noise_in(deviance / _by_chance(term), count) / count


def _is_excessive(dispersion: float, n_free: float) -> bool:
    return dispersion > POISSON_DEVIANCE + 3 * (2 / max(n_free, 1)) ** 0.5  # 3 standard errors


def _overdispersed(dispersion: float) -> str:
    return (
        f"The counts are overdispersed: their mean deviance is {dispersion:.3g}, where that of "
        "Poisson counts is about 1."
    )
