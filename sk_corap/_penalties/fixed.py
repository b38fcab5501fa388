"""Factors that the user knows, but for the scale of each column."""

from copy import copy
from typing import Self

import numpy as np

from .._algebra.matrices import TINY, times_gram, unit_columns
from .._algebra.models import gram as gram_of
from .._refusals import Need
from .._typing import Array
from .base import FREE, Equations, Penalty
from .nonnegative import NONNEGATIVE


class Fixed(Penalty):
    """Each column is a positive multiple of a given one. The other modes find its scale."""

    name = "fixed"
    by_row = False
    keeps_places = True
    unobserved = ""
    is_fixed = is_known = True

    def __init__(self, columns: Array, nonnegative: bool = False) -> None:
        self.columns, self.nonnegative = unit_columns(columns), nonnegative

    @property
    def for_rows(self) -> Penalty:
        """New rows are not known, and keep only the signs."""
        return NONNEGATIVE if self.nonnegative else FREE

    def minimize(self, factor: Array, equations: Equations) -> Array:
        """Leave the factor as it is."""
        return self.project(factor)

    def project(self, factor: Array) -> Array:
        """Return the given columns, at the size of the factor's."""
        return self.columns * self._scales(factor)

    def published(self, units: Array, weights: Array) -> Array:
        """Return the given columns, even for a component that the data lack."""
        return self.columns

    def likeness(self, factor: Array) -> Array:
        """Compare the columns. An unknown one is zero, and suits any component."""
        cosines = np.abs(self.columns.conj().T @ unit_columns(factor))
        return np.where(self.columns.T.any(axis=1, keepdims=True), cosines, 1.0)

    def turned(self, factor: Array) -> tuple[Array, Array | int]:
        """Take out the sign or phase that each column has against the given one."""
        inner = np.sum(self.columns.conj() * factor, axis=0)
        inner = np.where(inner == 0, 1, inner)
        return self.project(factor), inner / np.abs(inner)

    @property
    def allows_scaled_rows(self) -> bool:
        """The given columns can be scaled like the slices."""
        return True

    def with_scaled_rows(self, scales: Array) -> Self:
        """Return the same constraint for a factor whose rows have been multiplied."""
        other = copy(self)
        other.columns = unit_columns(self.columns * scales[:, None])
        return other

    def finding_weights(self) -> "Fixed":
        """Return the same constraint for a mode that must find the components' sizes itself."""
        return FixedFindingWeights(self.columns, self.nonnegative)

    def _scales(self, factor: Array) -> Array:
        # A start has zeros in the rows with nothing observed, and they say nothing of its scale.
        present = np.sign(np.abs(factor).sum(axis=-1))[..., None, :] @ np.abs(self.columns) ** 2
        return np.linalg.norm(factor, axis=-2, keepdims=True) / np.sqrt(present + TINY)


class PartlyFixed(Fixed):
    """The columns that are zero in the given factor are learnt, under the constraint `others`."""

    is_known = False
    lacks = (Need.WHOLE_FACTORS,)

    @property
    def title(self) -> str:
        """What a message calls it."""
        return "a 'fixed' mode with columns of NaN in init"

    def __init__(self, columns: Array, others: Penalty) -> None:
        super().__init__(columns, others.nonnegative)
        self.known, self.others, self.unobserved = columns.any(axis=0), others, others.unobserved
        self.turning_columns = np.asarray(~self.known) if others.any_sign else None

    def minimize(self, factor: Array, equations: Equations) -> Array:
        """Solve for the unknown columns, on what the known ones leave."""
        rhs, gram = equations[:2]
        factor, free = self._with_known(factor), np.flatnonzero(~self.known)
        left = (rhs - times_gram(factor * self.known, gram))[:, free]
        own = np.ascontiguousarray(gram[..., free[:, None], free])
        factor[:, free] = self.others.minimize(
            factor[:, free], Equations(left, own, equations.damping)
        )
        return factor

    def project(self, factor: Array) -> Array:
        """Return the known columns at the size of the factor's, and the nearest allowed others."""
        return self._with_known(self.others.project(factor), factor)

    def published(self, units: Array, weights: Array) -> Array:
        """Return the known columns, even for a component that the data lack, and the others."""
        return np.where(self.known, self.columns, self.others.published(units, weights))

    def finding_weights(self) -> Fixed:
        """Return the same constraint for a mode that must find the components' sizes itself."""
        return PartlyFixedFindingWeights(self.columns, self.others)

    def turned(self, factor: Array) -> tuple[Array, Array | int]:
        """Turn the known columns like fixed ones, and the others as their own penalty would."""
        signs = np.where(self.known, super().turned(factor)[1], self.others.turned(factor)[1])
        return self.project(factor * signs.conj()), signs

    @property
    def allows_scaled_rows(self) -> bool:
        """That depends on the penalty of the unknown columns."""
        return self.others.allows_scaled_rows

    def _with_known(self, factor: Array, sized: Array | None = None) -> Array:
        return np.where(self.known, super().project(factor if sized is None else sized), factor)


class FixedFindingWeights(Fixed):
    """A fixed factor that finds the components' weights, since all the others are fixed too."""

    def minimize(self, factor: Array, equations: Equations) -> Array:
        """Solve for the columns' scales, which are the only unknowns."""
        columns, (rhs, gram) = self.columns, equations[:2]
        if gram.ndim > factor.ndim:
            gram = np.einsum("ir,...irs,is->...rs", columns, gram, columns.conj())
        else:
            gram = gram * gram_of(columns)
        rhs = np.sum(rhs * columns.conj(), axis=-2, keepdims=True)
        for_scales = Equations(rhs.real, gram.real, equations.damping)
        return columns * NONNEGATIVE.minimize(self._scales(factor), for_scales)


class PartlyFixedFindingWeights(PartlyFixed):
    """The same for a factor of which only some columns are known."""

    def minimize(self, factor: Array, equations: Equations) -> Array:
        """Solve for the unknown columns, and then for the scales of all."""
        factor = super().minimize(factor, equations)
        columns = np.where(self.known, self.columns, factor)
        return FixedFindingWeights(columns).minimize(factor, equations)
