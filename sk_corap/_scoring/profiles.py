"""Fit each sample's scores and profiles to a PARAFAC2 model, independently of the other samples.

The best profiles for given scores, and the best scores for given profiles, are found in turn.
That seldom changes a score's sign, so the scores begin positive and other signs are tried apart.
The holes of a sample are filled from its most probable scores under any prior; see `prior`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from .._algebra.matrices import TINY, column_norms, solve_damped, times_gram
from .._algebra.models import gram
from .._caching import cached
from .._data.ragged import Samples, best_projections, missing_grams
from .._penalties import Equations, Penalty
from .._penalties.by_component import ByComponent
from .._problem import Problem, Term
from .._solvers.admm import admm_penalty, allowed_profiles, profile_weights
from .._sources.ragged import Ragged
from .._sources.rows import Rows, triangle
from .._typing import Array
from .least_squares import _LEAST_NOISE, SampleFit
from .prior import Pull, ScorePrior, prior_of_scores

#: Other signs must gain this many times the variance of a sample's residual: five standard errors.
SIGN_EVIDENCE = 25
_MOST_STEPS = 2000
_TOL = 1e-8  # of a sample's norm: a smaller step is the last
_GLANCE = 10  # steps, which show where a start is heading


def usual_signs(scores: Array) -> Array:
    """Return a sign for each component, such that most samples' scores are all alike."""
    signs = np.sign(scores)
    leading = np.linalg.eigh(signs.T @ signs)[1][:, -1]
    return np.where(leading * np.sum(signs @ leading) < 0, -1, 1)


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
            signs = _sample_signs(scores, self.problem.penalty(0))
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


@dataclass(frozen=True)
class _Batch:
    """All that scoring needs of some samples.

    `products` are with the loadings, whose Gram matrix is `cosines`. `missing` holds for each row
    the part of that matrix which falls in its holes. `penalty` binds the scores, and `shape` the
    profiles. `pull` draws each sample's scores to a prior, and is zero for a complete one.
    """

    rows: Rows
    products: Array
    missing: Array | None
    common: Array
    cosines: Array
    penalty: Penalty
    shape: Penalty | None = None
    pull: Pull | None = None

    @cached
    def gram(self) -> Array:
        return gram(self.common) * self.cosines

    def __getitem__(self, kept: Array) -> "_Batch":
        at = self.rows.spread(kept)
        missing = None if self.missing is None else self.missing[at]
        rows = Rows(self.rows.lengths[kept])
        pull = self.pull and Pull(self.pull.centres[kept], self.pull.grams[kept])
        return replace(self, rows=rows, products=self.products[at], missing=missing, pull=pull)

    def filled(self, scores: Array, profiles: Array) -> Array:
        """Return the products of the samples with the model's values in their holes."""
        if self.missing is None:
            return self.products
        return self.products + times_gram(profiles * self.rows.spread(scores), self.missing)

    def compressed(self, products: Array) -> "_Batch":
        """Keep only the Gram matrix of each sample's products, which is all that scores need."""
        cores = self.rows.triangles(products)
        rows = Rows(np.full(len(cores), cores.shape[1]))
        return _Batch(
            rows,
            cores.reshape(-1, cores.shape[2]),
            None,
            self.common,
            self.cosines,
            self.penalty,
        )

    def step(self, scores: Array, profiles: Array, count: int) -> tuple[Array, Array]:
        """Update the profiles, and then the scores. For a `shape`, see `_solvers.admm`."""
        rows, pull, multipliers = self.rows, np.zeros(()), np.zeros(())
        if self.shape is not None:
            (strength, rescale), copy = (
                admm_penalty(count),
                allowed_profiles(self.shape, rows, profiles),
            )
            pull = (2 * copy - profiles) * rows.spread(strength * profile_weights(scores))
            profiles, multipliers = copy, rescale * (profiles - copy)
        products = self.filled(scores, profiles)
        profiles = best_projections(rows, products, scores, self.common, pull) @ self.common
        equations = rows.sums(profiles * products), self.gram
        if self.pull is not None:
            equations = self.pull.added_to(*self.observed_equations(profiles))
        return self.penalty.minimize(scores, Equations(*equations)), profiles + multipliers

    def observed_equations(self, profiles: Array) -> tuple[Array, Array]:
        """Return the scores' normal equations, from the observed entries alone."""
        hidden = profiles[:, :, None] * cast(Array, self.missing) * profiles[:, None]
        return self.rows.sums(profiles * self.products), self.gram - self.rows.sums(hidden)

    def explained(self, scores: Array) -> Array:
        """Return the sum of squares that each complete sample's scores explain."""
        profiles = best_projections(self.rows, self.products, scores, self.common) @ self.common
        rhs = self.rows.sums(profiles * self.products)
        return np.sum(scores * (2 * rhs - scores @ self.gram), axis=1)


class _Held(Penalty):
    """Leaves the scores as they are."""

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
    penalty = _Held() if held is not None else _of_components(penalty, alive)
    # Each sample is scaled to unit norm, so that one tolerance serves all.
    sizes = np.sqrt(samples.sq_norms)[:, None] + TINY
    products, missing = samples.times(loadings), missing_grams(samples, loadings)
    batch = _Batch(
        rows,
        products / rows.spread(sizes),
        missing,
        common,
        gram(loadings),
        penalty,
    )
    start = _start(batch) if held is None else (held[:, alive] * norms / sizes, _start(batch)[1])
    n_observed, shape = rows.sums(samples.observed_by_row), shape and _of_components(shape, alive)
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


def _sample_signs(scores: Array, penalty: Penalty) -> Array:
    """Return a column of signs that give each sample's scores a positive sum, if they may."""
    return np.where(penalty.any_sign & (scores.sum(axis=1, keepdims=True) < 0), -1, 1)


def _of_components(penalty: Penalty, kept: Array) -> Penalty:
    """Return the penalty of only the marked components."""
    if kept.all() or not isinstance(penalty, ByComponent):
        return penalty
    places = np.cumsum(kept) - 1
    groups = [(places[own[kept[own]]], kind) for own, kind in penalty.groups if kept[own].any()]
    return ByComponent.of(groups, is_ordered=True)


def rough_scores(samples: Ragged, common: Array, loadings: Array, penalty: Penalty) -> Array:
    """Return a start for the scores of complete samples. The factors have unit columns."""
    batch = _Batch(samples.rows, samples.times(loadings), None, common, gram(loadings), penalty)
    cores = batch.compressed(batch.products)
    return _settled(cores, *_start(cores), _GLANCE)[0]


def _fitted(
    batch: _Batch, start: tuple[Array, Array], n_observed: Array, shape: Penalty | None
) -> tuple[Array, Array, Array]:
    """Return the scores, the profiles, and which samples have not come to rest."""
    rows, (scores, profiles) = batch.rows, start
    if batch.missing is not None:
        scores, profiles, _ = _settled(batch, scores, profiles)
    products = batch.filled(scores, profiles)
    cores = batch.compressed(products)
    scores, _, unsettled = _settled(cores, scores, cores.products)
    if batch.penalty.any_sign:
        in_holes = np.sum(scores * rows.sums((products - batch.products) * profiles), axis=1)
        scores = _with_best_signs(cores, scores, 1 + in_holes, n_observed)
        scores, _, unsettled = _settled(cores, scores, cores.products)
    if batch.pull is not None:  # The prior is of scores that follow the convention.
        scores = scores * _sample_signs(scores, batch.penalty)
    profiles = best_projections(rows, products, scores, batch.common) @ batch.common
    if batch.missing is not None:
        scores, profiles, unsettled = _settled(batch, scores, profiles)
    if shape is not None:
        if batch.penalty.any_sign:
            signs = np.where(rows.sums(profiles * np.abs(profiles)) < 0, -1, 1)
            scores, profiles = scores * signs, profiles * rows.spread(signs)
        scores, profiles, unsettled = _shaped(replace(batch, shape=shape), scores, profiles)
    elif batch.penalty.any_sign:
        signs = _sample_signs(scores, batch.penalty)
        scores, profiles = scores * signs, profiles * rows.spread(signs)
    return scores, profiles, unsettled


def _shaped(batch: _Batch, scores: Array, profiles: Array) -> tuple[Array, Array, Array]:
    """Go on from free profiles to those of an allowed shape.

    A peak seldom leaves the place where it began. So each sample takes the best of several starts.
    """
    rows, shape = batch.rows, cast(Penalty, batch.shape)
    first = allowed_profiles(shape, rows, profiles)
    *best, explained = _shaped_from(batch, scores, first)
    tried = [first, best[1].copy()]
    for left in () if shape.by_row else _peeled(batch, first * rows.spread(np.abs(scores))):
        norms = np.sqrt(rows.sums(left**2))
        start = left / (rows.spread(norms) + TINY)
        is_new = np.all([rows.sums(start * old).min(axis=1) < 0.9 for old in tried], axis=0)
        tried.append(start)
        if not is_new.any():
            continue
        own, at = scores if isinstance(batch.penalty, _Held) else norms, rows.spread(is_new)
        *found, gained = _shaped_from(batch[is_new], own[is_new], start[at])
        is_better = is_new.copy()
        is_better[is_new] = gained > explained[is_new]
        for whole, part, new, better in zip(
            [*best, explained],
            [*found, gained],
            [is_new, at, is_new, is_new],
            [is_better, rows.spread(is_better), is_better, is_better],
        ):
            whole[better] = part[better[new]]
    return best[0], best[1], best[2]


def _shaped_from(batch: _Batch, scores: Array, profiles: Array) -> list[Array]:
    """Return the scores, the profiles, which samples are not at rest, and what is explained."""
    rows, (scores, profiles, unsettled) = batch.rows, _settled(batch, scores, profiles)
    profiles = allowed_profiles(cast(Penalty, batch.shape), rows, profiles)
    profiles /= rows.spread(np.sqrt(rows.sums(profiles**2))) + TINY
    left = profiles * rows.spread(scores)
    slope = batch.products + batch.filled(scores, profiles) - left @ batch.cosines
    return [scores, profiles, unsettled, rows.sums(left * slope).sum(axis=1)]


def _peeled(batch: _Batch, first: Array) -> Iterator[Array]:
    """Yield scaled profiles of an allowed shape, fitted one at a time and with any Gram matrix.

    They begin at `first`, and then at zero with each component in turn as the first to choose.
    """
    rank, shape = first.shape[1], cast(Penalty, batch.shape)
    kinds = [_of_components(shape, own) for own in np.eye(rank, dtype=bool)]
    grams = batch.cosines if batch.missing is None else batch.cosines - batch.missing
    for number in range(rank + 1):
        left = first * (number == rank)
        for r in np.tile(np.roll(np.arange(rank), -number), _GLANCE):
            wanted = left[:, [r]] + (batch.products - times_gram(left, grams))[:, [r]]
            left[:, [r]] = allowed_profiles(kinds[r], batch.rows, wanted)
        yield left


def _start(batch: _Batch) -> tuple[Array, Array]:
    """Regress each row on the loadings, and split the result into norms and unit columns."""
    grams = batch.cosines if batch.missing is None else batch.cosines - batch.missing
    left = solve_damped(batch.products, grams, 1e-6 if batch.missing is None else 1e-3)
    scores = np.sqrt(batch.rows.sums(left**2))
    return scores, left / (batch.rows.spread(scores) + TINY)


def _settled(
    batch: _Batch, scores: Array, profiles: Array, most: int = _MOST_STEPS
) -> tuple[Array, Array, Array]:
    """Take steps with momentum until each sample rests. Also tell which have not."""
    result = scores.copy(), profiles.copy()
    which, at, run = np.arange(len(scores)), np.arange(len(profiles)), np.zeros((len(scores), 1))
    earlier = scores, profiles
    # Otherwise a step does not depend on the last profiles.
    has_memory = batch.missing is not None or batch.shape is not None
    for count in range(most):
        rows, new = batch.rows, batch.step(scores, profiles, count)
        step, stride = new[0] - scores, new[0] - earlier[0]
        size, along = step**2, step * stride
        if has_memory:
            own_step, own_stride = new[1] - profiles, new[1] - earlier[1]
            weights = profile_weights(new[0])
            size += weights * rows.sums(own_step**2)
            along += weights * rows.sums(own_step * own_stride)
        run = np.where(along.sum(axis=1, keepdims=True) < 0, 0, run + 1)
        share = run / (run + 3) * (count > 0)
        scores, earlier = batch.penalty.project(new[0] + share * stride), new
        profiles = new[1] + rows.spread(share) * own_stride if has_memory else new[1]
        moving = size.sum(axis=1) > (100 * _TOL if batch.shape else _TOL) ** 2
        if moving.all() and count + 1 < most:
            continue
        result[0][which], result[1][at] = new
        which, kept = which[moving], rows.spread(moving)
        if not len(which):
            break
        batch, at, run = batch[moving], at[kept], run[moving]
        scores, profiles, earlier = scores[moving], profiles[kept], (new[0][moving], new[1][kept])
    return *result, np.isin(np.arange(len(result[0])), which)


def _with_best_signs(cores: _Batch, scores: Array, sq_norms: Array, n_observed: Array) -> Array:
    """Change the signs of a sample's scores for as long as that fits it clearly better."""
    scores, explained, rank = scores.copy(), cores.explained(scores), scores.shape[1]
    is_open = np.full(len(scores), rank > 1)
    # The signs that make a sample's own correlations most like the model's are one candidate.
    left = solve_damped(cores.products, cores.cosines, 1e-6).reshape(len(scores), -1, rank)
    agreement = gram(left) * gram(cores.common) * (1 - np.eye(rank))
    likely = np.where(np.linalg.eigh(agreement)[1][..., -1] < 0, -1, 1)
    flips = list(1 - 2 * np.eye(rank))[: 1 if rank == 2 else rank]
    for flips_now in ([likely * np.sign(scores), *flips], *[flips] * rank):
        changed = np.zeros(len(scores), bool)
        for flip in flips_now:
            flip = np.broadcast_to(flip, scores.shape)
            tried = is_open & (np.ptp(flip, axis=1) > 0)
            if not tried.any():
                continue
            part = cores[tried]
            trial = _settled(part, (scores * flip)[tried], part.products, _GLANCE)[0]
            value, at = part.explained(trial), np.flatnonzero(tried)
            variance = np.maximum(sq_norms[at] - value, 0) / n_observed[at]
            better = value - explained[at] > SIGN_EVIDENCE * variance + 1e-12
            at = at[better]
            scores[at], explained[at], changed[at] = trial[better], value[better], True
        is_open = changed
    return scores
