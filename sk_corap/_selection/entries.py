"""Cross-validate over entries: fit with some hidden, and measure the squared error on those.

A model starts only from models of its own fold. One from another fold has seen the hidden entries,
and its surplus components would stay near the noise that they had learnt there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._fitting.job import Fit
from .._models import Plan
from .._policy import FIRST_SWEEPS
from .._sources.tensor import Tensor
from .choice import Choice, by_error
from .fits import Fits
from .folds import Dealing, Fold, folds_of
from .policy import SAME_ERROR


class _Trial(NamedTuple):
    """A model of the rest of a tensor, and its error on the fold."""

    model: Fit
    error: float


def cross_validate(
    tensor: Tensor,
    plan: Plan,
    ranks: list[int],
    dealing: Dealing,
    rng: np.random.Generator,
) -> Choice:
    """Choose the rank that predicts the held-out entries best."""

    def run(whole: Tensor) -> tuple[Choice, Fits, Fit]:
        errors = np.empty((dealing.n_folds, len(ranks)))
        for at, fold in enumerate(folds_of(whole, dealing, plan, rng)):
            whole.source.progress.stage(f"holding out fold {at + 1} of {dealing.n_folds}")
            trials = _path(fold, ranks)
            errors[at] = [trials[rank].error for rank in ranks]
        choice = by_error(ranks, errors)
        return choice, fold.fits, trials[choice.rank].model

    chosen, fits, model = run(tensor)
    # Least squares fits a loud slice's noise before a weak component, which then goes unseen.
    if chosen.rank < ranks[-1] and (even := fits.rescaled(model.refined, tensor)) is not None:
        second = run(even)[0]
        if chosen.rank < second.rank < ranks[-1]:
            return second.after_scaling(chosen)
        if chosen.rank < second.rank:
            why = "predicts better once the slices are scaled to even out the noise"
            return replace(chosen, rivals={**chosen.rivals, second.rank: why})
    return chosen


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
            trials[rank] = tried(fits.trial(rank))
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
            trials[rank] = min(trials[rank], pruned, key=lambda each: each.model.refined.loss)
    return trials
