"""The scores of any family, by least squares on one bound after another."""

import numpy as np

from .._algebra.matrices import times_gram
from .._families import GAUSSIAN
from .._problem import Problem, Term
from .._typing import Array
from .least_squares import SampleFit
from .prior import Pull

_MOST_ROUNDS = 1000  # This ends a loop that rounding errors might keep going.


class ReweightedFit(SampleFit):
    """Each sample stops on its own, so that its scores do not depend on the other samples."""

    is_one_solve = False

    @staticmethod
    def takes(problem: Problem) -> bool:
        """Take any problem that has a term with a bound."""
        return any(term.is_bounded for term in problem.terms)

    def _best(self, pull: Pull | None) -> Array:
        """Begin at the scores of least squares, and go on to those of a convex family first."""
        problem, terms = self.problem, self.problem.terms
        linked = [
            term.changed(data=term.data.linked(term.family), family=GAUSSIAN) for term in terms
        ]
        known = [
            self.term_equations(at) if new.data is old.data else None
            for at, (new, old) in enumerate(zip(linked, terms))
        ]
        scores = SampleFit(problem.with_terms(linked), self._factors, known)._best(pull)
        convex = [term.changed(family=term.family.convex) for term in terms]
        with np.errstate(over="ignore", invalid="ignore"):  # A step that overflows is taken back.
            if any(new.family != old.family for new, old in zip(convex, terms)):
                scores = self._descended(convex, scores, pull)
            return self._descended(list(terms), scores, pull)

    def _equations_at(self, scores: Array) -> tuple[Array, Array]:
        return self._bound(list(self.problem.terms), scores)[:2]

    def _descended(self, terms: list[Term], scores: Array, pull: Pull | None) -> Array:
        """Solve on a new bound until the step is negligible. Halve one that raised the deviance."""
        negligible = np.min([_negligible(term) for term in terms if term.is_bounded], axis=0)
        moving = np.ones(len(scores), bool)
        before, least = scores, np.full(len(scores), np.inf)
        for _ in range(_MOST_ROUNDS):
            rhs, grams, deviances = self._bound(terms, scores)
            if pull is not None:
                (rhs, grams), deviances = pull.added_to(rhs, grams), deviances + pull.value(scores)
            rose = moving & (least < np.inf) & ~(deviances <= least + 1e-12 * np.abs(least))
            solves, new = moving & ~rose, np.where(rose[:, None], (scores + before) / 2, scores)
            own = grams[solves] if grams.ndim > 2 else grams
            new[solves] = self.solved(rhs[solves], own) if solves.any() else 0
            before = np.where(solves[:, None], scores, before)
            least = np.where(solves, deviances, least)
            steps = _sq_sizes(new - scores, grams)
            moving &= ~(steps <= negligible + 1e-24 * _sq_sizes(new, grams))
            scores = new
            if not moving.any():
                break
        self.unsettled = np.flatnonzero(moving)
        return scores

    def _bound(self, terms: list[Term], scores: Array) -> tuple[Array, Array, Array]:
        """Return the bound's equations, and each sample's deviance less a constant."""
        factors, sums = [scores, *self._factors[1:]], []
        for at, term in enumerate(terms):
            if term.is_bounded:
                bound = term.bound(term.part(factors))
                sums.append((*bound.equations(term.part(factors), 0), bound.sample_deviances))
            else:
                rhs, grams = self.term_equations(at)
                gains = (scores.conj() * (2 * rhs - times_gram(scores, grams))).real.sum(axis=1)
                sums.append((rhs, grams, -gains))
        rhs, grams, deviances = (sum(parts[1:], parts[0]) for parts in zip(*sums))
        return rhs, grams, deviances


def _negligible(term: Term) -> Array:
    """Return for each sample the change of its deviance that does not matter."""
    scales = term.data.tensor.sample_scales
    weights = np.ones(term.data.shape[0]) if scales is None else scales**2
    own = term.placed(term.family.negligible_deviance * term.scale**2 * weights)
    return np.where(own > 0, own, own.max())


def _sq_sizes(rows: Array, grams: Array) -> Array:
    return (rows.conj() * times_gram(rows, grams)).real.sum(axis=1)
