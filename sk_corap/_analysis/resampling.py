"""Confidence intervals for the loadings, from models of resampled samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtr, stdtrit
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed

from .. import _validation as check
from .._algebra.models import congruence
from .._estimators.tensor import TensorDecomposition
from .._typing import Array, Factors, Seed
from .._warnings import warn
from ..exceptions import UndeterminedWarning
from .limits import check_confidence
from .refitting import Refitter, fixed_modes, quietly


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult:
    """What `bootstrap` returns. `~sk_corap.plotting.plot_components` draws it.

    Attributes
    ----------
    model : fitted estimator
        The model of all the samples.
    low, high : list of ndarray of shape (length, rank)
        The ends of each loading's interval, laid out like ``model.factors_``. The first is None,
        since the samples differ between resamples. For complex loadings they bound the modulus.
    stability : ndarray of shape (rank,)
        Each component's mean match with its partners in the resamples, from 0 to 1. Below about
        0.9, it depends on which samples were drawn, and its intervals mean little.
    confidence : float
        The share of the intervals that should hold the true loading.
    """

    model: Any
    low: list[Array | None]
    high: list[Array | None]
    stability: Array
    confidence: float

    def __repr__(self) -> str:
        stability = ", ".join(f"{each:.2f}" for each in self.stability)
        return f"BootstrapResult({100 * self.confidence:g}% intervals; stability {stability})"


def bootstrap(
    X: Any,
    estimator: Any,
    *,
    n_resamples: int = 200,
    confidence: float = 0.95,
    n_jobs: int | None = None,
    random_state: Seed = None,
) -> BootstrapResult:
    """Put confidence intervals on the loadings, by drawing the samples with replacement.

    Each resample is fitted from the model of all samples, with the same ridge. Its components are
    then matched to that model's in order and sign. The intervals assume that the samples are
    independent, and that the rank is right and the components unique.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...)
        Anything that `fit` takes, with more samples than components. A file is not loaded.
    estimator : estimator of this package
        Gives the rank and the other settings. A clone of it is fitted. With ``verbose=1``, a
        progress bar counts the resamples.
    n_resamples : int, default=200
        The number of resamples.
    confidence : float, default=0.95
        The share of the intervals that should hold the true loading.
    n_jobs : int, default=None
        The number of processes, as in scikit-learn. It does not change the result.
    random_state : int, RandomState or Generator, default=None
        The seed of the resamples, and of the estimator if that has none. None leaves it to the
        estimator.

    Returns
    -------
    result : BootstrapResult
        The fitted ``.model``, the intervals' ends ``.low`` and ``.high``, and each component's
        ``.stability``.

    Warns
    -----
    ConvergenceWarning
        If so many resamples do not converge that the intervals may be too narrow, or if
        `n_resamples` is too small for `confidence`.
    UndeterminedWarning
        If `X` is a matrix and the model has no constraint, so that its components are not unique.

    See Also
    --------
    sk_corap.metrics.score_errors : Standard errors of the samples' scores.

    Examples
    --------
    >>> from sk_corap import CoRAPCPD
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.model_selection import bootstrap
    >>> X, _ = make_noisy_cp((40, 9, 8), rank=2, noise=0.1, random_state=0)
    >>> result = bootstrap(X, CoRAPCPD(2), n_resamples=50, random_state=0)
    >>> result
    BootstrapResult(95% intervals; stability 1.00, 1.00)
    >>> result.low[1].shape
    (9, 2)
    """
    if not isinstance(estimator, TensorDecomposition):
        raise TypeError(f"estimator must be a CP estimator of sk_corap, got {estimator!r}.")
    n_resamples = check.integer(n_resamples, "n_resamples", 2)
    check_confidence(confidence)
    model = clone(estimator)
    rng = check.generator(model.random_state if random_state is None else random_state)
    seeds = rng.integers(2**32, size=n_resamples + 1).tolist()
    if model.random_state is None and random_state is not None:
        model.set_params(random_state=seeds[-1])
    refitter = Refitter(X, model.fit(X))
    n_samples, rank = model.factors_[0].shape
    if 0 in fixed_modes(model):
        raise ValueError("bootstrap draws the samples anew, so their factor cannot be 'fixed'.")
    if n_samples <= rank:
        raise ValueError(
            f"bootstrap needs more samples than components, but X has {n_samples} at rank {rank}."
        )

    is_free = not (
        model._score_constraint
        or any(getattr(model, name, None) for name in ("nonnegative", "constraints"))
    )
    if is_free and rank > 1 and sum(len(factor) > 1 for factor in model.factors_) < 3:
        warn(
            "The components of a matrix can be rotated without changing the fit, and the intervals "
            "do not show that. Constrain the factors, or give flat rows their sample_shape.",
            UndeterminedWarning,
        )

    jobs = (delayed(_resample)(refitter, model.factors_, seed) for seed in seeds[:-1])
    with quietly():  # also here, since threads would leave each other's filters behind
        results = Parallel(n_jobs, return_as="generator")(jobs)
        if model.verbose:
            from tqdm.auto import tqdm

            results = tqdm(results, "resampling", n_resamples, unit="resample")
        loadings, matches, converged = zip(*results)
    _warn_if_too_narrow(converged, confidence)
    ends = [_interval(np.array(draws), confidence, n_samples) for draws in zip(*loadings)]
    low, high = ([None, *side] for side in zip(*ends))
    return BootstrapResult(model, low, high, np.mean(matches, axis=0), float(confidence))


def _resample(refitter: Refitter, factors: Factors, seed: int) -> tuple[Factors, Array, bool]:
    """Return one resample's matched loadings, their matches, and whether the fit converged."""
    n_samples = len(factors[0])
    rows = np.sort(np.random.default_rng(seed).integers(n_samples, size=n_samples))
    fitted = refitter.resumed(rows, seed)
    # The scores count too: components that share their loadings can trade their scores freely.
    cosines = np.abs(congruence([factors[0][rows], *factors[1:]], fitted.factors_))
    pairs = linear_sum_assignment(cosines, maximize=True)
    loadings = [
        _turned(theirs[:, pairs[1]], ours) for ours, theirs in zip(factors[1:], fitted.factors_[1:])
    ]
    return loadings, np.minimum(cosines[pairs], 1), bool(fitted.converged_)


def _turned(columns: Array, towards: Array) -> Array:
    """Give real columns the signs that agree with others. Complex ones give their modulus."""
    if columns.dtype.kind == "c":
        return np.abs(columns)
    return np.where(np.sum(columns * towards, axis=0) < 0, -columns, columns)


def _interval(draws: Array, confidence: float, n_samples: int) -> Array:
    """Return the ends of the expanded percentile interval, along the first axis of `draws`.

    Plain percentiles are too narrow for few samples. These are moved out as far as Student's t
    is from the normal distribution. Each component's loadings cost one degree of freedom.
    """
    freedom = n_samples - draws.shape[-1]
    tail = ndtr(stdtrit(freedom, (1 - confidence) / 2) * (n_samples / freedom) ** 0.5)
    return np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull").astype(draws.dtype)


def _warn_if_too_narrow(converged: tuple[bool, ...], confidence: float) -> None:
    count, risk = len(converged), 1 - confidence
    if count < (needed := round(2 / risk) - 1):
        warn(
            f"{count} resamples are too few for {100 * confidence:g}% intervals, which are "
            f"therefore too narrow. Raise n_resamples to at least {needed}.",
            ConvergenceWarning,
        )
    if (unsettled := count - sum(converged)) > risk * count:
        warn(
            f"{unsettled} of the {count} resamples did not converge. They stay near the model that "
            'they start from, so the intervals may be too narrow. Use refine="converge", a ridge '
            "(alpha) or a lower rank.",
            ConvergenceWarning,
        )
