"""Look for the best of many local optima, by growing models and pruning them.

Each trial keeps some components of the best model so far, or none, and adds random ones. It may
add too many, and then drops those that are missed least: with components to spare, every pattern in
the data gets one of its own, and the choice among them is made with all in view.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from math import ceil, inf
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .. import _policy as policy
from .._algebra.models import congruence
from .._penalties import FREE, make_feasible
from .._problem import Problem
from .._solvers import Solution, Stop, is_compiled, solve, sweep_cost
from .._solvers.compiled import is_built
from .._sources.threads import borrowed_threads, ordered_map
from .._typing import Factors

if TYPE_CHECKING:
    from .strategy import Strategy

Result = TypeVar("Result")


@dataclass(frozen=True)
class Optimum:
    """Where a trial ended, the kind of its start, and how many trials ended there."""

    solution: Solution
    start: str
    votes: int = 1


def trials_needed(rank: int) -> float:
    """Return the fewest trials that are of any use. Optima multiply as the rank grows."""
    return (rank / policy.FEW_OPTIMA_RANK) ** 3


def side_by_side(
    run: Callable[[Any], Result], items: list[Any], problem: Problem, rank: int
) -> list[Result]:
    """Share independent runs among threads, if their sweeps outlast the Python around them."""
    is_long = policy.TRIAL_SWEEPS * sweep_cost(problem, rank) > 5 * policy.PYTHON_COST
    if not (is_long and is_compiled(problem) and is_built()):
        return [run(item) for item in items]
    with borrowed_threads() as n_threads, closing(ordered_map(run, items, n_threads)) as results:
        return list(results)


class Search:
    """The trials of one problem at one rank, within a `budget` of operations.

    Attributes
    ----------
    optima : list of Optimum
        The distinct ones that have been found, the best first.
    is_affordable : bool
        Whether the budget buys enough trials to be of use. A higher rank needs more of them.
    """

    def __init__(
        self,
        problem: Problem,
        strategy: "Strategy",
        rank: int,
        budget: float,
        rng: np.random.Generator,
    ):
        self._strategy = strategy
        self.problem, self.rank, self.budget, self._rng = problem, rank, budget, rng
        self.optima: list[Optimum] = []
        self.n_trials = 0
        # While the rank changes, only what holds for single rows can be kept, such as signs.
        signs = {m: c.for_rows for m, c in problem.penalties.items() if c.for_rows is not FREE}
        self._loose = replace(problem, penalties=signs)
        n_trials = budget / sweep_cost(problem, rank) / policy.TRIAL_SWEEPS
        self.is_affordable = n_trials >= trials_needed(rank)
        # Where sweeps are dear, a trial makes do with fewer of them.
        self._n_sweeps = int(np.clip(n_trials, 0.3, 1) * policy.TRIAL_SWEEPS)

    def add(self, solution: Solution, name: str) -> None:
        """Let a solution from elsewhere compete."""
        self._add(Optimum(solution, name), 0)

    def enter(self, models: list[tuple[Factors, str]]) -> None:
        """Sweep named models from elsewhere to their optima, and let them compete."""
        for optimum, cost in self._map(lambda model: self._finished(*model), models):
            self._add(optimum, cost)

    def run(self, patience: int, share: float = 1.0) -> None:
        """Try until the budget is spent, or the best model is no longer beaten.

        The more optima there prove to be, the more trials must fail in a row before the search
        ends: up to `patience` of them. One of several searches makes do with its `share` of those.
        """
        n_failed = 0
        while not self.optima or (
            self.budget > 0
            and n_failed < share * min(len(policy.TRIALS) * (len(self.optima) + 1), patience)
            and self.optima[0].solution.stop_reason != "exact"
        ):
            for optimum, cost in self._trials():
                n_failed = 0 if self._add(optimum, cost) else n_failed + 1

    def repair(self) -> None:
        """Swap in the terms that the best model has lost, for as long as that helps."""
        for _ in range(0 if self.problem.keeps_places else self.rank):
            best = self.optima[0].solution
            swapped = self._strategy.with_lost_terms(self.problem, best, self._rng)
            if swapped is None:
                return
            self.n_trials += 1
            start = make_feasible(swapped, self.problem.penalties)
            solution = solve(self.problem, start, Stop(3 * policy.FIRST_SWEEPS, policy.START_TOL))
            if not self._add(Optimum(solution, "regrown"), 0):
                return

    def settle(self, count: int, most: int) -> None:
        """Sweep the best `count` optima until they rest. Some then prove to be the same."""
        if len(self.optima) == 1:
            return
        stop, chosen = Stop(most, policy.START_TOL, policy.ROUGH_REST), self.optima[:count]
        self.optima = self.optima[count:]
        runs = self._map(lambda old: solve(self.problem, old.solution.factors, stop), chosen)
        for old, solution in zip(chosen, runs):
            self._add(replace(old, solution=solution), 0)

    def _trials(self) -> list[tuple[Optimum, int]]:
        """Run the next trials, each with its own generator. Compiled ones go side by side.

        Their number does not depend on that of the threads, and so neither does the result.
        """
        count = len(policy.TRIALS) if is_compiled(self.problem) and self.optima else 1
        numbers, seeds = (
            range(self.n_trials, self.n_trials + count),
            self._rng.integers(2**63, size=count),
        )
        self.n_trials += count
        return self._map(self._trial, [*zip(numbers, seeds)])

    def _map(self, run: Callable[[Any], Result], items: list[Any]) -> list[Result]:
        return side_by_side(run, items, self.problem, self.rank)

    def _trial(self, numbered: tuple[int, int]) -> tuple[Optimum, int]:
        """Run one trial, and count its operations."""
        rng, loose, rank = np.random.default_rng(numbered[1]), self._loose, self.rank
        name, factors = self._proposed(numbered[0], rng)
        # Another ridge at first leads to other optima: a strong one merges, a weak one splits.
        problem = replace(loose, ridge=loose.ridge * rng.choice(policy.FIRST_RIDGES))
        # Without a ridge, spare components would soon pair up and cancel, which misleads pruning.
        is_long = factors[0].shape[1] > rank and loose.ridge
        n_sweeps = self._n_sweeps // 4 if is_long else 3 * policy.FIRST_SWEEPS // 2
        return self._narrowed(factors, name, problem, n_sweeps)

    def _narrowed(
        self, factors: Factors, name: str, problem: Problem, n_sweeps: int
    ) -> tuple[Optimum, int]:
        """Sweep a start on a first problem, and halve its surplus components until none is left."""
        loose, rank, cost = self._loose, self.rank, 0
        while n_sweeps:
            width, start = factors[0].shape[1], make_feasible(factors, loose.penalties)
            solution = solve(problem, start, Stop(n_sweeps, policy.TRIAL_TOL))
            cost += len(solution.history) * sweep_cost(problem, width) + policy.PYTHON_COST
            factors = self._strategy.pruned(loose, solution.factors, width := (width + rank) // 2)
            n_sweeps, problem = policy.FIRST_SWEEPS * (width > rank), loose
        return self._finished(factors, name, cost)

    def _proposed(self, number: int, rng: np.random.Generator) -> tuple[str, Factors]:
        strategy, rank = self._strategy, self.rank
        name, share, width = strategy.trials[number % len(strategy.trials)]
        if not self.optima:
            name, share, width = "pruned", 0, policy.LONE_TRIAL_WIDTH
        if self.problem.keeps_places:
            name, share, width = "random", 0, 1
        if name == "crossed":
            pair = self.optima[0].solution.factors, self._last.factors
            return name, [np.hstack(columns) for columns in zip(*pair)]
        kept, width = rng.permutation(rank)[: int(share * rank)], ceil(width * rank)
        if not len(kept):
            return name, strategy.draw(self.problem, width, rng)
        best = [factor[:, kept] for factor in self.optima[0].solution.factors]
        return name, strategy.grown(self.problem, best, width - len(kept), rng)

    def _finished(self, factors: Factors, name: str, cost: int = 0) -> tuple[Optimum, int]:
        problem, most = self.problem, self._n_sweeps // (1 if self.is_affordable or not cost else 4)
        stop = Stop(most, policy.TRIAL_TOL)
        solution = solve(problem, make_feasible(factors, problem.penalties), stop)
        cost += len(solution.history) * sweep_cost(problem, self.rank) + policy.PYTHON_COST
        return Optimum(solution, name), cost

    def _add(self, new: Optimum, cost: int) -> bool:
        """Record where a trial ended, and tell whether that is a new best optimum."""
        self.budget -= cost
        self._last = new.solution
        if self.optima and not new.solution.loss < inf:
            return False
        slack = max(policy.TRIAL_TOL * new.solution.loss, self.problem.rounding)
        twins = (old for old in self.optima if self._is_same(old.solution, new.solution, slack))
        if twin := next(twins, None):
            self.optima = [old for old in self.optima if old is not twin]
            better = new if new.solution.loss < twin.solution.loss - slack else twin
            new = Optimum(better.solution, twin.start, twin.votes + new.votes)
        # Ties go to the earlier optimum, or else the layout of the data in memory would choose.
        place = sum(old.solution.loss <= new.solution.loss + slack for old in self.optima)
        self.optima.insert(place, new)
        return twin is None and not place

    def _is_same(self, first: Solution, second: Solution, slack: float) -> bool:
        gap = abs(first.loss - second.loss)
        if gap <= slack or gap > policy.CLOSE_OPTIMUM * first.loss:
            return gap <= slack
        parts = zip(*(self.problem.parts(each.factors) for each in (first, second)))
        cosines = np.max([np.abs(congruence(*pair)) for pair in parts], axis=0)
        return bool(min(cosines.max(axis=0).min(), cosines.max(axis=1).min()) > policy.SIMILAR)
