"""Penalties whose strength is chosen for each column, from the noise in the data."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Self

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import TINY, diagonal_of, times_gram
from .._refusals import Need
from .._typing import Array
from .base import FREE, Equations, Penalty, by_columns
from .nonnegative import NONNEGATIVE


class TunedPenalty(Penalty, ABC):
    """A shape for each column, which may be non-negative too.

    A fit first finds the model without it. It then chooses a setting for each column, and holds
    those, so that the loss falls at every later step.

    Attributes
    ----------
    settings : ndarray of shape (rank,), or None
        What `choose` has returned for each column, once the penalty is tuned.
    """

    by_row, any_sign, needs_tuning = False, True, True
    needs = (Need.REAL_NUMBERS, Need.WHOLE_FIT)
    settings: Array | None = None

    @abstractmethod
    def choose(self, target: Array, weights: Array, noise: float) -> float:
        """Return the setting for a column measured as `target`, with variances noise / weights."""

    @abstractmethod
    def fit(self, target: Array, weights: Array, current: Array, setting: float) -> Array:
        """Return an allowed column that is no worse for a weighted target than the `current`."""

    @abstractmethod
    def described(self, weights: Array, setting: float) -> dict[str, float]:
        """Return a column's setting in the user's terms."""

    @property
    def for_rows(self) -> Penalty:
        """A single row has no shape, and keeps only the signs."""
        return NONNEGATIVE if self.nonnegative else FREE

    @property
    def untuned(self) -> Penalty:
        """Only the signs bind the first fit."""
        return self.for_rows if self.needs_tuning else self

    def with_signs(self) -> Self:
        """Return the same penalty on non-negative columns."""
        twin = copy(self)
        twin.nonnegative, twin.any_sign = True, False
        return twin

    def tuned(self, factor: Array, equations: Equations, noise: Array) -> Self:
        """Choose each column's setting, as if the other columns were known.

        That is far from true while those still hold their noise. So a first choice takes all
        columns as unknown, and is improved in a few rounds, which need no more data.
        """
        if not self.needs_tuning:
            return self
        rhs, gram = equations[:2]
        weights = np.broadcast_to(_firmness(equations), factor.shape)
        slack = equations.damping * weights.mean(axis=0) + TINY
        inverse = np.linalg.inv(gram + np.diag(slack))
        firm = np.broadcast_to(1 / np.abs(diagonal_of(inverse)), factor.shape)
        targets = factor + times_gram(rhs - times_gram(factor, gram), inverse)
        twin = copy(self)
        for _ in range(policy.TUNING_ROUNDS):
            settings = np.array([self.choose(*each) for each in zip(targets.T, firm.T, noise)])
            twin.settings = settings / self._units(equations)
            factor, firm = twin.minimize(twin.project(factor), equations), weights
            targets = factor + (rhs - times_gram(factor, gram)) / weights
        told = [self.described(*each) for each in zip(weights.T, settings)]
        twin.chosen = {name: np.array([each[name] for each in told]) for name in told[0]}
        twin.needs_tuning, twin.keeps_places = False, True
        return twin

    def minimize(self, factor: Array, equations: Equations) -> Array:
        """Solve for one column at a time."""
        if self.settings is None:
            return self.for_rows.minimize(factor, equations)
        settings = np.broadcast_to(self.settings * self._units(equations), factor.shape[1])

        def fitted(r: int, target: Array, weights: Array, current: Array) -> Array:
            return self.fit(target, np.broadcast_to(weights, len(target)), current, settings[r])

        return by_columns(factor, equations, fitted)

    def project(self, factor: Array) -> Array:
        """Return the nearest factor with allowed signs."""
        return self.for_rows.project(factor)

    def _units(self, equations: Equations) -> Array | float:
        """Return what multiplies each setting: for a cost, the size of the other modes' columns."""
        is_cost = self.has_value and equations.strengths is not None
        return equations.strengths + TINY if is_cost else 1.0  # type: ignore[operator]


def _firmness(equations: Equations) -> Array:
    """Return how firmly the data hold each entry of a factor, when the others are known."""
    diagonal = np.atleast_2d(diagonal_of(equations.gram))
    return diagonal + equations.damping * diagonal.mean(axis=0) + TINY
