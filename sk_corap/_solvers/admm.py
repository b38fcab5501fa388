"""PARAFAC2 with constrained profiles, by the alternating direction method of multipliers (ADMM).

No projection gives profiles that both share a Gram matrix and are non-negative or unimodal. So the
profiles, which always share one, are pulled towards an allowed copy, and multipliers close the gap.
One array holds both: its projection is the copy, and what that cuts off the scaled multipliers.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from math import inf
from typing import Any, cast

import numpy as np
from scipy.optimize import linear_sum_assignment

from .. import _policy as policy
from .._algebra.matrices import TINY, column_norms, solve_damped, unit_columns
from .._algebra.models import component_weights, gram
from .._data.ragged import Samples, best_projections
from .._penalties import NONNEGATIVE, Penalty
from .._problem import Problem
from .._sources.rows import Rows, triangle
from .._typing import Array, Factors
from .base import Solution, Solver, Step, Stop


class WithProfiles(list[Array]):
    """Factors that also hold ADMM's state, so that a later run from them can go on from there."""

    def __init__(self, factors: Factors, split: Array, n_sweeps: int = 0) -> None:
        super().__init__(factors)
        self.split, self.n_sweeps = split, n_sweeps


class AlternatingDirections(Solver):
    """Keeps the profiles non-negative or unimodal."""

    def refusal(self, problem: Problem) -> str | None:
        """Refuse all but one term with constrained profiles."""
        if problem.binds_profiles and not problem.is_coupled:
            return None
        return "the method of multipliers is for the constrained profiles of PARAFAC2"

    def steps(self, problem: Problem, start: Factors) -> Iterator[Step]:
        """Sweep for ever."""
        return admm_steps(problem, start if hasattr(start, "split") else _split(problem, start))

    def run(self, problem: Problem, start: Factors, stop: Stop) -> Solution:
        """Iterate. The model rests only once a single step is far below the allowed movement."""
        if stop.movement < inf:
            stop = replace(stop, tol=min(stop.tol, policy.REST / 10))
        return super().run(problem, start, stop)


ADMM = AlternatingDirections()


def allowed_profiles(penalty: Penalty, rows: Rows, stacked: Array) -> Array:
    """Return the nearest stacked profiles that the penalty allows in each sample."""
    if penalty.by_row:
        return penalty.project(stacked)
    # A tail at a column's least value changes no unimodal fit, and makes the lengths equal.
    is_there = np.arange(rows.lengths.max()) < rows.lengths[:, None]
    least = np.minimum.reduceat(stacked, rows.starts[:-1])[:, None]
    padded, result = np.repeat(least, is_there.shape[1], 1), np.empty(stacked.shape)
    padded[is_there] = stacked
    for own, kind in penalty.in_groups(stacked.shape[1]):
        result[:, own] = kind.project(padded[..., own])[is_there]
    return result


def profile_weights(scores: Array) -> Array:
    """Return about how firmly the data hold each profile."""
    squares = scores**2
    return squares + 0.01 * squares.mean(axis=1, keepdims=True) + 1e-30


def admm_penalty(step: int) -> tuple[float, float]:
    """Return ADMM's penalty over `profile_weights`, and what rescales the multipliers for the next.

    A low penalty is quick, but the problem is not convex, and so the steps may go in circles. So
    the penalty rises in a run that goes on for long.
    """
    now, then = (2 * 1.03 ** min(max(at - 100, 0), 500) for at in (step, step + 1))
    return now, now / then


def admm_steps(problem: Problem, start: Any) -> Iterator[Step]:
    """Sweep for ever, with momentum, from a model whose last two factors have unit columns.

    A step's `violation` is how far it moved the model and the multipliers, relative to their size.
    """
    data = cast(Samples, problem.terms[0].data)
    unit = 1 / (data.sq_norm or 1.0)
    state = earlier = [*start, start.split]
    run = 0
    for number in count(start.n_sweeps):
        new, sq_residual = _sweep(problem, data, state, number)
        steps, strides = ([a - b for a, b in zip(new, old)] for old in (state, earlier))
        weights = [unit, 1.0, 1.0, unit * data.rows.spread(profile_weights(new[0]))]
        size = sum(float(np.vdot(w * step, step)) for w, step in zip(weights, steps)) ** 0.5
        # The loss need not fall at each step, so its gain cannot show rest.
        factors = WithProfiles(new[:3], new[3], number + 1)
        yield Step(factors, sq_residual, problem.cost(new[:3]), data.sq_norm, violation=size)
        if sum(np.vdot(w * a, b) for w, a, b in zip(weights, steps, strides)) < 0:
            run = 0
        state = [a + run / (run + 3) * stride for a, stride in zip(new, strides)]
        for mode in (0, 2):
            state[mode] = problem.penalty(mode).project(state[mode])
        earlier, run = new, run + 1


def _sweep(problem: Problem, data: Samples, state: Factors, number: int) -> tuple[Factors, float]:
    """Update the profiles a few times, which needs no read, and then the scores and loadings."""
    (scores, common, loadings, split), rows = state, data.rows
    penalty, rescale = admm_penalty(number)
    by_row, weights = rows.spread(scores), penalty * profile_weights(scores)
    copy = allowed_profiles(kind := problem.penalty(1), rows, split)
    data.fill(copy * by_row, loadings)
    products, cosines = data.products(loadings), gram(loadings)
    own = problem.penalized(state[:3], 1, (common, gram(scores) * cosines)).gram
    own, row_weights = own + np.diag(weights.sum(axis=0)), rows.spread(weights)
    for _ in range(policy.HALS_ROUNDS):
        pull = (2 * copy - split) * row_weights
        projections = best_projections(rows, products, scores, common, pull)
        common = solve_damped(projections.T @ (products * by_row + pull), own, problem.damping)
        profiles = projections @ common
        split = profiles + (split - copy)
        copy = allowed_profiles(kind, rows, split)
    split = copy + rescale * (split - copy)

    factors = [scores, common, loadings]
    for mode in (0, 2):
        if mode:
            rhs = data.transposed_times(profiles * rows.spread(factors[0]))
        else:
            rhs = rows.sums(profiles * products)
        equations = rhs, gram(common) * gram(factors[2 - mode])
        posed = problem.penalized(factors, mode, equations)
        factors[mode] = problem.penalty(mode).minimize(factors[mode], posed)
    sq_residual = data.sq_norm + float(np.vdot(factors[2], factors[2] @ equations[1] - 2 * rhs))
    first, second = (column_norms(factor) + TINY for factor in factors[1:])
    # A component that has lost its loadings keeps the old ones, from which it can return.
    loadings = np.where(factors[2].any(axis=0), factors[2] / second, loadings)
    return [factors[0] * first * second, common / first, loadings, split / first], sq_residual


def _split(problem: Problem, factors: Factors) -> WithProfiles:
    """Start ADMM from a free model, with the signs that keep most of it."""
    data = cast(Samples, problem.terms[0].data)
    projections = data.at(factors).projections
    rows, penalties = data.rows, problem.penalties
    scores = factors[0] * component_weights(factors[1:])
    profiles, loadings = projections @ unit_columns(factors[1]), unit_columns(factors[2])
    if problem.penalty(2) is NONNEGATIVE:  # The free model has met any other constraint.
        signs = _heavier_side(loadings, Rows([len(loadings)]))
        profiles, loadings = profiles * signs, np.maximum(loadings * signs, 0)
    elif 0 in penalties and problem.penalty(2).any_sign:
        signs = _heavier_side(profiles * rows.spread(scores), Rows([len(profiles)]))
        profiles, loadings = profiles * signs, loadings * signs
    if 0 not in penalties:
        signs = _heavier_side(profiles, rows)
        scores, profiles = scores * signs, profiles * rows.spread(signs)
    order = _best_places(problem, rows, profiles)
    scores, loadings = scores[:, order], loadings[:, order]
    profiles = allowed_profiles(problem.penalty(1), rows, profiles[:, order])
    norms = np.sqrt(rows.sums(profiles**2))
    profiles /= rows.spread(norms) + TINY
    common = unit_columns(triangle(profiles))
    start = [scores * norms * column_norms(loadings), common, unit_columns(loadings)]
    return WithProfiles(start, profiles)


def _best_places(problem: Problem, rows: Rows, profiles: Array) -> Array:
    """Order the components to suit a constraint on only some profiles, unless they have places."""
    kind, order = problem.penalty(1), np.arange(profiles.shape[1])
    if any(problem.penalty(mode).keeps_places for mode in (0, 2)):
        return order
    costs = [kind.placing_costs(unit_columns(own)) for own in rows.split(profiles)]
    return order if costs[0] is None else linear_sum_assignment(np.sum(costs, axis=0))[1]  # type: ignore[arg-type]


def _heavier_side(stacked: Array, rows: Rows) -> Array:
    """Return for each block and column the sign whose entries have the larger sum of squares."""
    return np.where(rows.sums(stacked * np.abs(stacked)) < 0, -1, 1)
