"""What a mode's factor may be, and what it costs."""

from .base import FREE, ColumnPenalty, Equations, Penalties, Penalty
from .feasible import in_best_order, make_feasible, signed_modes
from .fixed import Fixed, PartlyFixed
from .naming import NAMES, named_penalties, penalty_named
from .nonnegative import NONNEGATIVE

__all__ = [
    "FREE",
    "NAMES",
    "NONNEGATIVE",
    "ColumnPenalty",
    "Equations",
    "Fixed",
    "PartlyFixed",
    "Penalties",
    "Penalty",
    "in_best_order",
    "make_feasible",
    "named_penalties",
    "penalty_named",
    "signed_modes",
]
