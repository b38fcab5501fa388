"""Decompose one small tensor as well as it can be: algebraic start, solver, repair, restart."""

from dataclasses import replace

import numpy as np

from .._algebra.models import balance
from .._sources.tensor import Tensor
from .._typing import Factors
from .algebraic import gevd_start, pencil_modes
from .minimize import PATIENCE, Settings, Solution, minimize
from .problem import Problem
from .repair import seems_stuck, swap_components
from .targets import Target

_SETTLE = 4  # ALS sweeps that show whether a swap has helped
_MOST_REPAIRS = 8
_MOST_RESTARTS = 4


def decompose(
    core: Tensor, rank: int, settings: Settings, rng: np.random.Generator, first_try: bool = True
) -> Solution:
    """Return the best decomposition from new pencils, drawn until one does not seem stuck.

    A `first_try` begins with the dominant pencil.
    """
    array = core.project({})
    # Where no pencil fits, starts are random and often fail.
    blind = sum(n > 1 for n in core.shape) > 2 and pencil_modes(core.shape, rank) is None
    best = improve(core, gevd_start(array, rank, rng, first_try, settings.rounding), settings)
    for _ in range(_MOST_RESTARTS):
        if best.sq_residual <= max(1e-20, settings.rounding) * core.sq_norm:
            break
        if not (blind or seems_stuck(array, best.models[0], best.sq_residual)):
            break
        trial = improve(core, gevd_start(array, rank, rng, False, settings.rounding), settings)
        repeated = abs(trial.sq_residual - best.sq_residual) <= 1e-3 * best.sq_residual
        best = min(best, trial, key=lambda solution: solution.sq_residual)
        if repeated:  # two starts agree, so the rank is too low for the terms that are left
            break
    return best


def improve(core: Tensor, start: Factors, settings: Settings) -> Solution:
    """Solve from `start`, and swap in lost components for as long as that helps.

    Repairs come early too, because the solver crawls while a component is missing.
    """
    problem, array = Problem([Target(core)], shared_mode=0), core.project({})
    settings = replace(settings, patience=max(settings.patience, PATIENCE))
    brief = replace(settings, solver="als", max_iter=min(_SETTLE, settings.max_iter))

    def repaired(best: Solution, trial_settings: Settings, most: int) -> Solution:
        for _ in range(most):
            if best.sq_residual <= settings.exact(problem):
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
    if best.stop_reason == "exact" or (best.stop_reason == "tol" and settings.solver == "auto"):
        return best
    return repaired(minimize(problem, best.models, settings), settings, 2)
