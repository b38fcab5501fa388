"""The scores that minimise the squared error, and the measures of any scores."""

from collections.abc import Sequence
from copy import copy
from typing import TypeAlias

import numpy as np

from .._algebra.matrices import TINY, diagonal_of, least_eigenvalue, times_gram
from .._caching import cached
from .._problem import Problem, Term
from .._typing import Array, Factors

#: For each term, the normal equations of the scores, or None where they are not at hand.
TermEquations: TypeAlias = Sequence[tuple[Array, Array] | None]


class SampleFit:
    """How samples fit a model, in the problem's units. Each result is computed on demand.

    Attributes
    ----------
    unsettled : ndarray
        The samples whose iteration did not come to rest, once the `scores` are known.
    profiles : ndarray of shape (n_rows, rank) or None
        For samples that have rows of their own, their stacked profiles.
    """

    #: Whether the scores take one solve of the normal equations.
    is_one_solve = True
    unsettled: Array = np.empty(0, int)
    profiles: Array | None = None

    def __init__(
        self, problem: Problem, factors: Factors, equations: TermEquations | None = None
    ) -> None:
        self.problem, self._factors = problem, factors
        self.order = np.arange(factors[0].shape[1])
        self._equations = list(equations or [None] * len(problem.terms))

    @staticmethod
    def takes(problem: Problem) -> bool:
        """Tell whether this kind of fit serves a problem."""
        return problem.is_least_squares

    @cached
    def scores(self) -> Array:
        """The best scores, of shape (n_samples, rank)."""
        return self.solved(*self.equations)

    @property
    def factors(self) -> Factors:
        """The model with these scores."""
        return [self.scores, *self._factors[1:]]

    @property
    def equations(self) -> tuple[Array, Array]:
        """The scores' normal equations for least squares, summed over the terms."""
        each = [self.term_equations(at) for at in range(len(self._equations))]
        rhs, grams = (sum(parts[1:], parts[0]) for parts in zip(*each))
        return rhs, grams

    def term_equations(self, at: int) -> tuple[Array, Array]:
        """Return those of one term."""
        term, known = self.problem.terms[at], self._equations[at]
        if known is None:
            known = term.equations(term.part(self._factors), term.modes.index(0))
            self._equations[at] = known
        return known

    def solved(self, rhs: Array, grams: Array) -> Array:
        """Solve ``scores @ gram = rhs`` row by row, under the scores' constraint."""
        problem = self.problem
        if any(term.data.has_weights or term.is_bounded for term in problem.terms):
            # The size of a sample's weights has no say in what counts as zero.
            sizes = diagonal_of(grams).real.max(axis=-1, keepdims=True) + TINY
            rhs, grams = rhs / sizes, grams / sizes[..., None]
        cutoff = least_eigenvalue(rhs.shape[1], max(problem.eps, problem.data_eps))
        return problem.penalty(0).solve(rhs, grams, cutoff)

    @cached
    def reported(self) -> Problem:
        """The problem by which the fit is reported."""
        return self.problem.with_terms([term.reported() for term in self.problem.terms])

    @cached
    def deviances(self) -> Array:
        """Each term's deviance, by the family that is reported."""
        return np.array([self._deviance(*each) for each in enumerate(self.reported.terms)])

    @cached
    def removal_costs(self) -> Array:
        """What each of those would rise by without each component, of shape (n_terms, rank)."""
        costs = [self._removal_costs(*each) for each in enumerate(self.reported.terms)]
        return np.maximum(costs, 0)

    @property
    def relative_fit(self) -> float:
        """The fit of all terms together, as the user sees it."""
        return float(self.reported.relative_fit(self.deviances.sum()))

    @property
    def shares(self) -> Array:
        """Each component's removal cost in all terms, as a share of what there was to explain."""
        nulls = sum(term.null_deviance for term in self.reported.terms)
        return self.removal_costs.sum(axis=0) / (nulls or 1.0)

    def sorted(self, order: Array) -> "SampleFit":
        """Return the same fit, measured, with its components in another order."""
        result = copy(self)
        result.deviances, result.removal_costs = self.deviances, self.removal_costs[:, order]
        result.scores, result._factors = self.scores[:, order], [f[:, order] for f in self._factors]
        result.profiles = None if self.profiles is None else self.profiles[:, order]
        result._equations = [
            each and (each[0][:, order], each[1][..., order[:, None], order])
            for each in self._equations
        ]
        result.order = order
        return result

    def known_equations(self, at: int) -> tuple[Array, Array] | None:
        """Return a term's equations, if they take no read."""
        return self._equations[at]

    def _deviance(self, at: int, term: Term) -> float:
        part = term.part(self.factors)
        if not term.is_least_squares:
            return term.deviance(part)
        equations = self.term_equations(at)
        return max(Problem.of_term(term).quick_deviance(part, equations, term.modes.index(0)), 0.0)

    def _removal_costs(self, at: int, term: Term) -> Array:
        scores = self.scores
        if term.is_least_squares:  # That is |component|^2 + 2 <residual, component>.
            rhs, grams = self.term_equations(at)
            own = scores * grams.diagonal(axis1=-2, axis2=-1)
            return (scores.conj() * (own + 2 * (rhs - times_gram(scores, grams)))).real.sum(axis=0)
        without = ([scores * kept, *self._factors[1:]] for kept in 1 - np.eye(scores.shape[1]))
        return np.array([term.deviance(term.part(each)) for each in without]) - self.deviances[at]
