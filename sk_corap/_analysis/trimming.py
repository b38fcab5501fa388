"""Screen samples, and find training samples that hide each other by fitting without the worst.

As in least trimmed squares, a model of the best samples judges all of them. Those that it rejects
are left out of one more fit, and any that this fit describes after all are taken back.
"""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from .._algebra.matrices import TINY
from .._typing import Array
from .._warnings import warn
from .limits import check_confidence
from .loudness import slice_levels
from .models import is_estimator, known_factors
from .refitting import Refitter, quietly
from .samples import SampleFits, fit_opened, fit_samples
from .screening import Screening, Statistics, are_same, screen

# The share of the training samples that is taken to be ordinary.
TRUSTED_SHARE = 0.75


def screen_samples(
    X: Any,
    model: Any,
    *,
    reference: Any = None,
    confidence: float = 0.99,
    sample_weight: Any = None,
    entry_weight: Any = None,
    reference_entry_weight: Any = None,
) -> Screening:
    """Flag the samples that are unlike the reference ones, by residual and by leverage.

    Outliers in the training data pull the model towards themselves, and so hide each other. To
    screen those data, an estimator is therefore fitted again without the worst samples, which costs
    a few fits. If that shows more outliers, the statistics are those of the model without them.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
        The samples to judge. Each is fitted to the model on its own observed entries.
    model : fitted estimator or CP model
        The components. It is not changed.
    reference : data of the same kind, default=None
        Ordinary samples that set the limits, usually the training data. New samples need it,
        because a model keeps no data. Leave it out to screen the training data themselves.
    confidence : float, default=0.99
        The share of clean samples that should pass. The two limits split the rest between them.
    sample_weight : array-like of shape (n_reference,), default=None
        How often each of the samples that set the limits counts. One of weight zero is judged as a
        new sample is.
    entry_weight : array-like that broadcasts to X, or a dict of those by block, default=None
        The weights of the entries, as for `fit`.
    reference_entry_weight : like `entry_weight`, default=None
        Those of the `reference`. It is needed only if the weights differ between samples.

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
    given = ToScreen(X, reference, sample_weight, entry_weight, reference_entry_weight)
    fits = given.fitted_to(model)
    if reference is None and not fits.are_training:
        raise ValueError(
            "These are not the samples that the model was fitted on, so the limits need "
            "ordinary samples to go by. Pass the training data as reference."
        )
    screening = given.screened(fits, model, confidence)
    if np.isinf(screening.residual_limit).all() or np.isinf(screening.leverage_limit):
        warn("The reference samples are too few to set both limits at this rank.", UserWarning)
    return screening


@dataclass(frozen=True)
class ToScreen:
    """The user's samples, any others that set their limits, and the weights of both."""

    X: Any
    reference: Any
    sample_weight: Any
    entry_weight: Any
    reference_entry_weight: Any

    def fitted_to(self, model: Any) -> SampleFits:
        """Fit the samples that are to be judged."""
        if self.reference is None and self.reference_entry_weight is not None:
            raise ValueError("reference_entry_weight needs a reference.")
        own = self.sample_weight if self.reference is None else None
        return fit_samples(self.X, model, own, self.entry_weight)

    def screened(self, fits: SampleFits, model: Any, confidence: float) -> Screening:
        """Screen the samples against the reference or, if there is none, against themselves."""
        others = fits
        if self.reference is not None:
            weights = self.sample_weight, self._reference_weights(fits)
            others = fit_samples(self.reference, model, *weights)
        levels = slice_levels(others, fits)
        given = Statistics.of(fits, levels)
        known = given if others is fits else Statistics.of(others, levels)
        plain = screen(given, known, confidence)
        can_refit = is_estimator(model) and 0 not in known_factors(model, fits.samples)
        n_trusted = ceil(TRUSTED_SHARE * (count := np.count_nonzero(known.weights)))
        is_own = fits.are_training and are_same(given, known)
        if not (can_refit and is_own and fits.model.rank < n_trusted < count):
            return plain
        with quietly():
            refitter = Refitter(model, self.X, self.sample_weight, self.entry_weight)
            return _unmasked(refitter, plain, known.weights > 0, n_trusted)

    def _reference_weights(self, fits: SampleFits) -> Any:
        if self.reference_entry_weight is not None:
            return self.reference_entry_weight
        weights = (block.entry_weights for block in fits.samples.blocks)
        if self.reference is not self.X and any(w and _differ(w.array) for w in weights):
            raise ValueError(
                "entry_weight differs between the samples of X, so it cannot serve the reference "
                "too. Pass the reference's own as reference_entry_weight."
            )
        return self.entry_weight


def _differ(weights: Any) -> bool:
    """Tell whether some weights may differ between samples."""
    if weights.shape[0] == 1 or not isinstance(weights, np.ndarray):
        return bool(weights.shape[0] > 1)
    return bool(np.any(np.fmax.reduce(weights) > np.fmin.reduce(weights)))


@dataclass(frozen=True)
class _Trial:
    """How all samples fit a model of the `kept` ones."""

    kept: Array
    found: Statistics

    @classmethod
    def of(cls, refitter: Refitter, kept: Array) -> "_Trial":
        # The outliers may have given the full model a component, so that is no start.
        model = refitter.afresh(np.flatnonzero(kept), seed=0)
        fits = fit_opened(model, refitter.opened_for(model))
        only_kept = replace(fits.samples, sample_weights=fits.weights * kept)
        found = Statistics.of(fits, slice_levels(replace(fits, samples=only_kept)))
        return cls(kept, replace(found, are_training=False))

    def trimmed_squares(self) -> float:
        """Sum the mean squared residuals of the best samples, as many as were kept."""
        found = self.found
        mean_squares = found.residuals.sum(axis=1) / np.maximum(found.n_observed.sum(axis=1), 1)
        return float(np.sort(mean_squares)[: self.kept.sum()].sum())

    def screening(self, confidence: float) -> Screening:
        """Judge the kept samples as training samples, and the others as new ones."""
        known = replace(self.found, weights=self.found.weights * self.kept, are_training=True)
        return screen(known, known, confidence)


def _unmasked(refitter: Refitter, plain: Screening, counted: Array, n_trusted: int) -> Screening:
    """Return the screening by a model without the outliers, if `plain` misses some of them."""
    # Outliers that have taken a component have small residuals, but a high leverage.
    orders = (plain.residual / (plain.residual_limit + TINY), plain.leverage)
    places = (np.argsort(np.argsort(np.where(counted, order, np.inf))) for order in orders)
    best = min((_Trial.of(refitter, at < n_trusted) for at in places), key=_Trial.trimmed_squares)
    # The best samples alone would give limits that are too tight, so all of them set these.
    first = screen(best.found, best.found, plain.confidence)
    suspects = ((first.residual > first.residual_limit) | plain.flagged) & ~best.kept & counted
    while suspects.any():
        found = _Trial.of(refitter, counted & ~suspects).screening(plain.confidence)
        confirmed = suspects & (found.residual > found.residual_limit)
        if (confirmed == suspects).all():
            some_were_hidden = (suspects & ~plain.flagged).any()
            return replace(found, labels=plain.labels) if some_were_hidden else plain
        suspects = confirmed
    return plain
