"""The weights of a tensor's entries.

Weights are taken block by block, so those that broadcast are never expanded to the tensor's size.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from .._typing import Array
from .containers.base import Container
from .decoding import Decoder
from .protocol import ALL, Where


@dataclass(frozen=True)
class Weights:
    """An array with the tensor's number of modes, which broadcasts to it.

    Attributes
    ----------
    array : ndarray, Container or Dask array
        The weights. Only an ndarray has been checked.
    rows : ndarray or None
        The array's row for each sample, if some samples are left out.
    unit : float
        What the weights are divided by.
    scales : mapping
        For weights that are not in memory: what the slices of some modes are multiplied by.
    exposure : array or None
        For counts: a factor of the weights, laid out like them, by which the values are divided.
    """

    array: Any
    rows: Array | None = None
    unit: float = 1.0
    scales: Mapping[int, Array] = field(default_factory=dict)
    exposure: Any = None

    def __call__(self, values: Array, where: Where) -> Array:
        """Return the weights of a block."""
        first = where[0] if self.rows is None else self.rows[where[0]]
        place = [ALL if n == 1 else at for n, at in zip(self.array.shape, (first, *where[1:]))]
        part = self.array[tuple(place)] if self.is_loaded else _read(self.array, place)
        part = scaled(self.scales, part.astype(float), where) if self.scales else part
        return part if self.unit == 1 else np.divide(part, self.unit, dtype=float)

    @property
    def is_loaded(self) -> bool:
        """Whether the weights lie in memory."""
        return isinstance(self.array, np.ndarray)

    @property
    def is_mask(self) -> bool:
        """Whether they are known to hold nothing but zeros and ones, or NaN."""
        return self.is_loaded and not ((self.array > 0) & (self.array != self.unit)).any()


def check_weights(weights: Array, name: str) -> None:
    """Refuse weights that are negative or infinite. NaN is left to the caller."""
    least, most = np.fmin.reduce(weights, axis=None), np.fmax.reduce(weights, axis=None)
    if least < 0:
        raise ValueError(f"{name} must not be negative, but it has the value {least}.")
    if most == np.inf:
        raise ValueError(
            f"{name} contains infinity. If an error of zero gave it, use the smallest error that "
            "you believe."
        )


def check_known(weights: Array, observed: Array | bool) -> None:
    """Refuse weights that are NaN where an entry is observed."""
    if (unknown := np.isnan(weights)).any() and (unknown & observed).any():
        raise ValueError(
            "entry_weight is NaN or masked where X is observed. Use 0 to leave an entry out."
        )


def hidden(weights: Weights, values: Array, where: Where) -> Array:
    """Return a block with holes where its weights are zero."""
    part = weights(values, where)
    check_known(part, values == values)
    return np.where(part > 0, values, np.nan)


def scaled(scales: Mapping[int, Array], values: Array, where: Where) -> Array:
    """Return a block with each slice of some modes multiplied by its scale."""
    for mode, own in scales.items():
        part = own[where[mode]] if len(own) > 1 else own
        values = values * part.astype(values.real.dtype).reshape(-1, *[1] * len(where[mode + 1 :]))
    return values


def _read(array: Any, place: list[Any]) -> Array:
    """Read and check a block of weights that lie in a file or in Dask."""
    rows = ALL
    if not isinstance(place[0], slice):
        rows, place[0] = place[0] - place[0].min(), slice(place[0].min(), place[0].max() + 1)
    spans = tuple(slice(*at.indices(n)[:2]) for at, n in zip(place, array.shape))
    is_stored = isinstance(array, Container)
    raw = array.read(spans) if is_stored else array[spans].compute(scheduler="synchronous")
    part = Decoder(np.dtype(float)).numbers(raw[rows])
    check_weights(part, "entry_weight")
    return part


def scale_at(scales: Mapping[int, Array], coords: Sequence[Array]) -> Array:
    """Multiply the scales of each entry's slices. A mode may have one scale for all."""
    own = (each[coords[mode] * (len(each) > 1)] for mode, each in scales.items())
    return np.asarray(reduce(np.multiply, own, 1.0))
