"""Fit each sample's scores and profiles to a PARAFAC2 model, independently of the other samples.

The best profiles for given scores, and the best scores for given profiles, are found in turn.
That seldom changes a score's sign, so the scores begin positive and other signs are tried apart.
The holes of a sample are filled from its most probable scores under any prior; see `prior`.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .._algebra.matrices import TINY, column_norms, times_gram
from .._algebra.models import gram
from .._caching import cached
from .._data.ragged import Samples, best_projections, missing_grams
from .._penalties import Equations, Penalty
from .._problem import Problem, Term
from .._sources.ragged import Ragged
from .._sources.rows import triangle
from .._typing import Array
from .least_squares import _LEAST_NOISE, SampleFit
from .prior import Pull, ScorePrior, prior_of_scores
from .profile_shapes import shaped
from .profile_signs import sample_signs, with_best_signs
from .profile_steps import Batch, first_guess, settled


class ProfileFit(SampleFit):
    """Finds each sample's profiles together with its scores."""

    is_one_solve = False

    @staticmethod
    def takes(problem: Problem) -> bool:
        """Take samples that have rows of their own."""
        return problem.has_profiles

    @cached
    def scores(self) -> Array:
        """The best scores."""
        return self._found.scores

    def learnt_prior(self, deviance: float, uses_equations: bool) -> ScorePrior:
        """Estimate how the scores are spread. The profiles use up some degrees of freedom."""
        data, (scores, _, loadings) = cast(Samples, self.problem.terms[0].data), self._factors
        samples, rows, scales = data.samples, data.rows, self._sample_scales[:, None]
        weights, signs = scales[:, 0] ** 2, np.ones_like(scales)
        if not self.problem.binds_profiles:
            signs = sample_signs(scores, self.problem.penalty(0))
        count = max(samples.n_observed - samples.shape[0] * scores.shape[1], 1) * weights.mean()
        noise = max(deviance, _LEAST_NOISE * self.problem.sq_norm) / count
        if (missing := missing_grams(samples, loadings)) is not None:
            # The profile of a hidden component fits noise, and its score says nothing. So a sample
            # counts as far as it shows the component that it shows least.
            squares, hidden = data.profiles(self._factors) ** 2, missing.diagonal(axis1=1, axis2=2)
            shown = 1 - rows.sums(squares * hidden) / (rows.sums(squares) + TINY)
            shown = np.maximum(shown.min(axis=1), _LEAST_NOISE)
            weights = weights * shown / shown.max()
        return prior_of_scores(signs * scores / scales, weights, noise)

    @property
    def _sample_scales(self) -> Array:
        samples = cast(Samples, self.problem.terms[0].data).samples
        return np.ones(len(samples.rows)) * samples.scaled_by

    @cached
    def _found(self) -> "_Found":
        """The samples' fit. Scores that have been assigned are held, and get their profiles."""
        problem, (_, common, loadings) = self.problem, self._factors
        samples, held = cast(Samples, problem.terms[0].data).samples, vars(self).get("scores")
        shape = problem.penalty(1) if problem.binds_profiles else None
        prior = self.prior if held is None else None
        prior = prior and prior._replace(mean=self._sample_scales[:, None] * prior.mean)
        found = _fit_samples(samples, common, loadings, problem.penalty(0), shape, held, prior)
        self.profiles, self.unsettled = found.profiles, found.unsettled
        return found

    def _deviance(self, at: int, term: Term) -> float:
        return self._found.sq_residual

    def _removal_costs(self, at: int, term: Term) -> Array:
        return self._found.removal_costs


class _Found(NamedTuple):
    scores: Array
    profiles: Array
    sq_residual: float
    removal_costs: Array
    unsettled: Array


class _Held(Penalty):
    """Leaves the scores as they are."""

    is_known = True

    def minimize(self, factor: Array, equations: Equations) -> Array:
        return factor


def _fit_samples(
    samples: Ragged,
    common: Array,
    loadings: Array,
    penalty: Penalty,
    shape: Penalty | None,
    held: Array | None,
    prior: ScorePrior | None,
) -> _Found:
    """Fit the samples. `common` has unit columns, and a component without loadings gets zeros."""
    rows, rank, alive = samples.rows, len(common), np.asarray(loadings.any(axis=0))
    scores, profiles = np.zeros((len(rows), rank)), np.zeros((samples.shape[0], rank))
    costs = np.zeros(rank)
    if not alive.any():
        return _Found(scores, profiles, samples.sq_norm, costs, np.empty(0, int))
    norms = column_norms(loadings[:, alive])
    common, loadings = triangle(common[:, alive]), loadings[:, alive] / norms
    penalty = _Held() if held is not None else penalty.of_components(alive)
    # Each sample is scaled to unit norm, so that one tolerance serves all.
    sizes = np.sqrt(samples.sq_norms)[:, None] + TINY
    products, missing = samples.times(loadings), missing_grams(samples, loadings)
    batch = Batch(
        rows,
        products / rows.spread(sizes),
        missing,
        common,
        gram(loadings),
        penalty,
    )
    start = (
        first_guess(batch)
        if held is None
        else (held[:, alive] * norms / sizes, first_guess(batch)[1])
    )
    n_observed, shape = rows.sums(samples.observed_by_row), shape and shape.of_components(alive)
    is_incomplete = n_observed < rows.lengths * samples.shape[1]
    if prior is None or not is_incomplete.any():
        found, shapes, unsettled = _fitted(batch, start, n_observed, shape)
    else:
        precision = prior.precision[np.ix_(alive, alive)] / np.outer(norms, norms)
        pull = Pull(prior.mean[:, alive] * norms / sizes, is_incomplete[:, None, None] * precision)
        found, shapes, unsettled = _fitted(replace(batch, pull=pull), start, n_observed, shape)
        # The holes get the model's values, and the sample is scored as if it were complete.
        rhs, grams = batch.observed_equations(shapes)
        filled = Equations(rhs + times_gram(found, batch.gram - grams), batch.gram)
        expected = penalty.minimize(found, filled)
        found = np.where(is_incomplete[:, None], expected, found)
    scores[:, alive], profiles[:, alive] = found * sizes / norms, shapes

    left = shapes * rows.spread(found * sizes)
    grams = batch.cosines if missing is None else batch.cosines - missing
    slope = products - times_gram(left, grams)
    costs[alive] = np.sum(left * (left * grams.diagonal(axis1=-2, axis2=-1) + 2 * slope), axis=0)
    sq_residual = samples.sq_norm - float(np.vdot(left, products + slope))
    if sq_residual < 1e-8 * samples.sq_norm:  # that formula has cancelled
        sq_residual = samples.sq_distance(left, loadings)
    return _Found(scores, profiles, sq_residual, costs, np.flatnonzero(unsettled))


def _fitted(
    batch: Batch, start: tuple[Array, Array], n_observed: Array, shape: Penalty | None
) -> tuple[Array, Array, Array]:
    """Return the scores, the profiles, and which samples have not come to rest."""
    rows, (scores, profiles) = batch.rows, start
    if batch.missing is not None:
        scores, profiles, _ = settled(batch, scores, profiles)
    products = batch.filled(scores, profiles)
    cores = batch.compressed(products)
    scores, _, unsettled = settled(cores, scores, cores.products)
    if batch.penalty.any_sign:
        in_holes = np.sum(scores * rows.sums((products - batch.products) * profiles), axis=1)
        scores = with_best_signs(cores, scores, 1 + in_holes, n_observed)
        scores, _, unsettled = settled(cores, scores, cores.products)
    if batch.pull is not None:  # The prior is of scores that follow the convention.
        scores = scores * sample_signs(scores, batch.penalty)
    profiles = best_projections(rows, products, scores, batch.common) @ batch.common
    if batch.missing is not None:
        scores, profiles, unsettled = settled(batch, scores, profiles)
    if shape is not None:
        if batch.penalty.any_sign:
            signs = np.where(rows.sums(profiles * np.abs(profiles)) < 0, -1, 1)
            scores, profiles = scores * signs, profiles * rows.spread(signs)
        scores, profiles, unsettled = shaped(replace(batch, shape=shape), scores, profiles)
    elif batch.penalty.any_sign:
        signs = sample_signs(scores, batch.penalty)
        scores, profiles = scores * signs, profiles * rows.spread(signs)
    return scores, profiles, unsettled
