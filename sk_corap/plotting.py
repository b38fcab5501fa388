"""Figures of a fitted model. They need the ``plot`` extra.

Every function draws on the axes that it is given, or on a new figure, and returns the axes.
"""

from ._plotting.components import plot_components
from ._plotting.convergence import plot_convergence
from ._plotting.outliers import plot_outliers
from ._plotting.rank import plot_rank_selection
from ._plotting.residuals import plot_residuals
from ._plotting.scores import plot_scores

__all__ = [
    "plot_components",
    "plot_convergence",
    "plot_outliers",
    "plot_rank_selection",
    "plot_residuals",
    "plot_scores",
]
