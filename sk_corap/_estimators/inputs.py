"""Open an estimator's input, note its shape and labels, and hold later input to them."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._kinds import open_array
from .._labels import aligned, default_labels, labels_of, sample_index
from .._labels.aligning import matched
from .._labels.matching import plain
from .._labels.reading import shared_labels, unwrapped
from .._sources.entrywise import blanked
from .._sources.stored import comes_from
from .._sources.tensor import Tensor
from .._sparse.reading import sparse_part
from .._typing import Array, Factors
from .._validation import lengths


@dataclass(frozen=True)
class Opened:
    """New samples, opened for a fitted model.

    Attributes
    ----------
    tensor : Tensor
        With its modes in the order of the fit.
    factors : list of ndarray
        The model's, with the rows of all but the first in the order of the tensor's labels.
        Rows whose labels the tensor lacks are left out.
    index : pandas.Index or None
        The samples' labels.
    array : object
        What the tensor was opened from.
    coords : list of ndarray
        The labels that the rows of the `factors` have.
    """

    tensor: Tensor
    factors: Factors
    index: Any
    array: Any
    coords: list[Array]


def open_tensor(X: Any, sample_shape: Any) -> Tensor:
    """Open the input to a fit."""
    shape = None if sample_shape is None else lengths(sample_shape, "sample_shape")
    return open_array(aligned(X), shape)


def describe_input(X: Any, tensor: Tensor) -> dict[str, Any]:
    """Return the fitted attributes that describe the input."""
    if isinstance(X, list | tuple):
        given = np.shape(X[0])
    else:
        given = (X.shape if hasattr(X, "shape") else open_array(X).shape)[1:]
    sample = [int(length) for length in given] or list(tensor.shape[1:])
    scratch = BaseEstimator()
    if is_frame(X):
        validate_data(scratch, X, skip_check_array=True)
    names, coords = labels_of(X, len(tensor.shape))
    # Under `sample_shape`, the columns are no mode. scikit-learn keeps them if they are strings.
    flat = len(sample) < len(names) - 1 and not hasattr(scratch, "feature_names_in_")
    return vars(scratch) | {
        "n_features_in_": sample[0],
        "_input_shape": sample,
        "_flat_labels": labels_of(X, 2)[1][1] if flat else None,
        "mode_names_": names,
        "mode_coords_": coords,
    }


def open_like(
    estimator: Any,
    X: Any,
    *,
    reorder_data: bool = False,
) -> Opened:
    """Open samples of the shape and labels that the estimator was fitted on, or flat rows.

    The factors' rows follow the data's labels, which copies no data, unless `reorder_data` asks
    for the reverse.
    """
    takes_rows, has_columns = len(estimator._input_shape) == 1, is_frame(X)
    if takes_rows and has_columns:  # only the names are checked, as numbered columns may be absent
        validate_data(estimator, X, skip_check_array=True, reset=False, ensure_2d=False)
    if estimator._flat_labels is not None and len(getattr(X, "shape", ())) == 2:
        X = aligned(X, default_labels(2)[0], [np.empty(0), estimator._flat_labels], blanked)
    names, coords = estimator.mode_names_, _coords_for(estimator, X)
    X, rows = (
        (aligned(X, names, coords, blanked), {}) if reorder_data else matched(X, names, coords)
    )
    factors = [f[rows[mode]] if mode in rows else f for mode, f in enumerate(estimator.factors_)]
    tensor = open_array(X)
    shape, expected = tensor.shape, tuple(len(factor) for factor in factors[1:])
    if takes_rows and len(shape) == 2 and not (has_columns or rows):
        # scikit-learn compares the number of columns, and needs no values for that.
        validate_data(estimator, np.broadcast_to(0.0, shape), skip_check_array=True, reset=False)
    if estimator.sample_shape is not None and shape[1:] == (prod(expected),):
        tensor = open_array(X, expected)
    if tensor.shape[1:] != expected:
        lift = f"X.expand_dims({estimator.mode_names_[0]!r})" if hasattr(X, "dims") else "X[None]"
        hint = f" Use {lift} for a single sample." if shape == expected else ""
        raise ValueError(
            f"{type(estimator).__name__} was fitted on samples of shape {expected}, but X has "
            f"shape {shape}, so its samples have shape {shape[1:]}.{hint}"
        )
    coords = [at[rows[mode]] if mode in rows else at for mode, at in enumerate(coords)]
    return Opened(tensor, factors, sample_index(X), X, coords)


def open_batch(estimator: Any, X: Any) -> tuple[Tensor, dict[str, Any]]:
    """Open a stream's batch in the model's order of labels, and describe it as `describe_input`."""
    array, rows = unwrapped(X)
    if comes_from(sparse_part(array), "dask"):  # dense chunks are gathered as they are read
        X = (array if rows is None else array[rows]).compute()
    if not estimator.__sklearn_is_fitted__():
        tensor = open_tensor(X, estimator.sample_shape)
        return tensor, describe_input(X, tensor)
    samples = open_like(estimator, X, reorder_data=True)
    kept = ("feature_names_in_", "n_features_in_", "_input_shape", "_flat_labels", "mode_names_")
    described = {name: vars(estimator)[name] for name in kept if name in vars(estimator)}
    coords = [plain(() if samples.index is None else samples.index), *_coords_for(estimator, X)[1:]]
    return samples.tensor, described | {"mode_coords_": coords}


def _coords_for(estimator: Any, X: Any) -> list[Array]:
    """Return the labels that new samples must have.

    One sample alone cannot show which of its labels are its own, such as a window's times.
    """
    n_seen = getattr(estimator, "n_samples_seen_", len(estimator.factors_[0]))
    names, coords = estimator.mode_names_, estimator.mode_coords_
    return shared_labels(names, coords, X) if n_seen == 1 else coords


def is_frame(X: Any) -> bool:
    """Return whether `X` is a data frame, of any library."""
    return hasattr(type(X), "columns")  # on the type, as a DataArray may have a mode of that name
