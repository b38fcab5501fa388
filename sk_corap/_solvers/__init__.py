"""The ways to lower a problem's loss. None asks what kind of data it has."""

from .base import Solution, Solver, Step, Stop
from .choice import is_cheap, is_compiled, solve, solver_for, sweep_cost

__all__ = [
    "Solution",
    "Solver",
    "Step",
    "Stop",
    "is_cheap",
    "is_compiled",
    "solve",
    "solver_for",
    "sweep_cost",
]
