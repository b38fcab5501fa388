"""Settle a model of large data on cores that follow it.

Sweeps crawl where components are nearly collinear, or the residual is not noise. A core in the span
of the last two models holds the valley that they crawl along, and solving on it costs one read. If
it stays small, it spans the model of the round before too, which saves many rounds.
"""

from dataclasses import replace
from math import inf, prod

from .. import _policy as policy
from .._problem import Problem
from .._solvers import Solution, Stop, solve, sweep_cost
from .._sources.tensor import Bases
from .._typing import Factors
from .job import Job
from .sweeps import sweep


def settle_on_cores(job: Job, problem: Problem, factors: Factors, stop: Stop) -> Solution:
    """Alternate one sweep over the data with a run on a new core, until neither moves the model.

    If `stop` allows any movement, it is enough that they no longer improve the fit.
    """
    once, rank, left = replace(stop, most=1), job.options.rank, job.budget.refine
    best = sweep(job, problem, factors, once)
    widths = ([min(length, 3 * rank) for length in term.shape] for term in problem.terms)
    has_room = max(map(prod, widths)) <= policy.LOADED_ENTRIES
    earlier: list[Bases] = []
    for _ in range(job.options.max_iter):
        if best.stop_reason == "exact":
            return best
        job.trace.announce("compressing again")
        # A constraint hides part of the gradient from a step, and the core must hold all of it.
        gradients = {m: rhs for m, rhs in best.step.products.items() if m in problem.penalties}
        directions = dict(enumerate(factors)) | gradients
        reduced = job.problem.around(best.factors, [directions, *earlier])
        inner = problem.on(reduced, best.factors, best.deviance)
        most = max(job.affordable(inner, job.budget.core), policy.FIRST_SWEEPS)
        solved = solve(
            inner,
            reduced.reduce(best.factors),
            replace(stop, most=most, movement=policy.ROUGH_REST),
        )
        earlier = [dict(enumerate(factors))] if has_room else []
        factors, before = reduced.expand(solved.factors), best
        best = best.followed_by(sweep(job, problem, factors, once))

        moved = problem.movement(before.factors, best.factors)
        job.record("recompress", best.deviance, f"components moved by {moved:.1e}")
        left -= 2 * sweep_cost(problem, rank) + len(solved.history) * sweep_cost(inner, rank)
        is_flat = before.loss - best.loss <= max(stop.tol * best.loss, problem.rounding)
        if solved.stop_reason == "diverging":
            return replace(best, stop_reason="diverging")
        if is_flat and stop.movement == inf:
            return replace(best, stop_reason="tol")
        if solved.converged and is_flat and moved < stop.movement:
            return replace(best, stop_reason="settled")
        if left < 0:
            return replace(best, stop_reason="budget")
    return replace(best, stop_reason="max_iter")
