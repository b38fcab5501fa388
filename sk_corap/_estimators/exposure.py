"""Known multipliers of the rates of counts, such as library sizes.

A count with an exposure has the same likelihood as their ratio with that exposure as its weight.
"""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .._memory import require
from .._sources.protocol import ALL
from .._sources.tensor import Tensor
from .._sources.weights import Weights
from .._sparse.listed import ListedTensor, weights_at
from .._sparse.opening import as_sparse
from .._typing import Array


class Exposed(NamedTuple):
    """The user's `entry_weight` and `exposure`, which travel in the place of the first."""

    entry_weight: Any
    exposure: Any

    def as_weights(self, read: Callable[[Any], Weights], tensor: Tensor) -> Weights:
        """Return the weights of the counts' ratios to their exposures, given how to `read` one."""
        weights = None if self.entry_weight is None else read(self.entry_weight)
        try:
            exposure = read(self.exposure)
        except (TypeError, ValueError) as error:
            error.args = (str(error).replace("entry_weight", "exposure"),)
            raise
        _refuse_unexposed(exposure, weights, tensor)
        if weights is None:
            return replace(exposure, exposure=exposure.array)
        first, second = (_loaded(each, tensor) for each in (weights, exposure))
        return Weights(first * second, exposure=second)


def exposed(entry_weight: Any, exposure: Any) -> Any:
    """Return what stands for both arguments."""
    return entry_weight if exposure is None else Exposed(entry_weight, exposure)


def _loaded(weights: Weights, tensor: Tensor) -> Array:
    advice = "Give them length 1 where they do not vary."
    require(24 * prod(weights.array.shape), "exposure and entry_weight together", advice)
    if hasattr(weights.array, "asformat"):
        return weights.array.todense()
    return weights(np.empty(0), (ALL,) * len(tensor.shape))


def _refuse_unexposed(exposure: Weights, weights: Weights | None, tensor: Tensor) -> None:
    """Name a count whose exposure is zero, unless its own weight leaves it out."""
    if exposure.is_loaded and not (exposure.array == 0).any():
        return
    if isinstance(tensor, ListedTensor):
        entries = tensor.load()
    else:
        entries = as_sparse(tensor).source.gathered()[0]
    wrong = (entries.values > 0) & (weights_at(exposure, entries.coords) == 0)
    if weights is not None:
        wrong &= weights_at(weights, entries.coords) > 0
    if wrong.any():
        position = tuple(int(along[wrong.argmax()]) for along in entries.coords)
        raise ValueError(
            f"X has the count {entries.values[wrong.argmax()]:g} at position {position}, where the "
            "exposure is zero. No rate could give that. Mark a missing entry with NaN."
        )
