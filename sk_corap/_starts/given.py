"""The start that a user gives, in which any factor may be unknown."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import TINY, times_gram, unit_columns
from .._penalties import FREE, Equations, make_feasible
from .._problem import Problem
from .._typing import Array, Factors


@dataclass(frozen=True)
class Given:
    """A model at any scale. A factor is (length, rank) in double precision, or None.

    `partial` marks the unknown columns, which are zero, of the factors that have any.
    """

    weights: Array
    factors: list[Array | None]
    partial: dict[int, Array] = field(default_factory=dict)

    @property
    def needs_search(self) -> bool:
        """Whether some component is unknown in more modes than one solve can give."""
        return bool(np.max(len(self.unknown) + sum(self.partial.values())) > 1)

    @property
    def unknown(self) -> list[int]:
        """The modes that have no factor."""
        return [mode for mode, factor in enumerate(self.factors) if factor is None]

    def of_samples(self, kept: Array, weights: Array | None) -> "Given":
        """Return the model of the `kept` samples, once they have been scaled by their weights."""
        if (scores := self.factors[0]) is None or weights is None:
            return self
        own = Given(self.weights, [scores[kept], *self.factors[1:]], self.partial)
        return own.with_scaled_rows({0: np.sqrt(weights[kept])})

    def with_scaled_rows(self, scales: Mapping[int, Array]) -> "Given":
        """Return the model of data whose slices have been multiplied."""
        factors = [
            factor * (scales[at] / scales[at].max())[:, None]
            if factor is not None and at in scales
            else factor
            for at, factor in enumerate(self.factors)
        ]
        return Given(self.weights, factors, self.partial)

    def trimmed(self, problem: Problem) -> "Given":
        """Keep the rows that belong to the slices of a compact problem."""
        return Given(self.weights, problem.trimmed(self.factors), self.partial)


def given_start(given: Given, problem: Problem, rng: np.random.Generator) -> Factors:
    """Return a feasible start, with one mode solved for the others in one read.

    That is an unknown mode, or else the samples. So the start has the data's scale, and a model of
    as many other samples serves as well as any. At an optimum, this changes nothing.
    """
    penalties = problem.penalties
    movable = [m for m in range(len(given.factors)) if not problem.penalty(m).is_fixed]
    mode = (given.unknown or movable or [0])[0]
    factors = filled(given, problem, rng)
    for other, unknown in given.partial.items():
        if not given.unknown:  # A solve with the rest gives these columns, up to their scale.
            solved = _solved(problem, factors, other)
            factors[other] = np.where(unknown, unit_columns(solved), factors[other])
    if given.unknown:
        factors = make_feasible(factors, penalties)
        factors[mode] = _solved(problem, factors, mode)
        if mode not in penalties:
            return problem.balanced(factors)
    elif movable:
        factors[mode] = factors[mode] * given.weights
    else:
        factors[mode] = factors[mode] * np.abs(given.weights)

    factors = problem.cleared(make_feasible(factors, penalties))
    factor, (rhs, gram) = factors[mode], problem.equations(factors, mode)
    overlap, size = np.vdot(factor, rhs).real, np.vdot(factor, times_gram(factor, gram)).real
    factor = factor * (abs(overlap) / (size + TINY))
    for _ in range(policy.FIRST_SWEEPS if mode in penalties else 1):
        factor = problem.penalty(mode).minimize(factor, Equations(rhs, gram, problem.damping))
    return problem.balanced([factor if m == mode else other for m, other in enumerate(factors)])


def _solved(problem: Problem, factors: Factors, mode: int) -> Array:
    """Return the best factor of a mode, without its penalty."""
    equations = Equations(*problem.equations(factors, mode), problem.damping)
    return FREE.minimize(np.zeros_like(factors[mode]), equations)


def filled(given: Given, problem: Problem, rng: np.random.Generator) -> Factors:
    """Draw the unknown factors, and any zero columns, from which a component could never grow."""
    factors = []
    for length, factor in zip(problem.shape, given.factors):
        if factor is None:
            factor = np.zeros(
                (length, len(given.weights)), complex if problem.is_complex else float
            )
        if not (present := factor.any(axis=0)).all():
            factor = np.where(present, factor, rng.random(factor.shape))
        factors.append(factor)
    return factors
