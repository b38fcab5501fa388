"""Models of several ranks from one compression, with as much effort as each deserves."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .._algebra.models import degrees_of_freedom
from .._caching import cached
from .._fitting import driver
from .._fitting.job import Fit, Job, Options, Start
from .._fitting.shrinkage import looseness
from .._models import Plan, Samples
from .._penalties import make_feasible
from .._policy import CLOSE_OPTIMUM, LOOSE, SHARE_OF_NOISE, TRIAL_SWEEPS
from .._problem import Problem
from .._typing import Factors
from .matching import lowest_cosine
from .policy import HELD_APART


class Fits:
    """Fits a job's problem at any rank. Each fit learns its families' parameters anew.

    `own_holes` is the share of the problem's holes that the user's data have too.
    """

    def __init__(self, job: Job, own_holes: float = 1.0) -> None:
        self.job, self.problem, self.options = job, job.posed, job.options
        self._own_holes = own_holes
        self._whole: dict[int, Fit] = {}
        self._quick: dict[int, Fit] = {}

    @classmethod
    def of(cls, samples: Samples, plan: Plan, rng: np.random.Generator) -> "Fits":
        """Weigh, scan and compress some samples."""
        return cls(plan.job(samples.weighted(plan.families), rng)[0])

    @cached
    def occupied(self) -> Problem:
        """The problem without the slices that hold only zeros."""
        return self.problem.compact()

    @cached
    def is_loose(self) -> bool:
        """Whether the user's holes are so many that a ridge is to be chosen on held-out entries."""
        if self.options.alpha is not None or self.problem.is_complete or not self._own_holes:
            return False
        start = self._plain_fit(n_init=1, refine=0, may_hold_out=False).refined.factors
        return bool(looseness(self.problem, start) * self._own_holes >= LOOSE)

    @property
    def has_quick_trials(self) -> bool:
        """Whether a few sweeps make a start into a model, to which components may be added.

        That takes plain factors, and enough entries that count alike, as they do in a core.
        """
        problem = self.problem
        is_weighted = any(term.is_bounded or term.data.has_weights for term in problem.terms)
        is_open = any(kind.needs_tuning for kind in problem.penalties.values())
        return not (
            is_weighted
            or is_open
            or problem.binds_profiles
            or problem.keeps_places
            or self.is_loose
        )

    @property
    def may_stop_early(self) -> bool:
        """Whether the user has left the effort to us."""
        return self.has_quick_trials and self.options.refine == "auto" and self.options.n_init == 1

    def fit(self, rank: int) -> Fit:
        """Fit as the estimator would, once for each rank."""
        if rank not in self._whole:
            self._whole[rank] = self._fit(rank=rank)
        return self._whole[rank]

    def rough(self, rank: int) -> Fit:
        """Return any model of this rank that is at hand, or else make one with little effort."""
        if rank in self._whole or not self.may_stop_early:
            return self.fit(rank)
        if rank not in self._quick:
            self._quick[rank] = self.trial(rank)
        return self._quick[rank]

    def restart(self, rank: int, like: Fit | None = None) -> Fit:
        """Fit as the estimator would, in one attempt from a random start.

        Where holes leave some scores loose, any ridge moves them far. So if the fit that this one
        is to be `like` has no ridge, this one gets none either.
        """
        is_unshrunk = like is not None and self.is_loose and not like.alpha
        alpha = 0.0 if is_unshrunk else self.options.alpha
        return self._fit(rank=rank, n_init=1, random_pencil=True, alpha=alpha)

    def trial(self, rank: int, random_pencil: bool = False) -> Fit:
        """Fit from one start, with no search and no wait for the components to settle."""
        if not self.has_quick_trials:
            return self.restart(rank)
        start = self._fit(rank=rank, n_init=1, refine=0, random_pencil=random_pencil)
        return self.resumed(start.refined.factors)

    def resumed(self, factors: Factors, most: int = TRIAL_SWEEPS) -> Fit:
        """Sweep until the gain is far below what a surplus component takes from the noise."""
        problem, rank = self.problem, factors[0].shape[1]
        start = problem.balanced(make_feasible(factors, problem.penalties))
        tensors = [term.data.tensor for term in problem.terms]
        n_parameters = sum(degrees_of_freedom(tensor.shape, rank) for tensor in tensors)
        share = n_parameters / sum(tensor.n_observed for tensor in tensors)
        return self._fit(
            rank=rank,
            start=Start("init", start, problem.sq_norm, needs_search=False),
            refine=min(most, self.options.max_iter),
            tol=min(SHARE_OF_NOISE * share, Options.tol),
            n_init=1,
            direct_solver=None,
        )

    def grown(self, factors: Factors, most: int = TRIAL_SWEEPS) -> Fit:
        """Fit one rank higher. A random new component would more often end on a loud slice."""
        if (term := self.next_term(factors)) is not None:
            return self.resumed([*map(np.hstack, zip(factors, term))], most)
        wider = self.job.strategy.grown(self.problem, factors, 1, self.job.rng)
        return best_of(self.resumed(wider, most), self.trial(wider[0].shape[1]))

    def pruned(self, factors: Factors) -> Fit:
        """Fit one rank lower, from a model without its least useful component."""
        rank = factors[0].shape[1] - 1
        if not self.has_quick_trials:
            return self.fit(rank)
        return self.resumed(self.job.strategy.pruned(self.problem, factors, rank))

    def repaired(self, fit: Fit) -> Fit | None:
        """Return a better fit with the residual's strongest term in the place of a component."""
        factors, rank = fit.refined.factors, fit.refined.factors[0].shape[1]
        if (term := self.next_term(factors)) is None or not self.has_room(rank + 1):
            return None
        wider = self.resumed([*map(np.hstack, zip(factors, term))]).refined.factors
        found = self.resumed(self.job.strategy.pruned(self.problem, wider, rank)).refined
        if found.deviance > (1 - CLOSE_OPTIMUM) * fit.refined.deviance:
            return None
        start = Start("init", found.factors, found.deviance, needs_search=False)
        return self._fit(rank=rank, start=start, n_init=1, direct_solver=None)

    def has_room(self, rank: int) -> bool:
        """Tell whether a model can have this rank: orthogonal columns need as many rows.

        Profiles, too, can be told apart only by as many columns.
        """
        problem = self.problem
        lengths = [problem.shape[at] for at, kind in problem.penalties.items() if not kind.by_row]
        lengths += [problem.shape[-1]] * problem.has_profiles
        return all(rank <= length for length in lengths)

    def next_term(self, factors: Factors) -> Factors | None:
        """Return the strongest rank-1 term of a model's residual, if there is a quick way to it."""
        return self.job.strategy.next_term(self.job, factors)

    def needs_ridge(self, fit: Fit) -> bool:
        """Tell whether a fit has added a ridge because its components would cancel each other."""
        is_for_holes = bool(fit.start.validated_ridge)
        is_added = self.options.alpha is None and fit.alpha > 0 and not is_for_holes
        return is_added and (
            fit.problem.is_complete
            or lowest_cosine(fit.problem.parts(fit.refined.factors)) < HELD_APART
        )

    def _fit(self, **changes: Any) -> Fit:
        return self._plain_fit(may_hold_out=self.is_loose, **changes)

    def _plain_fit(self, **changes: Any) -> Fit:
        terms = [term if term.is_least_squares else copy(term) for term in self.problem.terms]
        problem = self.problem.with_terms(terms)
        return replace(driver.fit(self.job.aside(problem, **changes)), problem=problem)


def deviance_of(fit: Fit, problem: Problem) -> float:
    """Return a fit's deviance under the families of a problem, which may have learnt otherwise."""
    if any(term.family.learnt for term in problem.terms) and fit.problem is not problem:
        return problem.deviance(fit.refined.factors)
    return fit.refined.deviance


def best_of(first: Fit, second: Fit) -> Fit:
    """Return the better of two fits of one rank."""
    rival = deviance_of(second, first.problem) + second.refined.step.cost
    return second if rival < first.refined.loss else first
