"""Learn one batch: discount the past, add the batch to the summary, and decompose that."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from math import inf, log1p, log2, prod
from typing import Any

import numpy as np

from .._algebra.dense import reconstruct, sq_norm
from .._algebra.matrices import double, solve_damped, unit_columns
from .._data import as_data
from .._solvers import Solution
from .._sources.tensor import Tensor
from .._typing import Array, Factors
from .bases import sketch, with_updated_bases
from .batches import Batch
from .places import Components, in_place_of, with_spares
from .policy import NEW_SEARCH_SHARE
from .summary import Summary, row_counts, run_length
from .tracking import Settings, Tracker


@dataclass(frozen=True)
class Update:
    """A stream after one more batch.

    Attributes
    ----------
    tensor : Tensor
        What was decomposed: the summary's rows, before any with holes were combined.
    solution : Solution
        The solver's run on it, and `records` the steps that led there.
    factors : list of ndarray
        Its model, in the published order, and `components` the same for the samples to come.
    must_converge : bool
        Whether the user has asked for components at rest, whatever that costs.
    """

    summary: Summary
    tensor: Tensor
    solution: Solution
    records: list[dict[str, Any]]
    factors: Factors
    components: Components
    must_converge: bool


def learn(summary: Summary, known: Components | None, batch: Batch, settings: Settings) -> Update:
    """Add a batch to a summary, and update the components. The arguments are not changed."""
    active = None if known is None else known.active
    summary, weights, new_share = _discounted(summary, batch.tensor, settings.forget)
    unsearched = summary.unsearched * (1 - new_share) + new_share
    search = unsearched >= NEW_SEARCH_SHARE
    summary = replace(summary, unsearched=0.0 if search else unsearched)

    if summary.bases:
        if batch.tensor.decoder.has_missing:
            batch = _completed(batch, active, settings)
        first, *others = sketch(batch.tensor, active, settings.plan, settings.rng)
        summary = with_updated_bases(summary, [first * weights[:, None], *others])
    if batch.tensor.decoder.has_missing or np.isnan(summary.rows).any():
        # Holes are fitted as they are, and filled only when their samples have to be combined.
        summary = summary.extended(next(batch.runs(len(weights), summary.bases)), weights)
    else:
        length = run_length(summary.rows.shape[1:], settings.plan)
        for at, run in zip(count(0, length), batch.runs(length, summary.bases)):
            summary = summary.extended(run, weights[at : at + length]).condensed(settings.plan)

    tracker = Tracker(summary, settings, 0.0 if known is None else known.alpha)
    solution = tracker.track(active, new_share, search)
    if len(summary.rows) > sum(row_counts(settings.plan)):
        summary = _condensed(summary, _filled(summary.rows, tracker.tensor, solution), settings)
    weights, units = in_place_of(known, solution.factors, settings.plan.penalties)
    factors = [units[0] * weights, *units[1:]]
    leftovers = partial(tracker.leftovers, factors)
    found = replace(with_spares(units[1:], weights == 0, known, leftovers), alpha=tracker.alpha)
    records, must_converge = tracker.trace.records, tracker.must_converge
    return Update(summary, tracker.tensor, solution, records, factors, found, must_converge)


def _discounted(summary: Summary, batch: Tensor, forget: float) -> tuple[Summary, Array, float]:
    """Age the summary by a batch, and bring the two to one scale, at which their norm is near 1.

    Returns the summary, a multiplier for each new sample, and their share of the sum of squares.
    All sizes are binary logarithms of norms, since the norms themselves may leave the range.
    """
    n_samples, fading = batch.shape[0], log1p(-forget) / np.log(4)
    past = fading * n_samples - summary.exponent
    ages = fading * np.arange(n_samples)[::-1]
    each = ages - batch.decoder.exponent
    old = _log_norm(sq_norm(np.nan_to_num(summary.rows))) + past
    new = _log_norm(batch.sq_norm) + np.logaddexp2.reduce(2 * each) / 2 - log2(n_samples) / 2
    total = np.logaddexp2(2 * old, 2 * new) / 2
    exponent = 0 if total == -inf else -round(total)
    scale = 2.0 ** (past + exponent) if old > -inf else 0.0
    aged = replace(
        summary,
        rows=(summary.rows * scale).astype(np.result_type(summary.rows, batch.dtype), copy=False),
        exponent=exponent,
        weight=float(summary.weight * 4 ** (fading * n_samples) + np.sum(4**ages)),
        dropped=float(summary.dropped * scale**2),
    )
    if new == -inf:
        return aged, np.ones(n_samples), 0.0
    return aged, 2.0 ** (each + exponent), float(4 ** (new - total))


def _log_norm(sum_of_squares: float) -> float:
    return log2(sum_of_squares) / 2 if sum_of_squares else -inf


def _completed(batch: Batch, known: Factors | None, settings: Settings) -> Batch:
    """Fill the holes of large samples from a model of their own: a projection cannot keep holes."""
    values = batch.whole().astype(double(batch.tensor.dtype), copy=False)
    if not batch.tensor.n_observed and known is not None:
        return Batch(np.zeros_like(values))
    tracker = Tracker(Summary(values, {}, weight=len(values)), settings)
    return Batch(_filled(values, tracker.tensor, tracker.track(known, 0.0, search=False)))


def _filled(rows: Array, tensor: Tensor, solution: Solution) -> Array:
    """Put the model's values in the holes of `rows`, which `tensor` views.

    A wild value would stay in the summary for good. So the scores are their posterior means, given
    the residual's variance and an even share of the data for each component, and shrink where a
    sample shows little of a component.
    """
    factors = [solution.factors[0], *map(unit_columns, solution.factors[1:])]
    rhs, grams = as_data(tensor).equations(factors, 0)
    rank, unexplained = rhs.shape[1], solution.deviance / (tensor.sq_norm or 1.0)
    ridge = rank * max(unexplained, 1e-9) / prod(rows.shape[1:])
    scores = solve_damped(rhs, grams + ridge * np.eye(rank), 0.0)
    return np.where(np.isnan(rows), reconstruct([scores, *factors[1:]]), rows)


def _condensed(summary: Summary, filled: Array, settings: Settings) -> Summary:
    """Combine filled rows. An entry that none has shown stays a hole, and so binds no model."""
    unseen = np.isnan(summary.rows).all(axis=0)
    filled[:, unseen] = 0
    result = replace(summary, rows=filled[: summary.n_free])
    length = run_length(filled.shape[1:], settings.plan)
    for at in range(summary.n_free, len(filled), length):
        result = result.extended(filled[at : at + length]).condensed(settings.plan)
    result.rows[:, unseen] = np.nan
    return result
