"""The coupled least-squares problem, and what a solver reports about it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._algebra.matrices import times_gram
from .._algebra.models import hadamard
from .._typing import Array, Factors
from .targets import Target
from .updates import hals, least_squares

# One set of factors for each tensor. The shared factor is the same array in all of them.
Models: TypeAlias = list[Factors]
# One unknown matrix, as the (tensor, mode) pairs in which it appears.
Unknown: TypeAlias = list[tuple[int, int]]


@dataclass(frozen=True)
class Step:
    """The state after one iteration.

    Attributes
    ----------
    models : list of list of ndarray
        The best factors so far.
    sq_residual : float
        Their squared residual, summed over the tensors.
    gain : float
        What this iteration took off the squared residual, or would have. Unlike a difference of
        residuals, it does not drown in rounding.
    shared_gain : float
        The part of `gain` that the shared factor's update made (ALS only).
    equations : tuple of ndarray or None
        The normal equations from which the shared factor of `models` was solved (ALS only).
    """

    models: Models
    sq_residual: float
    gain: float
    shared_gain: float = 0.0
    equations: tuple[Array, Array] | None = None


class Problem:
    """Fit a CP model to each target, with one factor in common.

    Attributes
    ----------
    unknowns : list of list of tuple
        In the order of a sweep: each tensor's own modes, going round from the shared one, and
        the shared factor last.
    """

    def __init__(
        self, targets: Sequence[Target], shared_mode: int, nonnegative: Collection[int] = ()
    ) -> None:
        self.targets = list(targets)
        self.shared_mode = shared_mode
        self.nonnegative = frozenset(nonnegative)
        self.eps = max(target.eps for target in targets)
        orders = [len(target.shape) for target in targets]
        self.unknowns: list[Unknown] = [
            [(number, (shared_mode + step) % order)]
            for number, order in enumerate(orders)
            for step in range(1, order)
        ]
        self.unknowns.append([(number, shared_mode % order) for number, order in enumerate(orders)])

    @property
    def sq_norm(self) -> float:
        """The sum of squares of all the targets."""
        return sum(target.sq_norm for target in self.targets)

    @property
    def rounding(self) -> float:
        """A squared residual or gain so small that it is only rounding error."""
        return (30 * self.eps) ** 2 * self.sq_norm

    def equations(self, models: Models, unknown: Unknown) -> tuple[Array, Array]:
        """Return the normal equations of one unknown, summed over its tensors."""
        number, mode = unknown[0]
        rhs, gram = self.targets[number].equations(models[number], mode)
        for number, mode in unknown[1:]:
            more_rhs, more_gram = self.targets[number].equations(models[number], mode)
            rhs, gram = rhs + more_rhs, gram + more_gram
        return rhs, gram

    def update(
        self, factor: Array, mode: int, equations: tuple[Array, Array]
    ) -> tuple[Array, float]:
        """Return a better factor that obeys the mode's constraint, and its gain."""
        update = hals if mode in self.nonnegative else least_squares
        return update(factor, *equations, max(1e-13, 100 * self.eps**1.5))

    def sq_residual(self, models: Models, equations: tuple[Array, Array] | None = None) -> float:
        """Return the squared residual, for nothing if the shared factor's equations are given.

        That formula cancels near an exact fit, and there the residual is summed outright.
        """
        number, mode = self.unknowns[-1][0]
        rhs, gram = equations or self.equations(models, self.unknowns[-1])
        factor, sq_norm = models[number][mode], self.sq_norm
        residual = sq_norm + float(np.vdot(factor, times_gram(factor, gram) - 2 * rhs).real)
        terms = sq_norm
        if self.eps > 1e-10:  # in single precision, large terms that cancel matter too
            terms += float(hadamard(self.targets[0].grams(models[0])).trace().real)
        if residual > self.eps**0.5 * terms:
            return residual
        return sum(target.sq_residual(model) for target, model in zip(self.targets, models))

    def values(self, models: Models) -> list[Array]:
        """List the matrix of each unknown."""
        return [models[unknown[0][0]][unknown[0][1]] for unknown in self.unknowns]

    def models(self, values: Sequence[Array]) -> Models:
        """Arrange one matrix for each unknown as the tensors' factors."""
        models: Models = [[values[0]] * len(target.shape) for target in self.targets]
        for unknown, value in zip(self.unknowns, values):
            for number, mode in unknown:
                models[number][mode] = value
        return models
