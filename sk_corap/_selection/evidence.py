"""The table from which a rank is chosen: one row of measures for each candidate."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from math import inf

import numpy as np

from .._algebra.models import component_weights, most_opposed
from .._analysis.consistency import core_consistency, weights_in_samples
from .._fitting.job import Fit
from .._fitting.noise import noise_level
from .._solvers import Solution
from .._typing import Factors
from ..metrics import factor_match_score
from . import choice
from .choice import Choice
from .fits import Fits
from .policy import FURTHER_TERMS
from .significance import gains_and_ceilings, rounding

Row = dict[str, float]


def select(fits: Fits, ranks: Sequence[int], n_restarts: int) -> Choice:
    """Choose a rank, and look again with scaled slices if the noise is uneven."""
    chosen, model = _weigh_ranks(fits, ranks, n_restarts)
    # Least squares fits a loud slice's noise before a weak component, which then goes unseen.
    at = ranks.index(chosen.rank)
    met_noise = min(chosen.table["leftover"][at], chosen.table["weakest"][at]) <= 1
    if met_noise and chosen.rank < ranks[-1] and (even := fits.rescaled(model)) is not None:
        second, _ = _weigh_ranks(fits.on(even), ranks, n_restarts)
        if second.rank > chosen.rank:
            return second.after_scaling(chosen)
    return chosen


def weakest(fits: Fits, model: Solution, lower: Mapping[int, float]) -> tuple[float, float]:
    """Return the least that a component explains, and the least in units of the noise.

    `lower` has the squared residuals of any lower ranks that have been fitted.
    """
    factors, residual = model.factors, model.deviance
    rank = factors[0].shape[1]
    if rank > 1 and rank - 1 not in lower:
        lower = {**lower, rank - 1: fits.pruned(factors).refined.deviance}
    # Two halves of one term can each seem useful. Their gain over a lower rank tells the truth.
    most = min(((more - residual) / (rank - less) for less, more in lower.items()), default=inf)
    gains, ceilings = gains_and_ceilings(fits.tensor, factors, residual, most)
    return float(gains.min()), float((gains / ceilings).min())


def _weigh_ranks(fits: Fits, ranks: Sequence[int], n_restarts: int) -> tuple[Choice, Solution]:
    """Fit and measure every rank. Return the choice, and its model."""
    rows: list[Row] = []
    models: dict[int, Solution] = {}
    may_hurry = fits.may_stop_early
    for rank in ranks:
        fits.tensor.source.progress.stage(f"trying rank {rank}")
        # Past a rank that is plainly too high, a search would only sort the noise.
        is_past = bool(rows) and max(rows[-1]["weakest"], rows[-1]["leftover"]) <= 1
        fit = fits.trial(rank) if is_past and may_hurry else fits.fit(rank)
        model = fit.refined
        row = _measure(fits, fit, {less: m.deviance for less, m in models.items()})
        row["stability"] = _stability(model, (fits.trial(rank, False) for _ in range(n_restarts)))
        if choice.lacks_only_stability(row):
            row["stability"] = _stability(model, (fits.restart(rank) for _ in range(n_restarts)))
        rows.append(row)
        models[rank] = model
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    chosen = choice.by_diagnostics(table, is_matrix=sum(n > 1 for n in fits.tensor.shape) <= 2)
    return chosen, models[chosen.rank]


def _measure(fits: Fits, fit: Fit, lower: Mapping[int, float]) -> Row:
    model = fit.refined
    tensor, factors, residual = fits.tensor, model.factors, model.deviance
    rank = factors[0].shape[1]
    least_gain, least_ratio = weakest(fits, model, lower)
    terms = _further_terms(fits, factors, residual)
    leftover, ratio = next(terms)
    if ratio <= 1 < least_ratio:  # this rank may be chosen for leaving only noise, so make sure
        # The strongest term may be one wild fibre, with structure behind it.
        if noise_level(tensor, rank + 1 + FURTHER_TERMS, residual):
            ratio = max(ratio, *(each for _, each in islice(terms, FURTHER_TERMS)))
        if ratio <= 1 and fits.has_room(rank + 1):
            # A term that resembles the others gains more once they give way to it.
            ratio = max(ratio, weakest(fits, fits.grown(factors).refined, {rank: residual})[1])
    scaled = weights_in_samples(factors)
    return {
        "rank": rank,
        "fit": fits.job.posed.relative_fit(residual),
        "core_consistency": core_consistency(tensor, scaled),
        "stability": np.nan,
        "degeneracy": most_opposed(factors)[0],
        "ridge": fit.alpha if fits.options.alpha is None else 0.0,
        "weakest": least_ratio,
        "leftover": ratio,
        "gap": least_gain / max(leftover, rounding(tensor)),
    }


def _further_terms(fits: Fits, factors: Factors, residual: float) -> Iterator[tuple[float, float]]:
    """Add rank-1 terms in turn. Yield what each explains, and that in units of the noise."""
    tensor = fits.tensor
    while True:
        term = fits.next_term(factors)
        gain = float(component_weights(term)[0]) ** 2 * tensor.n_observed / tensor.size
        factors, residual = [np.hstack(pair) for pair in zip(factors, term)], residual - gain
        yield gain, gain / gains_and_ceilings(tensor, factors, residual, gain)[1][-1]


def _stability(model: Solution, restarts: Iterable[Fit]) -> float:
    return min(factor_match_score(model.factors, other.refined.factors) for other in restarts)
