"""The table from which a rank is chosen: one row of measures for each candidate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from math import inf, nan
from typing import cast

import numpy as np

from .._algebra.matrices import TINY, column_norms, times_gram, unit_columns
from .._algebra.models import component_weights
from .._analysis import consistency
from .._data.ragged import Samples as RaggedData
from .._fitting.job import Fit
from .._fitting.stability import matches
from .._models import Plan, Samples
from .._policy import CLOSE_OPTIMUM, SAME_MODEL
from .._problem import Problem
from .._typing import Factors
from . import choice
from .choice import Choice
from .dispersion import doubting_dispersion
from .fits import Fits, best_of, deviance_of
from .matching import lowest_cosine
from .policy import FURTHER_TERMS
from .significance import Residual, Significance, residuals, rounding, significance
from .uneven import with_even_noise

Row = dict[str, float]


def select(
    samples: Samples, plan: Plan, ranks: Sequence[int], n_restarts: int, rng: np.random.Generator
) -> Choice:
    """Choose a rank, and look again with scaled slices if the noise is uneven."""
    chosen, fit = _weigh_ranks(Fits.of(samples, plan, rng), ranks, n_restarts)
    at = ranks.index(chosen.rank)
    met_noise = min(chosen.table["leftover"][at], chosen.table["weakest"][at]) <= 1
    if met_noise and chosen.rank < ranks[-1] and (even := with_even_noise(samples, fit)):
        second, _ = _weigh_ranks(Fits.of(even, plan, rng), ranks, n_restarts)
        if second.rank > chosen.rank:
            return second.after_scaling(chosen)
    return chosen


def against_noise(fits: Fits, fit: Fit, lower: Sequence[Fit] = ()) -> Significance:
    """Compare each of a fit's components with the noise.

    `lower` has any fits of lower ranks that have been made, in ascending order.
    """
    problem, model, rank = fit.problem, fit.refined, _rank(fit)
    if rank > 1 and not problem.keeps_places and rank - 1 not in map(_rank, lower):
        lower = [*lower, fits.pruned(model.factors)]
    # Two halves of one term can each seem useful. Their gain over a lower rank tells the truth.
    left = [deviance_of(each, problem) for each in lower]
    rises = ((more - model.deviance) / (rank - _rank(each)) for each, more in zip(lower, left))
    own = residuals(problem, model.factors, model.deviance)
    below = residuals(problem, lower[-1].refined.factors, left[-1]) if lower else None
    return significance(own, fits.occupied, min(rises, default=inf), below)


def _weigh_ranks(fits: Fits, ranks: Sequence[int], n_restarts: int) -> tuple[Choice, Fit]:
    """Fit and measure every rank. Return the choice, and its fit."""
    rows: list[Row] = []
    made: list[Fit] = []
    for rank in ranks:
        fits.job.trace.announce(f"trying rank {rank}")
        # Past a rank that is plainly too high, a search would only sort the noise.
        is_past = bool(rows) and rows[-1]["weakest"] <= 1 and rows[-1]["leftover"] <= 1
        fit = fits.rough(rank) if is_past else fits.fit(rank)
        row = _measure(fits, fit, made)
        # A component that is noise, beside a residual that is not, is a sign of a poor optimum.
        if row["weakest"] <= 1 < row["leftover"] and (better := fits.repaired(fit)) is not None:
            fit, row = better, _measure(fits, better, made)
        row["stability"] = _stability(fits, fit, n_restarts, choice.is_eligible(row))
        rows.append(row)
        made.append(fit)
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    is_matrix = not fits.problem.has_profiles and all(
        sum(length > 1 for length in term.shape) <= 2 for term in fits.problem.terms
    )
    chosen = choice.by_diagnostics(table, is_matrix)
    fit = made[ranks.index(chosen.rank)]
    left = residuals(fit.problem, fit.refined.factors, fit.refined.deviance)
    return _with_doubts(chosen, left), fit


def _with_doubts(chosen: Choice, left: list[Residual]) -> Choice:
    """Add what the chosen model's residual says against the measure of the noise."""
    for each in left:
        chosen = doubting_dispersion(chosen, each.term, each.deviance, each.n_free)
    if "leftover" not in chosen.columns or any(each.can_show_more for each in left):
        return chosen
    doubt = "X is too small to tell a further component from noise, so the rank may be higher."
    return replace(chosen, doubt=f"{chosen.doubt} {doubt}".strip())


def _measure(fits: Fits, fit: Fit, lower: Sequence[Fit]) -> Row:
    problem, factors = fit.problem, fit.refined.factors
    gains, _, ratios = against_noise(fits, fit, lower)
    least_gain, least_ratio = float(gains.min()), float(ratios.min())
    next_gain, next_ratio = _leftover(fits, fit, is_sound=least_ratio > 1)
    reported = problem.with_terms([term.reported() for term in problem.terms])
    left = fit.refined.deviance if reported is problem else reported.deviance(factors)
    negligible = sum(term.scale**2 * rounding(term.data) for term in problem.terms)
    return {
        "rank": _rank(fit),
        "fit": reported.relative_fit(left),
        "core_consistency": _consistency(problem, factors),
        "stability": nan,
        "degeneracy": lowest_cosine(problem.parts(factors)),
        "ridge": fit.alpha * fits.needs_ridge(fit),
        "weakest": least_ratio,
        "leftover": next_ratio,
        "gap": least_gain / max(next_gain, negligible),
    }


def _consistency(problem: Problem, factors: Factors) -> float:
    if not problem.has_profiles:
        return consistency.of_problem(problem, factors)
    units = [factors[0] * column_norms(factors[1]), unit_columns(factors[1]), factors[2]]
    profiles = cast(RaggedData, problem.terms[0].data).profiles(units)
    return consistency.of_problem(problem, factors, profiles)


def _leftover(fits: Fits, fit: Fit, is_sound: bool) -> tuple[float, float]:
    """Return what one more component would explain, and that in units of the noise."""
    rank, terms = _rank(fit), _further_terms(fits, fit)
    if (first := next(terms, None)) is None:
        if not fits.has_room(rank + 1):
            return nan, nan
        higher = fits.fit(rank + 1) if is_sound else fits.rough(rank + 1)
        # The higher model may have found structure, and have a weak component all the same.
        gain = max(deviance_of(fit, higher.problem) - higher.refined.deviance, 0.0)
        _, ceilings, ratios = against_noise(fits, higher, [fit])
        return gain, max(ratios.min(), gain / ceilings.max())
    gain, ratio = first
    if ratio <= 1 and is_sound:  # This rank may be chosen for leaving only noise, so make sure.
        # The strongest term may be one wild fibre, with structure behind it.
        ratio = max([ratio, *(each for _, each in islice(terms, FURTHER_TERMS))])
        if ratio <= 1 and fits.has_room(rank + 1):
            # A term that resembles the others gains more once they give way to it.
            higher = fits.grown(fit.refined.factors)
            ratio = max(ratio, against_noise(fits, higher, [fit]).ratios.min())
    return gain, ratio


def _further_terms(fits: Fits, fit: Fit) -> Iterator[tuple[float, float]]:
    """Add rank-1 terms in turn. Yield what each explains, and that in units of the noise."""
    problem, factors, deviance = fit.problem, fit.refined.factors, fit.refined.deviance
    before = None
    while (term := fits.next_term(factors)) is not None:
        before = before or residuals(problem, factors, deviance)
        gain = float(component_weights(term)[0]) ** 2 * problem.mean_weight
        if not problem.is_complete:  # The term's size assumes holes that are spread evenly.
            seen = np.vdot(term[0], times_gram(term[0], problem.equations(term, 0)[1])).real
            step = gain / (seen + TINY)
            term, gain = [step * term[0], *term[1:]], step * gain
        factors, deviance = [np.hstack(pair) for pair in zip(factors, term)], deviance - gain
        after = residuals(problem, factors, deviance)
        yield gain, gain / significance(after, fits.occupied, gain, before).ceilings[-1]


def _stability(fits: Fits, fit: Fit, n_restarts: int, is_eligible: bool) -> float:
    """Return the lowest match of any component in the best restart, as `stability_` would.

    A quick restart is enough to confirm a model, or to describe one that is not eligible. A
    whole one says little if it fits plainly worse, and is then repaired or made again.
    """
    rank, best, lowest = _rank(fit), None, nan

    def is_close(other: Fit) -> bool:
        return deviance_of(other, fit.problem) <= (1 + CLOSE_OPTIMUM) * fit.refined.deviance

    quick = [True] * fits.has_quick_trials * (1 if is_eligible else n_restarts)
    for is_quick in quick + [False] * (n_restarts if is_eligible else int(not quick)):
        new = fits.trial(rank, random_pencil=True) if is_quick else fits.restart(rank, fit)
        if is_eligible and not (is_quick or is_close(new)):
            new = fits.repaired(new) or new
        best = new if best is None else best_of(best, new)
        found = matches(fit.problem, fit.refined.factors, best.refined.factors)
        lowest = float(np.nan_to_num(found).min())
        if lowest >= SAME_MODEL or (not is_quick and is_close(best)):
            break
    return lowest


def _rank(fit: Fit) -> int:
    return int(fit.refined.factors[0].shape[1])
