"""Run a solver until it stops, and say why it did."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from math import inf
from statistics import fmean
from typing import Literal, Self

import numpy as np

from .als import als_steps
from .nls import nls_steps
from .problem import Models, Problem, Step

StopReason = Literal["exact", "tol", "max_iter"]

PATIENCE = 8  # enough for most plateaus
_FAST = 0.4  # ALS is left to finish while each sweep gains less than this share of the last
_SLOW_SWEEPS = 2  # slow sweeps before NLS takes over


@dataclass(frozen=True)
class Settings:
    """The choice of solver, and of when it stops.

    Attributes
    ----------
    outside : float
        The squared residual that a compression has left out. A gain is measured against that too,
        within bounds, since the user cares for the fit of the whole tensor.
    patience : int
        A slow solver may be crossing a plateau, so it stops only when this many iterations in a
        row have gained little on average.
    rounding : float
        The share of a squared norm that is rounding error in the user's data. Cores are held in
        double precision, and a surplus component would otherwise chase that error.
    """

    solver: str
    max_iter: int
    tol: float
    outside: float = 0.0
    patience: int = 1
    rounding: float = 0.0

    def for_data(self, dtype: np.dtype) -> Self:
        """Return the settings for data of this precision."""
        return replace(self, rounding=(30 * float(np.finfo(dtype).eps)) ** 2)

    def exact(self, problem: Problem) -> float:
        """Return the squared residual under which a fit is exact."""
        return max(problem.rounding, self.rounding * problem.sq_norm)


@dataclass(frozen=True)
class Solution:
    """Where a solver ended, and its squared residual after each iteration.

    `lead_in` holds the same for the run that gave this one its start, on the same scale.
    """

    models: Models
    history: list[float]
    stop_reason: StopReason
    lead_in: tuple[float, ...] = ()

    @property
    def sq_residual(self) -> float:
        """The final squared residual."""
        return self.history[-1]


def minimize(problem: Problem, start: Models, settings: Settings) -> Solution:
    """Iterate until an iteration gains less than `tol` times the squared residual."""
    steps = {"als": als_steps, "nls": nls_steps, "auto": _auto_steps}[settings.solver]
    history, gains, exact = [], [], settings.exact(problem)
    reason: StopReason = "max_iter"
    for step in islice(steps(problem, start), settings.max_iter):
        history.append(step.sq_residual)
        gains.append(step.gain)
        if not settings.tol:
            continue
        if step.sq_residual <= exact:
            reason = "exact"
            break
        whole = min(step.sq_residual + settings.outside, 2 * step.sq_residual)
        if _stalled(gains, max(settings.tol * whole, problem.rounding), settings.patience):
            reason = "tol"
            break
    return Solution(step.models, history, reason)


def _stalled(gains: list[float], least: float, patience: int) -> bool:
    if gains[-1] > least:
        return False
    fast = len(gains) > 1 and all(b <= _FAST * a for a, b in pairwise(gains[-3:]))
    recent = [gain for gain in gains if gain < inf][-patience:]  # a failed sweep tells nothing
    return fast or gains[-1] <= 1e-3 * least or (len(recent) == patience and fmean(recent) <= least)


def _auto_steps(problem: Problem, start: Models) -> Iterator[Step]:
    """Use ALS, whose sweeps are cheap, while it converges fast, and NLS from then on."""
    previous, n_slow = inf, 0
    for step in als_steps(problem, start, momentum=False):
        yield step
        n_slow += step.gain > _FAST * previous
        previous = step.gain
        if n_slow == _SLOW_SWEEPS:
            break
    yield from nls_steps(problem, step.models)
