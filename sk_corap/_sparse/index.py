"""Arrange a tensor's entries as one sparse matrix, without its empty rows and columns.

Some modes number the rows, and the others the columns. One product with the matrix then serves
every mode on that side, so a sweep reads the entries twice, whatever the order. What is left to do
for each mode costs as much as there are rows or columns, and the split is chosen to make them few.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._algebra.matrices import double
from .._sources.decoding import times_power_of_two
from .._typing import Array, Modes, Shape

_SAMPLE = 2**13  # entries from which the number of rows of each split is estimated
_LARGEST_KEY = 2**63 - 1


@dataclass(frozen=True)
class Entries:
    """Coordinates, one array a mode, and values. They may repeat, and may belong to the caller."""

    coords: tuple[Array, ...]
    values: Array
    shape: Shape


@dataclass(frozen=True)
class Side:
    """The modes of the rows or of the columns, and their sorted keys: (count, len(modes))."""

    modes: Modes
    keys: Array


@dataclass(frozen=True, eq=False)
class Index:
    """Entries without repeats, in compressed rows.

    Attributes
    ----------
    starts : ndarray of shape (n_rows + 1,)
        Where each row's entries begin.
    places, values : ndarray of shape (n_entries,)
        Each entry's column, in the narrowest type that will do, and its value.
    """

    shape: Shape
    rows: Side
    columns: Side
    starts: Array
    places: Array
    values: Array

    @property
    def nbytes(self) -> int:
        """The memory that the index takes."""
        arrays = self.rows.keys, self.columns.keys, self.starts, self.places, self.values
        return sum(array.nbytes for array in arrays)

    def scaled(self, exponent: int) -> Array:
        """Return the values times ``2**exponent``."""
        if not exponent:
            return self.values
        return times_power_of_two(self.values.astype(double(self.values.dtype)), exponent)

    def entries(self) -> Entries:
        """List the entries with their coordinates."""
        coords = tuple(self.coordinates(mode) for mode in range(len(self.shape)))
        return Entries(coords, self.values, self.shape)

    def coordinates(self, mode: int) -> Array:
        """Return each entry's coordinate in one mode."""
        if mode in self.rows.modes:
            return np.repeat(self.rows.keys[:, self.rows.modes.index(mode)], np.diff(self.starts))
        return self.columns.keys[:, self.columns.modes.index(mode)][self.places]

    def occupied(self, mode: int) -> Array:
        """Tell which slices of a mode have entries."""
        side = self.rows if mode in self.rows.modes else self.columns
        occupied = np.zeros(self.shape[mode], bool)
        occupied[side.keys[:, side.modes.index(mode)]] = True
        return occupied

    def sample_sq_norms(self, exponent: int) -> Array:
        """Return the sum of squares of each sample's `scaled` values."""
        values = self.scaled(exponent).astype(double(self.values.dtype), copy=False)
        squares = (values * values.conj()).real if values.dtype.kind == "c" else values**2
        if 0 in self.rows.modes and len(squares):  # No row is empty.
            squares = np.add.reduceat(squares, self.starts[:-1])
            samples = self.rows.keys[:, self.rows.modes.index(0)]
        else:
            samples = self.coordinates(0)
        return np.bincount(samples, squares, self.shape[0]).astype(float)

    def position(self, entry: int) -> tuple[int, ...]:
        """Return the coordinates of one entry."""
        row = np.searchsorted(self.starts, entry, side="right") - 1
        key = [*self.rows.keys[row], *self.columns.keys[self.places[entry]]]
        return tuple(int(key[at]) for at in np.argsort(self.rows.modes + self.columns.modes))

    def renumbered(self, kept: Mapping[int, Array]) -> "Index":
        """Keep only these slices of some modes. They include all that have entries."""
        sides = [Side(side.modes, side.keys.copy()) for side in (self.rows, self.columns)]
        for side in sides:
            for at, mode in enumerate(side.modes):
                if mode in kept:
                    side.keys[:, at] = np.searchsorted(kept[mode], side.keys[:, at])
        shape = tuple(len(kept[m]) if m in kept else n for m, n in enumerate(self.shape))
        return replace(self, shape=shape, rows=sides[0], columns=sides[1])

    def with_columns(self, modes: Modes) -> "Index":
        """Return the same entries, with these modes as the columns."""
        return build_index(self.entries(), self.values.dtype, modes)


def build_index(entries: Entries, dtype: np.dtype, column_modes: Modes | None = None) -> Index:
    """Sort the entries and sum the repeated ones, in `dtype`. The input is not changed."""
    column_modes = column_modes or _best_columns(entries)
    row_modes = tuple(mode for mode in range(len(entries.shape)) if mode not in column_modes)
    row_numbers, rows = _side(entries, row_modes)
    column_numbers, columns = _side(entries, column_modes)
    shape = max(len(rows.keys), 1), max(len(columns.keys), 1)
    values = np.array(entries.values, dtype, order="C")
    if (row_numbers[1:] >= row_numbers[:-1]).all():  # as most containers list them
        bounds = row_numbers.searchsorted(np.arange(shape[0] + 1, dtype=row_numbers.dtype))
        matrix = csr_array((values, column_numbers, bounds.astype(row_numbers.dtype)), shape=shape)
        matrix.sum_duplicates()
    else:
        matrix = csr_array((values, (row_numbers, column_numbers)), shape=shape)
    if not matrix.data.all():  # stored zeros, or repeats that cancel, must not hold a key
        kept = (listed := matrix.tocoo()).data != 0
        keys = np.hstack([rows.keys[listed.row[kept]], columns.keys[listed.col[kept]]])
        coords = tuple(keys[:, at] for at in np.argsort(row_modes + column_modes))
        return build_index(Entries(coords, listed.data[kept], entries.shape), dtype, column_modes)
    places = matrix.indices.astype(np.uint16 if shape[1] <= 2**16 else np.uint32)
    starts = matrix.indptr[: len(rows.keys) + 1].astype(np.int64)
    return Index(entries.shape, rows, columns, starts, places, matrix.data)


def _best_columns(entries: Entries) -> Modes:
    """Choose the cheapest split that a sweep, which takes the modes in a circle, crosses twice."""
    order, n_entries = len(entries.shape), len(entries.values)
    if order == 2 or n_entries <= _SAMPLE:
        return (order - 1,)
    chosen = np.random.default_rng(0).choice(n_entries, _SAMPLE, replace=False, shuffle=False)
    sample = Entries(tuple(c[chosen] for c in entries.coords), chosen, entries.shape)
    splits = []
    for first in range(1, order):
        for last in range(first + 1, order + 1):
            sides = (*range(first), *range(last, order)), tuple(range(first, last))
            counts = [_estimate_keys(sample, modes, n_entries) for modes in sides]
            cost = sum(count * len(modes) ** 2 for count, modes in zip(counts, sides))
            # The columns are visited at random, so they should be the side that fits in cache.
            splits.append((cost, sides[counts[1] <= counts[0]]))
    return min(splits)[1]


def _estimate_keys(sample: Entries, modes: Modes, n_entries: int) -> float:
    """Estimate the number of distinct keys from those seen once and twice (Chao's estimator)."""
    counts = np.unique(_linear_keys(sample, modes)[0], return_counts=True)[1]
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    estimate = len(counts) + once * (once - 1) / (2 * twice + 2)
    return float(min(estimate, n_entries, prod(sample.shape[mode] for mode in modes)))


def _side(entries: Entries, modes: Modes) -> tuple[Array, Side]:
    """Number the distinct keys in these modes, and return each entry's number too."""
    numbers, examples = _rank(*_linear_keys(entries, modes))
    keys = np.empty((len(examples), len(modes)), np.uint32)
    for at, mode in enumerate(modes):
        keys[:, at] = entries.coords[mode][examples]
    return numbers, Side(modes, keys)


def _linear_keys(entries: Entries, modes: Modes) -> tuple[Array, int]:
    """Return integers that sort as the coordinates in these modes do, and a bound on them."""
    keys, bound = entries.coords[modes[0]].astype(np.int64), entries.shape[modes[0]]
    for mode in modes[1:]:
        if bound * entries.shape[mode] > _LARGEST_KEY:
            numbers, examples = _rank(keys, bound)
            keys, bound = numbers.astype(np.int64), len(examples)
        keys *= entries.shape[mode]
        np.add(keys, entries.coords[mode], out=keys, dtype=np.int64, casting="unsafe")
        bound *= entries.shape[mode]
    return keys, bound


def _rank(keys: Array, bound: int) -> tuple[Array, Array]:
    """Return each key's place among the distinct ones, and an entry that has each of those."""
    kind: Any = np.int32 if len(keys) < 2**31 else np.int64
    if bound > 8 * len(keys):
        _, examples, numbers = np.unique(keys, return_index=True, return_inverse=True)
        return numbers.astype(kind), examples
    table: Array = np.full(bound, -1, kind)  # few enough keys are possible to spare the sort
    table[keys] = np.arange(len(keys), dtype=kind)
    present = np.flatnonzero(table >= 0)
    examples = table[present]
    table[present] = np.arange(len(present), dtype=kind)
    return table[keys], examples
