"""A sparse tensor outside one fold, whose cells are far too many to list.

Each slice has a class, and a cell is in the fold by the sum of its slices' classes. A row's Gram
matrix then depends only on its class, and is a circular convolution of the other modes' by class.
"""

from dataclasses import dataclass

import numpy as np

from .._algebra.models import gram, hadamard
from .._caching import PerFactor
from .._sparse.tensor import SparseTensor
from .._typing import Array, Factors
from .sparse import Sparse


@dataclass(frozen=True)
class Cells:
    """The cells whose slices' `classes` add up to a `chosen` one, modulo their number."""

    classes: list[Array]
    chosen: Array  # of bool, for each class

    def __invert__(self) -> "Cells":
        return Cells(self.classes, ~self.chosen)

    def contain(self, coords: tuple[Array, ...]) -> Array:
        """Tell which of these entries lie in the cells."""
        total = np.sum([of[at] for of, at in zip(self.classes, coords)], axis=0)
        return self.chosen[total % len(self.chosen)]


class OnCells(Sparse):
    """Only some cells count. The tensor has no entry outside them."""

    is_complete = False

    def __init__(self, tensor: SparseTensor, cells: Cells) -> None:
        super().__init__(tensor)
        classes = [tensor.trimmed(of, mode) for mode, of in enumerate(cells.classes)]
        self._cells = cells = Cells(classes, cells.chosen)
        count = len(cells.chosen)
        members = [[np.flatnonzero(of == c) for c in range(count)] for of in cells.classes]
        self._spectra = PerFactor(
            lambda mode, factor: np.fft.fft([gram(factor[rows]) for rows in members[mode]], axis=0)
        )
        # Row c marks the sums of the other modes' classes that bring class c into the cells.
        self._reach = np.array([np.roll(cells.chosen, -c) for c in range(count)], float)

    @property
    def mean_weight(self) -> float:
        """The share of the cells that count."""
        return float(self._cells.chosen.mean())

    def for_sweeps(self, factors: Factors, sq_residual: float) -> "OnCells":
        """Stay as it is."""
        return self

    def _of(self, tensor: SparseTensor) -> "OnCells":
        return OnCells(tensor, self._cells)

    def equations(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """Return `rhs`, and one `gram` for each of its rows."""
        by_sum = np.fft.ifft(hadamard(self._spectra(factors), mode), axis=0)
        is_complex = factors[mode].dtype.kind == "c"
        by_class = np.tensordot(self._reach, by_sum if is_complex else by_sum.real, axes=1)
        return self.mttkrp(factors, mode), by_class[self._cells.classes[mode]]

    def sq_residual(self, factors: Factors) -> float:
        """Return the squared residual over the cells, to the rounding of the sum of squares."""
        rhs, grams = self.equations(factors, 0)
        fitted = np.einsum("ir,irs->is", factors[0], grams)
        return max(self.sq_norm + float(np.vdot(factors[0], fitted - 2 * rhs).real), 0.0)
