"""List the positions of a tensor's missing entries."""

from functools import partial

import numpy as np

from .._algebra.dense import memory_order
from .._typing import Array
from .decoding import Decoder
from .protocol import Pieces, Task, Where, positions
from .tensor import Tensor


def list_holes(tensor: Tensor, dtype: np.dtype) -> Array:
    """Return their coordinates, of shape (order, n_holes), in one read."""
    task = Task(partial(_holes, Decoder(tensor.decoder.dtype), dtype), {}, ())
    # The result comes before the pieces, so that their memory is in one run when it is freed.
    coords = np.empty((len(tensor.shape), tensor.size - tensor.n_observed), dtype)
    return np.concatenate([coords[:, :0], *tensor.source.fold(task).values()], axis=1, out=coords)


def _holes(decoder: Decoder, dtype: np.dtype, raw: Array, where: Where) -> Pieces:
    values = raw if type(raw) is np.ndarray else decoder.numbers(raw)
    order, spans = memory_order(values), [positions(index).astype(dtype) for index in where]
    places = np.flatnonzero(np.isnan(values).transpose(order))
    places = places.astype(np.min_scalar_type(max(values.size, 2**16)))  # Division is then quick.
    coords = np.empty((len(order), len(places)), dtype)
    for mode in reversed(order):
        rest = places // values.shape[mode]
        spans[mode].take(places - rest * values.shape[mode], out=coords[mode], mode="clip")
        places = rest
    return {f"holes from {[span[0] for span in spans]}": ((), coords)}
