"""Spend a search as independent attempts, keep the best, and tell which components recur.

The trials of one search would not do for this, since many of them begin from its best model.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from .. import _policy as policy
from .._algebra.matrices import TINY
from .._algebra.models import hadamard
from .._problem import Problem
from .._typing import Array, Factors
from .job import Fit, Job


class _Confirmed(Exception):
    """Ends an attempt that has come to where an earlier one began its refinement."""

    def __init__(self, matches: Array) -> None:
        self.matches = matches


def best_of_attempts(job: Job, fit: Callable[[Job], Fit]) -> Fit:
    """Fit at least twice, unless the first fit has one right answer, or no rival could serve."""
    job, options = job.with_options(needs_stability=False), job.options
    is_led = options.given is not None and (options.n_init > 1 or not options.given.needs_search)
    if is_led or not job.budget.settles:
        return fit(job)
    is_split = options.n_init == 1
    job = job.with_options(n_init=1, search_share=0.5 if is_split else 1.0)
    first = fit(job)
    if is_split and first.start.is_unique:
        return replace(first, stability=np.ones(options.rank))
    is_worth = first.start.is_searched and first.refined.stop_reason != "max_iter"
    if is_split and not (is_worth or first.refined.converged):
        return first  # It has a warning of its own.
    later = job.with_options(random_pencil=True, always_searches=not is_split)
    fits, confirmed = [first], None
    for count in range(1, max(options.n_init, policy.MOST_ATTEMPTS)):
        # A far worse attempt was unlucky, and one more decides. A close one is a true rival.
        is_open = len(fits) == 1 or (fits[0].refined.converged and _may_be_unlucky(job, *fits[:2]))
        if count >= options.n_init and (confirmed is not None or not is_open):
            break
        # A core favours some optima, so each attempt has its own. It learns its own families too.
        terms = [copy(term).changed(data=term.data.with_new_cores()) for term in job.posed.terms]
        own = job.posed.with_terms(terms)
        try:
            rival = fit(replace(later, posed=own).with_options(to_confirm=fits[0].start))
        except _Confirmed as found:
            confirmed = found.matches
            continue
        if _is_better(job, rival, fits[0]):
            fits, confirmed = [rival, *fits], None
            for term, learnt in zip(job.posed.terms, own.terms):
                term.family = learnt.family
        else:
            fits = [fits[0], *sorted([*fits[1:], rival], key=lambda each: _loss(job, each))]
    # Only the first attempt has fused the cores.
    fused: dict[str, Any] = {"core_index": first.start.core_index, "curve": first.start.curve}
    best = replace(fits[0], start=replace(fits[0].start, **fused))
    if confirmed is None:
        confirmed = matches(job.posed, best.refined.factors, fits[1].refined.factors)
    job.trace.start = best.start.name
    n_stable = np.count_nonzero(confirmed >= policy.SIMILAR)
    job.record("compare", best.refined.deviance, f"{n_stable} of {options.rank} components recur")
    return replace(best, stability=confirmed)


def stop_if_confirmed(
    job: Job, factors: Factors, reduce: Callable[[Factors], Factors] = list
) -> None:
    """End this attempt if it has all the components of an earlier one, which went on from them."""
    if (earlier := job.options.to_confirm) is not None:
        found = matches(job.posed, reduce(earlier.factors), reduce(factors))
        if not (found < policy.SAME_MODEL).any():
            raise _Confirmed(found)


def matches(problem: Problem, first: Factors, second: Factors) -> Array:
    """Pair the components of two models, and return the cosine of each of the first with its pair.

    It is taken over all terms together, and is NaN for a component that is switched off.
    """

    def products(left: Factors, right: Factors) -> Array:
        total = np.zeros(())
        for term in problem.terms:
            # The factor of PARAFAC2's profiles can be rotated, and a sample's signs can change.
            is_ragged = term.data.ragged_mode is not None
            pairs = [
                (np.abs(left[at]), np.abs(right[at]))
                if is_ragged and not at
                else (left[at], right[at])
                for mode, at in enumerate(term.modes)
                if mode != term.data.ragged_mode
            ]
            total = total + hadamard([a.conj().T @ b for a, b in pairs])
        return np.abs(total)

    sizes = [products(each, each).diagonal() ** 0.5 for each in (first, second)]
    cosines = products(first, second) / (np.outer(*sizes) + TINY)
    found = np.minimum(cosines[linear_sum_assignment(-(cosines**4))], 1)
    return np.where(problem.sq_weights(first) > problem.rounding, found, np.nan)


def _loss(job: Job, fit: Fit) -> float:
    """Measure a fit by the user's own ridge or the held-out one, and by the same families."""
    problem = job.with_ridge(fit.alpha) if fit.start.held_out and fit.start.alpha else job.problem
    is_own = not any(term.family.learnt for term in problem.terms)
    deviance = fit.refined.deviance if is_own else problem.deviance(fit.refined.factors)
    is_open = any(kind.needs_tuning for kind in problem.penalties.values())
    return deviance + (0.0 if is_open else problem.cost(fit.refined.factors))


def _may_be_unlucky(job: Job, best: Fit, other: Fit) -> bool:
    """Tell whether an attempt lacks some of the best one's components, and fits plainly worse."""
    found = matches(job.posed, best.refined.factors, other.refined.factors)
    return bool((found < policy.SIMILAR).any()) and _is_better(
        job, best, other, policy.CLOSE_OPTIMUM
    )


def _is_better(job: Job, first: Fit, second: Fit, share: float = policy.TRIAL_TOL) -> bool:
    least = _loss(job, first)
    return _loss(job, second) - least > share * least + job.posed.rounding
