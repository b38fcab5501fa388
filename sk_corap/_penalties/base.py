"""What the solvers ask of a mode's penalty. A constraint is a penalty of value zero."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from .._algebra.matrices import (
    TINY,
    column_norms,
    diagonal_of,
    solve_damped,
    solve_min_norm,
    times_gram,
)
from .._refusals import Need
from .._typing import Array


class Equations(NamedTuple):
    """One mode's problem: ``factor @ gram = rhs`` in the least-squares sense, plus its penalty.

    Attributes
    ----------
    rhs : ndarray of shape (length, rank)
        The right-hand side.
    gram : ndarray of shape (rank, rank) or (length, rank, rank)
        One matrix for all rows, or one for each.
    damping : float
        The share of their diagonal that keeps singular equations solvable.
    strengths : ndarray of shape (rank,), or None
        What each column's `Penalty.value` is multiplied by, if the penalty has one.
    """

    rhs: Array
    gram: Array
    damping: float = 1e-13
    strengths: Array | None = None


class Penalty:
    """What a factor of shape (length, rank) may be, and what it costs.

    Every kind lets a column be scaled by a positive number, so that scale can move between modes.
    """

    #: What the user calls it, and what a stored model remembers of it.
    name = ""
    #: Whether `value` is ever above zero.
    has_value = False
    #: Whether each row is allowed or not on its own, as a new sample's scores must be.
    by_row = True
    #: Whether the factor's Gram matrix alone tells if it is allowed.
    by_gram = False
    #: Whether no entry is below zero.
    nonnegative = False
    #: Whether a column may change its sign or phase.
    any_sign = False
    #: Whether it tells the components apart, so that none may be added or moved.
    keeps_places = False
    #: Whether some columns are given.
    is_fixed = False
    #: Whether the whole factor is given, so that the data need not determine it.
    is_known = False
    #: What a row with nothing observed becomes, for a warning. Empty if there is nothing to say.
    unobserved = "zero"
    #: Marks the columns that may change their sign, if only some may.
    turning_columns: Array | None = None
    #: The length of its mode, if it has been laid along that mode's slices.
    length: int | None = None
    #: Whether its strength is still to be chosen, and then what was chosen for each column.
    needs_tuning = False
    chosen: Mapping[str, Array] = {}
    needs: Collection[Need] = ()
    lacks: Collection[Need] = ()

    @property
    def title(self) -> str:
        """What a message calls it."""
        return repr(self.name or type(self).__name__)

    @property
    def for_rows(self) -> "Penalty":
        """The part of it that holds for a single row, and so at any rank."""
        return self if self.by_row else FREE

    @property
    def untuned(self) -> "Penalty":
        """The part of it that needs no tuning."""
        return self

    @property
    def stored(self) -> list[bool] | None:
        """What a stored model remembers of it, if its name is not enough."""
        return None

    @property
    def allows_scaled_rows(self) -> bool:
        """Whether `with_scaled_rows` can follow a change of the slices' units."""
        return self.by_row and not self.has_value

    def with_scaled_rows(self, scales: Array) -> "Penalty":
        """Return the same penalty for a factor whose rows have been multiplied."""
        return self

    def in_groups(self, rank: int) -> list[tuple[Array, "Penalty"]]:
        """Return the columns that have the same penalty, and that penalty, for each such group."""
        return [(np.arange(rank), self)]

    def of_components(self, kept: Array) -> "Penalty":
        """Return the penalty of only the marked components."""
        return self

    def along(self, length: int, labels: Array, title: str) -> "Penalty":
        """Return the penalty for one mode, which has these `labels`, or else an empty array."""
        return self

    def with_signs(self) -> "Penalty | None":
        """Return the same penalty on non-negative columns, if there is such a thing."""
        return None

    def tuned(self, factor: Array, equations: Equations, noise: Array) -> "Penalty":
        """Choose its strength. Each column's data have this variance in an entry of weight 1."""
        return self

    def misfit(self, factor: Array) -> Array:
        """Return how ill each column suits it. This decides which components it binds."""
        kept = np.maximum(*(np.sum(self.project(sign * factor) ** 2, axis=0) for sign in (1, -1)))
        return np.sum(factor**2, axis=0) - kept + self.value(factor)

    def likeness(self, factor: Array) -> Array | float:
        """Return the cosine of each given column with each of a factor's, or 1 if none is given."""
        return 1.0

    def turned(self, factor: Array) -> tuple[Array, Array | int]:
        """Return an allowed factor, and the signs or phases that were taken out of its columns."""
        if self.any_sign:
            return self.project(factor), 1
        kept, turned = (self.project(sign * factor) for sign in (1, -1))
        # A column that only rises is unimodal with either sign, and rounding must not turn it.
        keep = column_norms(kept) >= (1 - 1e-12) * column_norms(turned)
        return np.where(keep, kept, turned), np.where(keep, 1, -1)

    def placing_costs(self, factor: Array) -> Array | None:
        """Return how ill each place suits each column, of shape (rank, rank), if places differ."""
        return None

    def value(self, factor: Array) -> Array:
        """Return the cost of each column of an allowed factor. It grows as the squared scale."""
        return np.zeros(factor.shape[1])

    def minimize(self, factor: Array, equations: Equations) -> Array:
        """Return an allowed factor that is no worse for the equations than this one.

        The damping acts on the step, so it guards singular systems without biasing the solution.
        """
        rhs, gram, damping, _ = equations
        return factor + solve_damped(rhs - times_gram(factor, gram), gram, damping)

    def solve(self, rhs: Array, gram: Array, cutoff: float) -> Array:
        """Return the best allowed rows. Eigenvalues of `gram` under `cutoff` count as zero."""
        return solve_min_norm(rhs, gram, cutoff)

    def project(self, factor: Array) -> Array:
        """Return the nearest allowed factor."""
        return factor

    def published(self, units: Array, weights: Array) -> Array:
        """Return allowed unit columns. Those of weight zero come in constant and positive."""
        return units if weights.all() else np.where(self.project(units).any(axis=0), units, -units)


class Free(Penalty):
    """A mode with no penalty."""

    any_sign = True


class ColumnPenalty(Penalty, ABC):
    """A cost for the shape of each column, such as its roughness.

    The problem multiplies it by the squared norms of the component's other columns. It then
    neither depends on the data's scale, nor can be evaded by moving scale to another mode.
    """

    has_value = any_sign = True
    by_row = False
    unobserved = "the value that costs least"
    needs = (Need.REAL_NUMBERS,)

    @abstractmethod
    def value(self, factor: Array) -> Array:
        """Return the cost of each column. Doubling a column must multiply it by four."""

    @abstractmethod
    def shrink(self, target: Array, weights: Array, strength: float) -> Array:
        """Return the column that minimises ``sum(weights * (column - target)**2)``, plus its cost.

        Both arrays have the column's length, and the cost is `strength` times the `value`.
        """

    def minimize(self, factor: Array, equations: Equations) -> Array:
        """Solve for one column at a time."""
        strengths = equations.strengths
        if strengths is None:
            return super().minimize(factor, equations)

        def shrunk(r: int, target: Array, weights: Array, current: Array) -> Array:
            return self.shrink(target, np.broadcast_to(weights, len(target)), strengths[r])

        return by_columns(factor, equations, shrunk)


def by_columns(
    factor: Array, equations: Equations, fit: Callable[[int, Array, Array, Array], Array]
) -> Array:
    """Replace each column in turn, with the others held.

    `fit` gets the column's number, its best values without a penalty, how firmly the data hold
    each of them, and the column as it is.
    """
    rhs, gram, damping, _ = equations
    diagonal = diagonal_of(gram if gram.ndim > 2 else gram[None])
    weights = diagonal + damping * diagonal.mean(axis=0) + TINY
    factor = factor.copy()
    for r, column in enumerate(factor.T):
        fitted = np.einsum("is,is->i", factor, gram[..., r]) if gram.ndim > 2 else factor @ gram[r]
        column[...] = fit(r, column + (rhs[:, r] - fitted) / weights[:, r], weights[:, r], column)
    return factor


FREE = Free()
Penalties: TypeAlias = Mapping[int, Penalty]  # the modes that are not free
