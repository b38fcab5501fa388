"""Compare CP models with each other, and with their data.

A model may be any fitted estimator, a TensorLy ``CPTensor``, a ``(weights, factors)`` pair, a list
of factors, or the Dataset of a tensor's ``to_xarray()``. Data may be anything that the estimator
takes. Where data and models have labels, modes are matched by name and slices by label.
"""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ._algebra.models import gram
from ._analysis import comparing, consistency
from ._analysis.errors import score_errors
from ._analysis.models import as_model, column_sizes, find_mode, is_estimator, other_shape
from ._analysis.residuals import split_residuals
from ._analysis.samples import as_fitted, fit_samples
from ._analysis.screening import Screening, hat
from ._analysis.trimming import screen_samples
from ._estimators.weights import sample_weights
from ._labels.matching import find, plain
from ._tensorly import unpack
from ._typing import Array
from ._warnings import warn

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
        In any form that `factor_match_score` takes. The ranks may differ.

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
    first, second = comparing.mode_factors(comparing.paired(true, estimate))
    wanted = [factor / (np.abs(factor).max() or 1.0) for factor in first]
    wanted = [factor / (np.linalg.norm(factor) or 1.0) for factor in wanted]
    units = comparing.directions(second)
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
    skip_mode: Any = None,
    per_component: bool = False,
) -> Any:
    """Return the mean absolute cosine between matched components of two models.

    A component is taken as a whole: with all its samples' profiles, or in all the weighted blocks.

    Parameters
    ----------
    first, second : CP model
        With factors of shapes (length, rank). A mode whose factor is None on either side is left
        out. The second factor may be a list of each sample's profiles, and a dict of models stands
        for coupled blocks. If the ranks differ, the spare components of the larger are left out.
    consider_weights : bool, default=False
        Multiply each cosine by the ratio of the smaller component's norm to the larger's. TLViz
        does that by default.
    skip_mode : int, str or (block, mode), default=None
        A mode to leave out, such as 0 for models of different samples. Any profiles go with those.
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
    pairs = comparing.paired(first, second, skip_mode)
    cosines = comparing.cosines(pairs)
    if consider_weights:
        ours, theirs = map(column_sizes, comparing.sizes(pairs))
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
    model = as_model(cp_tensor)
    scores = model.parts[0].units[0]
    products = (gram(scores.astype(np.result_type(scores, float))) * model.gram).real
    norms = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    cosines = products / np.outer(norms, norms)
    np.fill_diagonal(cosines, 1)
    return float(cosines.min())


def core_consistency(
    X: Any, cp_tensor: Any, *, sample_weight: Any = None, entry_weight: Any = None
) -> float:
    """Return Bro and Kiers's core consistency: how little the components interact.

    The samples of PARAFAC2 are first projected on their profiles. Coupled blocks each have a core,
    and their deviations add up. Under a robust loss, an outlier counts only as much as in the fit.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
        The data. Missing entries are filled from the model.
    cp_tensor : CP model
        A model of `X`. The value depends on how its columns are scaled. As in TLViz, the weights
        go to the first mode and the columns are taken as they are.
    sample_weight : array-like of shape (n_samples,), default=None
        How often each sample counts.
    entry_weight : array-like that broadcasts to X, or a dict of those by block, default=None
        The weights of the entries, as for `fit`.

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
    fits, norms = fit_samples(X, cp_tensor, sample_weight, entry_weight), None
    if is_estimator(cp_tensor):
        fits = as_fitted(fits, cp_tensor)
    else:
        (part,), scores, index = fits.model.parts, fits.training_scores, fits.samples.index
        if len(scores) != fits.samples.count:
            raise other_shape(part.units, fits.blocks[0].entries.shape)
        if index is not None and (at := find(plain(index), part.labels.coords[0])) is not None:
            scores = scores[at]
        sizes = [column_sizes(factor) for factor in unpack(cp_tensor)[1][1:]]
        fits, norms = fits.with_scores(scores), [np.where(n, n / (n.max() or 1), 1) for n in sizes]
    if (share := min(block.term.data.mean_weight for block in fits.blocks)) < 0.25:
        warn(
            f"Only {share:.1%} of the entries are observed. The model fills the others, which "
            "pulls the core consistency towards 100 at any rank. Use cross_validate_entries.",
            UserWarning,
        )
    return consistency.of_samples(fits, norms)


def sample_residuals(
    X: Any, cp_tensor: Any, *, by: Any = None, sample_weight: Any = None, entry_weight: Any = None
) -> Array:
    """Return each sample's sum of squared residuals, over its observed entries.

    A residual is an entry less what the model expects. Coupled blocks count by their weights.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
        The data.
    cp_tensor : CP model
        A fitted estimator takes any samples, and fits scores to new ones. Bare factors must be a
        model of `X` itself, and give a warning if they plainly are not.
    by : int, str or (block, mode), default=None
        A mode over whose slices each sum is split, to show which variable is behind an alarm. For
        coupled data, "block" splits it over the blocks.
    sample_weight : array-like of shape (n_samples,), default=None
        Multiplies each sample's result, so that they add up to the fit's squared error.
    entry_weight : array-like that broadcasts to X, or a dict of those by block, default=None
        The weights of the entries, as for `fit`.

    Returns
    -------
    residuals : ndarray of shape (n_samples,), or (n_samples, length) with `by`
        A high value marks a sample that the components do not describe. `screen_samples` says
        how high is too high. The columns are in the order of the model's labels, and are zero
        where a sample has no entry.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.metrics import sample_residuals
    >>> X, truth = make_noisy_cp((10, 9, 8), rank=3, noise=0.1, random_state=0)
    >>> X[4] += 1
    >>> int(sample_residuals(X, truth).argmax())
    4
    >>> X[4, 7] += 5
    >>> int(sample_residuals(X, truth, by=1)[4].argmax())
    7
    """
    fits = as_fitted(fit_samples(X, cp_tensor, sample_weight, entry_weight), cp_tensor)
    residuals, weights = split_residuals(fits, by), fits.samples.sample_weights
    return residuals if weights is None else (residuals.T * weights).T


def leverage(cp_tensor: Any, mode: Any = 0, *, sample_weight: Any = None) -> Any:
    """Return how much each sample, or each slice of another mode, sways the model.

    Parameters
    ----------
    cp_tensor : CP model
        With factors of shapes (length, rank).
    mode : int, str or (block, mode), default=0
        The mode whose slices are judged. The modes of coupled blocks are counted one after another.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights of the fit, for the samples' mode.

    Returns
    -------
    leverage : ndarray of shape (length,)
        The diagonal of the factor's hat matrix: between 0 and 1, summing to the factor's rank.
        For the profiles of PARAFAC2, it is a list with an array for each sample.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap.metrics import leverage
    >>> leverage([np.array([[1.0], [1.0], [2.0], [2.0]]), np.ones((3, 1))])
    array([0.1, 0.1, 0.4, 0.4])
    """
    part, at = find_mode(as_model(cp_tensor), mode, "mode")
    if at and sample_weight is not None:
        raise ValueError("sample_weight has a say only in the leverage of the samples, mode 0.")
    if at == 1 and part.profiles:
        return [hat(own, own) for own in part.profiles]
    alive = part.weights != 0 if at else as_model(cp_tensor).sizes != 0
    factor = part.units[at].astype(np.result_type(part.units[at], float)) * alive
    if (weights := sample_weights(sample_weight, len(factor), part.labels)) is not None:
        factor = factor * np.sqrt(weights)[:, None]
    return hat(factor, factor)
