"""Cross-validate over entries: fit with some hidden, and measure the deviance of those.

A model starts only from models of its own fold. One from another fold has seen the hidden entries,
and its surplus components would stay near the noise that they had learnt there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._fitting.job import Fit
from .._models import Plan, Samples
from .._policy import FIRST_SWEEPS
from .choice import Choice, by_error
from .dispersion import allowing_for_dispersion
from .fits import best_of
from .folds import Dealing, Fold, folds_of
from .policy import SAME_ERROR
from .uneven import with_even_noise


class _Trial(NamedTuple):
    """A model of the rest of the data, and its error on the fold."""

    model: Fit
    error: float


def cross_validate(
    samples: Samples, plan: Plan, ranks: list[int], dealing: Dealing, rng: np.random.Generator
) -> Choice:
    """Choose the rank that predicts the held-out entries best, also with slices of even noise."""
    chosen, fit = _by_folds(samples, plan, ranks, dealing, rng)
    if chosen.rank < ranks[-1] and (even := with_even_noise(samples, fit)):
        second = _by_folds(even, plan, ranks, dealing, rng)[0]
        if chosen.rank < second.rank < ranks[-1]:
            return second.after_scaling(chosen)
        if chosen.rank < second.rank:
            why = "predicts better once the slices are scaled to even out the noise"
            return replace(chosen, rivals={**chosen.rivals, second.rank: why})
    return chosen


def _by_folds(
    samples: Samples, plan: Plan, ranks: list[int], dealing: Dealing, rng: np.random.Generator
) -> tuple[Choice, Fit]:
    """Return the choice, and its fit in the last fold."""
    errors, fitted = np.empty((2, dealing.n_folds, len(ranks)))
    for at, fold in enumerate(folds_of(samples, plan, dealing, rng)):
        fold.fits.job.trace.announce(f"holding out fold {at + 1} of {dealing.n_folds}")
        trials = _path(fold, ranks)
        errors[at] = [trials[rank].error for rank in ranks]
        fitted[at] = [trials[rank].model.refined.deviance for rank in ranks]
    choice = by_error(ranks, errors)
    if fold.shares_noise:
        term, shape = fold.fits.problem.terms[0], fold.fits.occupied.shape
        choice = allowing_for_dispersion(choice, fitted.mean(axis=0), term, shape)
    return choice, trials[choice.rank].model


def _path(fold: Fold, ranks: list[int]) -> dict[int, _Trial]:
    """Climb through the ranks, each from the one below, and come back down where that gained.

    The way down frees a model that was stuck, since one more component often gets it out.
    """

    def tried(model: Fit) -> _Trial:
        return _Trial(model, fold.error(model.refined.factors))

    fits = fold.fits
    if not fits.may_stop_early:
        return {rank: tried(fits.fit(rank)) for rank in ranks}
    trials: dict[int, _Trial] = {}
    for rank in ranks:
        if rank - 1 not in trials:
            first = fits.rough(rank)
            if rank > 1:  # No lower model can free this one, so it gets a rival.
                first = best_of(first, fits.trial(rank, random_pencil=True))
            trials[rank] = tried(first)
            continue
        # More sweeps only take a surplus component deeper into the noise, so they must be earned.
        trial = tried(fits.grown(trials[rank - 1].model.refined.factors, FIRST_SWEEPS))
        errors = [each.error for each in trials.values()]
        is_promising = min(trial.error, errors[-1] - SAME_ERROR) < min(errors[:-1], default=1)
        if is_promising and trial.model.refined.stop_reason == "max_iter":
            trial = tried(fits.resumed(trial.model.refined.factors))
        trials[rank] = trial
    for rank in reversed(ranks):
        if rank + 1 in trials and trials[rank + 1].error < trials[rank].error - SAME_ERROR:
            pruned = tried(fits.pruned(trials[rank + 1].model.refined.factors))
            if best_of(trials[rank].model, pruned.model) is pruned.model:
                trials[rank] = pruned
    return trials
