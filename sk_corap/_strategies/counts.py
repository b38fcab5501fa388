"""Heuristics for a model of counts.

A poor local optimum spends two components on one pattern, and one on two others. So a model is
grown by splitting components, and pruned by merging the pairs that lose least by it.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import entr

from .. import _policy as policy
from .._algebra.counts import expected_counts, from_counts
from .._algebra.matrices import TINY
from .._data.counts import CountData
from .._fitting.job import Job
from .._fitting.strategy import Strategy
from .._penalties import make_feasible
from .._problem import Problem
from .._sparse.counts import Counts
from .._starts.given import Given
from .._typing import Array, Factors, Shape


@dataclass
class CountStrategy(Strategy):
    """Searches on the counts themselves, for longer than usual."""

    search_effort: float = policy.COUNT_SEARCH_EFFORT
    budget_factor: float = policy.EM_EFFORT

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
        factors = [rng.random((length, rank)) ** 4 for length in problem.shape]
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
