"""The heuristics that suit one kind of data. A strategy does not know the order of the stages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import unit_columns
from .._algebra.models import pruned
from .._problem import Problem, Reduced
from .._solvers import Solution
from .._sources.tensor import Bases
from .._starts.given import Given, given_start
from .._typing import Factors
from .job import Fit, Job, Start
from .search import Search


@dataclass
class Strategy:
    """Starts, smaller problems, and ways to add and drop components. These serve any problem.

    Attributes
    ----------
    search_effort : float
        Multiplies the length of the search.
    budget_factor : float
        Multiplies what a search and a refinement may spend, where many small steps are needed.
    """

    search_effort: float = policy.search_effort(1)
    budget_factor: float = 1.0

    #: Whether a search reads the data so seldom that it is made even if few sweeps were asked for.
    searches_without_reads = False
    #: The kinds of trial that a search takes in turn.
    trials: ClassVar[Sequence[tuple[str, float, float]]] = policy.TRIALS

    # --- Starts

    def start(self, job: Job) -> Start:
        """Prune a random model of higher rank."""
        job.trace.announce("pruning a model of higher rank")
        reduced, job.trace.start = job.reduced, "pruned"
        best = self.one_trial(job, reduced)
        whole, part = job.problem.sq_norm, sum(term.sq_norm for term in reduced.terms)
        # A core leaves out what no model explains, and a subtensor is like the rest of the data.
        has_core = any(term.data.is_core for term in reduced.terms)
        deviance = best.deviance + (whole - part) * (1 if has_core else best.deviance / (part or 1))
        job.record("start", deviance, best.stop_reason)
        return Start("pruned", reduced.expand(best.factors), deviance)

    def one_trial(self, job: Job, reduced: Reduced) -> Solution:
        """Make the search's first trial on some terms."""
        search = self.rough_search(job, replace(job.problem, terms=reduced.terms))
        search.run(patience=0)
        return search.optima[0].solution

    def rough_search(self, job: Job, problem: Problem) -> Search:
        """Prepare a search in the quickest form of a problem, for a model that explains little."""
        rank = job.options.rank
        quick = problem.for_sweeps([np.eye(n, rank) for n in problem.shape], problem.sq_norm)
        return Search(quick, self, rank, job.budget.search, job.rng)

    def completed(self, job: Job, given: Given) -> Factors:
        """Turn the user's model into a start."""
        return given_start(given, job.problem, job.rng)

    # --- Smaller problems

    def reduced(self, job: Job) -> Reduced:
        """Return the terms on which the search runs. They favour no model, and may be the data."""
        problem, rank = job.problem, job.options.rank
        if problem.is_coupled:
            return Reduced(problem.terms)
        return problem.reduced_to([problem.terms[0].data.reduced(rank, problem.penalties, job.rng)])

    def directions(self, job: Job, best: Start) -> Bases:
        """Return more directions for a core around the best model, in which to search again."""
        return {}

    # --- Components

    def draw(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        """Draw a random model that is about as large as the data.

        Its columns are positive, and each has a few large entries. On real data and with holes,
        such starts reach the best optimum more often than Gaussian ones do.
        """
        size = (problem.sq_norm / problem.mean_weight / rank) ** (0.5 / len(problem.terms[0].modes))
        factors = [size * unit_columns(rng.random((n, rank)) ** 4) for n in problem.shape]
        if problem.is_complex:
            factors = [factor * np.exp(2j * np.pi * rng.random(factor.shape)) for factor in factors]
        return problem.cleared(factors)

    def grown(
        self, problem: Problem, factors: Factors, count: int, rng: np.random.Generator
    ) -> Factors:
        """Add `count` faint random components, which sweeps turn to what the model has missed."""
        drawn = self.draw(problem, count, rng)
        return [np.hstack([old, new / 3]) for old, new in zip(factors, drawn)]

    def pruned(self, problem: Problem, factors: Factors, rank: int) -> Factors:
        """Do without the components that are missed least, until `rank` are left."""
        return pruned(factors, rank)

    def with_lost_terms(
        self, problem: Problem, best: Solution, rng: np.random.Generator
    ) -> Factors | None:
        """Swap in the terms of the residual that outweigh some component, if there are any."""
        return None

    def next_term(self, job: Job, factors: Factors) -> Factors | None:
        """Return the strongest rank-1 term of a model's residual, if there is a quick way to it."""
        return None

    # --- The end

    def revised(self, job: Job, fit: Fit) -> Fit:
        """Go on from a refined model, if it has a fault that sweeps cannot mend."""
        return fit

    def oriented(self, problem: Problem, factors: Factors) -> Factors:
        """Choose any signs that the samples must be fitted to. The others are chosen afterwards."""
        return factors
