"""Compare CP models with each other, and with their data.

A model may be a TensorLy ``CPTensor``, a ``(weights, factors)`` pair, a list of factors, a fitted
estimator, or the Dataset of its ``to_xarray()``. Data may be anything that the estimators take.
Where data and models have labels, modes are matched by name and slices by label.
"""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from . import _validation as check
from ._algebra.matrices import unit_columns
from ._algebra.models import component_weights, congruence, most_opposed
from ._analysis import consistency
from ._analysis.errors import score_errors
from ._analysis.samples import fit_samples, open_samples, other_shape
from ._analysis.screening import Screening, hat
from ._analysis.trimming import screen_samples
from ._labels import fitted_labels
from ._labels.matching import find, plain
from ._sources.decoding import times_power_of_two
from ._tensorly import unpack
from ._typing import Array, Factors

__all__ = [
    "Screening",
    "core_consistency",
    "degeneracy",
    "factor_match_score",
    "leverage",
    "mean_relative_error",
    "sample_residuals",
    "score_errors",
    "screen_samples",
]

Screening.__module__ = __name__  # pickles name a class by its module


def mean_relative_error(true: Any, estimate: Any) -> float:
    """Return the paper's error of estimated factors: the mean of ``|H - H' P S|^2 / |H|^2``.

    The mean is over the modes. One permutation P serves them all, and each column has its own
    least-squares scale. Weights are ignored. A true component with no partner counts in full.

    Parameters
    ----------
    true, estimate : CP model
        With factors of shapes (length, rank). The ranks may differ.

    Returns
    -------
    error : float
        From 0, for the same factors, to 1.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap.metrics import mean_relative_error
    >>> A = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]])
    >>> mean_relative_error([A, A, A], [-3 * A[:, ::-1], A[:, ::-1], A[:, ::-1]])
    0.0
    """
    (_, first), (_, second) = _comparable(true, estimate)
    wanted = [factor / (np.abs(factor).max() or 1.0) for factor in first]
    wanted = [factor / (np.linalg.norm(factor) or 1.0) for factor in wanted]
    units = _directions(second)
    overlaps = [factor.T @ unit.conj() for factor, unit in zip(wanted, units)]
    rows, columns = linear_sum_assignment(-sum(np.abs(overlap) ** 2 for overlap in overlaps))
    for factor, unit, overlap in zip(wanted, units, overlaps):
        factor[:, rows] -= unit[:, columns] * overlap[rows, columns]
    return float(np.mean([np.vdot(rest, rest).real for rest in wanted]))


def factor_match_score(
    first: Any,
    second: Any,
    *,
    consider_weights: bool = False,
    skip_mode: int | str | None = None,
    per_component: bool = False,
) -> Any:
    """Return the mean absolute cosine between matched components of two models.

    Parameters
    ----------
    first, second : CP model
        With factors of shapes (length, rank). If the ranks differ, the spare components of the
        larger model are left out.
    consider_weights : bool, default=False
        Multiply each cosine by the ratio of the smaller component's norm to the larger's. TLViz
        does that by default.
    skip_mode : int or str, default=None
        A mode to leave out, such as 0 for models of different samples.
    per_component : bool, default=False
        Return each matched pair's score in place of their mean, which can hide one bad match.

    Returns
    -------
    score : float, or ndarray of shape (smaller rank,)
        From 0 to 1, which means the same components in any order, sign, phase and scale. The
        pairs are in the order of the components of `first`.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap.metrics import factor_match_score
    >>> A = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]])
    >>> factor_match_score([A, A, A], [-3 * A[:, ::-1], A[:, ::-1], A[:, ::-1]])
    1.0
    """
    models = _comparable(first, second, skip_mode)
    cosines = np.abs(congruence(*(_directions(factors) for _, factors in models)))
    if consider_weights:
        ours, theirs = (np.abs(weights) * component_weights(f) for weights, f in models)
        larger = np.maximum.outer(ours, theirs)
        cosines *= np.minimum.outer(ours, theirs) / np.where(larger > 0, larger, 1)
    scores = np.minimum(cosines[linear_sum_assignment(-cosines)], 1.0)
    return scores if per_component else float(scores.mean())


def degeneracy(cp_tensor: Any) -> float:
    """Return the lowest cosine between two components, taken as whole tensors.

    Parameters
    ----------
    cp_tensor : CP model
        With factors of shapes (length, rank).

    Returns
    -------
    cosine : float
        Below -0.85, two components are cancelling each other. A model of rank 1 gives 1.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap.metrics import degeneracy
    >>> A = np.array([[1.0, 1.0], [0.0, 0.1]])
    >>> round(degeneracy([A * [1, -1], A, A]), 3)
    -0.985
    """
    weights, factors = unpack(cp_tensor)
    return most_opposed(_directions([factors[0] * weights, *factors[1:]]))[0]


def core_consistency(X: Any, cp_tensor: Any) -> float:
    """Return Bro and Kiers's core consistency: how little the components interact.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...)
        The data. Missing entries are filled from the model.
    cp_tensor : CP model
        A model of `X`. The value depends on how its columns are scaled. As in TLViz, the weights
        go to the first mode and the columns are taken as they are.

    Returns
    -------
    consistency : float
        Near 100 for an appropriate model. It collapses, often below zero, past the right rank.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.metrics import core_consistency
    >>> X, truth = make_noisy_cp((10, 9, 8), rank=3, random_state=0)
    >>> round(core_consistency(X, truth))
    100
    """
    samples, (weights, factors) = open_samples(X, cp_tensor)[0], unpack(cp_tensor)
    tensor, first = samples.blocks[0].tensor, factors[0] * weights
    others = samples.blocks[0].loadings if hasattr(cp_tensor, "_model") else factors[1:]
    others = [factor.astype(first.dtype) for factor in others]
    if len(first) != tensor.shape[0]:
        raise other_shape(factors, tensor.shape)
    known = fitted_labels(cp_tensor, len(tensor.shape))[1][0]
    if samples.index is not None and (at := find(plain(samples.index), known)) is not None:
        first = first[at]
    tensor.scan()
    first = times_power_of_two(first, tensor.decoder.exponent)
    return consistency.core_consistency(tensor, [first, *others])


def sample_residuals(X: Any, cp_tensor: Any) -> Array:
    """Return each sample's sum of squared residuals, over its observed entries.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...)
        The data.
    cp_tensor : CP model
        A fitted estimator takes any samples, and fits scores to new ones. Bare factors must be a
        model of `X` itself, and give a warning if they plainly are not.

    Returns
    -------
    residuals : ndarray of shape (n_samples,)
        A high value marks a sample that the components do not describe. `screen_samples` says
        how high is too high.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.metrics import sample_residuals
    >>> X, truth = make_noisy_cp((10, 9, 8), rank=3, noise=0.1, random_state=0)
    >>> X[4] += 1
    >>> int(sample_residuals(X, truth).argmax())
    4
    """
    return fit_samples(X, cp_tensor, keep_scores=True).residuals


def leverage(cp_tensor: Any, mode: int | str = 0) -> Array:
    """Return how much each sample, or each slice of another mode, sways the model.

    Parameters
    ----------
    cp_tensor : CP model
        With factors of shapes (length, rank).
    mode : int or str, default=0
        The mode whose slices are judged.

    Returns
    -------
    leverage : ndarray of shape (length,)
        The diagonal of the factor's hat matrix: between 0 and 1, summing to the factor's rank.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap.metrics import leverage
    >>> leverage([np.array([[1.0], [1.0], [2.0], [2.0]]), np.ones((3, 1))])
    array([0.1, 0.1, 0.4, 0.4])
    """
    weights, factors = unpack(cp_tensor)
    names = fitted_labels(cp_tensor, len(factors))[0]
    factor = factors[check.mode(mode, "mode", len(factors), names)] * (weights != 0)
    return hat(factor, factor)


def _directions(factors: Factors) -> Factors:
    """Return unit columns, whatever the columns' magnitudes."""
    peaks = [np.abs(factor).max(axis=0) for factor in factors]
    return [unit_columns(f / np.where(peak > 0, peak, 1)) for f, peak in zip(factors, peaks)]


def _comparable(first: Any, second: Any, skip: Any = None) -> list[tuple[Array, Factors]]:
    models = [unpack(first), unpack(second)]
    dtype = np.result_type(*(factors[0] for _, factors in models))
    names, coords = fitted_labels(first, len(models[0][1]))
    skip = None if skip is None else check.mode(skip, "skip_mode", len(names), names)
    models[1] = (models[1][0], _in_order(models[1][1], second, names, coords))
    models = [
        (weights, [factor.astype(dtype) for mode, factor in enumerate(factors) if mode != skip])
        for weights, factors in models
    ]
    shapes = [tuple(len(factor) for factor in factors) for _, factors in models]
    if shapes[0] != shapes[1]:
        raise ValueError(f"The models are of different shapes, {shapes[0]} and {shapes[1]}.")
    return models


def _in_order(factors: Factors, model: Any, names: list[str], coords: list[Array]) -> Factors:
    """Reorder a model's modes and rows, wherever it has these names and labels in another order."""
    own_names, own_coords = fitted_labels(model, len(factors))
    if len(factors) != len(names):
        return factors
    modes = [own_names.index(n) for n in names] if {*names} == {*own_names} else range(len(names))
    places = [find(wanted, own_coords[mode]) for wanted, mode in zip(coords, modes)]
    return [
        factors[mode] if at is None or not len(at) else factors[mode][at]
        for mode, at in zip(modes, places)
    ]
