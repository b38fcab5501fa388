"""Check the user's weights against the data."""

from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._kinds import open_array
from .._labels import default_labels, labels_of
from .._labels.naming import Labels
from .._labels.reading import is_a, labelled_samples
from .._labels.taking import transposed
from .._labels.weights import Layout, aligned_weights, layout_of
from .._memory import require, working_memory
from .._models import Block
from .._sources.containers import adapt
from .._sources.containers.base import Container
from .._sources.containers.derived import Folded
from .._sources.decoding import Decoder
from .._sources.lazy import LazyTensor
from .._sources.opening import as_array
from .._sources.stored import comes_from
from .._sources.tensor import Tensor
from .._sources.weights import Weights, check_weights
from .._sparse.reading import sparse_part
from .._typing import Array, Shape
from .exposure import Exposed


def tensor_block(
    name: str, X: Any, tensor: Tensor, labels: Labels, entry_weight: Any, given: Any = None
) -> Block:
    """Describe the `tensor` that was opened from `X`, whose modes are in order.

    `given` is what the user passed, if `X` was aligned from that. The weights are laid out like it.
    """
    weights = None
    if entry_weight is not None:
        order = len(getattr(X, "shape", ())[1:] or tensor.shape[1:]) + 1
        labelled = Labels(*labels_of(X, order))
        read = partial(_entry_weights, given=given, tensor=tensor, labels=labelled)
        is_pair = isinstance(entry_weight, Exposed)
        weights = entry_weight.as_weights(read, tensor) if is_pair else read(entry_weight)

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
    _require_some(weights, "sample_weight")
    return np.broadcast_to(weights, n_samples)


def weights_by_sample(weights: Any, n_samples: int, labels: Labels) -> list[Any]:
    """Return each sample's part of the weights: a sequence of those, or one array for all."""
    order = len(labels.names)
    if is_a(weights, "pandas", "Series") and weights.dtype == object:
        return _one_each(_in_order(weights, labels), n_samples)
    is_list = isinstance(weights, list | tuple) or getattr(weights, "dtype", None) == "O"
    if is_list and any(len(np.shape(each)) == order - 1 for each in weights):
        return _one_each(list(weights), n_samples)
    if is_a(weights, "xarray", "DataArray") and labels.names[0] in weights.dims:
        weights = weights.transpose(labels.names[0], ...)
        if len(labels.coords[0]) and labels.names[0] in weights.indexes:
            places = weights[labels.names[0]].copy(data=np.arange(len(weights)))
            weights = weights[_in_order(places, labels).values]
        return _one_each([each.reset_coords(drop=True) for each in weights], n_samples)
    if len(getattr(weights, "shape", ())) == order:
        return _one_each(list(weights) * (n_samples if len(weights) == 1 else 1), n_samples)
    return [weights] * n_samples


def laid_out(weights: Any, layout: Layout, shape: Shape, keeps_sparse: bool = False) -> Any:
    """Take weights through the alignment of their data, whose aligned `shape` they broadcast to.

    The result has an axis for each mode. Weights that are too large to load stay as they are.
    """
    order = len(layout.names)
    weights, axes = aligned_weights(weights, layout.names, layout.coords, "entry_weight")
    if axes is not None:  # Labelled weights can be transposed without being read.
        modes = [layout.order.index(axis) for axis in axes]
        weights = transposed(weights, np.argsort(modes).tolist())
    array = _opened(weights, order, keeps_sparse, is_moved=axes is None and not layout.is_unchanged)
    own, given_shape = tuple(array.shape), [shape[layout.order.index(a)] for a in range(order)]
    if axes is None:
        full = (1,) * (order - len(own)) + own
    else:
        lengths = dict(zip(sorted(modes), own))
        full = tuple(lengths.get(mode, 1) for mode in np.argsort(layout.order))
    for mode in layout.places:
        given_shape[layout.order[mode]] = len(layout.coords[layout.order[mode]])
    if len(full) > order or any(n not in (1, length) for n, length in zip(full, given_shape)):
        raise ValueError(
            f"entry_weight has shape {own}, which does not broadcast to X's shape "
            f"{tuple(given_shape)}. Give it length 1 in the modes along which it does not vary."
        )
    if axes is not None:
        full = tuple(full[axis] for axis in layout.order)
    array = array if full == own else array.reshape(full)
    if axes is None and layout.order != sorted(layout.order):
        array = array.transpose(layout.order)
    for mode, at in layout.places.items():
        if array.shape[mode] > 1:  # An absent slice is missing, whatever its weight.
            array = loaded(array).take(np.maximum(at, 0), axis=mode)
    return array


def _entry_weights(weights: Any, given: Any, tensor: Tensor, labels: Labels) -> Weights:
    (names, coords), shape = (list(labels.names), list(labels.coords)), tensor.shape
    is_flat = len(names) < len(shape)
    outer = (shape[0], prod(shape[1:])) if is_flat else shape
    layouts = [layout_of(each, names[1:], coords[1:], False) for each in labelled_samples(given)]
    array: Any
    if labelled_samples(weights) or not all(layout.is_unchanged for layout in layouts):
        layouts = layouts or [layout_of(None, names[1:], coords[1:])] * shape[0]
        parts = zip(weights_by_sample(weights, shape[0], labels), layouts)
        array = np.stack(np.broadcast_arrays(*(laid_out(*each, outer[1:]) for each in parts)))
    else:
        layout = layout_of(given, names, coords)
        if is_flat and not _suits_flat_rows(weights, outer[1]):
            layout, outer = layout_of(None, *default_labels(len(shape))), shape
        array = laid_out(weights, layout, outer, not tensor.can_be_sketched)
    if len(array.shape) < len(shape):
        folded = tuple(min(length, array.shape[1]) for length in shape[1:])
        can_reshape = hasattr(array, "reshape")
        array = array.reshape((array.shape[0], *folded)) if can_reshape else Folded(array, folded)
    _require_some(array, "entry_weight")
    is_partial = hasattr(array, "asformat") and tuple(array.shape) != shape
    return Weights(loaded(array) if is_partial else array)


def _suits_flat_rows(weights: Any, n_columns: int) -> bool:
    """Tell weights for flat rows from those that have the `sample_shape`."""
    shape = tuple(weights.shape if hasattr(weights, "shape") else np.shape(weights))
    return len(shape) <= 2 and shape[-1:] in ((), (1,), (n_columns,))


def _in_order(by_sample: Any, labels: Labels) -> Any:
    return aligned_weights(by_sample, labels.names[:1], labels.coords[:1], "entry_weight")[0]


def _one_each(parts: Any, n_samples: int) -> list[Any]:
    if len(parts) != n_samples:
        raise ValueError(f"entry_weight is for {len(parts)} samples, but X has {n_samples}.")
    return list(parts)


def _opened(weights: Any, order: int, keeps_sparse: bool, is_moved: bool) -> Any:
    """Return checked weights in memory, or sparse or lazy ones that serve as they are."""
    if (array := sparse_part(weights)) is None:
        array = None if is_moved else _lazy(weights, order)
        return _numbers(weights, "entry_weight") if array is None else array
    return array if keeps_sparse and comes_from(array, "sparse") else loaded(array)


def loaded(array: Any) -> Array:
    """Return sparse or lazy weights as a checked array in memory."""
    if isinstance(array, np.ndarray):
        return array
    if isinstance(array, list):
        return np.stack([loaded(each) for each in array])
    advice = "Give it length 1 in the modes along which it does not vary."
    require(8 * prod(array.shape), "entry_weight as a dense array", advice)
    array = array.compute() if comes_from(array, "dask") else array
    if isinstance(array, Container):
        array = array.read(tuple(slice(0, length) for length in array.shape))
    dense = np.asarray(array.todense()) if hasattr(array, "todense") else array
    return _numbers(dense, "entry_weight")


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
    return array


def _require_some(weights: Any, name: str) -> None:
    if isinstance(weights, np.ndarray) and not np.fmax.reduce(weights, axis=None) > 0:
        raise ValueError(f"{name} must have at least one weight that is not zero.")
