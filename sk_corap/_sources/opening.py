"""Recognise what a user passed as a tensor, and choose its source without loading it."""

from math import prod
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._typing import Array, Shape
from .decoding import Decoder, working_dtype
from .lazy import LazyTensor
from .local import MemorySource, StoredSource
from .protocol import Source
from .stored import Stored, StoredRows, comes_from, mapped_file
from .survey import survey


def open_source(X: Any, sample_shape: Shape | None = None) -> Source:
    """Return the source for any supported array, after checking its type and shape."""
    X, rows = (X._array, X._rows) if isinstance(X, LazyTensor) else (X, None)
    X = as_array(X)
    _check_shape(tuple(X.shape) if rows is None else (len(rows), *X.shape[1:]), sample_shape)
    if np.dtype(X.dtype).kind not in "biufc":
        raise TypeError(f"X must hold numbers, but its dtype is {X.dtype}.")
    folded = None if sample_shape is None or tuple(X.shape[1:]) == sample_shape else sample_shape

    if comes_from(X, "dask"):
        from .dask import DaskSource

        X = X if rows is None else X[rows]
        return DaskSource(X if folded is None else X.rechunk({1: -1}).reshape(-1, *folded))
    if isinstance(X, np.ndarray):
        X = X if folded is None else X.reshape(len(X), *folded)
        if rows is None and mapped_file(X) is None:
            return MemorySource(X)
        return StoredSource(Stored(X), rows)
    return StoredSource(Stored(X) if folded is None else StoredRows(X, folded), rows)


def load(X: Any) -> Array:
    """Return data that are in memory as floats, with NaN for missing entries. Do not write it."""
    array = X if isinstance(X, LazyTensor) else as_array(X)
    if not isinstance(array, np.ndarray):
        raise TypeError(
            f"This step works in memory, and will not load a {type(X).__name__} unasked. "
            "Load it with numpy.asarray, or preprocess it where it lies."
        )
    source = open_source(array)
    decoder = Decoder(working_dtype(source.dtype))
    survey(source, decoder, None)  # refuses Inf
    return decoder.numbers(array)


def as_array(X: Any) -> Any:
    """Return a NumPy array, a Dask array, or an object that can be read by slicing."""
    if comes_from(X, "xarray"):
        if not hasattr(X, "dtype"):
            raise TypeError("X is an xarray Dataset. Pass one of its variables, as in X['name'].")
        # `.data` would load a variable that a file backs, and only `_in_memory` tells beforehand.
        if X.chunks is not None or getattr(X, "_in_memory", False):
            X = X.data
    if issparse(X) or comes_from(X, "sparse") or comes_from(getattr(X, "_meta", None), "sparse"):
        raise TypeError(
            "Sparse input is not supported: dense data are required. If it fits in memory, "
            "convert it with X.toarray() (SciPy) or X.todense() (pydata sparse)."
        )
    if isinstance(X, list | tuple):
        X = _stack(X)
    elif comes_from(X, "pandas"):
        values = X.to_numpy()
        X = X.to_numpy(dtype=float, na_value=np.nan) if values.dtype == object else values
    elif not np.ma.isMaskedArray(X) and (isinstance(X, np.ndarray) or not _is_sliceable(X)):
        X = np.asarray(X)
    if isinstance(X, np.ndarray) and X.dtype == object:
        X = _stack(list(X)) if X.ndim == 1 and np.ndim(X[:1].tolist()) > 1 else X.astype(np.float64)
    return X


def _is_sliceable(X: Any) -> bool:
    return isinstance(getattr(X, "dtype", None), np.dtype) and hasattr(X, "__getitem__")


def _stack(samples: list[Any] | tuple[Any, ...]) -> Any:
    arrays = [np.asanyarray(sample) for sample in samples]
    for number, array in enumerate(arrays):
        if array.shape != arrays[0].shape:
            raise ValueError(
                f"All samples must have the same shape, but sample {number} has shape "
                f"{array.shape} and sample 0 has shape {arrays[0].shape}."
            )
    return np.ma.stack(arrays) if any(map(np.ma.isMaskedArray, arrays)) else np.array(arrays)


def _check_shape(shape: Shape, sample_shape: Shape | None) -> None:
    if any(length != length for length in shape):
        raise ValueError("X has chunks of unknown size. Call X.compute_chunk_sizes() first.")
    if len(shape) < 2:
        raise ValueError(
            f"Expected an array of at least 2 dimensions with samples first, got shape {shape}. "
            "Reshape your data with X[None] if it is a single sample."
        )
    if 0 in shape:
        what = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise ValueError(
            f"Found array with 0 {what} (shape={shape}) while a minimum of 1 is required."
        )
    if sample_shape is not None and shape[1:] not in (sample_shape, (prod(sample_shape),)):
        raise ValueError(
            f"sample_shape={sample_shape} needs samples of that shape or rows of "
            f"{prod(sample_shape)} features, but X has shape {shape}."
        )
