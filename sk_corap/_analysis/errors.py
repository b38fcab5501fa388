"""The standard errors of the samples' scores."""

from math import prod
from typing import Any

import numpy as np

from .._algebra.models import gram, gram_root, hadamard, standard_form
from .._estimators.poisson import PoissonCPD
from .._tensorly import unpack
from .._typing import Array
from .propagation import variance_from_loadings
from .refitting import fixed_modes
from .samples import fit_samples
from .screening import degrees_of_freedom, hat

# The noise of all samples together counts as this many residuals of each one. That steadies the
# estimate for samples with few entries, and leaves the others their own.
POOLED_RESIDUALS = 2


def score_errors(X: Any, model: Any) -> Array:
    """Return the standard error of each score that `transform` gives.

    These are the errors of least squares on each sample's observed entries. The noise is measured
    by the sample's own residual, and is taken to be independent and even within the sample.
    What the loadings' own error passes on to the scores is added.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...)
        The training data, or new samples.
    model : fitted estimator or CP model
        A least-squares model with unique components. For bare factors, the scores are those of
        loadings with unit columns.

    Returns
    -------
    errors : ndarray of shape (n_samples, rank)
        In the units of the scores. An error is infinite where the observed entries cannot give
        the score at all. Non-negative scores near zero are more precise than this says.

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
    if isinstance(model, PoissonCPD):
        raise TypeError(
            "score_errors gives the errors of least-squares scores, and cannot take a PoissonCPD."
        )
    if (loss := getattr(model, "_score_loss", "squared")) != "squared":
        raise ValueError(
            f"score_errors gives the errors of least squares, and not those of loss={loss!r}. "
            'Set the outliers to NaN, and fit with loss="squared".'
        )
    fits = fit_samples(X, model)
    weights, factors = unpack(model)
    leverage = hat(fits.scores, fits.scores) * fits.are_training
    freedom = np.nan_to_num(degrees_of_freedom(fits, fits, factors, -leverage))
    if not freedom.any():
        return np.full(fits.scores.shape, np.inf)  # no residual is left to measure the noise
    pooled = fits.residuals[freedom > 0].sum() / freedom.sum()
    noise = (fits.residuals + POOLED_RESIDUALS * pooled) / (freedom + POOLED_RESIDUALS)

    factors = [factors[0] * weights, *factors[1:]]
    weights, units = standard_form(factors, None)
    if getattr(model, "features", "scores") == "orthonormal":  # mixing hardly changes these
        root = gram_root(hadamard([*map(gram, units[1:])]), model._model().eps)
        own, passed_on = _variances(fits.grams, root), np.zeros(1)
    else:
        own = _variances(fits.grams, np.eye(len(weights)))
        fitted = [mode for mode in range(1, len(units)) if mode not in fixed_modes(model)]
        passed_on = variance_from_loadings(fits.scores, [units[0] * weights, *units[1:]], fitted)
    if fits.are_training:  # holes leave the loadings so much less to go by
        passed_on = passed_on * prod(map(len, units[1:])) / fits.n_observed.mean()
    variances = noise[:, None] * np.where(np.isinf(own), 0, own) + pooled * passed_on
    return np.where(np.isinf(own), np.inf, np.sqrt(variances))


def _variances(grams: Array, to_features: Array) -> Array:
    """Return the variances of ``scores @ to_features`` for unit noise, by each Gram matrix."""
    values, vectors = np.linalg.eigh(grams)
    parts = np.abs(vectors.conj().swapaxes(-1, -2) @ to_features) ** 2  # (direction, feature)
    is_seen = (values > 1e-12)[..., None]  # the columns have unit norm, so less is rounding
    variances = np.sum(parts * is_seen / np.maximum(values, 1e-12)[..., None], axis=-2)
    return np.where(np.sum(parts * ~is_seen, axis=-2) > 1e-12, np.inf, variances)
