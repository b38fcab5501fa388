"""Samples that are matrices with the same columns, seen as one tall matrix."""

from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._caching import cached
from .._memory import require
from .._progress import Progress
from .._typing import Array
from .evening import slice_scales
from .protocol import ALL
from .rows import Rows
from .weights import Weights


class Ragged:
    """The samples one under the other, in double precision and with zeros in their holes.

    Parameters
    ----------
    pieces : sequence of ndarray or sparse array
        Runs of consecutive rows. A dense one may hold many samples.
    rows : Rows
        The rows of each sample.
    holes : sparse array in compressed rows, or None
        Has a one for each missing entry. An entry that counts only in part has the part that is
        missing: one less its weight.
    exponent : int
        The power of two by which the user's values have been multiplied.
    """

    dtype = np.dtype(np.float64)
    can_be_sketched = scores_in_one_read = is_lazy = False
    sample_scales = None
    needs_even_weights = True
    title, needs, lacks = "PARAFAC2", (), ()
    #: The user's weights, padded to (samples, rows, columns). They become part of the `holes`.
    weights: Weights | None = None
    #: What each sample has been multiplied by, for its weights.
    scaled_by: Array | float = 1.0

    def __init__(
        self, pieces: Sequence[Any], rows: Rows, holes: Any = None, exponent: int = 0
    ) -> None:
        self.exponent, self.empty_slices = exponent, dict[int, Array]()
        self.pieces, self.rows, self._holes = list(pieces), rows, holes
        self.shape = (int(rows.starts[-1]), pieces[0].shape[1])
        self.n_samples = len(rows)
        self.size = self.shape[0] * self.shape[1]
        self._spans = list(pairwise(np.cumsum([0, *(piece.shape[0] for piece in pieces)]).tolist()))
        self.progress, self.n_passes = Progress(), 0

    @classmethod
    def of(cls, stack: Array) -> "Ragged":
        """Hold an array of shape (samples, rows, columns)."""
        return cls([stack.reshape(-1, stack.shape[2])], Rows(np.full(len(stack), stack.shape[1])))

    @cached
    def holes(self) -> Any:
        """The part of each entry that is missing, where the largest weight leaves none."""
        if self.weights is None:
            return self._holes
        if (given := self._given_weights).min() == self.weight_unit:
            return self._holes
        require(24 * self.size, "entry_weight", "Let it vary only between columns and samples.")
        own = np.broadcast_to(given, (len(self.rows), self.rows.lengths.max(), self.shape[1]))
        own = np.concatenate([each[:n] for each, n in zip(own, self.rows.lengths)])
        missing = 1 - np.nan_to_num(own) / self.weight_unit
        if self._holes is not None:
            missing[self._holes.nonzero()] = 1
        return sparse.csr_array(missing) if missing.any() else None

    @cached
    def weight_unit(self) -> float:
        """What the user's weights are divided by."""
        return 1.0 if self.weights is None else float(np.nanmax(self._given_weights)) or 1.0

    @cached
    def observed_by_row(self) -> Array:
        """The number of entries of each row that have any weight."""
        return self.shape[1] - (
            np.zeros(self.shape[0], int) if self.holes is None else (self.holes >= 1).sum(axis=1)
        )

    @cached
    def n_observed(self) -> int:
        """The number of entries that have any weight."""
        return int(self.observed_by_row.sum())

    @cached
    def sq_norms(self) -> Array:
        """Each sample's weighted sum of squares."""
        return self.rows.sums(np.concatenate([*map(_row_products, self.pieces, self._weighted)]))

    @cached
    def sq_norm(self) -> float:
        """The weighted sum of squares."""
        return float(self.sq_norms.sum())

    @cached
    def _given_weights(self) -> Array:
        assert self.weights is not None
        return self.weights(np.empty(0), (ALL,) * 3)

    @cached
    def _weighted(self) -> list[Any]:
        """The pieces times their weights."""
        if self.holes is None or (self.weights is None and self.holes.data.min(initial=1) == 1):
            return self.pieces
        weights = (1 - self.holes[first:last].toarray() for first, last in self._spans)
        return [_times(piece, own) for piece, own in zip(self.pieces, weights)]

    @property
    def source(self) -> "Ragged":
        """What counts the reads and shows the progress, as a `Trace` expects of a tensor."""
        return self

    def scan(self) -> None:
        """Do nothing, since the samples were checked when they were opened."""

    def compute_in(self, dtype: np.dtype) -> None:
        """Do nothing, since the samples are always held in double precision."""

    def take(self, chosen: Array) -> "Ragged":
        """Return some samples, which may repeat."""
        pieces = (
            self.pieces if len(self.pieces) == len(self.rows) else self.rows.split(self.pieces[0])
        )
        pieces, starts = [pieces[at] for at in chosen], self.rows.starts
        rows = np.concatenate([np.arange(starts[at], starts[at + 1]) for at in chosen])
        holes = None if self.holes is None else self.holes[rows]
        joined = pieces if len(self.pieces) > 1 or len(pieces) == 1 else [_stacked(pieces)]
        holes = holes if holes is not None and holes.nnz else None
        return Ragged(joined, Rows(self.rows.lengths[chosen]), holes, self.exponent)

    def with_weights(self, weights: Weights) -> "Ragged":
        """Return the same samples with these weights."""
        view = Ragged(self.pieces, self.rows, self._holes, self.exponent)
        view.weights, view.progress, view.scaled_by = weights, self.progress, self.scaled_by
        return view

    def with_scaled_samples(self, scales: Array) -> "Ragged":
        """Return a copy in which each sample is multiplied by a number."""
        return self._scaled({0: scales})

    def evened(self, modes: Collection[int]) -> tuple["Ragged", dict[int, Array]]:
        """Move what the weights say of whole samples and columns into a copy of the data.

        Also return those slices' scales. The sweeps are the slower, the less even the rest is.
        """
        if self.weights is None:
            return self, {}
        scales, rest = slice_scales(self.weights, [mode for mode in modes if mode != 1])
        return (self._scaled(scales) if scales else self).with_weights(rest), scales

    def _scaled(self, scales: Mapping[int, Array]) -> "Ragged":
        """Multiply samples and columns, and keep the largest entry near 1."""
        by_row = self.rows.spread(np.broadcast_to(scales.get(0, 1.0), len(self.rows)))[:, None]
        by_column = np.broadcast_to(scales.get(2, 1.0), (1, self.shape[1]))
        pieces = [
            _times(_times(piece, by_row[first:last]), by_column)
            for piece, (first, last) in zip(self.pieces, self._spans)
        ]
        exponent = safe_exponent(max(abs(piece).max() for piece in pieces))
        pieces = [piece * 2.0**exponent for piece in pieces] if exponent else pieces
        view = Ragged(pieces, self.rows, self._holes, self.exponent + exponent)
        view.progress, view.scaled_by = self.progress, self.scaled_by * scales.get(0, 1.0)
        return view

    def trimmed(self, factor: Array, mode: int) -> Array:
        """Return the factor, since no slice is ever left out."""
        return factor

    padded = trimmed

    def times(self, right: Array) -> Array:
        """Multiply the weighted samples by a matrix with a row for each column."""
        self._count()
        right = np.ascontiguousarray(right)
        result = np.empty((self.shape[0], right.shape[1]))
        for piece, (first, last) in zip(self._weighted, self._spans):
            result[first:last] = piece @ right
        return result

    def transposed_times(self, left: Array) -> Array:
        """Multiply their transpose by a matrix with a row for each row."""
        self._count()
        total = np.zeros((left.shape[1], self.shape[1]))
        for piece, (first, last) in zip(self._weighted, self._spans):
            total += left[first:last].T @ piece
        return total.T

    def sq_distance(self, left: Array, right: Array) -> float:
        """Return the weighted squared distance to ``left @ right.T``."""
        self._count()
        total, step = 0.0, max(2**16 // self.shape[1], 1)
        for piece, weighted, (first, last) in zip(self.pieces, self._weighted, self._spans):
            part = left[first:last]
            if sparse.issparse(piece):
                total += _row_products(piece, weighted).sum()
                total += np.vdot(part, part @ (right.T @ right) - 2 * (weighted @ right))
                if self.holes is not None:
                    holes = self.holes[first:last]
                    total -= holes.data @ values_at(holes, part, right) ** 2
                continue
            for at in range(0, len(part), step):
                residual = part[at : at + step] @ right.T
                residual -= piece[at : at + step]
                if self.holes is not None:
                    holes = self.holes[first + at : first + at + len(residual)].tocoo()
                    residual[holes.row, holes.col] *= np.sqrt(1 - holes.data)
                total += np.vdot(residual, residual)
        return max(float(total), 0.0)

    def _count(self) -> None:
        self.n_passes += 1
        self.progress.start_pass(self.n_passes, 1)
        self.progress.advance()


def safe_exponent(largest: float) -> int:
    """Return the power of two that keeps the entries' eighth powers far from the range's ends."""
    exponent = -int(np.frexp(largest)[1])
    return exponent if abs(exponent) > 20 else 0


def values_at(places: Any, left: Array, right: Array) -> Array:
    """Return the entries of ``left @ right.T`` where a matrix in compressed rows stores any."""
    counts, values = np.diff(places.indptr), np.zeros(places.nnz)
    for first, second in zip(left.T, right.T):
        values += np.repeat(first, counts) * second.take(places.indices)
    return values


def _stacked(pieces: list[Any]) -> Any:
    if sparse.issparse(pieces[0]):
        return sparse.csr_array(sparse.vstack(pieces))
    return np.concatenate(pieces)


def _times(piece: Any, other: Array) -> Any:
    return sparse.csr_array(piece * other) if sparse.issparse(piece) else piece * other


def _row_products(first: Any, second: Any) -> Array:
    if sparse.issparse(first):
        return np.asarray((first * second).sum(axis=1))
    return np.einsum("ij,ij->i", first, second)
