"""Sweeps over large data, for as long as their gain is worth the reads."""

from dataclasses import replace
from typing import cast

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import TINY
from .._algebra.models import cosines
from .._data import Dense
from .._problem import Problem
from .._solvers import Solution, Step, Stop, is_compiled, solve
from .._solvers.als import ALS, als_sweep
from .._typing import Factors
from .job import Job


def sweep(job: Job, problem: Problem, factors: Factors, stop: Stop) -> Solution:
    """Sweep until the gain is lost in the noise, if `stop` names any, or else is below `tol`."""
    if ALS.refusal(problem) is not None:
        return solve(problem, factors, stop)
    step = _with_partial(job, problem, factors) if stop.noise else als_sweep(problem, factors)
    first = Solution(step, [step.deviance], "max_iter")
    if stop.tol and step.deviance <= problem.rounding:
        return replace(first, stop_reason="exact")
    if stop.tol and step.gain <= (stop.noise or stop.tol * step.loss):
        return replace(first, stop_reason="noise" if stop.noise else "tol")
    if stop.most == 1:
        return first
    if stop.noise and stop.tol and problem.is_complete and not is_compiled(problem):
        # The last mode's gain tells what a third sweep would gain, and spares the reads to see it.
        step = als_sweep(problem, step.factors)
        first = first.followed_by(Solution(step, [step.deviance], "max_iter"))
        rows_in_all = sum(problem.shape) / problem.shape[problem.order[-1]]
        if min(step.gain, step.last_gain * rows_in_all) <= stop.noise:
            return replace(first, stop_reason="noise")
        if stop.most == 2:
            return first
    most = stop.most - len(first.history)
    more = replace(stop, most=most, movement=policy.REST if stop.noise else stop.movement)
    return first.followed_by(solve(problem, step.factors, more))


def is_collinear(factors: Factors) -> bool:
    """Tell whether sweeps would crawl, so that a small gain does not show convergence."""
    _, own, others = cosines(factors)
    smallest, closest = np.linalg.eigvalsh(others).min(), np.abs(own - np.eye(own.shape[1])).max()
    return len(factors) > 2 and bool(smallest < policy.COLLINEAR or closest > policy.SIMILAR)


def _swept_on_partial(job: Job, problem: Problem, factors: Factors) -> tuple[Factors, int] | None:
    """Update all factors but the shared mode's on Y, and return that mode too.

    Y is then let go. A model that has seen the data gains nothing from it, and it is large.
    """
    compression, term = job.problem.compression, problem.terms[0]
    if (partial := compression.partial) is None or len(partial.bases) > 1:
        return None
    job.problem.terms[0].data.compression = replace(compression, partial=None)
    data = cast(Dense, term.data).on_partial(partial, factors) if term.is_least_squares else None
    if data is None:
        return None
    (shared,), on_partial = partial.bases, problem.with_terms([term.changed(data=data)])
    return als_sweep(on_partial, factors, [m for m in problem.order if m != shared]).factors, shared


def _with_partial(job: Job, problem: Problem, factors: Factors) -> Step:
    """Make one sweep in which the tensor projected on its shared mode (Y) does part of the work.

    Y has the other modes at full size, so they are updated there. The sweep over the tensor then
    begins at the shared mode, which can save one of its two reads.
    """
    if (found := _swept_on_partial(job, problem, factors)) is None:
        return als_sweep(problem, factors)
    (factors, shared), order = found, problem.order
    if not shared:
        # The samples' factor moves at right angles to the span in which the others were fitted.
        # So what those could still gain is of the second order in the size of that move.
        step = als_sweep(problem, factors, [0])
        moved = step.gain / max(problem.sq_norm - step.deviance, step.gain, TINY)
        return replace(step, gain=step.gain * moved)
    skipped = order[: order.index(shared)]
    step = als_sweep(problem, factors, order[len(skipped) :])
    if not skipped:
        return step
    # The shared mode's own gain is large, and says nothing of what is left. The skipped modes were
    # fitted on Y like the samples, and so would gain like them.
    lengths = problem.shape
    return replace(
        step, gain=step.last_gain * max(1, sum(lengths[m] for m in skipped) / lengths[0])
    )
