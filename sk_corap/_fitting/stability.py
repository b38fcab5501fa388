"""Make independent attempts, keep the best, and tell which components recur.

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
from .._problem import Problem
from .._typing import Array, Factors
from .job import Fit, Job, Start


class _Confirmed(Exception):
    """Ends an attempt that has come to where an earlier one began its refinement."""

    def __init__(self, matches: Array) -> None:
        self.matches = matches


def best_of_attempts(job: Job, fit_once: Callable[[Job], Fit]) -> Fit:
    """Make `n_init` attempts, or those that it takes to tell which components recur."""
    options, given = job.options, job.options.given
    is_led = given is not None and not given.needs_search and options.n_init == 1
    compares = options.needs_stability and job.budget.settles and not is_led
    job = job.with_options(n_init=1, needs_stability=False)
    if is_split := compares and options.n_init == 1:
        job = job.with_options(search_share=0.5)
    first = fit_once(job)
    if is_split and first.start.is_unique:
        return replace(first, stability=np.ones(options.rank))
    if options.n_init == 1 and not (compares and _is_worth_a_rival(first)):
        return first
    later = job.with_options(random_pencil=True, always_searches=not is_split)
    later = later if is_split else later.with_options(given=None)
    fits, confirmed = [first], None
    for count in range(1, max(options.n_init, policy.MOST_ATTEMPTS * compares)):
        if count >= options.n_init and (confirmed is not None or not _is_open(job, fits)):
            break
        own = _independent(later, fits[0].start if compares else None)
        try:
            rival = fit_once(own)
        except _Confirmed as found:
            confirmed = found.matches
            continue
        if _is_better(job, rival, fits[0]):
            fits, confirmed = [rival, *fits], None
            for term, learnt in zip(job.posed.terms, own.posed.terms):
                term.family = learnt.family
        else:
            fits = [fits[0], *sorted([*fits[1:], rival], key=lambda each: _loss(job, each))]
    job.trace.start = fits[0].start.name
    if not compares:
        return fits[0]
    # Only the first attempt has fused the cores.
    fused: dict[str, Any] = {"core_index": first.start.core_index, "curve": first.start.curve}
    best = replace(fits[0], start=replace(fits[0].start, **fused))
    if confirmed is None:
        confirmed = matches(job.posed, best.refined.factors, fits[1].refined.factors)
    n_stable = np.count_nonzero(confirmed >= policy.SIMILAR)
    job.record("compare", best.refined.deviance, f"{n_stable} of {options.rank} components recur")
    return replace(best, stability=confirmed)


def _is_worth_a_rival(fit: Fit) -> bool:
    """Tell whether a fit has won a search or come to rest. If not, it has a warning of its own."""
    return fit.refined.converged or (
        fit.start.is_searched and fit.refined.stop_reason != "max_iter"
    )


def _is_open(job: Job, fits: list[Fit]) -> bool:
    """Tell whether the best attempt has no rival yet, or only one that was unlucky.

    An unlucky one lacks some components, and fits plainly worse. A close one is a true rival.
    """
    if len(fits) == 1:
        return True
    best, other = fits[:2]
    lacks = matches(job.posed, best.refined.factors, other.refined.factors) < policy.SIMILAR
    is_unlucky = bool(lacks.any()) and _is_better(job, best, other, policy.CLOSE_OPTIMUM)
    return best.refined.converged and is_unlucky


def _independent(job: Job, to_confirm: Start | None) -> Job:
    """Return an attempt that learns its own families.

    A core favours some optima, so an attempt that is to confirm another gets new cores too.
    """
    terms = [copy(term) for term in job.posed.terms]
    if to_confirm is not None:
        terms = [term.changed(data=term.data.with_new_cores()) for term in terms]
    return replace(job, posed=job.posed.with_terms(terms)).with_options(to_confirm=to_confirm)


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
        overlaps = [term.data.overlaps(term.part(left), term.part(right)) for term in problem.terms]
        return np.abs(np.sum(overlaps, axis=0))

    sizes = [products(each, each).diagonal() ** 0.5 for each in (first, second)]
    cosines = products(first, second) / (np.outer(*sizes) + TINY)
    found = np.minimum(cosines[linear_sum_assignment(-(cosines**4))], 1)
    return np.where(problem.sq_weights(first) > problem.rounding, found, np.nan)


def _loss(job: Job, fit: Fit) -> float:
    """Measure a fit by the user's own ridge or the held-out one, and by the same families."""
    problem = job.with_ridge(fit.alpha) if fit.start.validated_ridge else job.problem
    is_own = not any(term.family.learnt for term in problem.terms)
    deviance = fit.refined.deviance if is_own else problem.deviance(fit.refined.factors)
    is_open = any(kind.needs_tuning for kind in problem.penalties.values())
    return deviance + (0.0 if is_open else problem.cost(fit.refined.factors))


def _is_better(job: Job, first: Fit, second: Fit, share: float = policy.TRIAL_TOL) -> bool:
    least = _loss(job, first)
    return _loss(job, second) - least > share * least + job.posed.rounding
