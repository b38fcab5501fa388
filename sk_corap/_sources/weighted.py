"""View a scanned tensor through the weights of its entries."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._algebra.dense import memory_order, reconstruct, sq_norm
from .._typing import Array
from .decoding import Decoder, rows_of, without_nan
from .protocol import ALL, Outputs, Pieces, Task, Where
from .tensor import Tensor
from .weights import Weights

#: Maps a block, with NaN for missing entries, and its place to other values and their weights.
Rework = Callable[[Array, Where], tuple[Array, Array]]


@dataclass(frozen=True)
class WeightedDecoder(Decoder):
    """Reads blocks for weighted least squares.

    The "values" are multiplied by their weights, and the "mask" holds the weights. The "residual"
    is multiplied by their roots, so that its sum of squares is the loss. `working` takes the place
    of the stored values and of `weigh`, if it is given.
    """

    weigh: Weights | None = None
    working: Rework | None = None

    def __call__(self, raw: Array, where: Where) -> Array:
        """Return the chosen view of a block."""
        values, weights = self.both(raw, where)
        if self.view == "mask":
            return np.broadcast_to(weights, values.shape).astype(self.dtype)
        if self.view == "imputed":
            raise NotImplementedError("A weighted tensor cannot be imputed.")
        if self.model is not None:
            model = reconstruct(rows_of(self.model, where), memory_order(values))
            values, weights = values - model, np.sqrt(weights)
        return (values * weights).astype(self.dtype, copy=False)

    def both(self, raw: Array, where: Where) -> tuple[Array, Array]:
        """Return a block's values and weights. The weights are zero in its holes."""
        values = self.numbers(raw)
        if self.working is not None:
            return self.working(values, where)
        assert self.weigh is not None
        weights = self.weigh(values, where)
        if not self.has_missing:
            return values, weights
        observed = values == values
        return without_nan(values), np.where(observed, weights, 0.0)


def weighed(tensor: Tensor) -> Tensor:
    """View a scanned tensor through its weights, divided by their mean. That takes one read.

    An average observed entry then weighs 1, as it does without weights.
    """
    assert tensor.weights is not None
    sums = fold_raw(tensor, partial(_totals, through(tensor, tensor.weights).decoder), {"": (2,)})
    total, weighted_sq_norm = sums[""].tolist()
    unit = total / tensor.n_observed if total else 1.0
    view = through(tensor, replace(tensor.weights, unit=unit))
    view.sq_norm = weighted_sq_norm / unit
    return view


def through(tensor: Tensor, weigh: Weights | None = None, working: Rework | None = None) -> Tensor:
    """View a scanned tensor through any weights. The caller sets its `sq_norm`."""
    old = tensor.decoder
    decoder = WeightedDecoder(
        old.dtype, old.exponent, old.has_missing, weigh=weigh, working=working
    )
    view = Tensor(tensor.source, decoder)
    view.n_observed, view.empty_slices = tensor.n_observed, tensor.empty_slices
    view.sample_scales = tensor.sample_scales
    return view


def held_weights(tensor: Tensor) -> Array | None:
    """Return a weighed tensor's weights in their own shape, if every hole is a zero in them."""
    weights = getattr(tensor.decoder, "weigh", None)
    if weights is None or not weights.is_loaded:
        return None
    array = weights(np.empty(0), (ALL,) * len(tensor.shape))
    if np.count_nonzero(array) * (tensor.size // array.size) > tensor.n_observed:
        return None
    return np.ascontiguousarray(array, float)


def fold_raw(tensor: Tensor, kernel: Callable[[Array, Where], Pieces], shapes: Any) -> Outputs:
    """Run a kernel on every block as it is stored. A tensor of one block skips the threads."""
    if (block := tensor.source.only_block()) is None:
        modes = tuple(range(len(tensor.shape)))
        return tensor.source.fold(Task(kernel, shapes, modes, is_entrywise=True))
    tensor.source.count_pass()
    return {name: piece[1] for name, piece in kernel(block, (ALL,) * block.ndim).items()}


def _totals(decoder: Any, raw: Array, where: Where) -> Pieces:
    values, weights = decoder.both(raw, where)
    total = weights.sum(dtype=float) * (values.size // weights.size)
    return {"": ((ALL,), np.array([total, sq_norm(values * np.sqrt(weights, dtype=float))]))}
