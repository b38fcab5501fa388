"""Judge samples by their residual and their leverage."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from .._algebra.matrices import times_gram
from .._labels.outputs import labels_extra
from .._models import Part
from .._scoring.prior import prior_of_scores
from .._typing import Array
from .._warnings import listed
from .limits import upper_limit
from .loudness import Levels, mean_levels
from .samples import SampleFits, pseudo_inverses


@dataclass(frozen=True, repr=False, eq=False)
class Screening:
    """The result of `screen_samples`.

    Attributes
    ----------
    residual, residual_limit : ndarray of shape (n_samples,)
        Each sample's sum of squared residuals, and its limit. A sample above it holds something
        that the components do not describe. For counts and other likelihoods, it is the deviance.
    leverage : ndarray of shape (n_samples,)
        How far each sample's scores lie from zero, against those of the reference samples.
    leverage_limit : float
        A sample above it holds the known components in unusual amounts.
    labels : ndarray or pandas.Index of shape (n_samples,)
        The samples' labels, or their positions.
    confidence : float
        The share of clean samples that should be within both limits.
    """

    residual: Array
    residual_limit: Array
    leverage: Array
    leverage_limit: float
    labels: Any
    confidence: float

    @property
    def flagged(self) -> Array:
        """Whether each sample is above either limit, of shape (n_samples,)."""
        return (self.residual > self.residual_limit) | (self.leverage > self.leverage_limit)

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each sample."""
        names = ("residual", "residual_limit", "leverage", "leverage_limit", "flagged")
        columns = {name: getattr(self, name) for name in names}
        return labels_extra("pandas", "to_frame").DataFrame(columns, self.labels)

    def __repr__(self) -> str:
        found = self.labels[self.flagged]
        return (
            f"Screening({len(found)} of {len(self.labels)} samples flagged at "
            f"{100 * self.confidence:g}%{': ' if len(found) else ''}{listed(found)})"
        )


@dataclass(frozen=True)
class Statistics:
    """What screening needs of some samples. The tables have a column for each of a model's parts.

    Attributes
    ----------
    residuals, n_observed, n_parameters : ndarray of shape (n_samples, n_parts)
        Each sample's weighted loss, its entries, and how many of its own parameters they fit.
    loudness : ndarray of shape (2, n_samples, n_parts)
        The mean level of the noise in each sample's entries, and the mean square of that.
    n_loadings : ndarray of shape (n_parts,)
        The free loadings of one component.
    weights : ndarray of shape (n_samples,)
        How often each sample counts.
    """

    scores: Array
    residuals: Array
    n_observed: Array
    n_parameters: Array
    loudness: Array
    n_loadings: Array
    weights: Array
    are_training: bool
    index: Any

    @classmethod
    def of(cls, fits: SampleFits, levels: Levels) -> "Statistics":
        """Read the samples' residuals, given the `levels` of the noise in the reference."""
        loudness = np.stack([mean_levels(block, levels) for block in fits.blocks], axis=1)
        losses = np.maximum([block.sums(block.measures.loss) for block in fits.blocks], 0)
        return cls(
            _tamed_scores(fits, losses) * fits.unit,
            fits.by_part(map(fits.in_units_of_data, fits.blocks, losses)),
            fits.by_part([block.n_observed for block in fits.blocks]),
            fits.by_part(fits.n_parameters.T),
            np.array([*map(fits.by_part, loudness)]),
            n_loadings(fits.model.parts),
            fits.weights,
            fits.are_training,
            fits.samples.index,
        )

    def leverage(self, scores: Array) -> Array:
        """Return the leverage of any scores, against these samples'."""
        return hat(scores, self.scores * np.sqrt(self.weights)[:, None])


def _tamed_scores(fits: SampleFits, losses: Array) -> Array:
    """Return expected scores for incomplete samples, even if the model gives least squares.

    Those go wild where holes hide a component, and their leverage would raise a false alarm.
    """
    model, blocks, scores = fits.model, fits.blocks, fits.scores
    is_plain = all(b.measures.family.is_quadratic and b.block.entry_weights is None for b in blocks)
    is_whole = len(blocks) == len(model.parts) and all(b.term.is_complete for b in blocks)
    if model.prior is not None or model.parts[0].profiles or is_whole or not is_plain:
        return scores
    freedom = np.maximum(sum(block.n_observed for block in blocks) - model.rank, 0).sum()
    noise = sum(block.scale**2 * own.sum() for block, own in zip(blocks, losses)) / max(freedom, 1)
    prior = prior_of_scores(fits.training_scores, np.ones(len(fits.training_scores)), noise)
    grams = fits.information
    pulls = (prior.mean - scores) @ prior.precision
    steps = times_gram(pulls, pseudo_inverses(grams + prior.precision))
    return scores + times_gram(steps, model.gram - grams) @ pseudo_inverses(model.gram)


def screen(given: Statistics, known: Statistics, confidence: float) -> Screening:
    """Set the limits from the `known` samples, and apply them to others or to the same."""
    risk, same, own = 1 - confidence**0.5, are_same(given, known), known.leverage(known.scores)
    # Left out of the reference, a sample would have this leverage, as a new one does.
    rest = 1 - own * known.weights
    left_out = own / np.where(rest > 1e-9, rest, np.nan)
    limit = float(upper_limit(left_out, known.weights, risk))
    leverage = own / (own + rest) if same else known.leverage(given.scores)
    if same and np.isfinite(limit):
        limit /= 1 + limit

    ours = degrees_of_freedom(known, known, np.where(known.weights > 0, rest - 1, own))
    theirs = ours if same else degrees_of_freedom(given, known, leverage)
    levels = _noise_levels(known, ours * known.loudness[0])
    our_size, our_freedom = _pooled(ours * known.loudness, levels)
    size, freedom = _pooled(theirs * given.loudness, levels)
    mean_squares = known.residuals.sum(axis=1) / our_size
    limits = size * upper_limit(mean_squares, known.weights, risk, our_freedom, freedom)
    # What is fitted to single precision has no residual worth a flag.
    sq_norms = np.sum(np.abs(given.scores) ** 2, axis=1)
    limits = np.maximum(np.where(np.isnan(limits), np.inf, limits), 1e-12 * sq_norms)
    labels = np.arange(len(leverage)) if given.index is None else given.index
    residuals = given.residuals.sum(axis=1)
    return Screening(residuals, limits, leverage, limit, labels, float(confidence))


def are_same(given: Statistics, known: Statistics) -> bool:
    """Tell whether these are the same samples. Another memory layout changes the rounding."""
    if given.scores.shape != known.scores.shape:
        return False
    return bool(np.abs(given.scores - known.scores).max() <= 1e-9 * np.abs(known.scores).max())


def n_loadings(parts: Sequence[Part]) -> Array:
    """Count the free loadings of one component in each part."""
    shapes = [[len(unit) for unit in part.units[1:]] for part in parts]
    rank = len(parts[0].weights)
    return np.array([min(sum(own) - len(own), max(prod(own) - rank, 0)) for own in shapes])


def degrees_of_freedom(samples: Statistics, known: Statistics, leverage: Array) -> Array:
    """Return how many variances of the noise each sample's residual holds in each part.

    If the `known` samples are the training ones, the loadings fitted some of their noise, and add
    that error to new samples. Each sample's part goes by its `leverage`, which is to be given as
    negative for a training sample.
    """
    usual = np.maximum(np.average(known.n_observed, 0, known.weights), 1)
    spent = known.n_loadings * known.are_training * leverage[:, None] * samples.n_observed / usual
    left = samples.n_observed - samples.n_parameters
    return np.where((left > 1e-6) & (left + spent > 0.1), left + spent, 0)


def _noise_levels(known: Statistics, freedom: Array) -> Array:
    """Return each part's typical mean square, as a share of the largest."""
    levels = np.zeros(freedom.shape[1])
    for at, (residuals, own) in enumerate(zip(known.residuals.T, freedom.T)):
        if (usable := (own > 0) & (known.weights > 0)).any():
            levels[at] = np.median(residuals[usable] / own[usable])
    return levels / levels.max() if 0 < levels.max() < np.inf else np.ones(len(levels))


def _pooled(moments: Array, levels: Array) -> tuple[Array, Array]:
    """Return each sample's expected residual and its degrees of freedom, by Satterthwaite's rule.

    The `moments` are the degrees of freedom times the `loudness`. Both results are NaN where
    nothing is left to go by.
    """
    size = moments[0] @ levels
    size = np.where(size > 0, size, np.nan)
    return size, size**2 / (moments[1] @ levels**2)


def hat(scores: Array, known: Array) -> Array:
    """Return ``s (K^H K)^+ s^H`` for each row s of `scores`, where K is `known`."""
    peaks = np.abs(known).max(axis=0)
    peaks = np.where(peaks > 0, peaks, 1)
    _, values, vectors = np.linalg.svd(known / peaks, full_matrices=False)
    kept = values > 1e-12 * values[0]
    return np.sum(np.abs((scores / peaks) @ vectors[kept].conj().T / values[kept]) ** 2, axis=1)
