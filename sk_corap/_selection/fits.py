"""Models of several ranks from one compression, with as much effort as each deserves."""

from typing import Any

import numpy as np

from .._algebra.models import balance, degrees_of_freedom
from .._fitting import driver
from .._fitting.job import Fit, Job, Options, Start
from .._models import Plan
from .._penalties import FREE, NONNEGATIVE, make_feasible
from .._policy import SHARE_OF_NOISE, TRIAL_SWEEPS
from .._problem import Problem, Term
from .._solvers import Solution
from .._sources.tensor import Tensor
from .._sources.variance import slice_variances, weighted
from .._typing import Factors
from .policy import SAME_ERROR, UNEVEN_VARIANCE


def job_on(tensor: Tensor, plan: Plan, rng: np.random.Generator) -> Job:
    """Scan and compress one tensor."""
    data = plan.scanned(tensor, plan.families[0], rng)
    eps = data.eps if data.has_equations else 0.0
    return plan.job_of(Problem((Term(data, plan.families[0]),), data_eps=eps), rng)


class Fits:
    """Fits a job's problem at any rank up to its own."""

    def __init__(self, job: Job, plan: Plan) -> None:
        self.job, self.plan, self.options = job, plan, job.options
        self.tensor = job.posed.terms[0].data.tensor

    @property
    def may_stop_early(self) -> bool:
        """Whether the user has left the effort to us."""
        return self.options.refine == "auto" and self.options.n_init == 1

    def on(self, tensor: Tensor) -> "Fits":
        """Fit another tensor with the same settings."""
        return Fits(job_on(tensor, self.plan, self.job.rng), self.plan)

    def fit(self, rank: int) -> Fit:
        """Fit as the estimator would."""
        return self._fit(rank=rank)

    def restart(self, rank: int) -> Fit:
        """Fit as the estimator would, in one attempt from a random start."""
        return self._fit(rank=rank, n_init=1, random_pencil=True)

    def trial(self, rank: int, dominant: bool = True) -> Fit:
        """Fit from one start, with no search and no wait for the components to settle."""
        start = self._fit(rank=rank, n_init=1, refine=0, random_pencil=not dominant)
        return self.resumed(start.refined.factors)

    def resumed(self, factors: Factors, most: int = TRIAL_SWEEPS) -> Fit:
        """Sweep until the gain is far below what a surplus component takes from the noise."""
        problem, rank = self.job.posed, factors[0].shape[1]
        start = balance(make_feasible(factors, problem.penalties))
        share = degrees_of_freedom(self.tensor.shape, rank) / self.tensor.n_observed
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
        return self.resumed([*map(np.hstack, zip(factors, self.next_term(factors)))], most)

    def pruned(self, factors: Factors) -> Fit:
        """Fit one rank lower, from a model without its least useful component."""
        return self.resumed(
            self.job.strategy.pruned(self.job.posed, factors, factors[0].shape[1] - 1)
        )

    def has_room(self, rank: int) -> bool:
        """Tell whether the constraints allow this rank: orthogonal columns need as many rows."""
        kinds = self.plan.penalties.items()
        return all(kind.by_row or rank <= self.tensor.shape[mode] for mode, kind in kinds)

    def next_term(self, factors: Factors) -> Factors:
        """Return the strongest rank-1 term of a model's residual."""
        return self.job.strategy.next_term(self.job, factors)

    def rescaled(self, model: Solution, whole: Tensor | None = None) -> Tensor | None:
        """View the tensor, or the `whole` of it, with slices scaled to one residual, if need be.

        Such scaling keeps the rank. It would not keep a peak or a right angle, so a mode with
        those constraints is left alone.
        """
        is_exact = model.deviance <= SAME_ERROR * self.tensor.sq_norm
        if is_exact or not self.tensor.can_be_sketched:
            return None
        weights = []
        for mode, variances in enumerate(slice_variances(self.tensor, model.factors)):
            scalable = self.job.posed.penalty(mode) in (FREE, NONNEGATIVE)
            usual = np.median(variances[variances > 0]) if variances.any() else np.inf
            relative = np.maximum(variances / usual, 1 / UNEVEN_VARIANCE)
            weights.append(relative**-0.5 if scalable else np.ones(len(variances)))
        if min(weight.min() for weight in weights) ** -2 < UNEVEN_VARIANCE:
            return None
        return weighted(whole or self.tensor, weights)

    def _fit(self, **changes: Any) -> Fit:
        return driver.fit(self.job.aside(self.job.posed, **changes))
