"""Decompose one small tensor as well as it can be: algebraic start, solver, repair, restart."""

from dataclasses import replace

import numpy as np

from .._algebra.models import balance
from .._sources.tensor import Tensor
from .._typing import Factors
from .algebraic import gevd_start, pencil_modes
from .minimize import Settings, Solution, minimize
from .problem import Problem
from .repair import swap_components
from .targets import Target

_SETTLE = 4  # ALS sweeps that show whether a swap has helped
_MOST_REPAIRS = 8
_BLIND_STARTS = 4  # tried where no pencil fits, since random starts often fail


def decompose(
    core: Tensor, rank: int, settings: Settings, rng: np.random.Generator, first_try: bool = True
) -> Solution:
    """Return the best decomposition from one pencil, or from several random starts.

    Only a `first_try` uses the dominant pencil; later ones draw another.
    """
    array = core.project({})
    blind = sum(n > 1 for n in core.shape) > 2 and pencil_modes(core.shape, rank) is None
    solutions = []
    for _ in range(_BLIND_STARTS if blind else 1):
        solutions.append(improve(core, gevd_start(array, rank, rng, first_try), settings))
        if solutions[-1].stop_reason == "exact":
            break
    return min(solutions, key=lambda solution: solution.sq_residual)


def improve(core: Tensor, start: Factors, settings: Settings) -> Solution:
    """Solve from `start`, and swap in lost components for as long as that helps.

    Repairs come early too, because the solver crawls while a component is missing.
    """
    problem, array = Problem([Target(core)], shared_mode=0), core.project({})
    brief = replace(settings, solver="als", max_iter=min(_SETTLE, settings.max_iter))

    def repaired(best: Solution, trial_settings: Settings, most: int) -> Solution:
        for _ in range(most):
            if best.sq_residual <= problem.rounding:
                break
            swapped = swap_components(array, best.models[0], best.sq_residual)
            if swapped is None:
                break
            trial = minimize(problem, [balance(swapped)], trial_settings)
            if trial.sq_residual >= (1 - settings.tol) * best.sq_residual:
                break
            best = trial
        return best

    best = repaired(minimize(problem, [balance(start)], brief), brief, _MOST_REPAIRS)
    if best.stop_reason != "max_iter" and len(best.history) < _SETTLE:
        return best
    return repaired(minimize(problem, best.models, settings), settings, 2)
