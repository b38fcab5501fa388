"""Fit samples to a model in any form, and tell whether they are the ones it was fitted on."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from .._algebra.matrices import double, times_gram
from .._estimators.weights import tensor_block
from .._families import GAUSSIAN
from .._kinds import open_array
from .._labels import aligned, fitted_labels, sample_index
from .._labels.matching import plain
from .._labels.naming import Labels
from .._models import Model, Part, Samples
from .._sources.decoding import times_power_of_two
from .._sources.threads import borrowed_threads
from .._tensorly import unpack
from .._typing import Array
from .._warnings import warn


@dataclass(frozen=True)
class SampleFits:
    """How each sample fits a model. The arrays have a row for each sample.

    Attributes
    ----------
    scores, residuals : ndarray
        The best scores, and the sums of squared residuals.
    grams : ndarray of shape (rank, rank), or (n_samples, rank, rank) with holes
        The Gram matrices of the scores' normal equations.
    n_observed : ndarray
        The numbers of observed entries.
    are_training : bool
        Whether the model's first factor describes these samples, in this order.
    index : pandas.Index or None
        Their labels.
    """

    scores: Array
    residuals: Array
    grams: Array
    n_observed: Array
    are_training: bool
    index: Any


def open_samples(X: Any, given: Any) -> tuple[Samples, Model]:
    """Open data in double precision for a model in any form."""
    model = given._model() if hasattr(given, "_model") else _bare_model(given)
    samples = model.read(X)
    dtype = double(np.result_type(samples.dtype, model.parts[0].units[0]))
    for block in samples.blocks:
        block.tensor.compute_in(dtype)
    return replace(samples, dtype=dtype), model


def _bare_model(given: Any) -> Model:
    weights, factors = unpack(given)
    names, coords = fitted_labels(given, len(factors))
    factors = [factors[0] * weights, *factors[1:]]
    norms = [np.hypot.reduce(np.abs(factor), axis=0) for factor in factors]
    units = [factor / np.where(norm > 0, norm, 1) for factor, norm in zip(factors, norms)]

    def read(X: Any) -> Samples:
        X = aligned(X, names, coords)
        tensor, index = open_array(X), sample_index(X)
        if tensor.shape[1:] != tuple(len(factor) for factor in factors[1:]):
            raise other_shape(factors, tensor.shape)
        labels = Labels(names, [plain(() if index is None else index), *coords[1:]])
        block = replace(tensor_block("", X, tensor, labels, None), loadings=units[1:])
        return Samples([block], tensor.shape[0], tensor.dtype, index, labels)

    sizes = np.prod(norms, axis=0)
    return Model([Part("", sizes, units)], sizes, read=read)


def other_shape(factors: list[Array], shape: tuple[int, ...]) -> ValueError:
    """Return the error for data that the model does not describe."""
    own = tuple(len(factor) for factor in factors)
    return ValueError(f"The model is of shape {own}, but X has shape {shape}.")


def fit_samples(X: Any, given: Any, keep_scores: bool = False) -> SampleFits:
    """Solve for each sample's scores, and measure what they leave.

    With `keep_scores`, the residuals are those of the model's own first factor: always for bare
    factors, and for an estimator if `X` is its training tensor.
    """
    samples, model = open_samples(X, given)
    if model.parts[0].family.skips_zeros:  # Counts are measured by their squared residuals too.
        model = replace(model, parts=[replace(model.parts[0], family=GAUSSIAN)])
    stored = model.parts[0].units[0] * model.sizes.astype(float)
    is_estimator, same_count = hasattr(given, "_model"), len(stored) == samples.count
    if keep_scores and not (is_estimator or same_count):
        error = other_shape(model.parts[0].units, samples.blocks[0].tensor.shape)
        raise ValueError(f"{error} For new samples, pass the fitted estimator.")
    with borrowed_threads(), np.errstate(over="ignore", invalid="ignore"):
        fitted, unit, samples = model.fit_samples(samples)
        model.check(fitted, unit, samples)
        tensor = samples.blocks[0].tensor
        rhs, grams = fitted.equations
        scores = used = fitted.scores
        exponent, are_training = tensor.decoder.exponent, False
        if same_count:
            stored = times_power_of_two(stored, exponent)
            are_training = _resemble(stored, scores, grams)
            left = tensor.sq_norm + np.vdot(stored, times_gram(stored, grams) - 2 * rhs).real
            if keep_scores and is_estimator:
                # Only the training tensor gives the stored fit, up to single precision's rounding.
                is_same = (
                    abs(1 - (max(left, 0) / (tensor.sq_norm or 1)) ** 0.5 - given.relative_fit_)
                    < 1e-5
                )
                used = stored if are_training and is_same else scores
            elif keep_scores:
                used = stored
                best = tensor.sq_norm - np.vdot(scores, rhs).real
                if not are_training and left > 2 * best and left > 1e-6 * tensor.sq_norm:
                    warn(
                        "The model's first factor does not describe these samples, so their "
                        "residuals are too large. For new samples, pass the fitted estimator.",
                        UserWarning,
                    )
        residuals = tensor.minus([used, *fitted.factors[1:]]).sample_sq_norms()
        for _ in range(2):  # the values are squares
            residuals = times_power_of_two(residuals, -exponent)
        n_observed = np.full(len(scores), float(prod(tensor.shape[1:])))
        if tensor.n_observed < tensor.size and not keep_scores:
            n_observed = tensor.mask().sample_sq_norms()
        scores = times_power_of_two(scores, -exponent)
    return SampleFits(scores, residuals, grams, n_observed, are_training, samples.index)


def _resemble(stored: Array, scores: Array, grams: Array) -> bool:
    """Tell whether the typical sample is much nearer its stored scores than the mean ones.

    Unrelated scores are further from it than the mean is.
    """

    def distance(rows: Array) -> float:
        return float(np.median((rows.conj() * times_gram(rows, grams)).real.sum(axis=1)))

    rounding = 1e-10 * distance(scores)
    return distance(scores - stored) <= 0.5 * distance(scores - stored.mean(axis=0)) + rounding
