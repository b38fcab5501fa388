"""Cross-validate a Poisson model: fit most of the events, and measure the deviance of the rest."""

import numpy as np

from .._algebra.matrices import TINY
from .._fitting import driver
from .._models import Plan
from .._policy import TRIAL_SWEEPS
from .._sources.tensor import Tensor
from .._sparse.counts import Counts
from .._sparse.holdout import split_events
from .._typing import Factors
from .choice import Choice, by_error
from .dispersion import allowing_for_dispersion
from .fits import Fits, job_on


def cross_validate(
    tensor: Tensor, plan: Plan, ranks: list[int], n_folds: int, rng: np.random.Generator
) -> Choice:
    """Choose the rank with the least held-out deviance, as a share of one constant rate's."""
    errors, fitted = np.empty((2, n_folds, len(ranks)))
    for fold, (rest, held) in enumerate(split_events(tensor, n_folds, rng)):
        tensor.source.progress.stage(f"holding out fold {fold + 1} of {n_folds}")
        job, test = job_on(rest, plan, rng), Counts(held)
        if Fits(job, plan).may_stop_early:  # Later steps hardly change the deviance.
            job = job.with_options(refine=min(TRIAL_SWEEPS, job.options.max_iter))
        train = Counts(rest).compact(range(len(rest.shape)))
        for at, rank in enumerate(ranks):
            fit = driver.fit(job.with_options(rank=rank)).refined
            fit = fit.with_factors([train.tensor.trimmed(f, m) for m, f in enumerate(fit.factors)])
            fitted[fold, at], smooth = 2 * fit.deviance, _smoothed(fit.factors)
            first, *others = (train.tensor.padded(f, mode) for mode, f in enumerate(smooth))
            deviance = test.shares([first / (n_folds - 1), *others])[1]
            errors[fold, at] = 1 - test.explained(deviance)
    choice = by_error(ranks, errors)
    return allowing_for_dispersion(choice, fitted.mean(axis=0), train.shape, train.n_observed)


def _smoothed(factors: Factors) -> Factors:
    """Share half an event more among the components in each slice, as Jeffreys's prior would.

    The most likely rates are often exactly zero, and one new event there would decide the rank.
    """
    sums = [factor.sum(axis=0) for factor in factors]
    events = np.prod(sums, axis=0).sum() + TINY
    return [(f + 0.5 * s / events) / (1 + 0.5 * len(f) / events) for f, s in zip(factors, sums)]
