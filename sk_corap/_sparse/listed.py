"""A tensor of which only the listed entries are known."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from math import frexp, prod
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _policy as policy
from .._algebra.dense import sq_norm
from .._algebra.entries import values_at
from .._algebra.matrices import double
from .._caching import cached
from .._memory import require
from .._sources.decoding import times_power_of_two, working_dtype
from .._sources.local import MemorySource
from .._sources.protocol import ALL, Outputs, Source, Task
from .._sources.scan import SAFE
from .._sources.tensor import Buckets, Tensor
from .._sources.threads import borrowed_threads, ordered_map
from .._sources.weights import Weights, check_known, check_weights, scale_at
from .._typing import Array, Factors, Shape
from .index import Entries, Index, build_index

if TYPE_CHECKING:
    from .products import Products

# A small tensor with at least this share of its entries listed is quicker to fit as a dense array.
DENSE_SHARE = 0.01
_BATCH = 2**17  # entries whose residuals one thread sums at once


class _Counter(Source):
    """Counts the reads of a list of entries, which has no blocks."""

    def fold(self, task: Task) -> Outputs:
        """Refuse, since no kernel for dense blocks can serve."""
        raise NotImplementedError("Listed entries cannot be read in blocks.")


class ListedTensor(Tensor):
    """Observed entries with their coordinates. Time and memory grow with their number.

    Attributes
    ----------
    index : Index
        The entries, once scanned, with their values at the scan's scale.
    entry_weights : ndarray of shape (n_entries,) or None
        Their weights, which the scan divides by their mean.
    """

    can_be_sketched = has_contractions = scores_in_one_read = False
    title = "a list of the observed entries (fill_value=nan)"
    index: Index
    entry_weights: Array | None = None

    def __init__(self, shape: Shape, dtype: np.dtype, load: Callable[[], Entries]) -> None:
        super().__init__(_Counter(shape, dtype))
        self.load = load

    def scan(self, sketches: Sequence[Buckets] = ()) -> list[Array]:
        """Check, index and measure the entries, unless that has been done."""
        if hasattr(self, "index"):
            return []
        self.source.count_pass()
        entries, weights = observed_entries(self.load(), self.weights)
        self.n_observed = count = len(entries.values)
        # The index would drop values of zero, so it sorts their positions instead.
        index = build_index(replace(entries, values=np.arange(1.0, count + 1)), np.dtype(float))
        _refuse_repeats(len(index.values), count)
        order = index.values.astype(np.intp) - 1
        values = entries.values[order].astype(double(self.dtype), copy=False)
        largest = float(np.abs(values).max(initial=0))
        is_extreme = largest and not SAFE[0] ** 0.5 < largest < (SAFE[1] / count) ** 0.5
        if is_extreme and self.decoder.may_rescale:
            self.decoder = replace(self.decoder, exponent=-frexp(largest)[1])
            values = times_power_of_two(values, self.decoder.exponent)
        self.index = replace(index, values=values)
        if weights is not None and count:
            self.weight_unit = float(weights.mean())
            self.entry_weights = weights[order] / self.weight_unit
        self.sq_norm = self.sq_residual(None)
        empty = (np.flatnonzero(~index.occupied(mode)) for mode in range(len(self.shape)))
        self.empty_slices = {mode: found for mode, found in enumerate(empty) if len(found)}
        self.decoder = replace(self.decoder, has_missing=True)
        return []

    def in_blocks(self) -> Tensor:
        """Return a list that has not been scanned as an array, with NaN in its holes."""
        dtype, what = working_dtype(self.source.dtype), f"X as an array of shape {self.shape}"
        require(2 * self.size * dtype.itemsize, what, "Pass fewer samples at a time.")
        entries, dense = self.load(), np.full(self.shape, np.nan, dtype)
        dense[entries.coords] = entries.values
        _refuse_repeats(*(int(np.count_nonzero(each == each)) for each in (dense, entries.values)))
        return Tensor(MemorySource(dense))

    def refuse_repeats(self, entries: Entries) -> None:
        """Raise if some entries have the same coordinates."""
        ones = replace(entries, values=np.ones(len(entries.values)))
        _refuse_repeats(len(build_index(ones, np.dtype(float)).values), len(ones.values))

    def with_weights(self, weights: Weights) -> "ListedTensor":
        """View a list that has not been scanned with these weights."""
        view = ListedTensor(self.shape, self.source.dtype, self.load)
        view.weights, view.sample_scales, view.decoder = weights, self.sample_scales, self.decoder
        return view

    def with_scaled_slices(self, scales: Mapping[int, Array]) -> "ListedTensor":
        """View a list that has not been scanned with the slices of some modes multiplied."""
        view = ListedTensor(self.shape, self.source.dtype, partial(_scaled, self.load, scales))
        view.decoder = self.decoder
        return view

    def with_values(self, values: Array, weights: Array | None) -> "ListedTensor":
        """View the scanned entries with other values and weights. The caller sets its `sq_norm`."""
        view = copy(self)
        view.index, view.entry_weights = replace(self.index, values=values), weights
        view._by_fibres = {}
        return view

    @cached
    def coords(self) -> tuple[Array, ...]:
        """Each entry's coordinate in each mode."""
        return self.index.entries().coords

    def by_fibres(self, mode: int) -> Index:
        """Return the values times their weights, with a row for each fibre along a mode."""
        if mode not in self._by_fibres:
            index = self.index
            values = (
                index.values if self.entry_weights is None else index.values * self.entry_weights
            )
            if index.columns.modes == (mode,):
                return replace(index, values=values)
            entries = Entries(self.coords, values, self.shape)
            self._by_fibres[mode] = build_index(entries, values.dtype, (mode,))
        return self._by_fibres[mode]

    @cached
    def _by_fibres(self) -> dict[int, Index]:
        return {}

    def residual(self, factors: Factors) -> Array:
        """Return the residual at each entry, times the root of its weight."""
        self.source.count_pass()
        residual = self.index.values - values_at(factors, self.coords)
        return residual if self.entry_weights is None else residual * np.sqrt(self.entry_weights)

    def sq_residual(self, factors: Factors | None) -> float:
        """Return the weighted sum of squares of a model's residual. None is a model of zero."""
        values, weights = self.index.values, self.entry_weights
        if factors is not None:
            self.source.count_pass()

        def of_batch(at: slice) -> float:
            chosen: Any = at if weights is None else np.flatnonzero(weights[at]) + at.start
            residual = values[chosen]
            if factors is not None:
                residual = residual - values_at(factors, [along[chosen] for along in self.coords])
            return sq_norm(residual if weights is None else residual * np.sqrt(weights[chosen]))

        step = max(_BATCH, 8 * sum(self.shape))  # Each batch stacks the factors.
        batches = [slice(at, at + step) for at in range(0, len(values), step)]
        with borrowed_threads() as n_threads:
            return sum(ordered_map(of_batch, batches, n_threads), 0.0)

    def products(self, of: str, dtype: np.dtype) -> "Products":
        """Return the products of the "weights", or of the "values" times their weights."""
        from .products import Products

        values = self.index.values if of == "values" else np.ones(self.n_observed, dtype)
        values = values if self.entry_weights is None else values * self.entry_weights
        return Products(replace(self.index, values=values), dtype)

    def astype(self, dtype: np.dtype) -> "ListedTensor":
        """Return the tensor itself, whose values are always held in double precision."""
        return self

    def _view(self, **changes: Any) -> Tensor:
        raise NotImplementedError("Listed entries have no dense views.")


def listed_or_dense(shape: Shape, dtype: np.dtype, load: Callable[[], Entries]) -> Tensor:
    """Open entries as a list, or as an array with NaN where that is small and quicker."""
    tensor = ListedTensor(shape, dtype, load)
    if tensor.size > min(policy.LOADED_ENTRIES, len(load().values) / DENSE_SHARE):
        return tensor
    return tensor.in_blocks()


def _refuse_repeats(n_distinct: int, n_listed: int) -> None:
    if n_distinct < n_listed:
        raise ValueError("X lists an entry more than once. Average repeated measurements.")


def _scaled(load: Callable[[], Entries], scales: Mapping[int, Array]) -> Entries:
    entries = load()
    return replace(entries, values=entries.values * scale_at(scales, entries.coords))


def observed_entries(entries: Entries, weights: Weights | None) -> tuple[Entries, Array | None]:
    """Leave out the entries that are NaN or weigh nothing, and return the others' weights."""
    kept, own = entries.values == entries.values, None
    if weights is not None:
        check_known(own := weights_at(weights, entries.coords), kept)
        kept &= own > 0
    if (infinite := np.isinf(entries.values) & kept).any():
        position = tuple(int(along[infinite.argmax()]) for along in entries.coords)
        raise ValueError(f"Input contains infinity (inf) at position {position}.")
    if kept.all():
        return entries, own
    coords = tuple(along[kept] for along in entries.coords)
    return Entries(coords, entries.values[kept], entries.shape), None if own is None else own[kept]


def weights_at(weights: Weights, coords: tuple[Array, ...]) -> Array:
    """Look up the weights of some entries, in a dense array or a sparse one."""
    array, scales = weights.array, scale_at(weights.scales, coords)
    coords = coords if weights.rows is None else (weights.rows[coords[0]], *coords[1:])
    at = tuple(along * (length > 1) for along, length in zip(coords, array.shape))
    if weights.is_loaded:
        return array[at]
    if not hasattr(array, "asformat"):
        advice = "Give it as a sparse.COO, or with length 1 where it does not vary."
        require(8 * prod(array.shape), "entry_weight", advice)
        return Weights(array)(np.empty(0), (ALL,) * len(at))[at] * scales
    array = array.asformat("coo")
    keys, wanted = (
        np.ravel_multi_index(array.coords, array.shape),
        np.ravel_multi_index(at, array.shape),
    )
    places = keys.searchsorted(wanted)  # a COO array is sorted
    is_listed = np.append(keys, -1)[places] == wanted
    found = np.where(is_listed, np.append(array.data, 0)[places], array.fill_value).astype(float)
    check_weights(np.append(found, 0), "entry_weight")
    return found
