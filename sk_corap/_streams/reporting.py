"""Tell how a batch went, and warn of lasting doubts without repeating them at every batch."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._algebra.models import standard_form
from .._checks.verdict import warn_if_diverging, warn_unconverged
from .._labels.naming import Labels
from .._models import Block, Model, Part, Plan, Samples
from .._penalties import FREE
from .._progress import Progress
from .._scoring import SampleFit
from .._sources.tensor import Tensor
from .._typing import Factors
from .._warnings import listed, warn, warn_of_empty_slices
from ..exceptions import WeakComponentWarning
from .learning import Update
from .summary import row_counts


def describe(batch: Tensor, others: Factors, plan: Plan, labels: Labels) -> tuple[Model, SampleFit]:
    """Score a batch as `transform` would. `others` has unit or zero columns for the other modes."""
    present, units = standard_form(others, None)
    for mode in plan.penalties.keys() - {0}:
        units[mode - 1] = plan.penalties[mode].published(units[mode - 1], present)
    units, alive = [unit.astype(batch.dtype, order="C") for unit in units], present > 0
    part = Part("", alive.astype(np.finfo(batch.dtype).dtype), [units[0][:0], *units])
    model = Model([part], np.ones(plan.rank), {0: plan.penalties.get(0, FREE)})
    block = Block("", batch, labels, lambda _: batch, loadings=units)
    fitted, unit, samples = model.fit_samples(
        Samples([block], batch.shape[0], batch.dtype, None, labels)
    )
    model.check(fitted, unit, samples)
    model = model.with_training_scores(unit.to_user(fitted.scores, batch.dtype))
    # A weight of zero switches a component off, and this one may only be absent from the batch.
    (part,), tiny = model.parts, np.finfo(batch.dtype).tiny
    weights = np.where(alive, np.maximum(part.weights, tiny), 0)
    return replace(model, parts=[replace(part, weights=weights)]), fitted


def history(update: Update, fitted: SampleFit, progress: Progress) -> dict[str, Any]:
    """Return the attributes that tell how a call went. Only the last fit is that of the batch."""
    curve = np.sqrt(np.maximum(update.solution.history, 0) / (update.tensor.sq_norm or 1.0))
    last = {
        "stage": "judge",
        "fit": fitted.relative_fit,
        "reason": "converged" if update.solution.converged else "not converged",
    }
    records = [record | {"reads": 1} for record in (*update.records, update.records[-1] | last)]
    for record in records:
        progress.write("  {stage}: fit {fit:.6f}; {reason}".format(**record))
    return {
        "relative_fit_": fitted.relative_fit,
        "explained_variance_ratio_": fitted.shares,
        "constraints_": {},
        "stability_": np.full(len(fitted.shares), np.nan),
        "alpha_": update.components.alpha,
        "converged_": update.solution.converged,
        "trace_": records,
        "m_opt_": 1,
        "n_iter_": len(curve),
        "n_passes_": 1,
        "loss_curve_": curve,
        "fit_curve_": np.empty(0),
    }


def warn_once(
    update: Update,
    plan: Plan,
    components: bool,
    described: dict[str, Any],
    n_seen: int,
    warned: str,
) -> str:
    """Issue the warnings that are due and not named in `warned`, and return it with their names.

    A young stream is no cause for any: its next samples may well settle the doubt. Single
    components are judged only if the `components` matter.
    """
    given, tensor = set(warned.split()), update.tensor
    if n_seen < row_counts(plan)[0]:
        return warned
    empty = {
        mode: positions
        for mode, positions in tensor.empty_slices.items()
        if mode and plan.penalties.get(mode, FREE).unobserved
    }
    if empty and "empty" not in given:
        warn_of_empty_slices(empty, described["mode_names_"], described["mode_coords_"])
        given.add("empty")
    spare = np.flatnonzero(update.components.spare & update.components.units[0].any(axis=0))
    if components and len(spare) and "spare" not in given:
        warn(
            f"Component(s) {listed(spare)} explain no more than noise would in the first {n_seen} "
            "samples. Their places are kept for components that may yet appear. If none does, the "
            "rank is too high.",
            WeakComponentWarning,
        )
        given.add("spare")
    if "unsettled" not in given:
        is_moving = not update.solution.converged
        may_cancel = is_moving or (plan.options.alpha is None and update.components.alpha > 0)
        if components and may_cancel and warn_if_diverging(tensor, update.factors):
            given.add("unsettled")
        elif is_moving and update.must_converge:
            warn_unconverged(plan.options.max_iter)
            given.add("unsettled")
    return " ".join(sorted(given))
