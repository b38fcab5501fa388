"""Open the user's array as the right kind of tensor."""

from typing import Any

from ._sources.opening import array_and_rows, open_source
from ._sources.tensor import Tensor
from ._sparse.opening import open_sparse
from ._sparse.reading import sparse_part
from ._typing import Array, Shape


def open_array(X: Any, sample_shape: Shape | None = None, *, rows: Array | None = None) -> Tensor:
    """Return the tensor for any supported array, or for some `rows` of it, without reading it."""
    array, own_rows = array_and_rows(X, rows)
    if (sparse := sparse_part(array)) is not None:
        return open_sparse(sparse, own_rows, sample_shape)
    return Tensor(open_source(X, sample_shape, rows))
