"""Fit an estimator again, to some of its samples."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .._algebra.matrices import double, unit_columns
from .._caching import cached
from .._fitting import driver
from .._fitting.result import finish
from .._models import Model, Plan, Samples
from .._penalties import Fixed
from .._sources.lazy import LazyTensor
from .._sources.stored import comes_from
from .._sources.threads import borrowed_threads
from .._starts.given import Given
from .._typing import Array
from .models import in_one_list, plan_for


class Refitter:
    """A fitted estimator and its training data. A refit keeps the ridge and the blocks' weights."""

    def __init__(self, estimator: Any, X: Any, sample_weight: Any, entry_weight: Any) -> None:
        # An open file cannot be sent to a worker, and a `LazyTensor` of it can.
        is_file = comes_from(X, "h5py") or comes_from(X, "netCDF4")
        self._estimator = estimator
        self._input = LazyTensor(X) if is_file else X, sample_weight, entry_weight

    def __getstate__(self) -> dict[str, Any]:
        return {"_estimator": self._estimator, "_input": self._input}

    @cached
    def model(self) -> Model:
        """The model of all the samples."""
        return self._estimator._model()

    @cached
    def samples(self) -> Samples:
        """All the samples, which are never read themselves."""
        with quietly():
            return self.model.read(*self._input)

    @property
    def plan(self) -> Plan:
        """The estimator's own."""
        return plan_for(self._estimator, self.samples)

    def resumed(self, rows: Array, seed: int) -> tuple[Model, bool]:
        """Fit some samples, which may repeat, going on from the model. Tell if that converged."""
        model, plan, dtype = self.model, self.plan, double(self.samples.dtype)
        scores, by_part = model.parts[0].units[0][rows], []
        for part, block in zip(model.parts, self.samples.blocks):
            first, *others = block.loadings
            by_part.append([scores, first * (model.per_score(part) * part.scale), *others])
        sizes = model.sizes.astype(float)
        start = Given(sizes / (sizes.max() or 1), [f.astype(dtype) for f in in_one_list(by_part)])
        # A set number of sweeps would stop near the start, whatever these samples say.
        refine = plan.options.refine if isinstance(plan.options.refine, str) else "auto"
        return self._fit(plan, rows, seed, given=start, n_init=1, refine=refine)

    def afresh(self, rows: Array, seed: int) -> Model:
        """Fit some samples, and take nothing from the user's start but its fixed factors."""
        plan, given = self.plan, None
        fixed = [at for at, kind in plan.penalties.items() if kind.is_fixed]
        if fixed and (given := plan.options.given) is not None:
            factors = [f if at in fixed else None for at, f in enumerate(given.factors)]
            factors[0] = None if factors[0] is None else factors[0][rows]
            partial = {at: unknown for at, unknown in given.partial.items() if at in fixed}
            given = Given(np.ones(plan.rank), factors, partial)
        return self._fit(plan, rows, seed, given=given)[0]

    def opened_for(self, model: Model) -> Samples:
        """Open all the samples for a model that a refit has given."""
        samples = self.samples.take(np.arange(self.samples.count))
        blocks = [
            replace(b, loadings=part.units[1:]) for b, part in zip(samples.blocks, model.parts)
        ]
        return replace(samples, blocks=blocks)

    def _fit(self, plan: Plan, rows: Array, seed: int, **options: Any) -> tuple[Model, bool]:
        penalties = dict(plan.penalties)
        if isinstance(known := copy(penalties.get(0)), Fixed):  # Known scores follow their samples.
            known.columns, penalties[0] = unit_columns(known.columns[rows]), known
        elif known is not None and known.has_value:  # Its slices are those of all the samples.
            penalties[0] = known.for_rows
        # The `alpha` of a likelihood is a part of its family, and the plan then has no ridge.
        alpha = self._estimator.alpha_ if plan.options.alpha is None else plan.options.alpha
        plan = replace(
            plan,
            options=replace(plan.options, alpha=alpha, **options),
            penalties=penalties,
            block_scales=[part.scale for part in self.model.parts],
        )
        samples = self.samples.take(rows).weighted(plan.families)
        with quietly(), borrowed_threads():
            job, unit, scales = plan.job(samples, np.random.default_rng(seed))
            result = finish(job, driver.fit(job))
        found = Model.of(result, samples, unit, scales)
        parts = [
            replace(old, weights=new.weights, units=new.units, family=new.family, labels=b.labels)
            for old, new, b in zip(self.model.parts, found.parts, self.samples.blocks)
        ]
        model = replace(found, parts=parts, penalties=self.model.penalties)
        if samples.sample_weights is not None:  # The fit has scaled each sample by its weight.
            weights = samples.sample_weights[:, None] / samples.sample_weights.max()
            scales = weights ** (1 if plan.families[0].gives_rates else 0.5)
            model = model.with_training_scores(model.training_scores / scales)
        return model, bool(result.fit.refined.converged)


@contextmanager
def quietly() -> Iterator[None]:
    """Hide the warnings about a model that the user never sees."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield
