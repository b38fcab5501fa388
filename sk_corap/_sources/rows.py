"""Matrices of unequal length, stacked one under the other, and small problems for each."""

import numpy as np

from .._caching import cached
from .._typing import Array

_MOST_ROTATED = 2**16  # rows x columns^2 of a block, above which LAPACK beats Jacobi's rotations


def triangle(matrix: Array) -> Array:
    """Return the triangular factor of a QR decomposition, which has the same Gram matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


class Rows:
    """Says which rows of a stack belong to which block. No block is empty.

    Attributes
    ----------
    starts : ndarray of shape (n_blocks + 1,)
        The first row of each block, and then the number of rows.
    """

    def __init__(self, lengths: Array | list[int]) -> None:
        self.lengths = np.asarray(lengths, np.intp)
        self.starts = np.concatenate([[0], self.lengths.cumsum()]).astype(np.intp)

    def __len__(self) -> int:
        return len(self.lengths)

    def spread(self, values: Array) -> Array:
        """Repeat each block's value, or row of values, for all its rows."""
        return np.repeat(values, self.lengths, axis=0)

    def sums(self, stacked: Array) -> Array:
        """Add up the rows of each block."""
        return np.add.reduceat(stacked, self.starts[:-1], axis=0)

    def split(self, stacked: Array) -> list[Array]:
        """Return a view of each block."""
        return [stacked[first:last] for first, last in zip(self.starts, self.starts[1:])]

    def triangles(self, stacked: Array) -> Array:
        """Return a stack of short matrices, each with the same Gram matrix as its block."""
        width = stacked.shape[1]
        result = np.zeros((len(self), min(width, self.lengths.max()), width))
        for blocks, rows in self._by_length:
            result[blocks, : rows.shape[1]] = triangle(stacked[rows])
        return result

    def polar(self, stacked: Array) -> Array:
        """Replace each block by the nearest matrix with orthonormal columns."""
        width = stacked.shape[1]
        try:
            from .._kernels.dense import polar_factors
        except ImportError:
            return self.polar_by_svd(stacked)
        if len(stacked) * width**2 > _MOST_ROTATED * len(self):
            return self.polar_by_svd(stacked)
        result = polar_factors(np.ascontiguousarray(stacked), self.starts)
        # The rotations leave out the directions that a block lacks, and the SVD makes some up.
        if np.vdot(result, result) < width * len(self) - 0.5:
            lacking = self.sums(result**2).sum(axis=1) < width - 0.5
            rows = self.spread(lacking)
            result[rows] = Rows(self.lengths[lacking]).polar_by_svd(stacked[rows])
        return result

    def polar_by_svd(self, stacked: Array) -> Array:
        """Do the same with LAPACK alone."""
        result = np.empty(stacked.shape)
        for _, rows in self._by_length:
            left, _, right = np.linalg.svd(stacked[rows], full_matrices=False)
            result[rows] = left @ right
        return result

    @cached
    def _by_length(self) -> list[tuple[Array, Array]]:
        """The blocks of each length, and their rows, which LAPACK can take in one call."""
        groups = [(np.flatnonzero(self.lengths == n), n) for n in np.unique(self.lengths)]
        return [(blocks, self.starts[blocks, None] + np.arange(n)) for blocks, n in groups]
