"""One batch, read once and held in memory."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from .._algebra.matrices import double
from .._memory import require
from .._sources.decoding import Decoder
from .._sources.protocol import Pieces, Task, Where
from .._sources.tensor import Bases, Tensor, projected_shape
from .._sparse.index import Entries
from .._sparse.reading import index_sparse
from .._sparse.sources import Block, EntrySource
from .._sparse.tensor import SparseTensor
from .._typing import Array, Shape


class Batch:
    """Dense samples. `tensor` views them, and has been scanned."""

    def __init__(self, values: Array) -> None:
        self._values, self.tensor = values, Tensor.of(values)
        self.tensor.scan()

    def whole(self) -> Array:
        """Return the samples at the scan's scale, with NaN in their holes. Do not write them."""
        return self.tensor.decoder.numbers(self._values)

    def runs(self, length: int, bases: Bases) -> Iterator[Array]:
        """Yield complete samples `length` at a time, in the coordinates of the bases."""
        values = self.tensor.project(bases) if bases else self.whole()
        for at in range(0, len(values), length):
            yield values[at : at + length]


class SparseBatch(Batch):
    """Sparse samples in memory. Only a few at a time are made dense, and none that is large."""

    def __init__(self, tensor: SparseTensor) -> None:
        self.tensor = tensor
        tensor.scan()
        tensor.fold(self._keep_index, {})

    def _keep_index(self, block: Block, where: Where) -> Pieces:
        self._index = block.index
        return {}

    def runs(self, length: int, bases: Bases) -> Iterator[Array]:
        """Yield dense samples `length` at a time, in the coordinates of the bases."""
        samples, *others = self._index.entries().coords
        values, dtype = self._index.scaled(self.tensor.decoder.exponent), double(self.tensor.dtype)
        order, starts = np.argsort(samples, kind="stable"), range(0, self.tensor.shape[0], length)
        for at, own in zip(starts, np.split(order, np.searchsorted(samples[order], starts[1:]))):
            shape = (min(length, self.tensor.shape[0] - at), *self.tensor.shape[1:])
            coords = (samples[own] - at, *(positions[own] for positions in others))
            _require_room(projected_shape(shape, bases), dtype)
            if bases and len(own):
                load = partial(index_sparse, Entries(coords, values[own].astype(dtype), shape))
                yield SparseTensor(EntrySource(shape, dtype, load)).project(bases)
            else:
                run = np.zeros(projected_shape(shape, bases), dtype)
                run[coords] = values[own]
                yield run


def read_batch(tensor: Tensor, dtype: np.dtype) -> Batch:
    """Read the samples, in the precision `dtype`, and refuse infinity."""
    if isinstance(tensor, SparseTensor):
        return SparseBatch(tensor.astype(dtype))
    _require_room(tensor.shape, dtype)
    kernel = partial(_numbers, replace(tensor.decoder, dtype=dtype))
    task = Task(kernel, {"values": tensor.shape}, (), tiled=("values",))
    return Batch(tensor.source.fold(task)["values"])


def _require_room(shape: Shape, dtype: np.dtype) -> None:
    n_bytes = 2 * prod(shape) * double(dtype).itemsize
    require(n_bytes, f"A batch of shape {shape}", "Pass fewer samples at a time.")


def _numbers(decoder: Decoder, raw: Array, where: Where) -> Pieces:
    return {"values": (where, decoder.numbers(raw))}
