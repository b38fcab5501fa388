"""What is minimised. A problem knows nothing of the solvers, or of how its data are stored."""

from .problem import Problem, Reduced, precision
from .term import Term, of_modes

__all__ = ["Problem", "Reduced", "Term", "of_modes", "precision"]
