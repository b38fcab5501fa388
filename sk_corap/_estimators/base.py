"""What every decomposition shares: the way from `X` to a stored model, and on to new samples."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .. import _validation as check
from .._algebra.models import gram_root
from .._callbacks import Tasks, reported
from .._checks import judge
from .._fitting import driver
from .._fitting.job import Fit, Job, Options, Start
from .._fitting.result import Result, finish
from .._labels import as_output
from .._labels.naming import Labels
from .._models import Model, Plan, Samples, Unit
from .._models.evening import in_given_order
from .._scoring import ScorePrior
from .._solvers import Solution, Step
from .._sources.decoding import working_dtype
from .._sources.threads import borrowed_threads
from .._storage import Versioned
from .._trace import Trace
from .._typing import Array, Factors, Seed
from .._warnings import listed, warn


class Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Versioned, ABC):
    """A subclass opens its kind of `X`, plans the fit, and names the parts of the model."""

    rank: int
    refine: int | str
    alpha: float | str
    n_init: int
    max_iter: int
    tol: float
    random_state: Seed
    verbose: int
    features: str = "scores"
    #: The mean and the precision of the scores, if incomplete samples get their expected ones.
    _prior: list[Any] | None = None
    mode_names_: Any
    mode_coords_: Any
    _weights_called = "entry_weight"
    #: The names of the blocks that were fitted with `entry_weight`.
    _weighted_blocks: Sequence[str] = ()

    @abstractmethod
    def _open(self, X: Any, sample_weight: Any = None, entry_weight: Any = None) -> Samples:
        """Open the input to a fit, without reading it."""

    @abstractmethod
    def _open_like(self, X: Any, sample_weight: Any = None, entry_weight: Any = None) -> Samples:
        """Open new samples, and hold them to the shape and the labels of the fit."""

    @abstractmethod
    def _plan(self, samples: Samples) -> Plan:
        """Check the parameters against the input's shape and labels."""

    @abstractmethod
    def _store(self, model: Model, samples: Samples, result: Result, unit: Unit) -> None:
        """Set the attributes that hold a model and describe its input."""

    @abstractmethod
    def _stored_model(self) -> Model:
        """Return the model that those attributes hold."""

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, entry_weight: Any = None
    ) -> Self:
        """Decompose the data, by minimising the sum of each entry's weight times its loss.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
            The kind of data that the class describes. NaN and masked entries are missing. It is
            never changed.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How often each sample counts. A sample of weight zero has no say, but gets scores.
        entry_weight : array-like that broadcasts to X, or a dict of those by block, default=None
            ``1 / sigma**2`` for known errors. Zero means missing. Labels are aligned by name.

        Returns
        -------
        self : object
            The fitted estimator. If the fit fails, an earlier model stays whole.
        """
        with self._reported(X, y, sample_weight, entry_weight) as tasks, self._draft() as draft:
            draft._fit(draft._open(X, sample_weight, entry_weight), tasks)
        return self

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, entry_weight: Any = None
    ) -> Any:
        """Decompose the data and return their scores, which the fit's last read usually gives.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
            As for `fit`.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            As for `fit`.
        entry_weight : array-like that broadcasts to X, or a dict of those by block, default=None
            As for `fit`. It weighs the scores too.

        Returns
        -------
        scores : ndarray of shape (n_samples, rank)
            The same as `fit` and then `transform`.
        """
        with self._reported(X, y, sample_weight, entry_weight) as tasks, self._draft() as draft:
            samples = draft._open(X, sample_weight, entry_weight)
            has_scores, model = draft._fit(samples, tasks), draft._with_prior(draft._stored_model())
            if has_scores:
                scores = model.training_scores
            else:
                scores = np.asarray(model.scores(model.read(X, None, entry_weight)))
        return as_output(self, self._features(scores), samples.index)

    def transform(self, X: Any, entry_weight: Any = None) -> Any:
        """Fit each sample, on its own observed entries, to the other modes' factors.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
            Samples like those seen in `fit`. If both have labels, modes are matched by name and
            slices by label. An absent label stands for zeros in a sparse array of zeros, and for
            missing entries otherwise. An unknown label is an error.
        entry_weight : array-like that broadcasts to X, or a dict of those by block, default=None
            The weights of these samples' entries. Those of the fit are not remembered.

        Returns
        -------
        scores : ndarray of shape (n_samples, rank)
            The scores that minimise the fit's loss, which carry the components' sizes, or their
            orthonormal form: see `features`. One Dask array gives a lazy one, unless there are
            weights or a robust loss, or `set_output` asks for a frame.
        """
        model = self._model()
        samples = model.read(X, None, entry_weight)
        return as_output(self, self._features(model.scores(samples)), samples.index)

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, entry_weight: Any = None
    ) -> float:
        """Return the relative fit of the round trip through `transform`, without forming it.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
            As for `transform`.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How often each sample counts.
        entry_weight : array-like that broadcasts to X, or a dict of those by block, default=None
            The weights of the entries, in the scores and in the fit.

        Returns
        -------
        fit : float
            As `relative_fit_` is defined. It rises with the rank even on held-out samples, so
            choose the rank with `sk_corap.model_selection`.
        """
        model = self._model()
        return model.relative_fit(model.read(X, sample_weight, entry_weight))

    def _reported(
        self, X: Any, y: Any, sample_weight: Any, entry_weight: Any
    ) -> AbstractContextManager[Tasks]:
        return reported(self, X, y, None, sample_weight=sample_weight, entry_weight=entry_weight)

    def _fit(self, given: Samples, tasks: Tasks) -> bool:
        """Fit and store a model. Tell whether its scores are those that `transform` would give."""
        plan, matters = self._plan(given), not self._is_orthonormal()
        options = replace(plan.options, needs_components=matters, needs_stability=matters)
        plan = replace(plan, options=options)
        plan.refuse_conflicts(given)
        samples, rng = given.weighted(plan.families), check.generator(self.random_state)
        with borrowed_threads(), samples.progress(check.verbosity(self.verbose), tasks):
            job, unit, scales = plan.job(samples, rng)
            # A loss that is fitted through a bound may have parameters that are not yet known.
            if not any(term.is_bounded for term in job.posed.terms):
                job.trace.publish = partial(self._snapshot, job, samples, unit, scales)
            result = in_given_order(finish(job, driver.fit(job)), unit.slices)
            job.trace.publish = None  # That cycle would hold the data until a garbage collection.
            labels = [block.labels for block in samples.blocks]
            undetermined = judge(result, plan.checks, plan.options, labels, components=matters)
            model = Model.of(result, samples, unit, scales)
            noise = plan.checks.noise(result)
            model = replace(
                model, noise=noise and float(unit.to_user(np.array(noise), np.dtype(float)))
            )
            self._store_doubts(undetermined, model.check(result.samples, unit, samples), samples)
            self._store_course(result, job.trace, samples)
            if samples.kept is not None:
                model, result, unit = self._rescored(model, given, result)
            self._store(model, given, result, unit)
        self._prior = model.prior and list(model.prior[:3])
        self.__dict__.pop("_weighted_blocks", None)
        if weighted := [block.name for block in given.blocks if block.entry_weights is not None]:
            self._weighted_blocks = weighted
        # Evened weights give the holes other weights than `transform` does.
        return result.has_scores and not (unit.slices and result.samples.hole_grams is not None)

    def _snapshot(
        self, job: Job, samples: Samples, unit: Unit, scales: Sequence[float], factors: Factors
    ) -> dict[str, Any]:
        """Return the attributes with which an unfinished model can transform and score."""
        problem, twin = job.posed, self._shallow_copy()
        factors = problem.compact().padded(factors)
        deviance = problem.deviance(factors)
        reached = Solution(Step(factors, deviance), [], "not asked for")
        fit = Fit(problem, reached, Start(job.trace.start, factors, deviance), 0.0)
        result = in_given_order(finish(job, fit), unit.slices)
        with twin._draft() as draft:
            draft._store(Model.of(result, samples, unit, scales), samples, result, unit)
            draft.explained_variance_ratio_ = result.samples.shares
        return twin.__dict__

    def _rescored(self, model: Model, given: Samples, result: Result) -> tuple[Model, Result, Unit]:
        """Give a model of weighted samples the scores of all of them, in their own units."""
        blocks = [
            replace(block, loadings=part.units[1:], tensor=block.take(np.arange(block.n_samples)))
            for block, part in zip(given.blocks, model.parts)
        ]
        fitted, unit, _ = model.fit_samples(replace(given, blocks=blocks, sample_weights=None))
        scores = unit.to_user(fitted.scores, fitted.scores.dtype)
        self.n_passes_ += fitted.problem.terms[0].data.tensor.source.n_passes
        return (
            model.with_training_scores(scores),
            replace(result, samples=fitted, has_scores=True),
            unit,
        )

    def _store_doubts(
        self, by_block: Sequence[dict[int, Array]], scores: Array, samples: Samples
    ) -> None:
        """Set `undetermined_` from each block's own modes, and from the samples' `scores`."""
        found = {}
        for block, by_mode in zip(samples.blocks, by_block):
            rows = np.union1d(by_mode.get(0, scores), scores)
            others = (by_mode.get(m, scores[:0]) for m in range(1, len(block.labels.names)))
            found[block.name] = [rows if samples.kept is None else samples.kept[rows], *others]
        self.undetermined_: Any = found.get("", found)

    def _store_course(self, result: Result, trace: Trace, samples: Samples) -> None:
        """Set the attributes that tell how the fit went, and how good it is."""
        fit, fitted = result.fit, result.samples
        history, first_run = np.maximum(fit.refined.history, 0), fit.start.first_run
        self.relative_fit_ = fitted.relative_fit
        self.explained_variance_ratio_, self.stability_ = fitted.shares, result.stability
        self.alpha_, self.converged_, trace.start = fit.alpha, fit.refined.converged, fit.start.name
        trace.record(
            "judge", self.relative_fit_, "converged" if self.converged_ else "not converged"
        )
        self.trace_, self.n_passes_ = trace.records, trace.records[-1]["reads"]
        self.constraints_ = result.chosen([block.name for block in samples.blocks])
        self.n_iter_ = len(history) or len(first_run.history if first_run else ())
        self.fit_curve_ = np.array([fit.problem.relative_fit(each) for each in history])
        self.loss_curve_ = np.append(fit.start.curve, 1 - self.fit_curve_)

    def _model(self) -> Model:
        """Return the fitted model, with the labels of its data."""
        check_is_fitted(self)
        model = self._with_prior(self._stored_model())
        parts = [
            replace(part, labels=Labels(part.own(self.mode_names_), part.own(self.mode_coords_)))
            for part in model.parts
        ]
        return replace(model, parts=parts, read=self._read)

    def _with_prior(self, model: Model) -> Model:
        return replace(model, prior=ScorePrior(*self._prior) if self._prior else None)

    def _read(self, X: Any, sample_weight: Any = None, entry_weight: Any = None) -> Samples:
        """Open new samples for a user, who may have lost their weights on the way."""
        samples = self._open_like(X, sample_weight, entry_weight)
        bare = (block.name for block in samples.blocks if block.entry_weights is None)
        if lost := [name for name in bare if name in self._weighted_blocks]:
            which = f" for the block(s) {listed(lost)}" if any(lost) else ""
            warn(
                f"The model was fitted with {self._weights_called}, but got none{which} now, so "
                "all entries count alike. If that is meant, give them the weight 1. scikit-learn "
                "does not pass weights to the predictions of cross_val_predict or of a named "
                "scorer: there, mark bad entries by NaN instead.",
                UserWarning,
            )
        return samples

    def _options(self, **more: Any) -> Options:
        """Check the parameters that every decomposition has."""
        return Options(
            check.integer(self.rank, "rank", 1),
            check.integer(self.max_iter, "max_iter", 1),
            check.number(self.tol, "tol"),
            check.refinement(self.refine),
            check.ridge(getattr(self, "alpha", 0.0)),
            check.integer(self.n_init, "n_init", 1),
            **more,
        )

    def _is_orthonormal(self) -> bool:
        return check.choice(self.features, "features", ("scores", "orthonormal")) != "scores"

    def _features(self, rows: Any, inverse: bool = False) -> Any:
        """Turn scores into what `features` asks for, or back. Lazy rows stay lazy."""
        if not self._is_orthonormal():
            return rows
        root = gram_root(self._stored_model().gram, self._stored_model().eps, inverse)
        dtype = np.result_type(rows.dtype, 1j) if root.dtype.kind == "c" else rows.dtype
        return (rows @ root).astype(dtype)

    def _rebuilt(self, X: Any) -> list[Array]:
        """Return the expected entries of each block, from what `transform` has given."""
        model, scores = self._model(), np.asarray(X)
        if scores.ndim != 2 or scores.shape[1] != model.rank:
            raise ValueError(
                f"Expected scores of shape (n_samples, {model.rank}), got {scores.shape}."
            )
        if hasattr(X, "columns") and {*X.columns} == {*(names := self.get_feature_names_out())}:
            scores = np.asarray(X[list(names)])
        model.require_room(scores)
        scores = scores.astype(working_dtype(scores.dtype), copy=False)
        if not np.isfinite(scores).all():
            raise ValueError("The scores contain NaN or infinity.")
        return model.predict(self._features(scores, inverse=True))

    def _upgraded(self, state: dict[str, Any]) -> dict[str, Any]:
        if "format_version_" in state:  # Before format 4, some estimators kept less of the course.
            unknown = {"fit_curve_": np.empty(0), "loss_curve_": np.empty(0), "alpha_": 0.0}
            reads = state["trace_"][-1]["reads"] if state.get("trace_") else 0
            state = unknown | {"n_passes_": reads, "constraints_": {}, "_prior": None} | state
            weights: Any = state["weights_"]
            rank = len(next(iter(weights.values())) if isinstance(weights, dict) else weights)
            names = state.get("mode_names_") or state["factors_"]
            state = {
                "stability_": np.full(rank, np.nan),
                "undetermined_": _no_doubts(names),
            } | state
        return super()._upgraded(state)

    @property
    def _n_features_out(self) -> int:
        return len(self.explained_variance_ratio_)

    def __sklearn_is_fitted__(self) -> bool:
        return "format_version_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _no_doubts(modes: Any) -> Any:
    """Return no position for each of some modes, which may be a dict by block."""
    if isinstance(modes, dict):
        return {name: _no_doubts(own) for name, own in modes.items()}
    return [np.empty(0, int) for _ in modes]
