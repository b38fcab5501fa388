"""Heuristics for a sparse tensor, whose components may each lie on a few slices.

A dense core misses such components, and sweeps do not draw one component to where another should
be. So lost terms are taken from the residual.
"""

from dataclasses import dataclass
from math import prod
from typing import cast

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import TINY, double, orthonormalize, solve_damped, unit_columns
from .._algebra.models import balance, component_weights, congruence, contributions, pruned
from .._compression.cores import Projection
from .._data import on_core
from .._fitting.job import Job, Start
from .._fitting.strategy import Strategy
from .._problem import Problem, Reduced
from .._solvers import Solution, Stop, solve
from .._sparse.matrix import is_sparse_matrix, singular_factors
from .._sparse.tensor import SparseTensor
from .._typing import Factors
from .cores import CoreStrategy


@dataclass
class SparseStrategy(Strategy):
    """Starts on a core if that is small, and searches on the entries."""

    def start(self, job: Job) -> Start:
        """Take a matrix's SVD. Else prune a wider model, and swap in the terms that it has lost."""
        problem, tensor = job.problem, _tensor(job.problem)
        if is_sparse_matrix(tensor) and not problem.penalties and problem.is_complete:
            factors = singular_factors(tensor, job.options.rank, job.rng)
            return Start("svd", factors, problem.sq_norm, needs_search=False)
        job.trace.announce("pruning a model of higher rank")
        reduced, job.trace.start = self._on_core(job), "pruned"
        strategy = self if reduced.is_same_as(problem) else CoreStrategy()
        factors = reduced.expand(strategy.one_trial(job, reduced).factors)
        search = self.rough_search(job, problem)
        search.add(solve(search.problem, factors, Stop(2, policy.TRIAL_TOL)), "pruned")
        search.repair()
        best = search.optima[0].solution
        job.record("start", best.deviance, best.stop_reason)
        return Start("pruned", best.factors, best.deviance)

    def _on_core(self, job: Job) -> Reduced:
        """Compress to a dense core, if that is far smaller than the list of entries.

        A dense sketch would fill in two long modes. So the bases come from a few sweeps of a wider
        model, which act as power iterations.
        """
        problem, width = job.problem, job.options.rank + policy.OVERSAMPLE
        core_size = prod(min(length, width) for length in problem.shape)
        if not problem.is_complete or core_size * width > _tensor(problem).n_entries:
            return Reduced(problem.terms)
        factors = self.draw(problem, width, job.rng)
        quick = problem.for_sweeps(factors, problem.sq_norm)
        for mode in problem.order * (policy.FIRST_SWEEPS // 2):
            factors[mode] = unit_columns(solve_damped(*quick.equations(factors, mode), 1e-9))
        bases = {m: orthonormalize(f) for m, f in enumerate(factors) if len(f) > width}
        core = Projection.core(_tensor(quick).project(bases), bases)
        return problem.reduced_to([on_core(core, problem.penalties)])

    def draw(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        """Draw even, positive columns, so that each component overlaps every pattern of entries."""
        size = (problem.sq_norm / rank) ** (0.5 / len(problem.shape))
        dtype = double(_tensor(problem).dtype)
        return [size * unit_columns(rng.random((n, rank))).astype(dtype) for n in problem.shape]

    def grown(
        self, problem: Problem, factors: Factors, count: int, rng: np.random.Generator
    ) -> Factors:
        """Add terms of the residual."""
        terms = balance(self._residual_terms(problem, factors, count, 1, rng))
        return [np.hstack(pair) for pair in zip(factors, terms)]

    def with_lost_terms(
        self, problem: Problem, best: Solution, rng: np.random.Generator
    ) -> Factors | None:
        """Swap in the distinct terms of the residual that explain more than the least component."""
        factors, rank = best.factors, best.factors[0].shape[1]
        terms = self._residual_terms(problem, factors, rank + policy.OVERSAMPLE // 2, 2, rng)
        terms = [term[:, np.argsort(-component_weights(terms))] for term in terms]
        is_new = ~np.tril(np.abs(congruence(terms, terms)) > 0.5, -1).any(axis=1)
        is_lost = is_new & (component_weights(terms) ** 2 > contributions(factors).min())
        if not is_lost.any():
            return None
        wider = [np.hstack([factor, term[:, is_lost]]) for factor, term in zip(factors, terms)]
        return balance(pruned(wider, rank, by_span=True))

    def next_term(self, job: Job, factors: Factors) -> Factors | None:
        """Return the strongest of several terms of the residual."""
        if not job.problem.is_complete:  # That might be the pattern of the cells that count.
            return None
        terms = self._residual_terms(job.problem, factors, policy.OVERSAMPLE, 3, job.rng)
        return [term[:, [component_weights(terms).argmax()]] for term in terms]

    def _residual_terms(
        self,
        problem: Problem,
        factors: Factors,
        count: int,
        n_sweeps: int,
        rng: np.random.Generator,
    ) -> Factors:
        """Return rank-1 terms of the residual, with their weights in the samples' factor.

        Each begins inside one sample that the model describes badly, where what was missed is the
        strongest thing to be seen.
        """
        # Cells that are held out hold zeros, so the model is shrunk as they have shrunk the tensor.
        residual = _tensor(problem).minus([factors[0] * problem.mean_weight, *factors[1:]])
        terms, chances = self.draw(problem, count, rng), residual.sample_sq_norms() + TINY
        samples, dtype = rng.choice(len(chances), count, p=chances / chances.sum()), terms[0].dtype
        terms[0] = (np.arange(len(chances))[:, None] == samples).astype(dtype)
        for mode in (*range(1, len(terms)), 0) * n_sweeps:
            fitted = residual.mttkrp(terms, mode).astype(dtype)
            terms[mode] = unit_columns(fitted)
        return [fitted, *terms[1:]]


def _tensor(problem: Problem) -> SparseTensor:
    return cast(SparseTensor, problem.terms[0].data.tensor)
