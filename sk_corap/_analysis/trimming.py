"""Screen samples, and find training samples that hide each other by fitting without the worst.

As in least trimmed squares, a model of the best samples judges all of them. Those that it rejects
are left out of one more fit, and any that this fit describes after all are taken back.
"""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from .._algebra.matrices import TINY
from .._estimators.tensor import TensorDecomposition
from .._typing import Array
from .._warnings import warn
from .limits import check_confidence
from .refitting import Refitter, fixed_modes, quietly
from .samples import SampleFits, fit_samples
from .screening import Screening, are_same, screen

# The share of the training samples that is taken to be ordinary.
TRUSTED_SHARE = 0.75


def screen_samples(
    X: Any, model: Any, *, reference: Any = None, confidence: float = 0.99
) -> Screening:
    """Flag the samples that are unlike the reference ones, by residual and by leverage.

    Outliers in the training data pull the model towards themselves, and so hide each other. To
    screen those data, an estimator is therefore fitted again without the worst samples, which costs
    a few fits. If that shows more outliers, the statistics are those of the model without them.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...)
        The samples to judge. Each is fitted to the model on its own observed entries.
    model : fitted estimator or CP model
        The components. It is not changed.
    reference : array-like of shape (n_reference, J, K, ...), default=None
        Ordinary samples that set the limits, usually the training data. New samples need it,
        because a model keeps no data. Leave it out to screen the training data themselves.
    confidence : float, default=0.99
        The share of clean samples that should pass. The two limits split the rest between them.

    Returns
    -------
    screening : Screening
        The statistics, their limits, and `flagged`.

    Examples
    --------
    >>> from sk_corap import CoRAPCPD
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.metrics import screen_samples
    >>> X, _ = make_noisy_cp((60, 9, 8), rank=2, noise=0.1, random_state=0)
    >>> X[53, 4] += 1
    >>> model = CoRAPCPD(2, random_state=0).fit(X[:50])
    >>> screen_samples(X[50:], model, reference=X[:50])
    Screening(1 of 10 samples flagged at 99%: 3)
    """
    check_confidence(confidence)
    fits = fit_samples(X, model)
    if reference is None and not fits.are_training:
        raise ValueError(
            "These are not the samples that the model was fitted on, so the limits need "
            "ordinary samples to go by. Pass the training data as reference."
        )
    screening = screen_against(X, fits, reference, model, confidence)
    if np.isinf(screening.residual_limit).all() or np.isinf(screening.leverage_limit):
        warn("The reference samples are too few to set both limits at this rank.", UserWarning)
    return screening


def screen_against(
    X: Any, fits: SampleFits, reference: Any, model: Any, confidence: float
) -> Screening:
    """Screen `X`, whose `fits` are known, against a `reference` or, for None, against itself."""
    known = fits if reference is None else fit_samples(reference, model)
    plain = screen(fits, known, model, confidence)
    can_refit = isinstance(model, TensorDecomposition) and 0 not in fixed_modes(model)
    n_samples, rank = fits.scores.shape
    n_trusted = ceil(TRUSTED_SHARE * n_samples)
    if can_refit and fits.are_training and are_same(fits, known) and rank < n_trusted < n_samples:
        with quietly():
            return _unmasked(Refitter(X, model), plain, n_trusted)
    return plain


@dataclass(frozen=True)
class _Trial:
    """A model of the `kept` samples, and how all samples fit it."""

    kept: Array
    model: Any
    fits: SampleFits

    @classmethod
    def of(cls, refitter: Refitter, kept: Array) -> "_Trial":
        # The outliers may have given the full model a component, so that is no start.
        model = refitter.afresh(np.flatnonzero(kept), seed=0)
        return cls(kept, model, fit_samples(refitter.samples, model))

    def trimmed_squares(self) -> float:
        """Sum the mean squared residuals of the best samples, as many as were kept."""
        mean_squares = self.fits.residuals / np.maximum(self.fits.n_observed, 1)
        return float(np.sort(mean_squares)[: self.kept.sum()].sum())

    def screening(self, confidence: float) -> Screening:
        """Judge the kept samples as training samples, and the others as new ones."""
        fits, kept = self.fits, self.kept
        rows = {name: getattr(fits, name)[kept] for name in ("scores", "residuals", "n_observed")}
        known = replace(fits, **rows, are_training=True)
        inside = screen(known, known, self.model, confidence)
        outside = screen(fits, known, self.model, confidence)
        limits = outside.residual_limit.copy()
        limits[kept] = inside.residual_limit
        # The others get the leverage that they would have among the kept ones.
        leverage = outside.leverage / (1 + outside.leverage * ~kept)
        return replace(
            outside, residual_limit=limits, leverage=leverage, leverage_limit=inside.leverage_limit
        )


def _unmasked(refitter: Refitter, plain: Screening, n_trusted: int) -> Screening:
    """Return the screening by a model without the outliers, if `plain` misses some of them."""
    # Outliers that have taken a component have small residuals, but a high leverage.
    orders = (plain.residual / (plain.residual_limit + TINY), plain.leverage)
    trials = (_Trial.of(refitter, np.argsort(np.argsort(order)) < n_trusted) for order in orders)
    best = min(trials, key=_Trial.trimmed_squares)
    # The best samples alone would give limits that are too tight, so all of them set these.
    first = screen(best.fits, best.fits, best.model, plain.confidence)
    suspects = ((first.residual > first.residual_limit) | plain.flagged) & ~best.kept
    while suspects.any():
        found = _Trial.of(refitter, ~suspects).screening(plain.confidence)
        confirmed = suspects & (found.residual > found.residual_limit)
        if (confirmed == suspects).all():
            some_were_hidden = (suspects & ~plain.flagged).any()
            return replace(found, labels=plain.labels) if some_were_hidden else plain
        suspects = confirmed
    return plain
