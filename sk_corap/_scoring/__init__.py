"""Fit each sample on its own, with the other modes' factors held.

`SampleFit` does so by least squares. Its subclasses serve other families, counts and PARAFAC2.
"""

from .._problem import Problem
from .._typing import Factors
from .counts import CountFit
from .least_squares import SampleFit, TermEquations
from .prior import ScorePrior
from .profiles import ProfileFit
from .reweighted import ReweightedFit

__all__ = ["SampleFit", "ScorePrior", "TermEquations", "fit_samples"]

#: The first of these that takes a problem finds its scores.
_FITS = (CountFit, ProfileFit, ReweightedFit, SampleFit)


def fit_samples(
    problem: Problem, factors: Factors, equations: TermEquations | None = None
) -> SampleFit:
    """Return the samples' fit to all factors but the first, whose columns have unit norm.

    In a coupled problem, a component has unit norm over all terms together. `equations` are any
    normal equations of the scores that are at hand.
    """
    problem = problem.holding_loadings()
    return next(kind for kind in _FITS if kind.takes(problem))(problem, factors, equations)
