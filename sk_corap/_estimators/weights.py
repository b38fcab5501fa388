"""Check the user's weights against the data."""

from math import prod
from typing import Any

import numpy as np

from .._kinds import open_array
from .._labels import labels_of
from .._labels.naming import Labels
from .._labels.weights import aligned_weights
from .._memory import working_memory
from .._models import Block
from .._sources.containers import adapt
from .._sources.containers.derived import Folded
from .._sources.decoding import Decoder
from .._sources.lazy import LazyTensor
from .._sources.opening import as_array
from .._sources.stored import comes_from
from .._sources.tensor import Tensor
from .._sources.weights import Weights, check_weights
from .._sparse.reading import sparse_part
from .._typing import Array, Shape


def tensor_block(name: str, X: Any, tensor: Tensor, labels: Labels, entry_weight: Any) -> Block:
    """Describe the `tensor` that was opened from `X`, whose modes are in order."""
    weights = None
    if entry_weight is not None:
        order = len(getattr(X, "shape", ())[1:] or tensor.shape[1:]) + 1
        weights = _entry_weights(entry_weight, tensor.shape, *labels_of(X, order))

    def take(rows: Array) -> Tensor:
        is_all = np.array_equal(rows, np.arange(tensor.shape[0]))
        return open_array(X, tensor.shape[1:], rows=None if is_all else rows)

    return Block(name, tensor, labels, take, entry_weights=weights)


def sample_weights(given: Any, n_samples: int, labels: Labels) -> Array | None:
    """Return a weight for each sample, if the user has given any."""
    if given is None:
        return None
    given = aligned_weights(given, labels.names[:1], labels.coords[:1], "sample_weight")[0]
    weights = _numbers(given, "sample_weight")
    if weights.shape not in ((), (n_samples,)):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {n_samples} samples. Give one "
            "weight for each sample, or use entry_weight."
        )
    if np.isnan(weights).any():
        raise ValueError("sample_weight contains NaN. Use 0 to leave a sample out.")
    return np.broadcast_to(weights, n_samples)


def _entry_weights(given: Any, shape: Shape, names: list[str], coords: list[Array]) -> Weights:
    given, modes = aligned_weights(given, names, coords, "entry_weight")
    if (array := sparse_part(given)) is None:
        array = _lazy(given, len(names))
    if array is None:
        array = _numbers(given, "entry_weight")
    own = tuple(array.shape)
    if modes is not None:
        full = tuple(own[modes.index(m)] if m in modes else 1 for m in range(len(names)))
    else:
        full = (1,) * (len(names) - len(own)) + own
    if len(names) < len(shape) and len(full) == 2 and full[1] in (1, prod(shape[1:])):  # flat rows
        full = (full[0], *(min(length, full[1]) for length in shape[1:]))
    full = (1,) * (len(shape) - len(full)) + full
    if len(full) > len(shape) or any(n not in (1, length) for n, length in zip(full, shape)):
        raise ValueError(
            f"entry_weight has shape {own}, which does not broadcast to X's shape {shape}. Give "
            "it length 1 in the modes along which it does not vary."
        )
    if full != own:
        array = array.reshape(full) if hasattr(array, "reshape") else Folded(array, full[1:])
    return Weights(array)


def _lazy(given: Any, order: int) -> Any:
    """Return weights in a file or in Dask as they are, if they are too large to load."""
    if not hasattr(given, "shape") or len(given.shape) != order:
        return None
    if isinstance(given, LazyTensor):
        if given._rows is not None:
            return None
        given = given._array
    if 8 * prod(given.shape) <= working_memory() or isinstance(
        array := as_array(given), np.ndarray
    ):
        return None
    return array if comes_from(array, "dask") else adapt(array)


def _numbers(given: Any, name: str) -> Array:
    """Load and check weights. An array of floats is not copied."""
    try:
        array = np.asanyarray(given[...] if comes_from(given, "netCDF4") else given)
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        array = np.array("")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of real numbers.")
    if not array.size:
        raise ValueError(f"{name} is empty.")
    if name == "entry_weight" and not np.ma.isMA(array):  # undo numpy.broadcast_to
        array = array[tuple(slice(None if stride else 1) for stride in array.strides)]
    array = Decoder(np.dtype(float)).numbers(np.atleast_1d(array)).reshape(array.shape)
    check_weights(array, name)
    if not np.fmax.reduce(array, axis=None) > 0:
        raise ValueError(f"{name} must have at least one weight that is not zero.")
    return array
