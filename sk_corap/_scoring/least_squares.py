"""The scores that minimise the squared error, and the measures of any scores."""

from collections.abc import Sequence
from copy import copy
from typing import TypeAlias

import numpy as np

from .._algebra.matrices import least_eigenvalue, times_gram
from .._caching import cached
from .._problem import Problem, Term
from .._typing import Array, Factors
from .prior import (
    Pull,
    ScorePrior,
    even_sized,
    expected_scores,
    prior_of_equations,
    prior_of_scores,
)

#: For each term, the normal equations of the scores, or None where they are not at hand.
TermEquations: TypeAlias = Sequence[tuple[Array, Array] | None]

# An exact fit is given this share of noise, so that the prior still settles what no entry shows.
_LEAST_NOISE = 1e-12


class SampleFit:
    """How samples fit a model, in the problem's units. Each result is computed on demand.

    Attributes
    ----------
    unsettled : ndarray
        The samples whose iteration did not come to rest, once the `scores` are known.
    profiles : ndarray of shape (n_rows, rank) or None
        For samples that have rows of their own, their stacked profiles.
    prior : ScorePrior or None
        If it is set before the `scores` are asked for, incomplete samples get their expected ones.
    """

    #: Whether the scores take one solve of the normal equations.
    is_one_solve = True
    unsettled: Array = np.empty(0, int)
    profiles: Array | None = None
    prior: ScorePrior | None = None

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
        """The best scores, or the expected ones, of shape (n_samples, rank)."""
        if self.prior is not None and self.problem.has_own_ridges:
            return self._best(Pull(self.prior.mean, self.prior.precision))
        if self.prior is None or self.hole_grams is None:
            return self._best(None)
        centres = self._sample_scales[:, None] * self.prior.mean
        return expected_scores(self._best, Pull(centres, self.prior.precision), self.hole_grams)

    @cached
    def hole_grams(self) -> Array | None:
        """What each sample's holes would add to its Gram matrix, or None if no sample has any."""
        found = [] if self.prior is None or not np.any(self.prior.unseen) else [self.prior.unseen]
        for at, term in enumerate(self.problem.terms):
            if term.mean_weight < 1:
                grams = self.term_equations(at)[1] if term.is_least_squares else None
                found.append(term.hole_grams(term.part(self._factors), grams))
        return np.asarray(sum(found)) if found else None

    def learnt_prior(self, deviance: float, uses_equations: bool) -> ScorePrior | None:
        """Estimate how the scores are spread, from the model as it was fitted and its deviance."""
        terms, scales = self.problem.terms, self._sample_scales[:, None]
        if any(term.data.ragged_mode or not term.data.has_equations for term in terms):
            return None
        if (
            self.problem.has_own_ridges
        ):  # That prior was part of the fit, and holds for all samples.
            ridges = self.problem.score_ridges(self._factors)
            return ScorePrior(np.zeros(len(ridges)), np.diag(ridges))
        # A sample that has been scaled counts as so many copies of itself.
        scores, weights = self._factors[0] / scales, scales[:, 0] ** 2
        count = sum(term.data.tensor.n_observed for term in terms) * weights.mean()
        deviance = (
            min(term.family.noise_in(deviance, count) for term in terms)
            if len(terms) == 1
            else deviance
        )
        noise = max(deviance, _LEAST_NOISE * self.problem.sq_norm) / count
        if uses_equations and any(term.mean_weight < 1 for term in terms):
            rhs, grams = self._equations_at(self._factors[0])
            if grams.ndim > 2:
                equations, n_entries = (rhs / scales, grams), count / weights.sum()
                return prior_of_equations(equations, scores, weights, noise, n_entries)
        is_seen = self.problem.observed_rows.get(0, slice(None))
        return prior_of_scores(scores[is_seen], weights[is_seen], noise)

    def _best(self, pull: Pull | None) -> Array:
        """Return the scores that minimise the deviance, plus any pull."""
        if pull is None:
            return self.solved(*self.equations)
        return self.solved(*even_sized(*pull.added_to(*self.equations)))

    def _equations_at(self, scores: Array) -> tuple[Array, Array]:
        """Return the normal equations of the deviance near these scores."""
        return self.equations

    @property
    def _sample_scales(self) -> Array:
        """What each sample has been multiplied by, for its weight."""
        scales = np.ones(self.problem.shape[0])
        for term in self.problem.terms:
            if (own := term.data.tensor.sample_scales) is not None:
                scales[slice(None) if term.rows is None else term.rows] = own
        return scales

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
            rhs, grams = even_sized(rhs, grams)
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
        if self.prior is not None:
            precision = self.prior.precision[np.ix_(order, order)]
            result.prior = self.prior._replace(mean=self.prior.mean[order], precision=precision)
        vars(result).pop("hole_grams", None)
        result.order = self.order[order]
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
