"""Heuristics for a model of counts.

A poor local optimum spends two components on one pattern, and one on two others. So a model is
grown by splitting components, and pruned by merging the pairs that lose least by it.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.special import entr

from .. import _policy as policy
from .._algebra.counts import expected_counts, from_counts
from .._algebra.matrices import TINY
from .._data.counts import CountData
from .._families.negative_binomial import NegativeBinomial
from .._fitting.job import Fit, Job, Start
from .._fitting.refinement import refine
from .._fitting.strategy import Strategy
from .._penalties import make_feasible
from .._problem import Problem
from .._solvers import Stop, solve
from .._sparse.counts import Counts
from .._sparse.dispersed import CountCells
from .._starts.given import Given
from .._typing import Array, Factors, Shape

# A dispersion is estimated again until it changes by less than this share, or this many times.
_DISPERSION_TOL, _DISPERSION_ROUNDS = 0.01, 8
_LOOSENING = 0.97  # the share of the counts that a last trial takes from their components


@dataclass
class CountStrategy(Strategy):
    """Searches on the counts, or on a random part of many, for longer than usual."""

    search_effort: float = policy.COUNT_SEARCH_EFFORT
    budget_factor: float = policy.EM_EFFORT

    def start(self, job: Job) -> Start:
        """Prune a random model of higher rank. The first one gives any dispersion that is open."""
        start = super().start(job)
        if _dispersion(job.posed) == 0 and _learn_dispersion(job.posed, start.factors):
            return self.start(job)
        return replace(start, deviance=job.posed.deviance(start.factors))

    def revised(self, job: Job, fit: Fit) -> Fit:
        """Estimate an open dispersion and refine the model in turn, until both are at rest."""
        fit = self._loosened(job, fit)
        for _ in range(_DISPERSION_ROUNDS):
            if not _learn_dispersion(job.posed, factors := fit.refined.factors):
                break
            start = replace(fit.start, factors=factors, deviance=job.posed.deviance(factors))
            job.record("dispersion", start.deviance, f"dispersion={_dispersion(job.posed):.3g}")
            fit = refine(job, job.problem, start)
        return fit

    def _loosened(self, job: Job, fit: Fit) -> Fit:
        """Spread most of the counts evenly over the components, and see if they return better.

        A small slice keeps the component that it has, and a search on a part of the counts may
        have given it the wrong one.
        """
        problem, best = job.problem, fit.refined
        if job.options.given or not (job.budget.settles and problem.sq_norm > 0):
            return fit
        start = make_feasible(self._softened(problem, best.factors, _LOOSENING), problem.penalties)
        found = solve(problem, start, Stop(policy.TRIAL_SWEEPS, policy.TRIAL_TOL))
        if not found.loss < (1 - 10 * policy.TRIAL_TOL) * best.loss - problem.rounding:
            return fit
        return refine(
            job, problem, replace(fit.start, factors=found.factors, deviance=found.deviance)
        )

    def completed(self, job: Job, given: Given) -> Factors:
        """Make the user's model a start. Unknown factors are flat, so the known ones decide."""
        factors = [
            np.ones((length, len(given.weights))) if factor is None else factor
            for factor, length in zip(given.factors, job.problem.shape)
        ]
        factors[0] = factors[0] * given.weights
        for mode, unknown in given.partial.items():
            factors[mode] = np.where(unknown, 1.0, factors[mode])
        # Every count needs a rate above zero, and components that begin alike must be able to part.
        jitter = 1e-3 if given.unknown or given.partial else 1e-9
        factors = [f + jitter * (f.mean() or 1.0) * job.rng.random(f.shape) for f in factors]
        return make_feasible(self._softened(job.problem, factors, 0.0), job.problem.penalties)

    def draw(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        """Draw positive components, and let them part by deterministic annealing.

        Each step divides the counts by the rates raised to a power, which rises to 1. Slices can
        then still change their component, which an ordinary step hardly ever allows.
        """
        # The scores begin flat, so that the start does not depend on the order of the samples.
        factors = [np.ones((problem.shape[0], rank))]
        factors += [rng.random((length, rank)) ** 4 for length in problem.shape[1:]]
        for power in np.linspace(*policy.ANNEALING):
            shares = np.vstack(_counts(problem).shares([factor**power for factor in factors])[0])
            factors = from_counts(shares + 1e-3 * shares.mean(axis=1, keepdims=True), problem.shape)
        return self._softened(problem, factors, policy.SOFTENING)

    def grown(
        self, problem: Problem, factors: Factors, count: int, rng: np.random.Generator
    ) -> Factors:
        """Split `count` components, by dividing the counts of each slice at random."""
        expected = expected_counts(np.vstack(factors), problem.shape)
        for chosen in rng.choice(expected.shape[1], count):
            taken = expected[:, chosen] * rng.uniform(0.1, 0.9, len(expected))
            expected[:, chosen] -= taken
            expected = np.column_stack([expected, taken])
        return self._softened(problem, from_counts(expected, problem.shape), policy.SOFTENING)

    def pruned(self, problem: Problem, factors: Factors, rank: int) -> Factors:
        """Merge the cheapest pairs of components, until `rank` are left."""
        expected = _merged(expected_counts(np.vstack(factors), problem.shape), problem.shape, rank)
        return self._softened(problem, from_counts(expected, problem.shape), policy.SOFTENING)

    def _softened(self, problem: Problem, factors: Factors, share: float) -> Factors:
        """Scale a model to the counts, and spread a `share` of them so that no entry is zero."""
        expected = expected_counts(np.vstack(factors), problem.shape)
        sizes = expected[: problem.shape[0]].sum(axis=0)
        even = expected.sum(axis=1, keepdims=True) * (sizes / (sizes.sum() + TINY))
        mixed = (1 - share) * expected + share * even
        return from_counts(mixed * (_counts(problem).total / (sizes.sum() + TINY)), problem.shape)


def _dispersion(problem: Problem) -> float | None:
    """Return the present estimate of the dispersion, or None if it is not to be estimated."""
    family = problem.terms[0].family
    return family.dispersion if isinstance(family, NegativeBinomial) and family.is_open else None


def _learn_dispersion(problem: Problem, factors: Factors) -> bool:
    """Suit an open dispersion to a model, and tell whether that has changed it."""
    if (old := _dispersion(problem)) is None:
        return False
    term, new = problem.terms[0], cast(CountCells, _counts(problem)).dispersion_around(factors)
    if is_other := abs(new - old) > _DISPERSION_TOL * new:
        term.family = term.family.with_learnt({"dispersion": new})
        vars(term).pop("null_deviance", None)
    return is_other


def _counts(problem: Problem) -> Counts:
    return cast(CountData, problem.terms[0].data).counts


def _merged(expected: Array, shape: Shape, rank: int) -> Array:
    """Add up the counts of the cheapest pair of components, until `rank` are left."""
    offsets = np.cumsum(shape[:-1])
    sizes = expected[: shape[0]].sum(axis=0) + TINY
    roots = np.split(np.sqrt(expected / sizes), offsets)
    overlaps = np.array([root.T @ root for root in roots])
    alive = np.ones(len(sizes), bool)
    for _ in range(len(sizes) - rank):
        costs = np.where(np.triu(np.outer(alive, alive), 1), _costs(sizes, overlaps), np.inf)
        kept, gone = np.unravel_index(costs.argmin(), costs.shape)
        expected[:, kept] += expected[:, gone]
        sizes[kept] += sizes[gone]
        alive[gone] = False
        columns = np.split(np.sqrt(expected[:, kept] / sizes[kept]), offsets)
        for root, overlap, column in zip(roots, overlaps, columns):
            root[:, kept] = column
            overlap[kept] = overlap[:, kept] = column @ root
    return expected[:, alive]


def _costs(sizes: Array, overlaps: Array) -> Array:
    """Estimate the log-likelihood that each pair loses by merging.

    That is the dependence between modes in their mixture: what each mode alone tells of which
    component a count came from, summed, less what all modes tell together. A pair that differs in
    only one mode merges for free.
    """
    entropy = entr(sizes) + entr(sizes)[:, None] - entr(sizes + sizes[:, None])
    return entropy * ((1 - overlaps).sum(axis=0) - (1 - overlaps.prod(axis=0)))
