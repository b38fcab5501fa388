"""Fit two halves of the samples apart, and compare their components."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks.verdict import diverging_components
from .._fitting.job import Fit
from .._fitting.result import finish
from .._models import Model, Plan, Samples
from .._policy import SIMILAR
from .._typing import Array
from .._warnings import warn
from ..exceptions import DegeneracyWarning, WeakComponentWarning
from .evidence import against_noise
from .fits import Fits
from .matching import by_mode, loadings, partners


class _Half(NamedTuple):
    """A half's model, its weakest component in units of the noise, and whether any diverge."""

    model: Model
    weakest: float
    diverges: bool


def fitted_pairs(
    samples: Samples, plan: Plan, n_splits: int, verbose: int, rng: np.random.Generator
) -> list[tuple[Model, Model]]:
    """Fit both halves of random splits, and warn of a component that does not repeat."""
    weights = samples.sample_weights
    counted = np.arange(samples.count) if weights is None else np.flatnonzero(weights)
    if len(counted) < 2:
        raise ValueError(f"split_half needs at least 2 samples, but X has {len(counted)}.")

    def fit(chosen: Array) -> _Half:
        half = samples.take(np.sort(chosen)).weighted(plan.families)
        with half.progress(verbose):
            job, unit, scales = plan.job(half, rng)
            fits = Fits(job)
            found = fits.fit(plan.rank)
            result = finish(job.aside(found.problem), found)
            model = Model.of(result, half, unit, scales)
            if (profiles := result.samples.profiles) is not None:
                model = replace(model, parts=[replace(model.parts[0], profiles=[profiles])])
            diverges = fits.needs_ridge(found) or _cancel(found)
            return _Half(model, against_noise(fits, found).ratios.min(), diverges)

    splits = (np.array_split(rng.permutation(counted), 2) for _ in range(n_splits))
    halves = [fit(half) for split in splits for half in split]
    pairs = [(first.model, second.model) for first, second in zip(halves[::2], halves[1::2])]
    _warn_of_surplus(halves, matches(pairs))
    return pairs


def matches(pairs: list[tuple[Model, Model]]) -> Array:
    """Return the cosines of the matched components, of shape (n_splits, rank)."""
    return np.array([partners(*map(loadings, pair))[1] for pair in pairs])


def matches_by_mode(pairs: list[tuple[Model, Model]], reference: Model) -> Array:
    """Return the mean cosine in each mode, of each of the `reference` model's components."""
    found = []
    for first, second in pairs:
        order = partners(loadings(reference), loadings(first))[0]
        theirs = partners(loadings(first), loadings(second))[0][order]
        columns = zip(by_mode(first, order), by_mode(second, theirs))
        found.append([np.abs(np.sum(a * b.conj(), axis=0)) for a, b in columns])
    return np.minimum(np.mean(found, axis=0, dtype=float).T, 1.0)


def _cancel(fit: Fit) -> bool:
    terms = [term for term in fit.problem.terms if term.family.reported.is_quadratic]
    return any(
        len(diverging_components(term.data.tensor, term.unscaled(term.part(fit.refined.factors))))
        for term in terms
    )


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
