"""Heuristics for a model of counts.

A poor local optimum spends two components on one pattern, and one on two others. So a model is
grown by splitting components, and pruned by merging the pairs that lose least by it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.special import entr

from .. import _policy as policy
from .._algebra.counts import expected_counts, from_counts, similar_slices, unstacked
from .._algebra.matrices import TINY
from .._data.counts import CountData
from .._families.poisson import Poisson
from .._fitting.job import Fit, Job, Start
from .._fitting.refinement import refine
from .._fitting.strategy import Strategy
from .._penalties import make_feasible
from .._problem import Problem, Reduced
from .._solvers import Solution, Stop, solve
from .._sparse.counts import Counts
from .._sparse.dispersed import CountCells
from .._starts.given import Given
from .._typing import Array, Factors, Shape

# A dispersion is estimated again until it changes by less than this share, or this many times.
_DISPERSION_TOL, _DISPERSION_ROUNDS = 0.01, 8


class _Merged(Reduced):
    """Each column of a basis shares out the counts of one group among its slices."""

    def reduce_mode(self, factor: Array, mode: int) -> Array:
        """Add up the rows of each group."""
        return (self.bases[mode] > 0).T @ factor if mode in self.bases else factor


@dataclass
class CountStrategy(Strategy):
    """Searches on the counts, or on sums of similar slices if they are many."""

    search_effort: float = policy.COUNT_SEARCH_EFFORT
    budget_factor: float = policy.EM_EFFORT

    trials = policy.COUNT_TRIALS

    def start(self, job: Job) -> Start:
        """Prune a random model of higher rank. The first one gives any dispersion that is open."""
        start = super().start(job)
        if _dispersion(job.posed) == 0 and _learn_dispersion(job.posed, start.factors):
            return self.start(job)
        return replace(start, deviance=job.posed.deviance(start.factors))

    def reduced(self, job: Job) -> Reduced:
        """Merge the slices that a wider model finds alike, one mode after another.

        The longest modes go first, until the Python around a read takes longer than the read.
        """
        problem, width = job.problem, job.options.rank + policy.OVERSAMPLE
        data, bases = cast(CountData, problem.terms[0].data), {}
        n_parameters = job.options.rank * sum(problem.shape)
        fewest = max(policy.COUNTS_PER_PARAMETER * n_parameters, 2 * policy.SUBTENSOR_ENTRIES)
        if not data.can_merge or data.counts.n_listed < fewest:
            return Reduced(problem.terms)
        free = Problem(problem.terms)
        wide = solve(free, self.draw(free, width, job.rng), Stop(2 * policy.FIRST_SWEEPS, 0))
        shares = data.counts.shares(wide.factors)[0]
        for mode in sorted(range(len(shares)), key=lambda mode: -problem.shape[mode]):
            kind, is_long = problem.penalty(mode), problem.shape[mode] > width
            is_large = data.counts.n_listed > policy.SUBTENSOR_ENTRIES
            if is_long and is_large and kind.by_row and not kind.is_fixed:
                groups = similar_slices(shares[mode], width)
                members = np.eye(groups.max() + 1)[groups] * (
                    shares[mode].sum(axis=1)[:, None] + TINY
                )
                data, bases[mode] = data.merged(mode, groups), members / members.sum(axis=0)
        return _Merged((problem.terms[0].changed(data=data),), bases)

    def one_trial(self, job: Job, reduced: Reduced) -> Solution:
        """Repair the first trial too, since at a high rank no other may follow."""
        search = self.rough_search(job, replace(job.problem, terms=reduced.terms))
        search.run(patience=0)
        if reduced.bases:
            search.repair()
        return search.optima[0].solution

    def revised(self, job: Job, fit: Fit) -> Fit:
        """Estimate an open dispersion and refine the model in turn, until both are at rest."""
        for _ in range(_DISPERSION_ROUNDS):
            if not _learn_dispersion(job.posed, factors := fit.refined.factors):
                break
            start = replace(fit.start, factors=factors, deviance=job.posed.deviance(factors))
            job.record("dispersion", start.deviance, f"dispersion={_dispersion(job.posed):.3g}")
            fit = refine(job, job.problem, start)
        return fit

    def with_lost_terms(
        self, problem: Problem, best: Solution, rng: np.random.Generator
    ) -> Factors | None:
        """Let the slices choose their components again, and return the first better model.

        Steps alone do not, since they draw no counts to a rate of zero.
        """
        for start in self._loosened(problem, best.factors, rng):
            start = make_feasible(start, problem.penalties)
            found = solve(problem, start, Stop(policy.TRIAL_SWEEPS, policy.TRIAL_TOL))
            if found.loss < (1 - 10 * policy.TRIAL_TOL) * best.loss - problem.rounding:
                return found.factors
        return None

    def _loosened(
        self, problem: Problem, factors: Factors, rng: np.random.Generator
    ) -> Iterator[Factors]:
        """Yield a model annealed again, and then with each mode in turn made flat."""
        powers = np.linspace(*policy.REANNEALING)
        yield self._annealed(problem, self._softened(problem, factors, policy.LOOSENING), powers)
        expected = unstacked(expected_counts(np.vstack(factors), problem.shape), problem.shape)
        shares = expected[0].sum(axis=0) / (expected[0].sum() + TINY)
        for mode in rng.permutation(len(factors)):
            flat = np.outer(expected[mode].sum(axis=1), shares)
            counts = np.vstack([flat if at == mode else own for at, own in enumerate(expected)])
            yield self._softened(problem, from_counts(counts, problem.shape), policy.SOFTENING)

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
        """Draw positive components, and let them part by annealing."""
        # The scores begin flat, so that the start does not depend on the order of the samples.
        factors = [np.ones((problem.shape[0], rank))]
        factors += [rng.random((length, rank)) ** 4 for length in problem.shape[1:]]
        return self._annealed(problem, factors, np.linspace(*policy.ANNEALING))

    def _annealed(self, problem: Problem, factors: Factors, powers: Array) -> Factors:
        """Divide the counts by the rates raised to each of some powers, which rise to 1.

        Slices can then still change their component, which an ordinary step hardly ever allows.
        """
        for power in powers:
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
    family = cast(Poisson, problem.terms[0].family)
    return family.dispersion if family.is_open else None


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
