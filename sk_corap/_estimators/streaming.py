"""`partial_fit`: its checks, and the state that an estimator keeps between batches."""

from collections.abc import Callable
from dataclasses import replace
from types import MethodType
from typing import Any, Self

import numpy as np

from .. import _validation as check
from .._callbacks import reported
from .._fitting.result import Result
from .._labels.naming import Labels
from .._models import Block, Model, Plan, Samples, Unit
from .._refusals import Declared, Need, refuse_conflicts
from .._sizes import check_stream
from .._sources.threads import borrowed_threads
from .._streams.batches import read_batch
from .._streams.learning import learn
from .._streams.places import Components
from .._streams.reporting import describe, history, warn_once
from .._streams.summary import Summary
from .._streams.tracking import Settings
from .._typing import Array
from .._warnings import warn
from .inputs import open_batch
from .least_squares import BaseCPD
from .parameters import read_family

#: A summary stands for the squared errors of samples that are no longer there.
STREAM = Declared(
    "partial_fit",
    (Need.LEAST_SQUARES, Need.SEPARATE_SAMPLES, Need.WHOLE_FACTORS),
    (Need.WHOLE_FIT,),
)


class Unavailable(ValueError, AttributeError):
    """A method is refused for these parameters, so that `hasattr` denies it too."""


class _ForSquares:
    """Offers a method only if the estimator's loss allows a stream."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, estimator: Any, owner: type | None = None) -> Callable[..., Any]:
        if estimator is None:
            return self._method
        try:
            refuse_conflicts(STREAM, read_family(estimator.loss))
        except (TypeError, ValueError) as error:
            raise Unavailable(*error.args) from None
        return MethodType(self._method, estimator)


class StreamingCPD(BaseCPD):
    """A CP decomposition that can also learn from one batch of samples at a time."""

    forget: float
    alpha_: float
    n_samples_seen_: int
    _stream: dict[str, Any] | None  # None after `fit`, whose factors are its summary
    #: The `sample_weight` of a fit that no batch has followed.
    _sample_weights: Array | None = None

    @_ForSquares
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Learn from one more batch of samples, which is read once.

        The model keeps a summary of fixed size in place of the samples. After `fit`, it goes on
        from that model, whose samples keep their weights. It exists only for the squared loss.
        Components keep their order and sign from call to call, so `weights_` need not descend.
        ``factors_[0]``, `weights_`, `relative_fit_` and `explained_variance_ratio_` describe the
        latest batch.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            Any number of samples that fit in memory, oldest first, in any form that `fit` takes.
            They are aligned with the earlier ones, as in `transform`.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The updated estimator. After an error or an interrupt, it is exactly as it was.

        Examples
        --------
        >>> from sk_corap import CoRAPCPD
        >>> from sk_corap.datasets import make_noisy_cp
        >>> X, truth = make_noisy_cp((100, 30, 20), rank=3, noise=0.1, random_state=0)
        >>> model = CoRAPCPD(rank=3, random_state=0)
        >>> for at in range(0, 100, 10):
        ...     model = model.partial_fit(X[at : at + 10])
        >>> model.n_samples_seen_, round(model.score(X), 2)
        (100, 0.9)
        """
        with reported(self, X, y):
            self._learn(X)
        return self

    def _learn(self, X: Any) -> None:
        components = not self._is_orthonormal()
        tensor, described = open_batch(self, X)
        tensor = tensor.in_blocks()
        dtype = np.result_type(tensor.dtype, *getattr(self, "factors_", ()))
        labels = Labels(described["mode_names_"], described["mode_coords_"])
        block = Block("", tensor.astype(dtype), labels, lambda _: tensor)
        samples = Samples([block], tensor.shape[0], dtype, None, labels, described)
        plan = self._plan(samples)
        plan.refuse_conflicts(samples, STREAM)
        check_stream(tensor.shape, dtype, plan.rank, plan.compressor.oversample, labels.names)
        known = self._components(plan.rank)
        n_seen = 0 if known is None else self.n_samples_seen_
        state = (known is not None and self._stream) or self._first_state(resumed=n_seen > 0)
        rng = np.random.default_rng([state["seed"], n_seen])
        settings = Settings(plan, self._forget(), float(np.finfo(dtype).eps), rng)

        with borrowed_threads(), samples.progress(check.verbosity(self.verbose)) as progress:
            if "rows" in state:
                summary = Summary.from_state(state)
            elif n_seen:
                summary = self._summary_of_fit(plan, rng)
            else:
                summary = Summary.empty(tensor.shape[1:], plan, rng)
            progress.stage(f"learning from a batch of shape {tensor.shape}")
            batch = read_batch(tensor, dtype)
            update = learn(summary, known, batch, settings)
            model, fitted = describe(batch.tensor, update.components.units, plan, labels)
            attributes = described | history(update, fitted, progress)

        n_seen += tensor.shape[0]
        warned = warn_once(update, plan, components, described, n_seen, state["warned"])
        notes = {"seed": state["seed"], "warned": warned, "spare": update.components.spare}
        with self._draft() as draft:
            draft._store_model(model, attributes)
            draft.__dict__.pop("_sample_weights", None)
            draft._stream = update.summary.to_state(plan) | notes
            draft._store_doubts([{}], np.empty(0, int), samples)
            draft.n_samples_seen_, draft._prior = n_seen, None

    def _summary_of_fit(self, plan: Plan, rng: np.random.Generator) -> Summary:
        """Summarise the samples of `fit`, each as often as it counted there."""
        if self._weighted_blocks:
            warn(
                "The model was fitted with entry_weight, but partial_fit weighs all entries alike. "
                "Mark bad entries by NaN, or use fit with init.",
                UserWarning,
            )
        if (counts := self._sample_weights) is None:
            return Summary.of_model(self.weights_, self.factors_, plan, rng)
        scores = self.factors_[0] * np.sqrt(counts / counts.max())[:, None]
        weights = self.weights_.astype(float) * counts.max() ** 0.5
        summary = Summary.of_model(weights, [scores, *self.factors_[1:]], plan, rng)
        return replace(summary, weight=float(counts.sum()))

    def _components(self, rank: int) -> Components | None:
        """Return what is known of the modes but the samples', if anything."""
        if not self.__sklearn_is_fitted__():
            return None
        if rank != len(self.weights_):
            raise ValueError(
                f"rank has changed from {len(self.weights_)} to {rank}, and partial_fit keeps each "
                "component in its place. Set rank back, or start afresh with fit or a clone."
            )
        present = self.weights_ > 0
        units = [unit * present.astype(float) for unit in self.factors_[1:]]
        return Components(units, self._stream["spare"] if self._stream else ~present, self.alpha_)

    def _first_state(self, resumed: bool) -> dict[str, Any]:
        """Fix the seed, so that copies of one model go on alike whatever `random_state` is."""
        rng = check.generator(self.random_state)
        return {"seed": 0 if resumed else int(rng.integers(2**63)), "warned": ""}

    def _forget(self) -> float:
        if (forget := check.number(self.forget, "forget")) >= 1:
            raise ValueError(f"forget must be a share from 0 to below 1, got {self.forget!r}.")
        return forget

    def _plan(self, samples: Samples) -> Plan:
        self._forget()
        return super()._plan(samples)

    def _store(self, model: Model, samples: Samples, result: Result, unit: Unit) -> None:
        super()._store(model, samples, result, unit)
        self.n_samples_seen_, self._stream = samples.count, None
        self.__dict__.pop("_sample_weights", None)
        if samples.sample_weights is not None:
            self._sample_weights = np.array(samples.sample_weights, float)

    def _upgraded(self, state: dict[str, Any]) -> dict[str, Any]:
        if "factors_" in state:
            state = {"n_samples_seen_": len(state["factors_"][0]), "_stream": None} | state
        return super()._upgraded(state)
