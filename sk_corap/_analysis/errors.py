"""The standard errors of the samples' scores."""

from math import prod
from typing import Any

import numpy as np

from .._algebra.matrices import TINY, double
from .._algebra.models import gram, gram_root, hadamard
from .._typing import Array
from .models import known_factors
from .profile_errors import Projected, squared_errors
from .propagation import Loadings, variance_from_loadings
from .samples import BlockFit, SampleFits, fit_samples
from .screening import hat, n_loadings

# The noise of all samples together counts as this many residuals of each one. That steadies the
# estimate for samples with few entries, and leaves the others their own.
POOLED_RESIDUALS = 2


def score_errors(
    X: Any, model: Any, *, sample_weight: Any = None, entry_weight: Any = None
) -> Array:
    """Return the standard error of each score that `transform` gives.

    The errors follow from the curvature of the model's loss on each sample's observed entries. The
    noise is measured by the sample's own residual in each block, and is taken to be independent.
    What the loadings' own error passes on to the scores is added. For PARAFAC2, so is the bias that
    comes from noise in the profiles.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
        The training data, or new samples.
    model : fitted estimator or CP model
        A model with unique components. For bare factors, the scores are those of least squares on
        loadings with unit columns.
    sample_weight : array-like of shape (n_samples,), default=None
        How often each sample counts, in the noise that all share and in the loadings.
    entry_weight : array-like that broadcasts to X, or a dict of those by block, default=None
        The weights of the entries, as for `transform`. Only their ratios matter.

    Returns
    -------
    errors : ndarray of shape (n_samples, rank)
        In the units of the scores. Where the entries cannot give a score at all, its error is the
        spread of the training samples, or infinite for a model that keeps none, as with
        ``alpha=0.0``. Non-negative scores near zero are more precise than this says.

    See Also
    --------
    sk_corap.model_selection.bootstrap : Confidence intervals for the loadings.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import CoRAPCPD
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.metrics import score_errors
    >>> X, _ = make_noisy_cp((30, 20, 10), rank=2, noise=0.1, random_state=0)
    >>> X[7, 2:] = np.nan
    >>> errors = score_errors(X, CoRAPCPD(2, random_state=0).fit(X))
    >>> errors.argmax(axis=0)
    array([7, 7])
    """
    fits = fit_samples(X, model, sample_weight, entry_weight)
    noises = [_noise(fits, at) for at in range(len(fits.blocks))]
    if all(np.isnan(pooled) for _, pooled in noises):
        return np.full(fits.scores.shape, np.inf)  # No residual is left to measure the noise.
    # A block that the model fits exactly may have any noise, and is given the others'.
    largest = np.nanmax([pooled for _, pooled in noises])
    noises = [
        (np.nan_to_num(own, nan=largest), np.nan_to_num(all_, nan=largest)) for own, all_ in noises
    ]
    if fits.model.parts[0].profiles:
        return fits.unit * np.sqrt(_with_profiles(fits, model, *noises[0]))
    information = fits.firmness
    by_block = [b.information * own[:, None, None] for b, (own, _) in zip(fits.blocks, noises)]
    counts = [block.n_observed.sum() for block in fits.blocks]
    usual = float(np.average([pooled for _, pooled in noises], 0, counts))
    spread = _with_prior(fits, np.sum(by_block, axis=0), usual)
    if getattr(model, "features", "scores") == "orthonormal":  # Mixing hardly changes these.
        variances = _variances(information, spread, gram_root(fits.model.gram, fits.model.eps))
    else:
        variances = _variances(information, spread, np.eye(fits.model.rank))
        variances += _passed_on(fits, model, [pooled for _, pooled in noises])
    return fits.unit * np.sqrt(variances)


def _noise(fits: SampleFits, at: int) -> tuple[Array, float]:
    """Return the variance of an entry of weight 1 in each sample of a block, and in all together.

    Under any loss, that is the ratio of the slope's variance to the curvature. It is NaN if no
    residual is left.
    """
    block, weights = fits.blocks[at], fits.weights
    counts = block.n_observed
    if not weights @ counts:
        return np.full(len(counts), np.nan), np.nan
    influence = weights * hat(fits.scores, fits.scores * np.sqrt(weights)[:, None])
    spent = n_loadings([block.part])[0] * fits.are_training * influence * counts
    freedom = counts - fits.n_parameters[:, at] - spent / max(np.average(counts, 0, weights), 1)
    freedom = np.where(freedom > 0.1, freedom, 0)
    scatter = np.maximum(block.sums(block.measures.scatter), 0) * block.scale**2 * (freedom > 0)
    if not block.measures.family.is_quadratic:
        expected = np.maximum(block.sums(block.measures.unit_scatter), 0)
        usual = (weights @ expected) / (weights @ counts) or np.nan
        scatter, freedom = scatter / usual, freedom * expected / usual / np.maximum(counts, 1)
    pooled = (weights @ scatter) / ((weights @ freedom) or np.nan)
    return (scatter + POOLED_RESIDUALS * pooled) / (freedom + POOLED_RESIDUALS), float(pooled)


def _with_prior(fits: SampleFits, spread: Array, noise: float) -> Array:
    """Add what a prior brings to the `spread` of each sample's slope.

    Filled holes pass on the noise of the entries, and miss what those do not show of the scores.
    """
    if (prior := fits.model.prior) is None:
        return spread
    missed = prior.precision * ((prior.noise / fits.unit) ** 2 or noise)
    if fits.hole_grams is None:
        return spread if fits.ridges is None else spread + missed
    filling, both = fits.filling, np.eye(fits.model.rank) + fits.filling
    return both @ spread @ both.conj().swapaxes(1, 2) + filling @ missed @ filling.conj().swapaxes(
        1, 2
    )


def _variances(information: Array, spread: Array, to_features: Array) -> Array:
    """Return the variances of ``scores @ to_features``, given the `spread` of the loss's slope."""
    values, vectors = np.linalg.eigh(information)
    parts = vectors.conj().swapaxes(1, 2) @ to_features  # (sample, direction, feature)
    is_seen = (values > 1e-12 * values[:, -1:] + TINY)[..., None]  # Less is rounding.
    solved = vectors @ (parts * is_seen / np.where(is_seen, values[..., None], 1))
    variances = np.maximum(np.sum(solved.conj() * (spread @ solved), axis=1).real, 0)
    return np.where(np.sum(np.abs(parts) ** 2 * ~is_seen, axis=1) > 1e-12, np.inf, variances)


def _passed_on(fits: SampleFits, given: Any, noises: list[float]) -> Array:
    """Return the variances that come from the loadings."""
    model, known, blocks, before = fits.model, known_factors(given, fits.samples), [], 0
    size = float(model.gram.diagonal().real.max()) ** 0.5 or 1.0
    for block, noise in zip(fits.blocks, noises):
        part = block.part
        first, *others = (unit.astype(double(unit.dtype)) for unit in part.units[1:])
        factors = [first * (model.per_score(part) * part.scale), *others]
        complete = np.trace(hadamard([*map(gram, factors)])).real
        weight = np.average(np.trace(block.information, 0, 1, 2).real, 0, fits.weights)
        weight /= (complete or 1.0) * _observed_share(fits, block)
        fitted = [at for at in range(len(factors)) if before + at + 1 not in known]
        before += len(factors)
        factors[0] = factors[0] / size
        blocks.append(Loadings(factors, fitted, float(weight) * size**2, noise))
    return variance_from_loadings(fits.scores, _weighted_training_scores(fits), blocks)


def _observed_share(fits: SampleFits, block: BlockFit) -> float:
    """Return the observed share of new samples, whose holes had no say in the loadings, or 1."""
    if fits.are_training:
        return 1.0
    size = prod(float(len(unit)) for unit in block.part.units[1:])
    return float(np.average(block.n_observed, 0, fits.weights)) / size or 1.0


def _weighted_training_scores(fits: SampleFits) -> Array:
    """Scale the training scores by their samples' weights, and by how well a component is seen."""
    if not fits.are_training:
        return fits.training_scores
    seen = np.average(fits.information.diagonal(0, 1, 2).real, 0, fits.weights)
    whole = fits.model.gram.diagonal().real
    shares = seen / (whole + TINY) * whole.sum() / (seen.sum() + TINY)
    return fits.training_scores * np.sqrt(fits.weights[:, None] * shares)


def _with_profiles(fits: SampleFits, given: Any, noise: Array, pooled: float) -> Array:
    """Return the squared errors of samples that have rows of their own."""
    (block,), (_, common, loadings) = fits.blocks, fits.model.parts[0].units
    by_column = block.sums(block.measures.weight, 2) / block.n_rows[:, None]
    grams = np.einsum("ij,jr,js->irs", by_column, loadings, loadings, optimize=True)
    samples = Projected(fits.scores, grams, block.n_rows, noise)
    lengths = np.array([len(own) for own in block.part.profiles])
    usual = np.broadcast_to(grams.mean(axis=0), (len(lengths), *grams.shape[1:]))
    training = Projected(fits.training_scores, usual, lengths, np.full(len(lengths), pooled))
    if fits.are_training:
        training = samples._replace(grams=grams * fits.weights[:, None, None])
        training = training._replace(n_rows=len(common) + (lengths - len(common)) * fits.weights)
    is_known = 2 in known_factors(given, fits.samples)
    return squared_errors(samples, training, common, gram(loadings), is_known)
