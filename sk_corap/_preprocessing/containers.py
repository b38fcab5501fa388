"""Change the values of sparse arrays, matrices and blocks, and keep what holds them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._estimators.blocks import Blocks
from .._labels.aligning import _like
from .._labels.reading import is_a
from .._sources.decoding import working_dtype
from .._sources.entrywise import map_entries
from .._sources.stored import comes_from
from .._sparse.reading import sparse_part
from .._typing import Array

Function = Callable[..., Array]


def changed(X: Any, function: Function, operands: Sequence[Array]) -> Any:
    """Return ``function(X, *operands)``. Of a sparse array, only the stored entries change."""
    array = sparse_part(X)
    if isinstance(array, list):
        return _like(X, [_changed_sample(sample, function, operands) for sample in X])
    if not (sparse.issparse(array) or comes_from(array, "sparse")):
        return map_entries(X, function, operands)
    result = _changed_entries(array, function, [operand[None] for operand in operands])
    return X.copy(deep=False, data=result) if comes_from(X, "xarray") else result


def _changed_sample(sample: Any, function: Function, operands: Sequence[Array]) -> Any:
    if (array := sparse_part(sample)) is None:
        return function(sample, *operands)
    result = _changed_entries(array, function, operands)
    return sample.copy(deep=False, data=result) if comes_from(sample, "xarray") else result


def _changed_entries(array: Any, function: Function, operands: Sequence[Array]) -> Any:
    listed = array.asformat("coo").copy()
    coords = tuple(listed.coords) if hasattr(listed, "coords") else (listed.row, listed.col)
    own = (np.broadcast_to(operand, array.shape)[coords] for operand in operands)
    values = listed.data.astype(working_dtype(array.dtype))
    values = function(values, *own).astype(values.dtype)
    if not sparse.issparse(array):
        listed = listed.astype(values.dtype)
    listed.data = values
    return listed.asformat(array.format)


def with_labels_of(matrix: Any, values: Any) -> Any:
    """Give the changed values of a pandas frame its labels back."""
    if not is_a(matrix, "pandas", "DataFrame"):
        return values
    return type(matrix)(values, index=matrix.index, columns=matrix.columns)


def holds_blocks(X: Any) -> bool:
    """Tell whether `X` is several data sets by name."""
    return isinstance(X, Blocks | Mapping) and not sparse.issparse(X)


def with_blocks(X: Any, arrays: dict[str, Any]) -> Any:
    """Return changed blocks in a container like `X`, with their samples joined as they were."""
    if not isinstance(X, Blocks):
        return type(X)(arrays, attrs=X.attrs) if is_a(X, "xarray", "Dataset") else arrays
    result = Blocks(X)
    result._arrays = arrays
    return result
