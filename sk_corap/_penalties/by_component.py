"""A mode whose components have different penalties."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._algebra.matrices import times_gram
from .._typing import Array
from .base import FREE, Equations, Penalty
from .nonnegative import NONNEGATIVE, nonnegative_rows


class ByComponent(Penalty):
    """Groups of columns, each with its own penalty, which are solved for in turn.

    Attributes
    ----------
    groups : list of (ndarray, Penalty)
        The columns of each group, and their penalty. Every column is in one.
    is_ordered : bool
        Whether the user's start has said which component belongs in which place.
    """

    keeps_places = True

    def __init__(self, groups: Sequence[tuple[Array, Penalty]], is_ordered: bool = False) -> None:
        self.groups, self.is_ordered = list(groups), is_ordered
        kinds, self._rank = [kind for _, kind in groups], sum(len(own) for own, _ in groups)
        self.name = " and ".join(dict.fromkeys(kind.name for kind in kinds if kind.name))
        self.has_value = any(kind.has_value for kind in kinds)
        self.needs_tuning = any(kind.needs_tuning for kind in kinds)
        self.length = next((kind.length for kind in kinds if kind.length), None)
        self.by_row = all(kind.by_row for kind in kinds)
        self.any_sign = all(kind.any_sign for kind in kinds)
        self.needs = tuple(dict.fromkeys(need for kind in kinds for need in kind.needs))
        turning = self._joined(lambda _, kind: kind.any_sign).astype(bool)
        self.turning_columns = None if self.any_sign else turning
        self.chosen = {
            name: self._joined(lambda _, kind, name=name: kind.chosen.get(name, np.nan))  # type: ignore[misc]
            for name in dict.fromkeys(name for kind in kinds for name in kind.chosen)
        }

    @classmethod
    def of(cls, groups: Sequence[tuple[Array, Penalty]], is_ordered: bool = False) -> Penalty:
        """Return the penalty of these groups, which is a plain one if they all have the same."""
        first = groups[0][1]
        return first if all(kind is first for _, kind in groups) else cls(groups, is_ordered)

    @classmethod
    def of_signs(cls, is_nonnegative: Sequence[bool]) -> Penalty:
        """Return the penalty that keeps the marked columns non-negative. It undoes `stored`."""
        marked = np.array(is_nonnegative)
        return cls([(np.flatnonzero(marked), NONNEGATIVE), (np.flatnonzero(~marked), FREE)], True)

    @property
    def stored(self) -> list[bool]:
        """Marks the non-negative columns, which is all that binds a new sample."""
        return self._joined(lambda _, kind: kind.nonnegative).astype(bool).tolist()

    def in_groups(self, rank: int) -> list[tuple[Array, Penalty]]:
        """Return the groups."""
        return self.groups

    def of_components(self, kept: Array) -> Penalty:
        """Return the penalty of only the marked components."""
        if kept.all():
            return self
        places = np.cumsum(kept) - 1
        groups = [(places[own[kept[own]]], kind) for own, kind in self.groups if kept[own].any()]
        return self.of(groups, is_ordered=True)

    @property
    def title(self) -> str:
        """What a message calls it."""
        return f"{self.name!r} with components="

    @property
    def for_rows(self) -> Penalty:
        """The part of each penalty that holds for a single row."""
        return self.of([(own, kind.for_rows) for own, kind in self.groups], self.is_ordered)

    @property
    def untuned(self) -> Penalty:
        """The part of each penalty that needs no tuning."""
        return self.of([(own, kind.untuned) for own, kind in self.groups], self.is_ordered)

    def tuned(self, factor: Array, equations: Equations, noise: Array) -> Penalty:
        """Tune each group, on what the others leave."""
        groups = [
            (own, kind.tuned(factor[:, own], left, noise[own]))
            for own, kind, left in self._in_turn(factor, equations)
        ]
        return ByComponent(groups, is_ordered=True)

    def placing_costs(self, factor: Array) -> Array | None:
        """Return how ill each column suits each place, from 0 to 1."""
        if self.is_ordered:
            return None
        costs = np.zeros((self._rank, self._rank))
        for own, kind in self.groups:
            misfit = kind.misfit(factor)
            costs[own] = misfit / (misfit.max() + 1e-12)
        return costs

    def value(self, factor: Array) -> Array:
        """Return the cost of each column."""
        return self._joined(lambda own, kind: kind.value(factor[:, own]))

    def minimize(self, factor: Array, equations: Equations) -> Array:
        """Solve for each group in turn."""
        factor = factor.copy()
        for own, kind, left in self._in_turn(factor, equations):
            factor[:, own] = kind.minimize(factor[:, own], left)
        return factor

    def solve(self, rhs: Array, gram: Array, cutoff: float) -> Array:
        """Return the best rows with allowed signs."""
        return nonnegative_rows(rhs, gram, cutoff, np.array(self.stored))

    def project(self, factor: Array) -> Array:
        """Return the nearest allowed factor."""
        return self._joined(lambda own, kind: kind.project(factor[:, own]), len(factor))

    def published(self, units: Array, weights: Array) -> Array:
        """Return allowed unit columns."""
        return self._joined(
            lambda own, kind: kind.published(units[:, own], weights[own]), len(units)
        )

    def _joined(self, of_group: Callable[[Array, Penalty], Any], *length: int) -> Array:
        whole = np.empty((*length, self._rank))
        for own, kind in self.groups:
            whole[..., own] = of_group(own, kind)
        return whole

    def _in_turn(
        self, factor: Array, equations: Equations
    ) -> Iterator[tuple[Array, Penalty, Equations]]:
        """Yield each group with its equations, for the other columns as they are by then."""
        rhs, gram, damping, strengths = equations
        for own, kind in self.groups:
            others = factor.copy()
            others[:, own] = 0
            left = (rhs - times_gram(others, gram))[:, own]
            inner = np.ascontiguousarray(gram[..., own[:, None], own])
            its_strengths = None if strengths is None else strengths[own]
            yield own, kind, Equations(left, inner, damping, its_strengths)
