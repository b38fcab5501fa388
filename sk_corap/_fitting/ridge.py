"""Refine the search's result without its ridge if that leads to an optimum, and with it if not.

Least squares need not have an optimum: components may grow without bound and cancel each other,
for an ever smaller gain. A mild ridge makes them settle.
"""

from dataclasses import replace

import numpy as np

from .. import _policy as policy
from .._algebra.models import most_opposed
from .._penalties import make_feasible
from .._problem import Problem, Reduced
from .._solvers import Solution, Stop, solve
from .._typing import Factors
from .job import Fit, Job
from .optima import Finalists
from .refinement import refine, until_flat, until_settled
from .search import side_by_side
from .sweeps import is_collinear


def refine_best(job: Job, finalists: Finalists) -> Fit:
    """Refine the finalist that does best without the search's ridge, unless it diverges.

    Where the budget leaves that open, the ridge is kept if some components oppose each other.
    """
    (start, *_), reduced, is_unsearched = finalists
    if start.alpha is not None:
        return refine(job, job.with_ridge(start.alpha), start)
    plain, verdict = start, "max_iter" if is_unsearched else "untried"
    if reduced is not None and not is_unsearched:
        runs = _without_ridge(job, reduced, [each.factors for each in finalists.starts])
        run, plain = min(zip(runs, finalists.starts), key=lambda pair: pair[0].loss)
        plain, verdict = replace(plain, factors=reduced.expand(run.factors)), run.stop_reason
    is_open = verdict == "max_iter" and _are_opposed(job, plain.factors)
    # Components that no search has confirmed are not worth settling, if that would take long.
    would_crawl = is_unsearched and any(map(is_collinear, job.problem.parts(start.factors)))
    goal, is_auto = until_flat if would_crawl else until_settled, job.options.alpha is None
    if not (is_open or verdict == "diverging") or not (is_auto or job.budget.settles):
        fit = refine(job, job.problem, plain, goal)
        if fit.refined.stop_reason != "diverging" or not is_auto:
            return fit
        start = replace(start, deviance=fit.refined.deviance)
    alpha = job.mild_alpha(start.deviance)
    why = "components oppose each other" if is_open else "components diverge without it"
    job.record("ridge", start.deviance, f"alpha={alpha:.3g}; {why}")
    ridged = refine(job, job.with_ridge(alpha), start, goal)
    if is_auto and not (is_open and ridged.refined.converged):
        return ridged
    fit = refine(job, job.problem, replace(start, factors=ridged.refined.factors), goal)
    return fit if fit.refined.converged or not is_auto else ridged


def _without_ridge(job: Job, reduced: Reduced, models: list[Factors]) -> list[Solution]:
    """Go on from each optimum on the reduced terms, until it rests or diverges."""
    problem = job.problem.with_terms(reduced.terms)
    most, tol = job.affordable(problem, job.budget.core), job.options.tol or policy.START_TOL

    def run(start: Factors) -> Solution:
        return solve(problem, start, Stop(most, tol, policy.ROUGH_REST, 0, problem.ceiling(start)))

    starts = [_revived(job, problem, reduced.reduce(model)) for model in models]
    return side_by_side(run, starts, problem, job.options.rank)


def _revived(job: Job, problem: Problem, factors: Factors) -> Factors:
    """Draw new components for any that the ridge has killed."""
    alive = problem.sq_weights(factors) > 0
    if alive.all() or not alive.any():
        return factors
    kept = [factor[:, alive] for factor in factors]
    grown = job.strategy.grown(problem, kept, int(np.sum(~alive)), job.rng)
    return make_feasible(grown, problem.penalties)


def _are_opposed(job: Job, factors: Factors) -> bool:
    return any(most_opposed(part)[0] < policy.OPPOSED for part in job.problem.parts(factors))
