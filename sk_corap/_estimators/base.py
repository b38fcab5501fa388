"""What the four estimators share: everything but the compression."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .. import _validation as check
from .._algebra.dense import reconstruct
from .._compression.cores import Compression
from .._fitting import doubts
from .._fitting.limits import check_size
from .._fitting.options import Options
from .._fitting.result import Model, finish
from .._fitting.scores import Scorer, relative_fit
from .._fitting.stages import Fit, fit_compressed
from .._memory import require
from .._progress import Progress
from .._sources.decoding import working_dtype
from .._sources.tensor import Tensor
from .._sources.threads import borrowed_threads
from .._typing import Array, Seed, Shape
from .inputs import describe_input, open_like, open_tensor

if TYPE_CHECKING:
    from tensorly.cp_tensor import CPTensor

FORMAT_VERSION = 1  # raise it, and migrate in __setstate__, when the stored attributes change


class BaseCPD(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, ABC):
    """A CP decomposition as a transformer. Subclasses say how the tensor is compressed."""

    rank: int
    solver: str
    refine: int | str
    nonnegative: bool | list[int]
    sample_shape: Shape | None
    n_init: int
    max_iter: int
    tol: float
    random_state: Seed
    verbose: int
    _input_shape: list[int]
    _constrained: list[int]

    @abstractmethod
    def _core_sizes(self) -> tuple[int, int]:
        """Check the subclass's own parameters, and return the oversampling and the core count."""

    @abstractmethod
    def _compress(self, tensor: Tensor, width: int, rng: np.random.Generator) -> Compression:
        """Survey the tensor, and compress it to cores of the given width."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose a tensor.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            Real or complex data of order 2 or more: in memory, on disk or in Dask. NaN and masked
            entries are missing. It is never changed.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted estimator. If the fit fails, an earlier model stays whole.
        """
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Decompose a tensor and return its scores, which the fit's last pass usually gives.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            As for `fit`.
        y : None
            Ignored.

        Returns
        -------
        scores : ndarray of shape (n_samples, rank)
            The same as ``fit(X).transform(X)``.
        """
        if self._fit(X).has_scores:
            return self.factors_[0] * self.weights_
        with self._scoring(X) as (scorer, tensor):
            return np.asarray(scorer.transform(tensor))

    def transform(self, X: Any) -> Any:
        """Fit each sample, on its own observed entries, to the other modes' factors.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            Samples of the shape seen in `fit`.

        Returns
        -------
        scores : ndarray of shape (n_samples, rank)
            The least-squares scores, which carry the weights. A Dask array gives a lazy one.
        """
        with self._scoring(X) as (scorer, tensor):
            return scorer.transform(tensor)

    def score(self, X: Any, y: Any = None) -> float:
        """Return the relative fit of the round trip through `transform`, without forming it.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            Samples of the shape seen in `fit`.
        y : None
            Ignored.

        Returns
        -------
        fit : float
            ``1 - |X - model| / |X|`` over the observed entries. It rises with the rank even on
            held-out samples, so choose the rank with `~sk_corap.model_selection.select_rank`.
        """
        with self._scoring(X) as (scorer, tensor):
            return scorer.relative_fit(tensor)

    def inverse_transform(self, X: Any) -> Array:
        """Rebuild samples from their scores, with the model's values in any holes.

        Parameters
        ----------
        X : array-like of shape (n_samples, rank)
            Scores.

        Returns
        -------
        samples : ndarray of shape (n_samples, J, K, ...)
            In the form of the input to `fit`: flat rows if that had flat rows.
        """
        check_is_fitted(self)
        scores, rank = np.asarray(X), len(self.weights_)
        if scores.ndim != 2 or scores.shape[1] != rank:
            raise ValueError(f"Expected scores of shape (n_samples, {rank}), got {scores.shape}.")
        samples = self._expand(scores.astype(working_dtype(scores.dtype), copy=False))
        return samples.reshape(len(scores), *self._input_shape)

    @property
    def cp_tensor_(self) -> "CPTensor":
        """A copy of `weights_` and `factors_` as a TensorLy ``CPTensor``."""
        from .._tensorly import as_cp_tensor

        check_is_fitted(self)
        return as_cp_tensor(self.weights_, self.factors_)

    @property
    def components_(self) -> Array:
        """Each component as a sample of unit norm, of shape (rank, J, K, ...). Built on demand."""
        check_is_fitted(self)
        return self._expand(np.eye(len(self.weights_), dtype=self.weights_.dtype))

    @property
    def _n_features_out(self) -> int:
        return len(self.weights_)

    def _fit(self, X: Any) -> Model:
        tensor, options, width = self._prepare(X)
        rng = check.generator(self.random_state)
        described = describe_input(X, tensor)  # held apart until the fit has succeeded
        with borrowed_threads(), self._progress(tensor) as progress:
            progress.stage(f"compressing a tensor of shape {tensor.shape}")
            fit = fit_compressed(tensor, self._compress(tensor, width, rng), options, rng)
            model = finish(tensor, fit.refined.step, options.nonnegative)
            doubts.warn_of_empty_slices(tensor.empty_slices)
            if options.settings.tol and not fit.converged:
                doubts.warn_unconverged(options.settings.max_iter)
            degenerate = doubts.warn_if_degenerate(model.scaled, tensor.sq_norm)
            if not (degenerate or fit.refined.above_noise):
                doubts.warn_if_weak(tensor, model.scaled, model.sq_residual)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(described, _constrained=sorted(options.nonnegative))
        self._store(tensor, fit, model)
        return model

    def _prepare(self, X: Any) -> tuple[Tensor, Options, int]:
        """Check the parameters, the input and the memory, and return the cores' width too."""
        rank = check.integer(self.rank, "rank", 1)
        oversample, n_cores = self._core_sizes()
        tensor = open_tensor(X, self.sample_shape)
        automatic = isinstance(self.refine, str) and self.refine == "auto"
        options = Options(
            rank,
            check.solver_settings(self.solver, self.max_iter, self.tol).for_data(tensor.dtype),
            refine=None if automatic else check.integer(self.refine, "refine", 0, '"auto" or '),
            nonnegative=check.constrained_modes(self.nonnegative, len(tensor.shape), tensor.dtype),
            n_init=check.integer(self.n_init, "n_init", 1),
            **self._own_options(),
        )
        check_size(tensor.shape, tensor.dtype, rank, rank + oversample, n_cores)
        return tensor, options, rank + oversample

    def _own_options(self) -> dict[str, Any]:
        return {}

    def _progress(self, tensor: Tensor) -> Progress:
        verbose = self.verbose
        level = verbose if isinstance(verbose, bool) else check.integer(verbose, "verbose", 0)
        tensor.source.progress = Progress(level)
        return tensor.source.progress

    def _store(self, tensor: Tensor, fit: Fit, model: Model) -> None:
        self.weights_, self.factors_ = model.weights, model.units
        self.relative_fit_ = relative_fit(model.sq_residual, tensor.sq_norm)
        self.m_opt_ = fit.core_index + 1
        self.n_iter_ = len(fit.solution.history)
        self.n_passes_ = tensor.source.n_passes
        losses = np.array([*fit.solution.lead_in, *fit.solution.history])
        self.loss_curve_ = np.sqrt(losses / (fit.solved_sq_norm or 1.0))
        self.fit_curve_ = np.array([relative_fit(r, tensor.sq_norm) for r in fit.refined.history])
        self.format_version_ = FORMAT_VERSION

    @contextmanager
    def _scoring(self, X: Any) -> Iterator[tuple[Scorer, Tensor]]:
        """Open new samples, after checking them against those of the fit."""
        check_is_fitted(self)
        expected = tuple(len(factor) for factor in self.factors_[1:])
        tensor = open_like(self, X, expected)
        with borrowed_threads():
            yield Scorer.of(self.weights_, self.factors_, self._constrained, tensor), tensor

    def _expand(self, scores: Array) -> Array:
        shape = (len(scores), *(len(factor) for factor in self.factors_[1:]))
        n_bytes = prod(shape) * np.result_type(scores, self.factors_[0]).itemsize
        require(n_bytes, f"A tensor of shape {shape}", "Rebuild fewer samples at a time.")
        if not np.isfinite(scores).all():
            raise ValueError("The scores contain NaN or infinity.")
        return reconstruct([scores, *self.factors_[1:]])

    def _keep(self, parameters: dict[str, Any]) -> None:
        """Store a constructor's arguments untouched, as scikit-learn asks."""
        for name, value in parameters.items():
            if name not in ("self", "__class__"):
                setattr(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("format_version_", FORMAT_VERSION) > FORMAT_VERSION:
            raise ValueError(
                f"This model was stored in format {state['format_version_']}, and this release of "
                f"sk_corap reads formats up to {FORMAT_VERSION}. Upgrade sk_corap."
            )
        super().__setstate__(state)

    def __sklearn_is_fitted__(self) -> bool:
        return "format_version_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
