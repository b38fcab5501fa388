"""Confidence intervals for the loadings, from models of resampled samples."""

from collections.abc import Sequence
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
from .._estimators.base import Decomposition
from .._memory import require
from .._models import Model, Part
from .._typing import Array, Factors, Seed
from .._warnings import warn
from ..exceptions import UndeterminedWarning
from .limits import check_confidence
from .models import block_shares
from .refitting import Refitter, quietly


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult:
    """What `bootstrap` returns. `~sk_corap.plotting.plot_components` draws it.

    Attributes
    ----------
    model : fitted estimator
        The model of all the samples.
    low, high : list of ndarray of shape (length, rank), or a dict of those by block
        The ends of each loading's interval, laid out like ``model.factors_``. The first is None,
        since the samples differ between resamples. So is the second for `~sk_corap.PARAFAC2`,
        whose loadings are third. For complex loadings they bound the modulus.
    stability : ndarray of shape (rank,)
        Each component's mean match with its partners in the resamples, from 0 to 1. Below about
        0.9, it depends on which samples were drawn, and its intervals mean little.
    confidence : float
        The share of the intervals that should hold the true loading.
    """

    model: Any
    low: Any
    high: Any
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
    sample_weight: Any = None,
    entry_weight: Any = None,
) -> BootstrapResult:
    """Put confidence intervals on the loadings, by drawing the samples with replacement.

    Each resample is fitted from the model of all samples, with the same ridge and the same weights
    of any blocks. Its components are then matched to that model's in order and sign. The intervals
    assume that the samples are independent, and that the rank is right and the components unique.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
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
    sample_weight : array-like of shape (n_samples,), default=None
        As for `fit`. A sample that is drawn brings its weight, and one of weight zero never is.
    entry_weight : array-like that broadcasts to X, or a dict of those by block, default=None
        As for `fit`.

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
    if not isinstance(estimator, Decomposition):
        raise TypeError(f"estimator must be a CP estimator of sk_corap, got {estimator!r}.")
    n_resamples = check.integer(n_resamples, "n_resamples", 2)
    check_confidence(confidence)
    _require_room(n_resamples, 0)
    fitted = clone(estimator)
    rng = check.generator(fitted.random_state if random_state is None else random_state)
    seeds = rng.integers(2**32, size=n_resamples + 1).tolist()
    if fitted.random_state is None and random_state is not None:
        fitted.set_params(random_state=seeds[-1])
    features = {key: value for key, value in fitted.get_params().items() if key == "features"}
    # A fit for orthonormal features would not bring the components themselves to rest.
    fitted.set_params(**dict.fromkeys(features, "scores"))
    fitted.fit(X, sample_weight=sample_weight, entry_weight=entry_weight).set_params(**features)
    refitter = Refitter(fitted, X, sample_weight, entry_weight)
    model, n_samples = refitter.model, len(_drawn_from(refitter))
    if n_samples <= model.rank:
        raise ValueError(
            f"bootstrap needs more samples than components, but X has {n_samples} at rank "
            f"{model.rank}."
        )
    _require_room(n_resamples, sum(factor.nbytes for factor in _loadings(model)))
    are_matrices = all(sum(len(unit) > 1 for unit in part.units) < 3 for part in model.parts)
    if are_matrices and model.rank > 1 and not refitter.plan.penalties:
        warn(
            "The components of a matrix can be rotated without changing the fit, and the intervals "
            "do not show that. Constrain the factors, or give flat rows their sample_shape.",
            UndeterminedWarning,
        )

    jobs = (delayed(_resample)(refitter, seed) for seed in seeds[:-1])
    with quietly():  # also here, since threads would leave each other's filters behind
        results = Parallel(n_jobs, return_as="generator")(jobs)
        if fitted.verbose:
            from tqdm.auto import tqdm

            results = tqdm(results, "resampling", n_resamples, unit="resample")
        loadings, matches, converged = zip(*results)
    _warn_if_too_narrow(converged, confidence)
    ends = [_interval(np.array(draws), confidence, n_samples) for draws in zip(*loadings)]
    low, high = (_laid_out(model, side) for side in zip(*ends))
    return BootstrapResult(fitted, low, high, np.mean(matches, axis=0), float(confidence))


def _require_room(n_resamples: int, n_bytes: int) -> None:
    require(n_resamples * (3 * n_bytes + 500), f"{n_resamples} resamples", "Lower n_resamples.")


def _drawn_from(refitter: Refitter) -> Array:
    weights = refitter.samples.sample_weights
    return np.arange(refitter.samples.count) if weights is None else np.flatnonzero(weights)


def _shared(part: Part) -> Factors:
    """Return the factors of a part that all samples share."""
    return part.units[2 if part.profiles else 1 :]


def _loadings(model: Model) -> Factors:
    return [factor for part in model.parts for factor in _shared(part)]


def _laid_out(model: Model, loadings: Sequence[Array]) -> Any:
    """Undo `_loadings`, with None for the modes that belong to the samples."""
    rest = iter(loadings)
    by_name = {
        part.name: [None] * (len(part.units) - len(own)) + [next(rest) for _ in own]
        for part, own in zip(model.parts, map(_shared, model.parts))
    }
    return by_name.get("", by_name)


def _resample(refitter: Refitter, seed: int) -> tuple[Factors, Array, bool]:
    """Return one resample's matched loadings, their matches, and whether the fit converged."""
    model, pool = refitter.model, _drawn_from(refitter)
    rows = pool[np.sort(np.random.default_rng(seed).integers(len(pool), size=len(pool)))]
    other, converged = refitter.resumed(rows, seed)
    # The scores count too: components that share their loadings can trade their scores freely.
    cosines = np.abs(congruence([model.parts[0].units[0][rows]], other.parts[0].units[:1]))
    cosines *= sum(
        np.outer(*shares) * np.abs(congruence(_shared(ours), _shared(theirs)))
        for ours, theirs, *shares in zip(
            model.parts, other.parts, *map(block_shares, (model, other))
        )
    )
    pairs = linear_sum_assignment(cosines, maximize=True)
    loadings = [_turned(b[:, pairs[1]], a) for a, b in zip(_loadings(model), _loadings(other))]
    return loadings, np.minimum(cosines[pairs], 1), converged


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
