"""Listed entries, sorted by their slice of each mode, and the normal equations of those slices."""

from collections.abc import Sequence
from contextlib import closing
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from .._algebra.matrices import double
from .._algebra.models import hadamard
from .._kernels import compiled_rows, interrupts
from .._sources.threads import borrowed_threads, ordered_map
from .._typing import Array, Factors, Shape

_BATCH = 2**16  # keys that are counted at once


class Sorted(NamedTuple):
    """Entries in the order of one mode's slices.

    Attributes
    ----------
    starts : ndarray of shape (length + 1,)
        Where each slice's entries begin.
    others : ndarray of shape (n_entries, order - 1)
        Each entry's rows in the other modes' factors, when those are stacked.
    """

    starts: Array
    others: Array


def narrowest(shape: Shape) -> np.dtype:
    """Return a dtype that can number the slices of all modes."""
    return np.dtype(np.uint16 if sum(shape) < 2**16 else np.uint32)


def slices_cost(shape: Shape, n_entries: int, rank: int) -> int:
    """Estimate the operations to sum and to solve the equations of every slice of every mode."""
    return len(shape) * n_entries * (rank**2 + 100) + sum(shape) * rank**2 * (rank + 100)


class Slices:
    """The positions of some entries, which are sorted by a mode when that is asked for.

    Unless it `remembers`, they are sorted anew each time, which takes a third of the memory.
    """

    def __init__(
        self, coords: Sequence[Array] | Array, shape: Shape, remembers: bool = True
    ) -> None:
        for along, length in zip(coords, shape, strict=True):
            if len(along) and not 0 <= along.min() <= along.max() < length:
                raise ValueError("A listed entry lies outside the tensor's shape.")
        self.shape, self._remembers = shape, remembers
        self._starts: dict[int, Array] = {}
        self._sorted: dict[int, Sorted] = {}
        self.coords = [np.ascontiguousarray(along, narrowest(shape)) for along in coords]

    def starts(self, mode: int) -> Array:
        """Return where each slice's entries begin, once they are sorted by a mode."""
        if mode not in self._starts:
            keys, length = self.coords[mode], self.shape[mode]
            counts, step = np.zeros(length + 1, np.int64), max(_BATCH, 4 * length)
            for at in range(0, len(keys), step):
                counts[1:] += np.bincount(keys[at : at + step], minlength=length)
            self._starts[mode] = counts.cumsum()
        return self._starts[mode]

    def __getitem__(self, mode: int) -> Sorted:
        if mode in self._sorted:
            return self._sorted[mode]
        keys, rest = self.coords[mode], [m for m in range(len(self.shape)) if m != mode]
        entries = Sorted(self.starts(mode), np.empty((len(keys), len(rest)), keys.dtype))
        for column, other in zip(entries.others.T, rest):
            _place(keys, entries.starts, self.coords[other], column)
            if offset := sum(self.shape[before] for before in rest if before < other):
                column += offset
        if self._remembers:
            self._sorted[mode] = entries
        return entries

    def counts(self, first: int, second: int) -> Array:
        """Count the entries in each pair of slices of two modes."""
        lengths = self.shape[first], self.shape[second]
        counts, step = np.zeros(prod(lengths), int), max(_BATCH, prod(lengths))
        for at in range(0, len(self.coords[0]), step):
            keys = self.coords[first][at : at + step] * np.intp(lengths[1])
            counts += np.bincount(keys + self.coords[second][at : at + step], minlength=len(counts))
        return counts.reshape(lengths)

    def arranged(self, values: Array, mode: int) -> Array:
        """Put one number for each entry in the order of a mode's slices."""
        parts = np.ascontiguousarray(values, double(values.dtype)).reshape(-1, 1).view(float)
        out = np.empty_like(parts)
        for part, column in zip(parts.T, out.T):
            _place(self.coords[mode], self.starts(mode), part, column)
        return out.view(double(values.dtype))[:, 0]

    def equations(
        self, factors: Factors, mode: int, values: Array | None = None, weights: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the `rhs` and the `grams` of a mode's slices, for `arranged` values and weights.

        Without values, `rhs` is zero. Threads take whole slices, so their number changes nothing.
        """
        entries, rank = self[mode], factors[0].shape[1]
        others = [factor for at, factor in enumerate(factors) if at != mode]
        if (*map(len, others),) != self.shape[:mode] + self.shape[mode + 1 :]:
            raise ValueError(f"The factors do not suit a tensor of shape {self.shape}.")
        columns = np.empty((len(entries.others), 0)) if values is None else values[:, None]
        dtype = np.result_type(float, *others, columns)
        stack, columns = (np.ascontiguousarray(a, dtype) for a in (np.vstack(others), columns))
        if compiled_rows() is None:
            return _slice_by_slice(entries, stack, columns, weights)
        grams, products = _compiled(entries, stack.view(float), columns.view(float), weights, rank)
        if dtype.kind == "c":
            grams, products = _complex(grams), _complex(products)
        return products.sum(axis=1), grams


def _place(keys: Array, starts: Array, items: Array, out: Array) -> None:
    if (kernel := compiled_rows()) is None:
        out[...] = items[np.argsort(keys, kind="stable")]
    else:
        kernel.place_by(keys, starts, items, out)


def _compiled(
    entries: Sorted, stack: Array, values: Array, weights: Array | None, rank: int
) -> tuple[Array, Array]:
    """Run the kernel on parts with equal numbers of entries. Complex numbers come as pairs."""
    (starts, others), n_columns = entries, stack.shape[1]
    padded = np.zeros((len(stack), -(-(n_columns + values.shape[1]) // 4) * 4))
    padded[:, :n_columns] = stack
    grams = np.empty((len(starts) - 1, n_columns, n_columns))
    products = np.empty((len(grams), values.shape[1], n_columns))
    weights = None if weights is None else np.ascontiguousarray(weights, float)

    def work(part: tuple[int, int]) -> None:
        interrupts.raise_if_cancelled()
        rows, given = slice(*part), (others, values, weights, padded, n_columns > rank)
        own_starts = starts[part[0] : part[1] + 1]
        compiled_rows().sum_equations(own_starts, *given, grams[rows], products[rows])

    step = interrupts.WORK_BETWEEN_CHECKS // (padded.shape[1] ** 2 + 100) + 1
    cuts = {0, *starts.searchsorted(np.arange(step, len(others), step)).tolist(), len(grams)}
    parts = list(pairwise(sorted(cuts)))
    with borrowed_threads() as n_threads, closing(ordered_map(work, parts, n_threads)) as done:
        list(done)
    return grams, products


def _complex(sums: Array) -> Array:
    """Turn sums of products of real and imaginary parts into sums of ``a * conj(b)``."""
    real, imaginary = sums[:, ::2], sums[:, 1::2]
    return real[..., ::2] + imaginary[..., 1::2] + 1j * (imaginary[..., ::2] - real[..., 1::2])


def _slice_by_slice(
    entries: Sorted, stack: Array, values: Array, weights: Array | None
) -> tuple[Array, Array]:
    """Do without the kernel."""
    rhs = np.zeros((len(entries.starts) - 1, stack.shape[1]), stack.dtype)
    grams = np.zeros((*rhs.shape, stack.shape[1]), stack.dtype)
    for row, (first, last) in enumerate(pairwise(entries.starts)):
        design = hadamard([stack[rows] for rows in entries.others[first:last].T])
        weighted = design.conj() * (1 if weights is None else weights[first:last, None])
        rhs[row], grams[row] = values[first:last].sum(axis=1) @ weighted, design.T @ weighted
    return rhs, grams
