"""Settle a model of large data on cores that follow it.

Sweeps crawl where components are nearly collinear, or the residual is not noise. A core in the span
of the last two models holds the valley that they crawl along, and solving on it costs one read. If
it stays small, it spans the model of the round before too, which saves many rounds.

A robust loss has no core, but a least-squares bound on it has. Such a bound is steeper than the
loss, so its rounds are short steps, and they get momentum.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from math import inf, prod

from .. import _policy as policy
from .._families import GAUSSIAN
from .._problem import Problem, Reduced
from .._solvers import Solution, Stop, solve, sweep_cost
from .._solvers.als import pushed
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
        job.trace.announce("compressing again", best.factors)
        # A constraint hides part of the gradient from a step, and the core must hold all of it.
        directions = dict(enumerate(factors)) | best.step.slopes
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


def has_even_bound(problem: Problem) -> bool:
    """Tell whether the problem is one large tensor whose loss `settle_on_bounds` can take."""
    term = problem.terms[0]
    if problem.is_coupled or not (term.family.has_even_bound and term.data.can_compress):
        return False
    tensor = term.data.tensor
    return tensor.sample_scales is None and tensor.size > policy.FEWEST_ROBUST_ENTRIES


def settle_on_bounds(job: Job, problem: Problem, factors: Factors, stop: Stop) -> Solution:
    """Take rounds on the cores of even bounds until they rest, and let a weighted sweep confirm it.

    Only that sweep moves a slice quickly whose entries are nearly all far off.
    """
    rank, history, reason = job.options.rank, [], "max_iter"
    left, checked, last_check = job.budget.refine, factors, 0
    job.trace.announce("compressing a bound on the loss")
    rounds = islice(_rounds(problem, factors), stop.most)
    while (found := next(rounds, None)) is not None:
        factors, deviance, cost = found
        history.append(deviance)
        count, left = len(history), left - cost
        if problem.sq_weights(factors).sum() > stop.ceiling or left < 0:
            reason = "budget" if left < 0 else "diverging"
            break
        if count.bit_count() == 1 and count > 1:
            problem.learn(problem.bound(factors), rank)
        if (window := count - last_check) <= last_check // 8:
            continue
        moved, checked, last_check = problem.movement(checked, factors), factors, count
        if not stop.tol or moved >= stop.movement * min(window / policy.FIRST_SWEEPS, 1):
            continue
        swept = sweep(job, problem, factors, replace(stop, most=1))
        moved, left = problem.movement(factors, swept.factors), left - sweep_cost(problem, rank)
        job.record("recompress", swept.deviance, f"a weighted sweep moved them by {moved:.1e}")
        if swept.stop_reason == "exact" or (swept.stop_reason == "tol" and moved < stop.movement):
            return Solution(swept.step, [*history, swept.deviance], "settled")
        checked = factors = swept.factors
        rounds = islice(_rounds(problem, factors), stop.most - count)
    swept = sweep(job, problem, factors, replace(stop, most=1))
    return Solution(swept.step, [*history, swept.deviance], reason)


def _rounds(problem: Problem, factors: Factors) -> Iterator[tuple[Factors, float, int]]:
    """Yield for ever a new model, the deviance that its round began at, and the operations.

    `run` counts the rounds since the loss last rose, which drops the momentum.
    """
    (term,), rank = problem.terms, factors[0].shape[1]
    start, before, run = factors, inf, 0
    on_core = Stop(policy.TRIAL_SWEEPS, policy.START_TOL, policy.ROUGH_REST)
    reads = term.data.product_cost(3 * rank)
    while True:
        core, deviance = term.data.around_bound(term.family, start, problem.penalties)
        reduced = Reduced((term.changed(data=core.data, family=GAUSSIAN),), core.bases)
        inner, loss = problem.with_terms(reduced.terms), deviance + problem.cost(start)
        most = min(max(reads // sweep_cost(inner, rank), policy.FIRST_SWEEPS), on_core.most)
        solved = solve(inner, reduced.reduce(start), replace(on_core, most=most))
        earlier, factors = factors, problem.balanced(reduced.expand(solved.factors))
        cost = reads + len(solved.history) * sweep_cost(inner, rank)
        yield factors, deviance, cost
        run = 0 if run > 1 and loss > before else run
        start, before, run = pushed(problem, factors, earlier, run / (run + 3)), loss, run + 1
