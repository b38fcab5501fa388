"""Fit two halves of the samples apart, and compare their components."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._algebra.models import congruence, standard_form
from .._checks.verdict import diverging_components
from .._models import Plan, Samples
from .._policy import SIMILAR
from .._progress import Progress
from .._sources.threads import borrowed_threads
from .._typing import Array, Factors
from .._warnings import warn
from ..exceptions import DegeneracyWarning, WeakComponentWarning
from .evidence import weakest
from .fits import Fits, job_on


class _Half(NamedTuple):
    """A half's model, its weakest component in units of the noise, and whether any diverge."""

    factors: Factors
    weakest: float
    diverges: bool


def agreement(
    samples: Samples, plan: Plan, n_splits: int, verbose: int, rng: np.random.Generator
) -> float:
    """Return the mean match of the halves' components, and warn of one that the mean hides."""
    if samples.count < 2:
        raise ValueError(f"split_half needs at least 2 samples, but X has {samples.count}.")

    def fit(rows: Array) -> _Half:
        half = samples.blocks[0].take(np.sort(rows))
        with borrowed_threads(), Progress(verbose) as half.source.progress:
            fits = Fits(job_on(half, plan, rng), plan)
            found = (result := fits.fit(plan.rank)).refined
            if not fits.job.posed.is_least_squares:
                return _Half(found.factors, np.inf, False)
            needs_ridge = fits.options.alpha is None and result.alpha > 0
            diverges = needs_ridge or len(diverging_components(half, found.factors)) > 0
            return _Half(found.factors, weakest(fits, found, {})[1], diverges)

    splits = (np.array_split(rng.permutation(samples.count), 2) for _ in range(n_splits))
    pairs = [(fit(first), fit(second)) for first, second in splits]
    matches = np.array([_matches(first.factors, second.factors) for first, second in pairs])
    _warn_of_surplus([half for pair in pairs for half in pair], matches)
    return float(matches.mean())


def _matches(first: Factors, second: Factors) -> Array:
    """Return the cosine of each matched pair of components, without the samples' mode."""
    cosines = np.abs(congruence(*(standard_form(model, None)[1][1:] for model in (first, second))))
    return np.minimum(cosines[linear_sum_assignment(-cosines)], 1.0)


def _warn_of_surplus(halves: list[_Half], matches: Array) -> None:
    """A surplus component can repeat: as a copy of a true one, or as one loud slice's noise."""
    worst, least = np.median(matches.min(axis=1)), np.median([half.weakest for half in halves])
    signs = []
    if worst < SIMILAR:
        signs.append(f"one matches its partner at only {worst:.2f}")
    if least <= 1:
        signs.append("one explains no more than noise would")
    if signs:
        warn(
            f"The {matches.shape[1]} components agree at {matches.mean():.2f} on average, but in a "
            f"typical split {', and '.join(signs)}. The rank is probably too high for half of the "
            "samples: see sk_corap.model_selection.select_rank.",
            WeakComponentWarning,
        )
    elif count := sum(half.diverges for half in halves):
        warn(
            f"In {count} of the {len(halves)} halves, components grow and cancel each other unless "
            "a ridge holds them, so they may repeat only because of it. Try a lower rank or "
            "nonnegative=True, or choose the ridge yourself with alpha.",
            DegeneracyWarning,
        )
