"""Take a start to the optimum of the data themselves.

A goal says how far to go. Each is a function from a job, its problem, a start and the limits of a
run to a solution.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import _policy as policy
from .._algebra.models import without_surplus
from .._problem import Problem
from .._solvers import Solution, Step, Stop, is_cheap, solve
from .job import Fit, Job, Start
from .recompression import has_even_bound, settle_on_bounds, settle_on_cores
from .search import trials_needed
from .sweeps import is_collinear, sweep

Goal = Callable[[Job, Problem, Start, Stop], Solution]


def until_settled(job: Job, problem: Problem, start: Start, stop: Stop) -> Solution:
    """Bring the components to rest where sweeps are dear: on cores, if the data allow them."""
    stop = replace(stop, movement=policy.ROUGH_REST)
    if job.problem.can_compress:
        return settle_on_cores(job, problem, start.factors, stop)
    if has_even_bound(problem):
        return settle_on_bounds(job, problem, start.factors, stop)
    # At a high rank, sweeps alone seldom settle within any budget, so less of it is spent on them.
    operations = job.budget.refine * min(1, 2 / trials_needed(job.options.rank))
    most = min(max(job.affordable(problem, operations), policy.FIRST_SWEEPS), stop.most)
    solution = solve(problem, start.factors, replace(stop, most=most))
    is_spent = solution.stop_reason == "max_iter" and most < stop.most
    return replace(solution, stop_reason="budget") if is_spent else solution


def until_flat(job: Job, problem: Problem, start: Start, stop: Stop) -> Solution:
    """Go on only while the fit improves."""
    # Often the first core held nearly everything, and a few sweeps gain all that is left.
    swept = sweep(job, problem, start.factors, replace(stop, most=policy.FIRST_SWEEPS // 3))
    if job.problem.can_compress and (swept.stop_reason == "max_iter" or problem.penalties):
        return swept.followed_by(settle_on_cores(job, problem, swept.factors, stop))
    return swept


def until_lost_in_noise(job: Job, problem: Problem, start: Start, stop: Stop) -> Solution:
    """Sweep until the gain is lost in white noise. That shows rest only if sweeps do not crawl."""
    swept = _by_sweeps(job, problem, start, stop)
    if swept.converged and not any(map(is_collinear, problem.parts(swept.factors))):
        return swept
    return swept.followed_by(
        until_settled(job, problem, replace(start, factors=swept.factors), stop)
    )


def refine(job: Job, problem: Problem, start: Start, goal: Goal = until_settled) -> Fit:
    """Solve a problem on the data. The `goal` applies where sweeps are dear and effort is saved."""
    job.trace.start = start.name
    job.trace.announce("refining on the data", start.factors)
    if job.options.direct_solver:
        start = _solved_directly(job, problem, start, job.options.direct_solver)
    solution = _run(job, problem, start, goal) if job.budget.sweeps else _measured(problem, start)
    job.record("refine", solution.deviance, solution.stop_reason)
    return Fit(job.posed, solution, start, job.alpha(problem))


def _run(job: Job, problem: Problem, start: Start, goal: Goal) -> Solution:
    quick = problem.for_sweeps(start.factors, start.deviance)
    if not job.budget.settles:
        goal = _by_sweeps
    elif is_cheap(quick, job.options.rank):
        goal, quick = _until_at_rest, problem.for_sweeps(start.factors, 0.0)
    elif not job.budget.is_limited:
        goal = until_settled
    stop = Stop(job.budget.sweeps, job.options.tol, ceiling=problem.ceiling(start.factors))
    solution = goal(job, quick, start, stop)
    step = solution.step
    if quick.is_bounded:
        step = replace(step, deviance=problem.deviance(step.factors))
    if quick.is_bounded or problem.order[-1] != 0:  # The last equations are not the scores' own.
        step = replace(step, equations=None)
    # A start of ours may have split a component of an exact model, where the user's stays as it is.
    is_split = problem.is_plain and not problem.is_coupled and start.needs_search
    if is_split and step.deviance <= problem.unresolved:
        factors = without_surplus(step.factors, problem.unresolved)
        step = replace(step, factors=factors, equations=None)
    return Solution(step, [*solution.history[:-1], step.deviance], solution.stop_reason)


def _by_sweeps(job: Job, problem: Problem, start: Start, stop: Stop) -> Solution:
    """Sweep until the gain is small, or as often as the user allows."""
    return sweep(job, problem, start.factors, replace(stop, noise=start.negligible_gain))


def _until_at_rest(job: Job, problem: Problem, start: Start, stop: Stop) -> Solution:
    """Bring the components to rest where sweeps are cheap, and so more precisely."""
    return solve(problem, start.factors, replace(stop, movement=start.rest))


def _solved_directly(job: Job, problem: Problem, start: Start, solver: str) -> Start:
    """Run the user's solver on the full tensor."""
    options, problem = job.options, problem.for_sweeps(start.factors, 0.0)
    stop = Stop(options.max_iter, options.tol, ceiling=problem.ceiling(start.factors))
    run = solve(problem, start.factors, stop, solver)
    job.record("solve", run.deviance, run.stop_reason)
    curve = np.sqrt(np.maximum(run.history, 0) / (job.problem.sq_norm or 1.0))
    return replace(start, factors=run.factors, deviance=run.deviance, first_run=run, curve=curve)


def _measured(problem: Problem, start: Start) -> Solution:
    """Measure a start, with no read where its core's figure holds and has not cancelled."""
    deviance = start.deviance
    if not (start.first_run and problem.is_plain) or deviance <= 1e-2 * problem.sq_norm:
        deviance = problem.for_sweeps(start.factors, 0.0).deviance(start.factors)
    reason = "exact" if deviance <= problem.rounding else "not asked for"
    return Solution(Step(start.factors, deviance, problem.cost(start.factors)), [], reason)
