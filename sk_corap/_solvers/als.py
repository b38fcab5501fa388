"""Alternating least squares (ALS), with Nesterov's momentum.

Each sweep starts from the last result, pushed further along its last step. The momentum is dropped
when the loss rises. Where a change of the loss is too small to measure, it is dropped when a sweep
turns against it. `_kernels/dense.pyx` does the same in compiled code.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf

import numpy as np

from .._algebra.matrices import times_gram
from .._problem import Problem
from .._typing import Factors
from .base import Solver, Step

# Where a bound holds only nearby and a sweep has left that region, its curvature is multiplied by
# these in turn.
_CAUTIONS = (1.0, 4.0, 32.0, 1e3, 1e6)


class AlternatingLeastSquares(Solver):
    """Solves for one factor at a time. Another family is replaced by its bound in each sweep."""

    def refusal(self, problem: Problem) -> str | None:
        """Refuse a problem whose factors cannot be solved for one at a time."""
        if not problem.has_equations:
            return "alternating least squares needs normal equations"
        return "alternating least squares cannot bind profiles" if problem.binds_profiles else None

    def steps(self, problem: Problem, start: Factors) -> Iterator[Step]:
        """Sweep for ever."""
        return als_steps(problem, start)


ALS = AlternatingLeastSquares()


def als_sweep(problem: Problem, start: Factors, modes: Sequence[int] = ()) -> Step:
    """Update each factor in turn, or only some `modes`, so that the loss does not rise."""
    if not all(term.family.has_global_bound for term in problem.terms):
        return _checked_sweep(problem, start, modes)
    bound = problem.bound(start)
    problem.learn(bound, start[0].shape[1])
    return _sweep(bound, start, modes)


def _sweep(problem: Problem, start: Factors, modes: Sequence[int]) -> Step:
    factors, gain, slopes, modes = list(start), 0.0, {}, modes or problem.order
    for mode in modes:
        old, equations = factors[mode], problem.equations(factors, mode)
        posed = problem.penalized(factors, mode, equations, overwrite=mode != modes[-1])
        penalty = problem.penalty(mode)
        new = penalty.minimize(old, posed)
        if mode in problem.penalties:
            slopes[mode] = posed.rhs - times_gram(new, posed.gram)
        own_gain = float(np.vdot(new - old, 2 * posed.rhs - times_gram(new + old, posed.gram)).real)
        if posed.strengths is not None:
            own_gain += float(posed.strengths @ (penalty.value(old) - penalty.value(new)))
        factors[mode], gain = new, gain + own_gain
    deviance = problem.quick_deviance(factors, equations, mode)
    return Step(factors, deviance, problem.cost(factors), gain, own_gain, equations, slopes)


def _checked_sweep(problem: Problem, start: Factors, modes: Sequence[int]) -> Step:
    """Sweep on ever steeper bounds, until the true loss falls."""
    with np.errstate(over="ignore", invalid="ignore"):  # A step that overflows is taken back.
        bound = problem.bound(start)
        before = Step(start, _deviance_at(problem, bound, start), problem.cost(start))
        for caution in _CAUTIONS if before.loss < inf else ():
            step = _sweep(bound if caution == 1 else problem.bound(start, caution), start, modes)
            step = replace(step, deviance=problem.deviance(step.factors))
            if step.loss <= before.loss + problem.doubt(start):
                problem.learn(bound, start[0].shape[1])
                return step
    return before


def _deviance_at(problem: Problem, bound: Problem, factors: Factors) -> float:
    """Return the deviance of the model at which a bound was taken, which has measured it."""
    return sum(
        float(own.sample_deviances.sum()) if term.is_bounded else term.deviance(term.part(factors))
        for term, own in zip(problem.terms, bound.terms)
    )


def als_steps(problem: Problem, start: Factors) -> Iterator[Step]:
    """Sweep for ever. `run` counts the sweeps since the momentum was dropped."""
    best, settled, run = Step(start, inf), start, 0
    while True:
        step = als_sweep(problem, start)
        earlier, new = settled, _balanced(problem, step.factors)
        fall, doubt = best.loss - step.loss, problem.doubt(new)
        if run > 1 and not fall >= -doubt:
            yield replace(best, gain=inf)
            start, run = settled, 0
            continue
        if run > 1 and fall > max(step.gain, doubt):
            step = replace(step, gain=fall)
        if run > 1 and fall < doubt and _overshoots(start, new, earlier):
            run = 0
        best, settled = step, new
        yield best
        start, run = pushed(problem, new, earlier, run / (run + 3)), run + 1


def _balanced(problem: Problem, factors: Factors) -> Factors:
    """Balance the modes, and clear what is left of a component that the ridge has killed."""
    if problem.has_ridge and not (alive := problem.sq_weights(factors) > problem.rounding).all():
        factors = [factor * alive for factor in factors]
    return problem.balanced(factors)


def _overshoots(start: Factors, new: Factors, earlier: Factors) -> bool:
    return sum(np.vdot(a - b, b - c).real for a, b, c in zip(start, new, earlier)) > 0


def pushed(problem: Problem, new: Factors, earlier: Factors, share: float) -> Factors:
    """Go on from a model by a share of the step that led to it, as far as the penalties allow."""
    if not share:
        return new
    pairs = enumerate(zip(new, earlier))
    return [problem.penalty(mode).project(a + share * (a - b)) for mode, (a, b) in pairs]
