"""Run a solver until it stops, and say why it did."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from math import inf
from typing import Literal

from .als import als_steps
from .nls import nls_steps
from .problem import Models, Problem, Step

StopReason = Literal["exact", "tol", "max_iter"]

_FAST = 0.4  # ALS is left to finish while each sweep gains less than this share of the last
_PATIENCE = 2  # slow sweeps before NLS takes over


@dataclass(frozen=True)
class Settings:
    """The user's choice of solver, and of when it stops."""

    solver: str
    max_iter: int
    tol: float


@dataclass(frozen=True)
class Solution:
    """Where a solver ended, and its squared residual after each iteration."""

    models: Models
    history: list[float]
    stop_reason: StopReason

    @property
    def sq_residual(self) -> float:
        """The final squared residual."""
        return self.history[-1]


def minimize(problem: Problem, start: Models, settings: Settings) -> Solution:
    """Iterate until one iteration gains less than `tol` times the squared residual."""
    steps = {"als": als_steps, "nls": nls_steps, "auto": _auto_steps}[settings.solver]
    history = []
    reason: StopReason = "max_iter"
    for step in islice(steps(problem, start), settings.max_iter):
        history.append(step.sq_residual)
        if settings.tol and step.sq_residual <= problem.rounding:
            reason = "exact"
        elif settings.tol and step.gain <= max(settings.tol * step.sq_residual, problem.rounding):
            reason = "tol"
        if reason != "max_iter":
            break
    return Solution(step.models, history, reason)


def _auto_steps(problem: Problem, start: Models) -> Iterator[Step]:
    """Use ALS, whose sweeps are cheap, while it converges fast, and NLS from then on."""
    previous, n_slow = inf, 0
    for step in als_steps(problem, start, momentum=False):
        yield step
        n_slow += step.gain > _FAST * previous
        previous = step.gain
        if n_slow == _PATIENCE:
            break
    yield from nls_steps(problem, step.models)
