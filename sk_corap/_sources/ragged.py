"""Samples that are matrices with the same columns, seen as one tall matrix."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._progress import Progress
from .._refusals import Need
from .._typing import Array
from .rows import Rows


class Ragged:
    """The samples one under the other, in double precision and with zeros in their holes.

    Parameters
    ----------
    pieces : sequence of ndarray or sparse array
        Runs of consecutive rows. A dense one may hold many samples.
    rows : Rows
        The rows of each sample.
    holes : sparse array in compressed rows, or None
        Has a one for each missing entry.
    exponent : int
        The power of two by which the user's values have been multiplied.
    """

    dtype = np.dtype(np.float64)
    can_be_sketched = scores_in_one_read = is_lazy = False
    weights = sample_scales = None
    needs_even_weights, weight_unit = True, 1.0
    title, needs, lacks = "PARAFAC2", (), (Need.ENTRY_WEIGHTS,)

    def __init__(
        self, pieces: Sequence[Any], rows: Rows, holes: Any = None, exponent: int = 0
    ) -> None:
        self.exponent, self.empty_slices = exponent, dict[int, Array]()
        self.pieces, self.rows, self.holes = list(pieces), rows, holes
        self.shape = (int(rows.starts[-1]), pieces[0].shape[1])
        self.n_samples = len(rows)
        self.size = self.shape[0] * self.shape[1]
        self.n_observed = self.size - (0 if holes is None else holes.nnz)
        self.sq_norms = rows.sums(np.concatenate([_sq_rows(piece) for piece in pieces]))
        self.sq_norm = float(self.sq_norms.sum())
        self._spans = list(pairwise(np.cumsum([0, *(piece.shape[0] for piece in pieces)]).tolist()))
        self.progress, self.n_passes = Progress(), 0

    @classmethod
    def of(cls, stack: Array) -> "Ragged":
        """Hold an array of shape (samples, rows, columns)."""
        return cls([stack.reshape(-1, stack.shape[2])], Rows(np.full(len(stack), stack.shape[1])))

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

    def with_scaled_samples(self, scales: Array) -> "Ragged":
        """Return a copy in which each sample is multiplied by a number."""
        by_row = self.rows.spread(scales)[:, None]
        pieces = [
            piece * by_row[first:last] for piece, (first, last) in zip(self.pieces, self._spans)
        ]
        pieces = [sparse.csr_array(piece) if sparse.issparse(piece) else piece for piece in pieces]
        return Ragged(pieces, self.rows, self.holes, self.exponent)

    def evened(self, modes: Any) -> tuple["Ragged", dict[int, Array]]:
        """Return the samples, which have no weights."""
        return self, {}

    def trimmed(self, factor: Array, mode: int) -> Array:
        """Return the factor, since no slice is ever left out."""
        return factor

    padded = trimmed

    def times(self, right: Array) -> Array:
        """Multiply by a matrix with a row for each column."""
        self._count()
        right = np.ascontiguousarray(right)
        result = np.empty((self.shape[0], right.shape[1]))
        for piece, (first, last) in zip(self.pieces, self._spans):
            result[first:last] = piece @ right
        return result

    def transposed_times(self, left: Array) -> Array:
        """Multiply the transpose by a matrix with a row for each row."""
        self._count()
        total = np.zeros((left.shape[1], self.shape[1]))
        for piece, (first, last) in zip(self.pieces, self._spans):
            total += left[first:last].T @ piece
        return total.T

    def sq_distance(self, left: Array, right: Array) -> float:
        """Return the squared distance to ``left @ right.T`` over the observed entries."""
        self._count()
        total, step = 0.0, max(2**16 // self.shape[1], 1)
        for piece, (first, last) in zip(self.pieces, self._spans):
            part = left[first:last]
            if sparse.issparse(piece):
                total += np.vdot(piece.data, piece.data)
                total += np.vdot(part, part @ (right.T @ right) - 2 * (piece @ right))
                if self.holes is not None:
                    total -= np.sum(values_at(self.holes[first:last], part, right) ** 2)
                continue
            for at in range(0, len(part), step):
                residual = part[at : at + step] @ right.T
                residual -= piece[at : at + step]
                if self.holes is not None:
                    residual[self.holes[first + at : first + at + len(residual)].nonzero()] = 0
                total += np.vdot(residual, residual)
        return max(float(total), 0.0)

    def _count(self) -> None:
        self.n_passes += 1
        self.progress.start_pass(self.n_passes, 1)
        self.progress.advance()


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


def _sq_rows(piece: Any) -> Array:
    if not sparse.issparse(piece):
        return np.einsum("ij,ij->i", piece, piece)
    squares = sparse.csr_array((piece.data**2, piece.indices, piece.indptr), shape=piece.shape)
    return squares @ np.ones(piece.shape[1])
