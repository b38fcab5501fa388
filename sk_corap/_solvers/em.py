"""Maximise the Poisson likelihood by expectation maximisation, with momentum.

One read divides every count among the components, and that gives the update of all modes at once.
Each update is then pushed further in the logarithms of the factors, which keeps them positive and
lets an entry reach zero, or leave it, in few steps. A step that loses likelihood is taken back.

With weights or constraints, the modes are updated in turn from the counts of that one read.

A prior adds a `pseudocount` to the share of each loading. It is a Dirichlet prior on each column's
proportions, and so has no say in the components' sizes.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf, ldexp
from typing import TypeAlias, cast

import numpy as np
from scipy.special import xlogy

from .. import _policy as policy
from .._algebra.counts import balancing, expected_counts, unstacked
from .._algebra.matrices import TINY
from .._data.counts import CountData
from .._families.poisson import Poisson
from .._penalties import NONNEGATIVE, Equations, Penalties, Penalty
from .._problem import Problem
from .._sparse.counts import Counts
from .._typing import Array, Factors
from .base import Solver, Step

Prior: TypeAlias = dict[int, float]  # the pseudocount of each mode that has one

_LEAST_SHARE = 1e-15  # of a slice's counts: a component at exactly zero could never return


class ExpectationMaximization(Solver):
    """Divides the counts among the components, which keeps every factor non-negative."""

    def refusal(self, problem: Problem) -> str | None:
        """Refuse all but one term of counts."""
        if problem.has_equations or problem.is_coupled:
            return "expectation maximisation needs one tensor of counts"
        if problem.ridge or any(each.has_value for each in problem.penalties.values()):
            return "expectation maximisation takes constraints, but no ridge or other cost"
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
    (term,) = problem.terms
    counts, prior = cast(CountData, term.data).under(term.family), _pseudocounts(problem)
    shape, unit = counts.shape, _mean_entry(counts, term.data.tensor.sample_scales)
    offsets = np.cumsum([0, *shape[:-1]])
    bound = {at: kind for at, kind in problem.penalties.items() if kind is not NONNEGATIVE}

    def allowed(stacked: Array) -> Array:
        for at, kind in bound.items():
            rows = stacked[offsets[at] : offsets[at] + shape[at]]
            rows[...] = kind.project(rows)
        return stacked

    trial = plain = np.vstack(start)  # all modes, one under the other
    best, speed, is_pushed = Step(start, 2 * counts.null_deviance), 0, False
    is_plain, is_doubtful = not (bound or prior or counts.is_weighted), False
    while True:
        factors = unstacked(trial, shape)
        parts, deviance = counts.shares(factors)
        cost = _prior_cost(prior, factors)
        if (is_pushed or is_doubtful) and not deviance + cost <= best.loss + counts.rounding:
            if not is_pushed:  # The weights have changed too much along this step.
                plain = allowed(np.sqrt(plain * np.vstack(best.factors)))
            trial, speed, is_pushed = plain, speed // 3, False
            yield replace(best, gain=inf)
            continue
        shares = np.vstack(parts)
        if is_plain:
            expected = expected_counts(trial, shape)
        else:
            shares, expected = _wanted_and_expected(counts, bound, prior, factors, parts)
        slope = (shares - expected) / (expected + TINY)
        violation = np.abs(np.minimum(expected / unit, -slope)).max()
        gain = abs(best.loss - deviance - cost) + counts.rounding
        best = Step(factors, deviance, cost, gain=gain, violation=violation)
        is_doubtful = counts.is_reweighted
        yield best

        if is_plain:
            np.maximum(shares, _LEAST_SHARE * shares.sum(axis=1, keepdims=True), out=shares)
        else:
            updated = _in_turn(counts, bound, prior, factors, parts)
            shares = expected_counts(np.vstack(updated), shape)
        scale = balancing(shares, shape)
        trial = update = shares * scale
        if is_pushed := speed > 0:
            lifted = np.minimum(slope, 1) * (policy.LIFT * unit * scale)
            pushed = update * (update / (plain + TINY)) ** (speed / (speed + 2))
            trial, update = np.maximum(pushed, lifted), np.maximum(update, lifted)
            trial, update = allowed(trial), allowed(update)
        plain, speed = update, speed + 1


def _mean_entry(counts: Counts, scales: Array | None) -> Array | float:
    """Return the mean count that is not zero, for each row of the stacked factors.

    A sample that has been scaled counts as so many copies of itself.
    """
    if scales is None:
        return counts.total / max(counts.tensor.n_entries, 1) or 1.0
    copies = np.concatenate([scales, np.ones(sum(counts.shape[1:]))])[:, None]
    return copies * (counts.total / (scales @ counts.entries_by_sample() or 1.0) or 1.0)


def _pseudocounts(problem: Problem) -> Prior:
    """Return the prior's count for each mode that has one, at the scale of the scan."""
    (term,) = problem.terms
    count = ldexp(cast(Poisson, term.family).pseudocount, term.data.exponent)
    learnt = (at for at in term.modes if at and count and not problem.penalty(at).is_fixed)
    return dict.fromkeys(learnt, count / term.data.tensor.weight_unit)


def _prior_cost(prior: Prior, factors: Factors) -> float:
    """Return minus the logarithm of the prior, which is zero for flat columns."""
    ratios = ((n, factors[at] / (factors[at].mean(axis=0) + TINY)) for at, n in prior.items())
    return -sum(count * float(np.log(own + TINY).sum()) for count, own in ratios)


def _with_prior(
    counts: Counts, prior: Prior, factors: Factors, mode: int, shares: Array
) -> tuple[Array, Array]:
    """Return a factor's shares and exposures, with those that the prior adds."""
    exposures = counts.exposures(factors, mode)
    if mode not in prior:
        return shares, exposures
    return shares + prior[mode], exposures + prior[mode] / (factors[mode].mean(axis=0) + TINY)


def _wanted_and_expected(
    counts: Counts, bound: Penalties, prior: Prior, factors: Factors, shares: Factors
) -> tuple[Array, Array]:
    """Return the counts that each entry of the factors should expect, and those that it does."""
    wanted, expected = list(shares), []
    for mode, factor in enumerate(factors):
        wanted[mode], exposures = _with_prior(counts, prior, factors, mode, shares[mode])
        expected.append(factor * exposures)
        if mode in bound:
            wanted[mode] = exposures * _most_likely(bound[mode], factor, wanted[mode], exposures)
    return np.vstack(wanted), np.vstack(expected)


def _in_turn(
    counts: Counts, bound: Penalties, prior: Prior, factors: Factors, shares: Factors
) -> Factors:
    """Give one mode after another the most likely factor for its shares of the counts."""
    factors = list(factors)
    for mode, own in enumerate(shares):
        own = np.maximum(own, _LEAST_SHARE * own.sum(axis=1, keepdims=True))
        own, exposures = _with_prior(counts, prior, factors, mode, own)
        if mode in bound:
            factors[mode] = _most_likely(bound[mode], factors[mode], own, exposures)
        else:
            factors[mode] = own / np.where(exposures > 0, exposures, inf)
    return factors


def _most_likely(constraint: Penalty, factor: Array, shares: Array, exposures: Array) -> Array:
    """Return allowed columns that are no less likely than the factor's.

    Under an order constraint, least squares that is weighted by the exposures gives the most likely
    column too, once the place of its peak is known. Where it chooses a poor place, weights from
    the likelihood's curvature choose again.
    """

    def rescaled(columns: Array) -> tuple[Array, Array]:
        columns = columns * (shares.sum(axis=0) / (np.sum(columns * exposures, axis=0) + TINY))
        return columns, xlogy(shares, columns + TINY).sum(axis=0)

    free, (best, most) = shares / np.where(exposures > 0, exposures, inf), rescaled(factor)
    for weights in (exposures, exposures / (best + 1e-6 * best.max(axis=0) + TINY)):
        grams = weights[:, :, None] * np.eye(factor.shape[1])
        new, likelihood = rescaled(
            np.maximum(constraint.minimize(best, Equations(free * weights, grams)), 0)
        )
        is_better = likelihood >= most - 1e-13 * np.abs(most)
        best, most = np.where(is_better, new, best), np.maximum(likelihood, most)
        if is_better.all():
            break
    return best
