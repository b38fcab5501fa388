"""What a solver is, when it may stop, and what it reports."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from math import inf

from .. import _policy as policy
from .._problem import Problem
from .._typing import Array, Factors


@dataclass(frozen=True)
class Step:
    """The best model after some iteration.

    Attributes
    ----------
    deviance, cost : float
        The value of the terms, and that of the ridge and the penalties.
    gain : float
        What the iteration took off their sum. Unlike a difference of two sums, it does not drown
        in rounding. It is infinite after an iteration that failed, and so shows nothing.
    last_gain : float
        The part of `gain` that the last mode's update made.
    equations : tuple of ndarray or None
        The normal equations from which the last mode was solved, if they are at hand.
    slopes : dict of ndarray
        For each penalised mode, the direction in which the squared error fell after its update.
    violation : float or None
        How far the model is from optimal, for a solver that measures this.
    """

    factors: Factors
    deviance: float
    cost: float = 0.0
    gain: float = 0.0
    last_gain: float = 0.0
    equations: tuple[Array, Array] | None = None
    slopes: dict[int, Array] = field(default_factory=dict)
    violation: float | None = None

    @property
    def loss(self) -> float:
        """What is minimised."""
        return self.deviance + self.cost


@dataclass(frozen=True)
class Solution:
    """A solver's last step, its deviance after each iteration, and why it stopped."""

    step: Step
    history: list[float]
    stop_reason: str

    @property
    def factors(self) -> Factors:
        """The model."""
        return self.step.factors

    @property
    def deviance(self) -> float:
        """Its deviance."""
        return self.step.deviance

    @property
    def loss(self) -> float:
        """Its deviance plus its cost."""
        return self.step.loss

    @property
    def converged(self) -> bool:
        """Whether the run stopped for a reason that leaves the components at rest."""
        return self.stop_reason in ("exact", "noise", "settled")

    def with_factors(self, factors: Factors) -> "Solution":
        """Return the same solution, with its model in another form."""
        return replace(self, step=replace(self.step, factors=factors, equations=None))

    def followed_by(self, later: "Solution") -> "Solution":
        """Return a later run, with this one's history before its own."""
        return replace(later, history=self.history + later.history)


@dataclass(frozen=True)
class Stop:
    """When a run ends.

    Attributes
    ----------
    most : int
        The most iterations.
    tol : float
        The iterations must gain less than this share of the loss. With 0, the run never rests.
    movement : float
        No component may have moved by more than this share of its size in the last fifth of the
        run. If it is infinite, a small gain is enough.
    noise : float
        A gain so small that it is lost in the data's noise, and ends the run at once.
    ceiling : float
        The sum of squared weights above which the components count as diverging.
    """

    most: int
    tol: float
    movement: float = inf
    noise: float = 0.0
    ceiling: float = inf


class Solver(ABC):
    """A way to lower a problem's loss. It knows nothing of how the data are stored."""

    @abstractmethod
    def refusal(self, problem: Problem) -> str | None:
        """Say what this solver needs that the problem lacks, if anything."""

    @abstractmethod
    def steps(self, problem: Problem, start: Factors) -> Iterator[Step]:
        """Yield the best model so far after each iteration, for ever."""

    def run(self, problem: Problem, start: Factors, stop: Stop) -> Solution:
        """Iterate from `start` until `stop` says so."""
        return iterate(problem, start, stop, self.steps(problem, start))


def iterate(problem: Problem, start: Factors, stop: Stop, steps: Iterator[Step]) -> Solution:
    """Take steps until the components rest or diverge, or there have been enough.

    Rest is judged over the last fifth of the run, so that neither a crawl nor a divergence, whose
    single steps are tiny, passes for it. Early in a run that is only a few steps, and so they must
    move all the less.
    """
    history: list[float] = []
    checked, last_check, due, gained = start, 0, 1, 0.0
    for count, step in enumerate(islice(steps, stop.most), start=1):
        history.append(step.deviance)
        if step.gain == inf:
            continue
        if stop.tol and step.deviance <= problem.rounding:
            return Solution(step, history, "exact")
        if stop.tol and step.gain <= max(problem.rounding, stop.noise):
            return Solution(step, history, "noise" if step.gain > problem.rounding else "settled")
        if stop.ceiling < inf and problem.sq_weights(step.factors).sum() > stop.ceiling:
            return Solution(step, history, "diverging")
        gained += step.gain
        if step.violation is not None and stop.movement < inf:
            if step.violation <= stop.tol:
                return Solution(step, history, "settled")
        elif count >= due:
            window = count - last_check
            allowed = stop.movement * min(window / policy.REST_WINDOW, 1) ** 2
            is_flat = gained <= stop.tol * window * (step.loss - problem.doubt(step.factors))
            if stop.tol and is_flat and problem.movement(checked, step.factors) < allowed:
                return Solution(step, history, "settled" if stop.movement < inf else "tol")
            checked, last_check, due, gained = step.factors, count, count + 1 + count // 4, 0.0
    return Solution(step, history, "max_iter")
