"""What the stages of one fit share: the problem, the user's choices, the budget and the record."""

from dataclasses import dataclass, field, replace
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _policy as policy
from .._caching import cached
from .._problem import Problem, Reduced
from .._solvers import Solution, sweep_cost
from .._starts.given import Given
from .._trace import Trace
from .._typing import Array, Factors

if TYPE_CHECKING:
    from .strategy import Strategy


class HeldOut(NamedTuple):
    """The shares of the deviance that a model explained, where it was fitted and where not."""

    seen: float
    hidden: float


@dataclass(frozen=True)
class Start:
    """Full-size factors, and where they came from.

    Attributes
    ----------
    deviance : float
        On the data, as far as a core can tell.
    needs_search : bool
        Whether other starts may lead to a better optimum.
    alpha : float or None
        The ridge to go on with, if the way to this start has decided that.
    core_index : int or None
        The position of the core that it is a model of, if any.
    first_run : Solution or None
        The run of the user's solver that gave it, and `curve` the relative residuals up to there.
    negligible_gain : float
        If the residual is white noise, the gain of a sweep that is lost in it.
    held_out : HeldOut or None
        How well entries were predicted, if that has been tried on the way to this start.
    rest : float
        The movement that counts as rest where sweeps are cheap.
    is_unique, is_searched : bool
        Whether it leaves only white noise, and whether it has won a search.
    """

    name: str
    factors: Factors
    deviance: float
    needs_search: bool = True
    alpha: float | None = None
    core_index: int | None = None
    first_run: Solution | None = None
    curve: Array = field(default_factory=lambda: np.empty(0))
    negligible_gain: float = 0.0
    held_out: HeldOut | None = None
    rest: float = policy.REST
    is_unique: bool = False
    is_searched: bool = False

    @property
    def validated_ridge(self) -> float:
        """The ridge that held-out entries chose on the way to this start, or else zero."""
        return self.alpha if self.held_out and self.alpha else 0.0


@dataclass(frozen=True)
class Options:
    """An estimator's parameters, checked and put in one form.

    Attributes
    ----------
    alpha : float or None
        The ridge. None stands for "auto".
    direct_solver : str or None
        The solver that runs on the data before they are refined, if any.
    given : Given or None
        The user's model to go on from.
    start : Start or None
        A start that is ready, which takes the place of the strategy's.
    random_pencil : bool
        Whether an algebraic start uses random slices, in place of the dominant ones.
    always_searches : bool
        Whether to search even where a start leaves only noise.
    needs_components : bool
        Whether the single components matter, and not only the space that they span.
    may_hold_out : bool
        Whether an automatic ridge may be chosen on held-out entries.
    needs_stability : bool
        Whether to compare independent attempts. If `n_init` is 1, two share the search.
    search_share : float
        The part of a search that this attempt has.
    to_confirm : Start or None
        The start from which the best of the earlier attempts was refined.
    """

    rank: int
    max_iter: int = 500
    tol: float = 3e-3
    refine: int | str = "auto"
    alpha: float | None = None
    n_init: int = 1
    direct_solver: str | None = None
    given: Given | None = None
    start: Start | None = None
    random_pencil: bool = False
    always_searches: bool = False
    needs_components: bool = True
    may_hold_out: bool = True
    needs_stability: bool = False
    search_share: float = 1.0
    to_confirm: Start | None = None


@dataclass(frozen=True)
class Budget:
    """The effort that `refine` allows. It is counted in operations, and never by the clock.

    Attributes
    ----------
    search : float
        Operations for one search.
    core : float
        Operations for one run on a core around the model.
    refine : float
        Operations for the refinement.
    sweeps : int
        The most sweeps of one run over the data.
    settles : bool
        Whether the components are to come to rest, so that a fit warns if they do not.
    searches : bool
        Whether the first model is to meet rivals from other starts.
    """

    search: float
    core: float
    refine: float
    sweeps: int
    settles: bool
    searches: bool = True

    @property
    def is_limited(self) -> bool:
        """Whether the refinement has to count its operations."""
        return self.refine < inf


@dataclass(frozen=True)
class Fit:
    """A model of a problem, its start, and its ridge in the unit of `alpha`."""

    problem: Problem
    refined: Solution
    start: Start
    alpha: float
    #: Each component's match in an independent attempt, if one was made.
    stability: Array | None = None

    def with_factors(self, factors: Factors) -> "Fit":
        """Return the same fit, with its model in another form."""
        return replace(self, refined=self.refined.with_factors(factors))


@dataclass
class Job:
    """One fit of a problem, which is `posed` without a ridge."""

    posed: Problem
    strategy: "Strategy"
    options: Options
    rng: np.random.Generator
    trace: Trace

    def with_options(self, **changes: Any) -> "Job":
        """Return the job with other options."""
        return replace(self, options=replace(self.options, **changes))

    def aside(self, problem: Problem, **changes: Any) -> "Job":
        """Return a job for another problem, whose course is not recorded."""
        trace = Trace(problem.terms[0].data.tensor)
        return replace(self.with_options(to_confirm=None, **changes), posed=problem, trace=trace)

    @cached
    def ridge_unit(self) -> float:
        """The squared norm of the other modes' columns in an average component of a term.

        A ridge in this unit does not depend on the data's scale.
        """
        terms = self.posed.terms
        size = self.posed.sq_norm / (self.options.rank * len(terms))
        return size ** (1 - 1 / len(terms[0].modes)) or 1.0

    @cached
    def problem(self) -> Problem:
        """The user's problem, which has no ridge if that is left to us."""
        return self.with_ridge(self.options.alpha or 0.0)

    @cached
    def reduced(self) -> Reduced:
        """The smaller problem on which the start and the search run."""
        return self.strategy.reduced(self)

    @cached
    def budget(self) -> Budget:
        """The effort. Larger data get more, since every read of them takes longer too."""
        options = self.options
        product = self.posed.product_cost(options.rank + policy.OVERSAMPLE)
        search = max(policy.SEARCH_BUDGET, policy.SEARCH_PRODUCTS * product)
        core, sweeps = search * policy.CORE_SHARE, options.max_iter * policy.CONVERGE_FACTOR
        if options.refine == "converge":
            return Budget(search * policy.CONVERGE_FACTOR, inf, inf, sweeps, settles=True)
        if options.refine == "auto":
            refine = search * policy.REFINE_FACTOR * self.strategy.budget_factor
            # Rival optima, and components that still move, span nearly the same space. But a core
            # takes holes for zeros, and so its start may lack a whole component.
            settles = options.needs_components
            searches = settles or not self.posed.is_complete
            return Budget(search, core, refine, sweeps, settles, searches)
        sweeps = int(options.refine)
        return Budget(search, core, inf, sweeps, settles=False, searches=sweeps > 0)

    def with_ridge(self, alpha: float) -> Problem:
        """Pose the problem with a ridge in the unit of `alpha`."""
        return replace(self.posed, ridge=alpha * self.ridge_unit) if alpha else self.posed

    def mild_alpha(self, deviance: float) -> float:
        """Return a ridge that vanishes with the deviance, or the user's own if that is stronger."""
        share = min(deviance / (self.posed.sq_norm or 1.0), 1.0) * self.posed.has_equations
        # Every term penalises the scores, so the terms share the ridge.
        mild = policy.MILD_RIDGE * min(share, 1 - share) / len(self.posed.terms)
        return max(self.options.alpha or 0.0, mild)

    def alpha(self, problem: Problem) -> float:
        """Return a problem's ridge in the unit of `alpha`."""
        is_own = problem.ridge == self.problem.ridge
        return self.options.alpha or 0.0 if is_own else problem.ridge / self.ridge_unit

    def affordable(self, problem: Problem, operations: float) -> int:
        """Return how many sweeps so many operations buy, from 1 up to the most of one run."""
        most = self.options.max_iter * policy.CONVERGE_FACTOR
        return int(np.clip(operations / sweep_cost(problem, self.options.rank), 1, most))

    def record(self, stage: str, deviance: float, reason: str) -> None:
        """Note in the trace where a stage ended, and why."""
        self.trace.record(stage, self.posed.relative_fit(deviance), reason)
