"""Fit PARAFAC2 to two halves of the samples apart, and compare the loadings."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone

from .. import _policy as policy
from .. import _validation as check
from .._estimators.matrices import open_matrices
from .._estimators.parafac2 import PARAFAC2
from .._typing import Array
from .._warnings import warn
from ..exceptions import WeakComponentWarning


def agreement(X: Any, model: PARAFAC2, n_splits: int, rng: np.random.Generator) -> float:
    """Return the mean cosine of the halves' matched loadings, and warn of one that it hides.

    Each kind of warning of the halves' fits is passed on once.
    """
    data = open_matrices(X, check.integer(model.rank, "rank", 1))
    if (count := len(data.matrices)) < 2:
        raise ValueError(f"split_half needs at least 2 samples, but X has {count}.")
    # The halves have no labels, so the modes go by number.
    model = clone(model).set_params(nonnegative=[*model._plan(model._open(X)).penalties])

    def loadings(samples: Array) -> Array:
        return model.fit([data.matrices[at] for at in np.sort(samples)]).loadings_

    matches = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(n_splits):
            first, second = map(loadings, np.array_split(rng.permutation(count), 2))
            cosines = np.minimum(np.abs(first.T @ second), 1.0)
            matches.append(cosines[linear_sum_assignment(-cosines)])
    for category, message in {each.category: each.message for each in caught}.items():
        warn(f"In a half of the samples: {message}", category)
    score, worst = float(np.mean(matches)), np.median(np.min(matches, axis=1))
    if worst < policy.SIMILAR:
        warn(
            f"The {model.rank} components agree at {score:.2f} on average, but in a typical split "
            f"one matches its partner at only {worst:.2f}. The rank is probably too high for half "
            "of the samples.",
            WeakComponentWarning,
        )
    return score
