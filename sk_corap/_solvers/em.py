"""Maximise the Poisson likelihood by expectation maximisation, with momentum.

One read divides every count among the components, and that gives the update of all modes at once.
Each update is then pushed further in the logarithms of the factors, which keeps them positive and
lets an entry reach zero, or leave it, in few steps. A step that loses likelihood is taken back.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf
from typing import cast

import numpy as np

from .. import _policy as policy
from .._algebra.counts import balancing, expected_counts
from .._algebra.matrices import TINY
from .._data.counts import CountData
from .._penalties import NONNEGATIVE
from .._problem import Problem
from .._typing import Factors
from .base import Solver, Step

_LEAST_SHARE = 1e-15  # of a slice's counts: a component at exactly zero could never return


class ExpectationMaximization(Solver):
    """Divides the counts among the components, which keeps every factor non-negative."""

    def refusal(self, problem: Problem) -> str | None:
        """Refuse all but one term of counts."""
        if problem.has_equations or problem.is_coupled:
            return "expectation maximisation needs one tensor of counts"
        if problem.ridge or any(each is not NONNEGATIVE for each in problem.penalties.values()):
            return "expectation maximisation takes no ridge, and no constraint but non-negativity"
        return None

    def steps(self, problem: Problem, start: Factors) -> Iterator[Step]:
        """Read the counts for ever."""
        return em_steps(problem, start)


EM = ExpectationMaximization()


def em_steps(problem: Problem, start: Factors) -> Iterator[Step]:
    """Yield the best model so far after each read, for ever.

    A step's `violation` is how far the worst entry of any factor is from optimal. Either its
    expected counts, in units of the mean entry, or the likelihood's relative slope must be zero.
    """
    counts = cast(CountData, problem.terms[0].data).counts
    shape, unit = counts.shape, counts.total / max(counts.tensor.n_entries, 1) or 1.0
    offsets = np.cumsum([0, *shape[:-1]])
    trial = plain = np.vstack(start)  # all modes, one under the other
    best, speed, is_pushed = Step(start, 2 * counts.null_deviance), 0, False
    while True:
        factors = np.split(trial, offsets[1:])
        parts, deviance = counts.shares(factors)
        if is_pushed and not deviance <= best.deviance + counts.rounding:
            trial, speed, is_pushed = plain, speed // 3, False
            yield replace(best, gain=inf)
            continue
        shares = np.vstack(parts)
        expected = expected_counts(trial, shape)
        slope = (shares - expected) / (expected + TINY)
        violation = np.abs(np.minimum(expected / unit, -slope)).max()
        gain = abs(best.deviance - deviance) + counts.rounding
        best = Step(factors, deviance, gain=gain, violation=violation)
        yield best

        np.maximum(shares, _LEAST_SHARE * shares.sum(axis=1, keepdims=True), out=shares)
        scale = balancing(shares, shape)
        trial = update = shares * scale
        if is_pushed := speed > 0:
            lifted = np.minimum(slope, 1) * (policy.LIFT * unit * scale)
            pushed = update * (update / (plain + TINY)) ** (speed / (speed + 2))
            trial, update = np.maximum(pushed, lifted), np.maximum(update, lifted)
        plain, speed = update, speed + 1
