"""Heuristics for PARAFAC2, whose factors are the scores, the common factor and the loadings."""

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import TINY, unit_columns
from .._algebra.models import balance, gram, leading_phase, pruned, standard_form
from .._data.ragged import SampleCores, Samples
from .._fitting import driver
from .._fitting.job import Fit, Job, Start
from .._fitting.optima import Finalists, best_optima
from .._fitting.result import finish
from .._fitting.ridge import refine_best
from .._fitting.strategy import Strategy
from .._penalties import NONNEGATIVE, Penalty, make_feasible
from .._problem import Problem, Reduced, Term
from .._scoring.profile_signs import usual_signs
from .._scoring.profile_steps import rough_scores
from .._solvers import Stop, solver_for
from .._solvers.base import iterate
from .._sources.ragged import Ragged
from .._sources.rows import triangle
from .._starts.given import Given, filled
from .._typing import Array, Factors


@dataclass
class ProfileStrategy(Strategy):
    """Searches on compressed samples, or on a choice of them, and always with free profiles."""

    _reductions: dict[tuple[Term, int], Reduced] = field(default_factory=dict)

    def start(self, job: Job) -> Start:
        """Where the samples are many, let a choice of them settle the optimum and the ridge."""
        if job.problem.binds_profiles:
            return self._from_free_profiles(job)
        reduced = self.reduced(job)
        is_wanted = job.budget.is_limited and not job.options.always_searches
        if not (isinstance(reduced, SomeSamples) and is_wanted):
            return super().start(job)
        job.trace.announce(f"fitting {len(reduced.chosen)} of the samples")
        inner = job.posed.with_terms(reduced.terms)
        few = driver.fit(job.aside(inner, n_init=1))
        deviance = few.refined.deviance + max(job.problem.sq_norm - inner.sq_norm, 0)
        job.trace.start, factors = few.start.name, reduced.expand(few.refined.factors)
        job.record("search", deviance, f"on {len(reduced.chosen)} samples; alpha={few.alpha:.3g}")
        # No search runs on all the samples, so one run on their cores may have a search's budget.
        job.budget = replace(job.budget, core=job.budget.search)
        return Start(few.start.name, factors, deviance, needs_search=False, alpha=few.alpha or None)

    def _from_free_profiles(self, job: Job) -> Start:
        """Search with free profiles, and let the best optima race under the constraints."""
        # The starts ignore the loadings' signs, which leaves the search as small as it can be.
        kinds = job.posed.penalties
        kept = {
            at: kind
            for at, kind in kinds.items()
            if not at or (at == 2 and kind is not NONNEGATIVE)
        }
        free = replace(job, posed=replace(job.posed, penalties=kept))
        starts, alpha = best_optima(free, super().start(free)).starts, job.options.alpha
        # Components that are non-negative in every mode cannot cancel, and need no ridge.
        if alpha is None:
            is_nonnegative = all(job.posed.penalty(mode).nonnegative for mode in range(3))
            alpha = 0.0 if is_nonnegative else job.mild_alpha(starts[0].deviance)
        job.trace.announce("constraining the profiles")
        problem = job.with_ridge(alpha)
        most = min(job.budget.sweeps, job.affordable(problem, job.budget.refine))
        rough = Stop(max(most // (2 * len(starts)), 1), policy.ROUGH_REST, policy.ROUGH_REST)
        solver = solver_for(problem)
        runs = [
            iterate(problem, s.factors, rough, solver.steps(problem, s.factors)) for s in starts
        ]
        run, start = min(zip(runs, starts), key=lambda pair: pair[0].loss)
        return Start(start.name, run.factors, run.deviance, needs_search=False, alpha=alpha)

    def completed(self, job: Job, given: Given) -> Factors:
        """Make a start from known loadings. Unknown profiles begin at right angles."""
        problem, data = job.problem, cast(Samples, job.problem.terms[0].data)
        scores, common, loadings = filled(given, problem, job.rng)
        common = np.eye(job.options.rank) if given.factors[1] is None else unit_columns(common)
        loadings = unit_columns(loadings)
        if given.factors[0] is None:
            scores = rough_scores(data.samples, common, loadings, problem.penalty(0).for_rows)
        else:
            scores = scores * given.weights
            scores *= (
                data.samples.sq_norm / np.sum(gram(scores) * gram(common) * gram(loadings))
            ) ** 0.5
        kinds = {
            at: kind
            for at, kind in problem.penalties.items()
            if at != 1 or not problem.binds_profiles
        }
        return balance(make_feasible([scores, common, loadings], kinds))

    def reduced(self, job: Job) -> Reduced:
        """Compress the samples to their leading directions, once for all starts."""
        rank, key = job.options.rank, (job.problem.terms[0], job.options.rank)
        if key not in self._reductions:
            reduced, count = super().reduced(job), policy.SEARCHED_SAMPLES * rank
            if job.problem.shape[0] > count and job.problem.penalty(0).by_row:
                reduced = SomeSamples.of(reduced, count, job.problem.penalty(0), job.rng)
            self._reductions[key] = reduced
        return self._reductions[key]

    def draw(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        """Draw a model whose scores are positive and alike, and whose profiles are orthogonal.

        A score seldom changes its sign during a fit, and in most data all have the same one.
        """
        data = cast(Samples, problem.terms[0].data)
        scores = unit_columns(1 + rng.random((problem.shape[0], rank)))
        left = rng.standard_normal((data.samples.shape[0], rank))
        loadings, size = unit_columns(data.transposed_times(left)), (data.sq_norm / rank) ** (1 / 3)
        return [size * scores, size * np.eye(rank), size * loadings]

    def grown(
        self, problem: Problem, factors: Factors, count: int, rng: np.random.Generator
    ) -> Factors:
        """Add faint random components, whose profiles are orthogonal to the others."""
        scores, common, loadings = _squared(factors)
        new = [factor / 3 for factor in self.draw(problem, count, rng)]
        wider = np.pad(common, (0, count))
        wider[-count:, -count:] = new[1]
        return [np.hstack([scores, new[0]]), wider, np.hstack([loadings, new[2]])]

    def pruned(self, problem: Problem, factors: Factors, rank: int) -> Factors:
        """Do without the components that are missed least, until `rank` are left."""
        return balance(_squared(pruned(factors, rank)))

    def revised(self, job: Job, fit: Fit) -> Fit:
        """Refine again while the samples, fitted on their own, take other signs than in the fit."""
        problem = job.problem
        if problem.binds_profiles or problem.terms[0].data.is_core or not problem.penalty(0).by_row:
            return fit
        samples = finish(job, fit).samples
        for _ in range(policy.PATIENCE):
            n_changed = _count_other_signs(fit.refined.factors[0][:, samples.order], samples.scores)
            if not n_changed or fit.refined.stop_reason in ("budget", "max_iter", "exact"):
                break
            job.record("signs", samples.deviances[0], f"{n_changed} sample(s) take other signs")
            start = Start(fit.start.name, balance(samples.factors), samples.deviances[0])
            again = refine_best(job, Finalists([start], self.reduced(job)))
            rescored = finish(job, again).samples
            if not rescored.deviances[0] < samples.deviances[0]:
                break
            fit, samples = again, rescored
        return fit

    def oriented(self, problem: Problem, factors: Factors) -> Factors:
        """Give each component a positive largest loading, and positive scores in most samples."""
        (scores, common, loadings), free = factors, [problem.penalty(m).any_sign for m in range(3)]
        if free[0] and free[1]:
            signs = usual_signs(scores)
            scores, common = scores * signs, common * signs
        if free[2] and free[1]:
            signs = leading_phase(loadings)
            common, loadings = common * signs, loadings * signs
        elif free[2] and free[0]:
            signs = np.where(scores.sum(axis=0) < 0, -1, 1)
            scores, loadings = scores * signs, loadings * signs
        return [scores, common, loadings]


@dataclass(frozen=True, kw_only=True)
class SomeSamples(Reduced):
    """A random choice of the compressed samples, scaled up to the sum of squares of all."""

    whole: SampleCores
    chosen: Array
    scale: float
    penalty: Penalty

    @classmethod
    def of(
        cls, every: Reduced, count: int, penalty: Penalty, rng: np.random.Generator
    ) -> "SomeSamples":
        """Choose from all the compressed samples. Large ones are likelier to be chosen."""
        whole = cast(SampleCores, every.terms[0].data)
        sq_norms = whole.samples.sq_norms
        keys = rng.exponential(size=len(sq_norms)) / (sq_norms + TINY)
        chosen = np.sort(np.argsort(keys)[:count])
        scale = float(whole.sq_norm / (sq_norms[chosen].sum() + TINY)) ** 0.5 or 1.0
        term = Term(SampleCores(Ragged.of(scale * whole.arrays.values[chosen]), whole.basis))
        return cls((term,), every.bases, whole=whole, chosen=chosen, scale=scale, penalty=penalty)

    def reduce(self, factors: Factors) -> Factors:
        """Keep the scores of the chosen samples."""
        return super().reduce([self.scale * factors[0][self.chosen], *factors[1:]])

    def expand(self, factors: Factors) -> Factors:
        """Give the other samples scores, with the signs that are usual among the chosen ones."""
        weights, (own, common, loadings) = standard_form(factors, None)
        signs = usual_signs(own)
        common, inside = common * signs, self.whole.in_basis(loadings)
        scores = rough_scores(self.whole.samples, common, inside, self.penalty)
        scores[self.chosen] = own * (signs * weights / self.scale)
        return super().expand(balance([scores, common, loadings]))


def _count_other_signs(first: Array, second: Array) -> int:
    """Count the samples whose signs differ, apart from those of whole samples and components."""
    agreement = np.sign(first * second)
    return int(np.sum(np.abs(agreement @ usual_signs(agreement)) < np.abs(agreement).sum(axis=1)))


def _squared(factors: Factors) -> Factors:
    """Make the middle factor square again, with the same Gram matrix."""
    return [factors[0], triangle(factors[1]), factors[2]]
