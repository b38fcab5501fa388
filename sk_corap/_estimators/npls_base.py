"""What the two N-PLS estimators share: their components, and the scores of new samples."""

from abc import ABC, abstractmethod
from functools import partial
from math import prod
from typing import Any, NoReturn, Self

import numpy as np
from sklearn.base import (
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .. import _validation as check
from .._callbacks import reported
from .._labels import as_output, sample_index
from .._labels.matching import plain
from .._labels.naming import Labels
from .._memory import require
from .._models import Model, Part
from .._npls.components import Components, grow
from .._npls.linear import Linear, in_sample_space
from .._npls.scores import read_scores, warn_if_shrunk
from .._sources.decoding import in_units_of_data
from .._sources.tensor import Tensor
from .._sources.threads import borrowed_threads
from .._storage import Versioned
from .._typing import Array, Shape
from .._warnings import warn
from ..exceptions import WeakComponentWarning
from .inputs import describe_input, open_like, open_tensor
from .targets import in_order
from .weights import sample_weights


class BaseNPLS(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Versioned, ABC):
    """A subclass turns `y` into columns of numbers, and fits a linear model to the scores."""

    rank: int
    sample_shape: Shape | None
    factors_: list[Array]
    mean_: Array
    mode_names_: list[str]
    mode_coords_: list[Array]
    _slopes: Array
    _offsets: Array
    #: Whether `y` was one vector of numbers, so that the results have no axis for the targets.
    _has_one_target = False
    _metric: Any

    def __init__(self, rank: int = 2, *, sample_shape: Shape | None = None) -> None:
        self._keep(locals())

    @abstractmethod
    def _targets(self, y: Any, counts: Array) -> Array:
        """Check and note `y`, and return its columns. `counts` marks the samples with weight."""

    @abstractmethod
    def _linear(self, scores: Array, targets: Array, shares: Array) -> Linear:
        """Fit the model that turns scores into outputs."""

    @abstractmethod
    def predict(self, X: Any) -> Array:
        """Return the target of each sample."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find the components that covary most with the target, in two reads of X for each.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            Real numbers, in memory, sparse, in a file or in Dask. NaN and masked entries are
            missing. It is never changed or copied.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets, none of them missing. A classifier takes one label for each sample. If the
            samples have labels in both `X` and `y`, they are matched by those.
        sample_weight : array-like of shape (n_samples,), default=None
            How often each sample counts. A sample of weight zero has no say, but gets scores.

        Returns
        -------
        self : object
            The fitted estimator. If the fit fails, an earlier model stays whole.
        """
        self._fit(X, y, sample_weight)
        return self

    def fit_transform(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit the model, and return the scores that the fit has found.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            As for `fit`.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            As for `fit`.
        sample_weight : array-like of shape (n_samples,), default=None
            As for `fit`.

        Returns
        -------
        scores : ndarray of shape (n_samples, rank)
            The same as `fit` and then `transform`.
        """
        dtype = self._fit(X, y, sample_weight)
        return as_output(self, in_units_of_data(self.factors_[0], 0, dtype), sample_index(X))

    def transform(self, X: Any) -> Any:
        """Score each sample on its own observed entries, in one read.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            Samples like those seen in `fit`. If both have labels, modes are matched by name and
            slices by label.

        Returns
        -------
        scores : ndarray of shape (n_samples, rank)
            How much each component describes of what the mean and the earlier ones have left.
        """
        scores, dtype = self._scores(X)
        return as_output(self, in_units_of_data(scores, 0, dtype), sample_index(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Measure the predictions for some samples.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            As for `transform`.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The true targets, which are matched with the samples as in `fit`.
        sample_weight : array-like of shape (n_samples,), default=None
            How often each sample counts.

        Returns
        -------
        score : float
            A regressor's coefficient of determination (R²), or a classifier's accuracy.
        """
        tensor, labels = self._open_like(X)
        weights = sample_weights(sample_weight, tensor.shape[0], labels)
        return float(self._metric(in_order(y, labels), self.predict(X), sample_weight=weights))

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> np.dtype:
        """Fit and store a model, and return the precision of `X`."""
        rank = check.integer(self.rank, "rank", 1)
        with (
            reported(self, X, y, rank, sample_weight=sample_weight) as tasks,
            self._draft() as draft,
            borrowed_threads(),
        ):
            tensor = open_tensor(X, self.sample_shape)
            tensor, dtype = _prepared(tensor)
            draft.__dict__.update(describe_input(X, tensor))
            labels = Labels(draft.mode_names_, draft.mode_coords_)
            shares = _shares(sample_weights(sample_weight, tensor.shape[0], labels), tensor)
            targets = draft._targets(in_order(y, labels), shares > 0)
            _require_room(tensor.shape[1:], targets.shape[1])

            models = grow(tensor, targets, shares)
            found = next(models)
            for _ in range(rank):
                tasks.begin("component")
                if (grown := next(models, None)) is None:
                    _warn_of_surplus(found.rank, rank)
                    found = found.padded(rank)
                    break
                found = grown
                if tasks.end(partial(draft._attributes, found, targets, shares)):
                    break
            warn_if_shrunk(
                found.scores.shares[shares > 0], labels.of_samples(np.flatnonzero(shares))
            )
            draft.__dict__.update(draft._attributes(found, targets, shares))
        return dtype

    def _attributes(self, found: Components, targets: Array, shares: Array) -> dict[str, Any]:
        """Return all the attributes of a fitted estimator with these components."""
        linear = self._linear(found.scores.values, targets, shares)
        coef, intercept = in_sample_space(linear, found.mean, found.loadings)
        return vars(self) | {
            "factors_": [found.scores.values, *found.loadings],
            "mean_": found.mean,
            "coef_": coef[0] if self._has_one_target else coef,
            "intercept_": float(intercept[0]) if self._has_one_target else intercept,
            "_slopes": linear.slopes,
            "_offsets": linear.offsets,
        }

    def _open_like(self, X: Any) -> tuple[Tensor, Labels]:
        """Open new samples in the order of the fit's labels. Also return what to call them."""
        check_is_fitted(self)
        opened = open_like(self, X, reorder_data=True)
        own = plain(() if opened.index is None else opened.index)
        return opened.tensor, Labels(self.mode_names_, [own, *opened.coords[1:]])

    def _scores(self, X: Any) -> tuple[Array, np.dtype]:
        """Return the scores in double precision, and the precision of `X`."""
        tensor, labels = self._open_like(X)
        tensor, dtype = _prepared(tensor)
        with borrowed_threads():
            scores = read_scores(tensor, self.mean_, self.factors_[1:])
        warn_if_shrunk(scores.shares, labels)
        return scores.values, dtype

    def _outputs(self, X: Any) -> Array:
        scores, _ = self._scores(X)
        return Linear(self._slopes, self._offsets)(scores)

    def _model(self) -> Model:
        """Return the scores and the weights, for the tools that need no data."""
        check_is_fitted(self)
        scores, *loadings = self.factors_
        sizes, labels = np.hypot.reduce(scores), Labels(self.mode_names_, self.mode_coords_)
        units = [scores / np.where(sizes > 0, sizes, 1), *loadings]
        return Model([Part("", sizes, units, labels=labels)], sizes, read=_refuse_data)

    @property
    def _n_features_out(self) -> int:
        return self.factors_[0].shape[1]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _refuse_data(*_: Any) -> NoReturn:
    raise TypeError(
        "The components of N-PLS predict y, and are no model of X that could be judged by its "
        "residuals. Use scikit-learn's cross-validation, or fit CoRAPCPD to X."
    )


def _prepared(tensor: Tensor) -> tuple[Tensor, np.dtype]:
    """Return the tensor as N-PLS reads it, and the precision that it came in."""
    if (dtype := tensor.dtype).kind == "c":
        raise ValueError("Complex data not supported: N-PLS needs real numbers.")
    tensor = tensor.in_blocks()
    # The mean is taken from the products, which would leave too few digits of single precision.
    tensor.compute_in(np.dtype(float))
    return tensor, dtype


def _shares(weights: Array | None, tensor: Tensor) -> Array:
    """Return each sample's share of the weight."""
    weights = np.ones(tensor.shape[0]) if weights is None else weights / weights.max()
    return weights / weights.sum()


def _require_room(shape: Shape, n_targets: int) -> None:
    what = f"The mean, the covariances and the coefficients of samples of shape {shape}"
    advice = "Leave out some slices, or take the features from CoRAPCPD."
    require(8 * prod(shape) * (3 * n_targets + 2), what, advice)


def _warn_of_surplus(n_found: int, rank: int) -> None:
    warn(
        f"After {n_found} component(s), nothing that is left of y covaries with X. The other "
        f"{rank - n_found} are set to zero. Lower the rank.",
        WeakComponentWarning,
    )
