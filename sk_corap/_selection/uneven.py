"""Even out the noise, since least squares fits a loud slice's before a weak component."""

from dataclasses import replace

import numpy as np

from .._fitting.job import Fit
from .._models import Samples
from .._penalties import FREE, NONNEGATIVE
from .._sources.variance import slice_variances, weighted
from .policy import SAME_ERROR, UNEVEN_VARIANCE


def with_even_noise(samples: Samples, fit: Fit) -> Samples | None:
    """View the samples with their slices scaled to one residual, if the fit's is uneven.

    Such scaling keeps the rank. It would not keep a peak or a right angle, so a mode with those
    constraints is left alone. So are data whose noise the user has described by weights or a loss.
    """
    problem, (block, *_) = fit.problem, samples.blocks
    is_weighted = samples.sample_weights is not None or block.entry_weights is not None
    if is_weighted or not (problem.is_least_squares and problem.compression.cores):
        return None
    if fit.refined.deviance <= SAME_ERROR * problem.sq_norm:
        return None
    weights, tensor = [], problem.terms[0].data.tensor
    for mode, variances in enumerate(slice_variances(tensor, fit.refined.factors)):
        scalable = problem.penalty(mode) in (FREE, NONNEGATIVE)
        usual = np.median(variances[variances > 0]) if variances.any() else np.inf
        relative = np.maximum(variances / usual, 1 / UNEVEN_VARIANCE)
        weights.append(relative**-0.5 if scalable else np.ones(len(variances)))
    if min(weight.min() for weight in weights) ** -2 < UNEVEN_VARIANCE:
        return None
    return replace(samples, blocks=[replace(block, tensor=weighted(block.tensor, weights))])
