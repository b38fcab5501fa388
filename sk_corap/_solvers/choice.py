"""Choose the solver for a problem, and tell what its iterations cost."""

from dataclasses import replace

from .. import _policy as policy
from .._problem import Problem
from .._typing import Factors
from .admm import ADMM
from .als import ALS
from .base import Solution, Solver, Stop
from .compiled import COMPILED_ALS
from .em import EM
from .nls import GAUSS_NEWTON

#: The first of these that does not refuse a problem solves it.
SOLVERS = (COMPILED_ALS, ALS, EM, ADMM)
#: The solver that is tried before those, by the name that the user gives.
PREFERRED = {"auto": (), "als": (), "nls": (GAUSS_NEWTON,)}


def solver_for(problem: Problem, name: str = "auto") -> Solver:
    """Return the quickest solver that takes the problem, or else refuse it."""
    for solver in (*PREFERRED[name], *SOLVERS):
        if solver.refusal(problem) is None:
            return solver
    reasons = "; ".join(str(solver.refusal(problem)) for solver in SOLVERS[1:])
    raise ValueError(f"No solver takes this combination of losses and constraints: {reasons}.")


def solve(problem: Problem, start: Factors, stop: Stop, name: str = "auto") -> Solution:
    """Iterate from `start` until `stop` says so."""
    solution = solver_for(problem, name).run(problem, start, stop)
    if stop.tol and solution.deviance <= problem.rounding:
        return replace(solution, stop_reason="exact")
    return solution


def is_compiled(problem: Problem) -> bool:
    """Tell whether the compiled sweeps take the problem, wherever they are built.

    Whether they are has no say in any choice, so that a seed gives the same model without them.
    """
    return COMPILED_ALS.refusal(problem) is None


def sweep_cost(problem: Problem, rank: int) -> int:
    """Estimate the operations of an iteration, with the interpreter's time counted in too."""
    overhead = 0 if is_compiled(problem) else policy.PYTHON_COST * len(problem.shape)
    return problem.sweep_cost(rank) + overhead


def is_cheap(problem: Problem, rank: int) -> bool:
    """Tell whether thousands of sweeps are affordable. Asking never loads data that are not."""
    # The more holes there are, the less a core could save, since it fills them from the model.
    most = policy.CHEAP_SWEEP * (1 + 10 * max(1 - problem.mean_weight, 0))
    return problem.sweep_cost(rank) <= most and sweep_cost(problem, rank) <= most
