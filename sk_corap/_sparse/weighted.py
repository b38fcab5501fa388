"""Entries with weights, among zeros that have weights too. No zero is ever visited."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from .._algebra.dense import partial_mttkrp
from .._algebra.matrices import double
from .._algebra.models import pair_products, unpack_grams
from .._memory import require
from .._sources.protocol import ALL
from .._sources.tensor import Tensor
from .._sources.weights import Weights, check_known, check_weights
from .._typing import Array, Factors
from .index import Entries, build_index
from .listed import ListedTensor, observed_entries, weights_at
from .opening import as_sparse
from .reading import entries_of, index_sparse, joined, take_samples
from .sources import EntrySource
from .tensor import SparseTensor

_DOUBLE = np.dtype(float)
_CANCELLED = 1e-12  # of a sum of weights: less is what rounding leaves once the holes are taken off


class WeightSums:
    """The weights of all cells: a small array that broadcasts, plus a list of corrections.

    A hole is a correction that cancels the array, and a list of observed entries has an array of
    zero.
    """

    def __init__(self, array: Array, corrections: Entries) -> None:
        from .products import Products

        self._array, self.shape, self._listed = array, corrections.shape, None
        self._corrections = corrections
        self.cost = array.size + len(corrections.values)
        if corrections.values.any():
            self._listed = Products(build_index(corrections, _DOUBLE), _DOUBLE)

    def __call__(self, factors: Factors, mode: int) -> Array:
        """Contract the weights with the other modes' factors: shape (length, rank)."""
        lengths = zip(factors, self._array.shape)
        summed = [f if n == len(f) else f.sum(axis=0, keepdims=True) for f, n in lengths]
        sums = partial_mttkrp(self._array, summed, (mode,)).T
        sums = np.broadcast_to(sums, (self.shape[mode], sums.shape[1]))
        if self._listed is None:
            return sums
        corrected = sums + self._listed.mttkrp(factors, mode)
        return np.where(np.abs(corrected) > _CANCELLED * np.abs(sums), corrected, 0.0)

    def grams(self, factors: Factors, mode: int) -> Array:
        """Return the Gram matrix of each row's normal equations: shape (length, rank, rank)."""
        pairs = [pair_products(f[:0] if m == mode else f) for m, f in enumerate(factors)]
        return unpack_grams(self(pairs, mode), factors[0].shape[1])

    def as_array(self) -> Array:
        """Return the weights as an array that broadcasts to the tensor."""
        if self._listed is None:
            return self._array
        whole = np.broadcast_to(self._array, self.shape).copy()
        np.add.at(whole, self._corrections.coords, self._corrections.values)
        return np.where(whole > _CANCELLED * self._array, whole, 0.0)

    def totals(self, mode: int) -> Array:
        """Return the sum of the weights in each slice."""
        return self([np.ones((length, 1)) for length in self.shape], mode)[:, 0]


class WeightedEntries:
    """The observed entries of any tensor that are not zero, with weights that average 1.

    Attributes
    ----------
    entries, weights : Entries, ndarray of shape (n_entries,)
        The values at the scale of the scan, and their weights.
    tensor : SparseTensor
        The values times their weights. Its `sq_norm` is the weighted sum of squares.
    sums : WeightSums
        The weights of all cells.
    """

    def __init__(self, tensor: Tensor) -> None:
        entries, own, array, corrections, n_observed = _split(tensor)
        total = array.sum() * (tensor.size // array.size) + corrections.values.sum()
        unit = float(total / n_observed) if n_observed and total > 0 else 1.0
        self.sums = WeightSums(array / unit, replace(corrections, values=corrections.values / unit))
        kept = (own > 0) & (entries.values != 0)
        self.weights, values = own[kept] / unit, entries.values[kept].astype(double(tensor.dtype))
        self.entries = Entries(tuple(c[kept] for c in entries.coords), values, tensor.shape)
        if tensor.weights is not None and (exposure := tensor.weights.exposure) is not None:
            values /= weights_at(replace(tensor.weights, array=exposure), self.entries.coords)
        products = replace(self.entries, values=values * self.weights)

        source = EntrySource(tensor.shape, values.dtype, lambda: index_sparse(products))
        source.progress, self.tensor = tensor.source.progress, SparseTensor(source)
        self.tensor.scan()
        values *= 2.0**self.tensor.decoder.exponent
        self.tensor.sq_norm = float(self.weights @ np.abs(values) ** 2)
        self.tensor.n_observed, self.tensor.sample_scales = n_observed, tensor.sample_scales
        self.tensor.weight_unit = unit
        empty = (np.flatnonzero(self.sums.totals(m) <= 0) for m in range(len(tensor.shape)))
        self.tensor.empty_slices = {mode: found for mode, found in enumerate(empty) if len(found)}


def _split(tensor: Tensor) -> tuple[Entries, Array, Array, Entries, int]:
    """Return the entries, their weights, both parts of `WeightSums`, and the number observed."""
    shape, weights = tensor.shape, tensor.weights
    if isinstance(tensor, ListedTensor):
        entries, own = observed_entries(tensor.load(), weights)
        own = np.ones(len(entries.values)) if own is None else own.astype(float)
        tensor.refuse_repeats(entries)
        return entries, own, np.zeros((1,) * len(shape)), replace(entries, values=own), len(own)
    entries, holes = as_sparse(tensor).source.gathered()
    array, corrections = _in_parts(weights, shape)
    check_known(own := weights_at(weights, entries.coords).astype(float), True)
    n_observed = np.count_nonzero(array > 0) * (tensor.size // array.size)
    n_observed += int(np.sum(np.sign(array.flat[0] + corrections.values) - np.sign(array.flat[0])))
    n_unknown = np.count_nonzero(np.isnan(array)) * (tensor.size // array.size)
    if holes is not None:
        absent = weights_at(weights, holes.coords).astype(float)
        n_observed -= np.count_nonzero(absent > 0)
        n_unknown -= np.count_nonzero(np.isnan(absent))
        corrections = joined([corrections, replace(holes, values=-np.nan_to_num(absent))], shape)
    check_known(np.array(np.nan), bool(n_unknown))
    return entries, own, np.nan_to_num(array), corrections, int(n_observed)


def _in_parts(weights: Weights, shape: tuple[int, ...]) -> tuple[Array, Entries]:
    """Load the user's weights. Sparse ones stay a list, of what they add to their fill value."""
    array: Any = weights.array
    if not hasattr(array, "asformat"):
        advice = "Give it length 1 in the modes along which it does not vary."
        require(8 * prod(array.shape), "entry_weight", advice)
        nothing = Entries((np.empty(0, int),) * len(shape), np.empty(0), shape)
        return np.asarray(weights(np.empty(0), (ALL,) * len(shape)), float), nothing
    listed = entries_of(array, fill := array.fill_value)
    check_weights(np.append(listed.values, fill), "entry_weight")
    check_known(np.append(listed.values, fill), True)
    listed = listed if weights.rows is None else take_samples(listed, weights.rows)
    assert prod(listed.shape) == prod(shape)  # Sparse weights that broadcast were made dense.
    return np.full((1,) * len(shape), float(fill)), replace(
        listed, values=listed.values - float(fill)
    )
