"""Name the samples whose scores are not to be trusted."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._algebra.models import gram, hadamard
from .._labels.naming import Labels
from .._scoring import SampleFit
from .._scoring.prior import MEAN_SCORES
from .._typing import Array
from .._warnings import warn, warn_of_empty_slices
from .loadings import find_undetermined, warn_of_undetermined


def check_scores(
    fitted: SampleFit, labels: Labels, typical: Array | None = None, noise: float = 0.0
) -> Array:
    """Warn of samples that have no entry, or whose scores did not converge.

    Given `typical` scores, also warn of those whose entries cannot tell such scores from noise of
    this variance, and return their positions.
    """
    problem, shape = fitted.problem, fitted.scores.shape
    is_seen = problem.observed_rows.get(0, np.ones(shape[0], bool))
    if not is_seen.all() and (value := problem.penalty(0).unobserved):
        value = value if fitted.prior is None else MEAN_SCORES
        warn_of_empty_slices({0: np.flatnonzero(~is_seen)}, labels.names, labels.coords, value)
    if len(fitted.unsettled):
        warn(
            f"The scores of {labels.slices(0, fitted.unsettled)} did not converge. The model may "
            "describe too few of their entries, or have components that they cannot tell apart.",
            ConvergenceWarning,
        )
    if typical is None or not problem.is_least_squares:
        return np.empty(0, int)
    parts = problem.parts(fitted.factors)
    complete = np.sum([hadamard([gram(f) for f in part[1:]]) for part in parts], axis=0)
    grams = np.broadcast_to(fitted.equations[1], (*shape, shape[1]))
    found = find_undetermined(
        np.broadcast_to(typical, shape), grams, complete, np.where(is_seen, noise, 0)
    )
    if found.any():
        warn_of_undetermined(found, 0, labels)
    return np.flatnonzero(found.any(axis=1))
