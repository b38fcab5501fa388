"""Choose the strengths that the user has left open, at a model that was fitted without them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._algebra.matrices import TINY, diagonal_of
from .._algebra.models import degrees_of_freedom
from .._penalties import FREE, in_best_order
from .._problem import Problem, Term
from .._typing import Array, Factors
from .job import Fit, Job
from .noise import term_deviances
from .refinement import refine, until_lost_in_noise, until_settled


def with_tuning(job: Job, fit: Callable[[Job], Fit]) -> Fit:
    """Fit without the open penalties, tune those, and go on with their strengths held.

    So the search has one loss for all its trials, and runs in compiled code.
    """
    posed = job.posed
    untuned = {at: kind.untuned for at, kind in posed.penalties.items()}
    loose = replace(posed, penalties={at: kind for at, kind in untuned.items() if kind is not FREE})
    first = fit(replace(job, posed=loose))
    job = job.with_options(direct_solver=None)
    factors = in_best_order(first.refined.factors, posed.penalties)
    # A later attempt is compared with this start, component by component.
    begun = replace(first.start, factors=factors) if posed.keeps_places else first.start
    problem, factors = _tuned(job.with_ridge(first.alpha), factors, first.refined.deviance)
    job.record("tune", first.refined.deviance, "chose the strengths of the constraints")
    start = replace(first.start, factors=factors, deviance=first.refined.deviance)
    start = replace(start, needs_search=False, first_run=None)
    goal = until_lost_in_noise if first.refined.stop_reason == "noise" else until_settled
    found = refine(replace(job, posed=replace(problem, ridge=0.0)), problem, start, goal)
    return replace(found, start=begun, alpha=first.alpha)


def _tuned(problem: Problem, factors: Factors, deviance: float) -> tuple[Problem, Factors]:
    """Tune one factor after another, and solve each under its new penalty."""
    factors, bound = list(factors), problem.bound(factors)
    deviances = term_deviances(bound, factors, deviance)
    variances = [_variance(*each, factors[0].shape[1]) for each in zip(problem.terms, deviances)]
    for at in [at for at in problem.order if problem.penalty(at).needs_tuning]:
        equations = problem.penalized(factors, at, bound.equations(factors, at))
        kind = problem.penalty(at).tuned(
            factors[at], equations, _noise(bound, factors, at, variances)
        )
        factors[at] = kind.minimize(kind.project(factors[at]), equations)
        problem = replace(problem, penalties={**problem.penalties, at: kind})
    return problem, factors


def _variance(term: Term, deviance: float, rank: int) -> float:
    """Estimate the variance of the noise in an entry of weight 1, in the problem's units."""
    tensor, sq_scale = term.data.tensor, term.scale**2
    count = tensor.n_observed
    free = max(count - degrees_of_freedom(term.data.shape, rank), count / 10)
    return sq_scale * term.family.noise_in(max(deviance, 0.0) / sq_scale, count) / free


def _noise(bound: Problem, factors: Factors, at: int, variances: list[float]) -> Array:
    """Return the variance for each column. Terms that share a factor count by their hold on it."""
    own = [(term, each) for term, each in zip(bound.terms, variances) if at in term.modes]
    if len(own) == 1:
        return np.full(factors[at].shape[1], own[0][1])
    grams = [term.equations(term.part(factors), term.modes.index(at))[1] for term, _ in own]
    holds = np.array([np.atleast_2d(diagonal_of(gram)).mean(axis=0) for gram in grams]) + TINY
    return np.array([each for _, each in own]) @ holds / holds.sum(axis=0)
