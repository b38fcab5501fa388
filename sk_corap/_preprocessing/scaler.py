"""Centre and scale a tensor in ways that keep its CP structure."""

import inspect
from contextlib import suppress
from math import prod
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import _validation as check
from .._callbacks import reported
from .._estimators.block_inputs import dict_by_block, require_names
from .._estimators.blocks import Blocks
from .._estimators.inputs import is_frame
from .._estimators.weights import sample_weights, tensor_block
from .._kinds import open_array
from .._labels import aligned, as_output, default_labels, labels_of, sample_index
from .._labels.aligning import _like
from .._labels.matching import plain
from .._labels.naming import Labels
from .._labels.outputs import labels_extra
from .._models.samples import in_block
from .._sources.decoding import working_dtype
from .._sources.entrywise import blanked
from .._sources.moments import Moments
from .._storage import Versioned
from .._typing import Array, Shape
from . import ragged
from .containers import changed, holds_blocks, with_blocks, with_labels_of
from .statistics import measure, refuse_centring


class MultiwayScaler(OneToOneFeatureMixin, TransformerMixin, Versioned):
    """Centre across the samples, and scale within one mode.

    Both steps keep a CP model a CP model of the same rank. Scaling every entry on its own, as
    ``StandardScaler`` does, would not. Missing entries are ignored, and stay missing.

    Coupled blocks are each treated on their own. Matrices of unequal length share only their
    columns, so each column is centred and scaled over the rows of all samples. Sparse arrays stay
    sparse, and those whose absent entries are zeros cannot be centred.

    It takes the arrays that the estimators take. `fit` reads the data at most twice, in blocks,
    and `transform` leaves files and Dask arrays unread. Labelled data are aligned with the labels
    of the fit, and an xarray ``DataArray`` keeps them. ``set_output`` makes a frame only of 2-D
    data, since a tensor is no table.

    Parameters
    ----------
    center : bool, default=True
        Subtract the mean sample.
    scale_mode : "auto", int, str, None or dict of those by block, default="auto"
        Divide each slice of this mode, given by number or by name, by its root mean square after
        centring. It cannot be the samples' mode, 0. None leaves the scale alone. "auto" is mode 1,
        or the columns of matrices of unequal length.
    sample_shape : tuple of int or None, default=None
        Read each row of 2-D input as a sample of this shape, in C order. The result has flat rows
        too, and `scale_mode` counts the modes of the folded tensor.
    ragged : bool, default=False
        Treat the samples as matrices of unequal length even if their lengths are the same, or if
        they are padded with NaN in a 3-D array. Later samples may then have any length.

    Attributes
    ----------
    mean_ : ndarray of shape (J, K, ...)
        The mean sample: zero without `center`, and where no sample is observed. For matrices of
        unequal length it is the mean row. For blocks, this and the next three are dicts by name.
    scale_ : ndarray of shape (length of `scale_mode`,)
        The divisors: one for a constant or unobserved slice, and a single one without scaling.
    mode_names_ : list of str
        The name of each mode: "mode 0", "mode 1", ... where the data had none.
    mode_coords_ : list of ndarray
        The labels along each mode. They are empty for the samples, and where the data had none.
    n_features_in_ : int
        The length of axis 1 of the input.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names, if the input was a data frame with string names.
    format_version_ : int
        The version of the stored form.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap.preprocessing import MultiwayScaler
    >>> X = np.array([[[1.0, 2.0], [10.0, np.nan]], [[3.0, 4.0], [30.0, 50.0]]])
    >>> scaler = MultiwayScaler().fit(X)
    >>> scaler.transform(X)[0].round(2)
    array([[-1.  , -1.  ],
           [-1.22,   nan]])
    >>> scaler.inverse_transform(scaler.transform(X))[1]
    array([[ 3.,  4.],
           [30., 50.]])
    """

    mean_: Any
    scale_: Any
    mode_names_: Any
    mode_coords_: Any
    _is_ragged = False
    #: The fitted attributes of each block's own scaler, if it was fitted on blocks.
    _blocks: dict[str, dict[str, Any]] | None = None
    _scale_shape: list[int]
    _flat_labels: Array | None

    def __init__(
        self,
        center: bool = True,
        scale_mode: Any = "auto",
        *,
        sample_shape: Shape | None = None,
        ragged: bool = False,
    ) -> None:
        self.center = center
        self.scale_mode = scale_mode
        self.sample_shape = sample_shape
        self.ragged = ragged

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, entry_weight: Any = None
    ) -> Self:
        """Learn the mean and the scales.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
            The data, with NaN or a mask for missing entries.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How often each sample counts.
        entry_weight : array-like that broadcasts to X, or a dict of those by block, default=None
            How much each entry counts in the mean and in the scale. Zero means missing.

        Returns
        -------
        self : object
            The fitted scaler.
        """
        with reported(self, X, y):
            return self._fit(X, sample_weight, entry_weight)

    def _fit(self, X: Any, sample_weight: Any, entry_weight: Any) -> Self:
        if not isinstance(self.center, bool | np.bool_):
            raise ValueError(f"center must be True or False, got {self.center!r}.")
        if not isinstance(self.ragged, bool | np.bool_):
            raise ValueError(f"ragged must be True or False, got {self.ragged!r}.")
        is_ragged = self.ragged or ragged.differ_in_length(X)
        if holds_blocks(X) + is_ragged + (self.sample_shape is not None) > 1:
            raise ValueError(
                "X can be only one of blocks, ragged samples and rows of sample_shape."
            )
        with self._draft() as draft:
            for name in ("_blocks", "_is_ragged", "n_features_in_"):
                draft.__dict__.pop(name, None)
            draft._flat_labels = None
            fit = draft._fit_ragged if is_ragged else draft._fit_tensor
            (draft._fit_blocks if holds_blocks(X) else fit)(X, sample_weight, entry_weight)
        return self

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, entry_weight: Any = None
    ) -> Any:
        """Learn the mean and the scales, and apply them.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
            As for `fit`.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How often each sample counts.
        entry_weight : array-like that broadcasts to X, or a dict of those by block, default=None
            How much each entry counts in the mean and in the scale. Zero means missing.

        Returns
        -------
        scaled : array-like of shape (n_samples, J, K, ...)
            As from `transform`.
        """
        with self._draft() as draft:
            return draft.fit(X, y, sample_weight, entry_weight).transform(X)

    def transform(self, X: Any) -> Any:
        """Centre and scale.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
            Samples of the shape seen in `fit`.

        Returns
        -------
        scaled : array-like of shape (n_samples, J, K, ...)
            With NaN for missing entries. Data in memory give a new array, and so does a memory map
            that fits in scikit-learn's `working_memory`. A Dask array gives a Dask array, and any
            other file a `~sk_corap.LazyTensor`. A ``DataArray`` gives one that is as lazy as it.
        """
        check_is_fitted(self)
        if self._blocks or self._is_ragged:
            return self._in_parts(X, _scale)
        X, shape = self._checked(X, names=True)
        scaled = self._changed(X, _scale, self._operands(shape))
        index = sample_index(X)
        if len(shape) == 2:
            return as_output(self, scaled, range(shape[0]) if index is None else index)
        if isinstance(scaled, np.ndarray) and self._frames_are_wanted():
            return _labelled(scaled, X, index)
        return scaled

    def inverse_transform(self, X: Any) -> Any:
        """Undo `transform`.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
            Scaled samples.

        Returns
        -------
        samples : array-like of shape (n_samples, J, K, ...)
            In the original units, and in the kind of array that `transform` gives.
        """
        check_is_fitted(self)
        if self._blocks or self._is_ragged:
            return self._in_parts(X, _unscale)
        X, shape = self._checked(X, names=False)
        return self._changed(X, _unscale, self._operands(shape))

    def _fit_tensor(self, X: Any, sample_weight: Any, entry_weight: Any) -> None:
        folded = self.sample_shape
        folded = None if folded is None else check.lengths(folded, "sample_shape")
        given, X = X, aligned(X)
        tensor = open_array(X, folded)
        order = len(tensor.shape)
        labels = Labels(*labels_of(X, order))
        mode, block = (
            self._mode(labels, 1),
            tensor_block("", X, tensor, labels, entry_weight, given),
        )
        weights = sample_weights(sample_weight, tensor.shape[0], labels)
        self._store(measure(block, weights, mode, bool(self.center)), mode, tensor.dtype, labels)
        shape = tensor.shape if folded is None else open_array(X).shape
        validate_data(self, _table_of(X, shape), skip_check_array=True)
        # Under `sample_shape`, the columns are no mode.
        self._flat_labels = labels_of(X, 2)[1][1] if len(shape) < order else None

    def _fit_ragged(self, X: Any, sample_weight: Any, entry_weight: Any) -> None:
        block, weights, labels = ragged.stacked(X, sample_weight, entry_weight)
        if (mode := self._mode(labels, 2)) == 1:
            raise ValueError(
                "scale_mode cannot be 1: each sample has rows of its own, so new samples would "
                "have no scale. Scale the columns, mode 2."
            )
        found = measure(block, weights, mode and 1, bool(self.center))
        self._store(found, mode, block.tensor.dtype, labels)
        self._is_ragged, self.n_features_in_ = True, len(self.mean_)

    def _fit_blocks(self, X: Any, sample_weight: Any, entry_weight: Any) -> None:
        blocks, states = Blocks(X), {}
        names = list(blocks.keys())
        labels = Labels(["mode 0"], [plain(() if blocks.index is None else blocks.index)])
        weights = sample_weights(sample_weight, len(blocks), labels)
        own_weights = dict_by_block(entry_weight, names, "entry_weight")
        modes = self.scale_mode
        modes = modes if isinstance(modes, dict) else dict.fromkeys(names, modes)
        for name in names:
            own = MultiwayScaler(
                self.center, dict_by_block(modes, names, "scale_mode").get(name, "auto")
            )
            rows = blocks._rows[name]
            with in_block(name):
                counts = weights if weights is None or rows is None else weights[rows]
                states[name] = own.fit(blocks[name], None, counts, own_weights.get(name)).__dict__
        for attribute in ("mean_", "scale_", "mode_names_", "mode_coords_"):
            setattr(self, attribute, {name: state[attribute] for name, state in states.items()})
        self._blocks = states

    def _mode(self, labels: Labels, usual: int) -> int | None:
        """Return the number of the mode to scale."""
        if self.scale_mode is None or (self.scale_mode == "auto" and "auto" not in labels.names):
            return self.scale_mode and usual
        if not (mode := check.mode(self.scale_mode, "scale_mode", len(labels.names), labels.names)):
            raise ValueError("scale_mode cannot be 0: new samples would have no scale.")
        return mode

    def _store(self, found: Moments, mode: int | None, dtype: np.dtype, labels: Labels) -> None:
        rounding = 10 * np.finfo(working_dtype(dtype)).eps * found.size
        varies = (found.spread > rounding) & (mode is not None)
        self.mean_ = np.ascontiguousarray(found.mean)
        self.scale_ = np.where(varies, found.spread, 1.0).ravel()
        self._scale_shape = list(found.size.shape)
        self.mode_names_, self.mode_coords_ = labels.names, [np.empty(0), *labels.coords[1:]]

    def _in_parts(self, X: Any, function: Any) -> Any:
        """Change each block, or each sample of its own length."""
        if not self._blocks:
            matrices = ragged.in_order(X, self.mode_names_, self.mode_coords_, len(self.mean_))
            operands = [self.mean_, self.scale_]
            if not isinstance(matrices, list):
                return self._changed(matrices, function, [each[None] for each in operands])
            return _like(
                X, [with_labels_of(m, self._changed(m, function, operands)) for m in matrices]
            )
        blocks, arrays = Blocks(X), {}
        require_names(blocks.keys(), self._blocks, "X")
        for name, state in self._blocks.items():
            own, arrays[name] = MultiwayScaler(), blocks[name]
            own.__dict__.update(state)
            if blocks[name].shape[0]:
                with in_block(name):
                    array, shape = own._checked(blocks[name], names=False)
                    values = own._changed(array, function, own._operands(shape))
                arrays[name] = with_labels_of(array, values)
        return with_blocks(X, arrays)

    def _changed(self, X: Any, function: Any, operands: list[Array]) -> Any:
        if self.mean_.any():
            refuse_centring(open_array(X))
        return changed(X, function, operands)

    def _checked(self, X: Any, names: bool) -> tuple[Any, Shape]:
        """Return `X` in the order of the fit's labels, and its shape."""
        if ragged.differ_in_length(X):
            raise ValueError(
                "The samples of X differ in length, but those of the fit did not. Fit the scaler "
                "with ragged=True."
            )
        takes_rows = self.mean_.ndim == 1 or self._flat_labels is not None
        if names and takes_rows and is_frame(X):
            validate_data(self, X, skip_check_array=True, reset=False, ensure_2d=False)
        # `set_output` names the columns x0, x1, ... unless they were strings.
        with suppress(*([ValueError] if is_frame(X) and not names else [])):
            if self._flat_labels is not None and len(getattr(X, "shape", ())) == 2:
                X = aligned(X, default_labels(2)[0], [np.empty(0), self._flat_labels], blanked)
            X = aligned(X, self.mode_names_, self.mode_coords_, blanked)
        shape, expected = open_array(X).shape, self.mean_.shape
        if names and takes_rows and len(shape) == 2 and not is_frame(X):
            validate_data(self, _table_of(X, shape), skip_check_array=True, reset=False)
        flat = self.sample_shape is not None and shape[1:] == (prod(expected),)
        if shape[1:] != expected and not flat:
            raise ValueError(
                f"MultiwayScaler was fitted on samples of shape {expected}, but X has "
                f"shape {shape}."
            )
        return X, shape

    def _operands(self, shape: Shape) -> list[Array]:
        """Return the mean and the scale, to broadcast against the samples of `shape`."""
        scale = self.scale_.reshape(self._scale_shape)
        if shape[1:] == self.mean_.shape:
            return [self.mean_, scale]
        return [self.mean_.ravel(), np.broadcast_to(scale, self.mean_.shape).ravel()]

    def _frames_are_wanted(self) -> bool:
        row = np.empty((1, self.n_features_in_))
        return as_output(self, row, range(1)) is not row

    def _upgraded(self, state: dict[str, Any]) -> dict[str, Any]:
        if "mean_" in state and "_flat_labels" not in state:
            names, coords = default_labels(state["mean_"].ndim + 1)
            state = {"mode_names_": names, "mode_coords_": coords, "_flat_labels": None} | state
        return super()._upgraded(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = not self.center
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


# scikit-learn wraps these two to make a frame of every result. `transform` decides that itself.
for _name in ("transform", "fit_transform"):
    setattr(MultiwayScaler, _name, inspect.unwrap(getattr(MultiwayScaler, _name)))


def _scale(values: Array, mean: Array, scale: Array) -> Array:
    centred = values - mean
    return np.divide(centred, scale, out=centred)


def _unscale(values: Array, mean: Array, scale: Array) -> Array:
    return values * scale + mean


def _table_of(X: Any, shape: Shape) -> Any:
    """Return what scikit-learn needs to note the columns, which is no values."""
    return X if is_frame(X) else np.broadcast_to(0.0, shape)


def _labelled(values: Array, X: Any, index: Any) -> Any:
    """Carry the labels of a list or a Series of samples on to the next step, if it has any."""
    names, coords = labels_of(X, values.ndim)
    labels: dict[str, Any] = {name: at for name, at in zip(names, coords) if len(at)}
    if not labels:
        return values
    xarray = labels_extra("xarray", "Passing a tensor's labels on under set_output")
    if index is None:
        return xarray.DataArray(values, labels, names)
    labels.pop(names[0])
    samples = xarray.Coordinates({names[0]: index})
    return xarray.DataArray(values, labels, names).assign_coords(samples)
