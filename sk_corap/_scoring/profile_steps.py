"""Update the profiles and the scores of PARAFAC2's samples in turn, until each sample rests."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._algebra.matrices import TINY, solve_damped, times_gram
from .._algebra.models import gram
from .._caching import cached
from .._data.ragged import best_projections
from .._penalties import Equations, Penalty
from .._solvers.admm import admm_penalty, allowed_profiles, profile_weights
from .._sources.ragged import Ragged
from .._sources.rows import Rows
from .._typing import Array
from .prior import Pull

_MOST_STEPS = 2000
_TOL = 1e-8  # of a sample's norm: a smaller step is the last
GLANCE = 10  # steps, which show where a start is heading


@dataclass(frozen=True)
class Batch:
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

    def __getitem__(self, kept: Array) -> "Batch":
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

    def compressed(self, products: Array) -> "Batch":
        """Keep only the Gram matrix of each sample's products, which is all that scores need."""
        cores = self.rows.triangles(products)
        rows = Rows(np.full(len(cores), cores.shape[1]))
        return Batch(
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


def rough_scores(samples: Ragged, common: Array, loadings: Array, penalty: Penalty) -> Array:
    """Return a start for the scores of complete samples. The factors have unit columns."""
    batch = Batch(samples.rows, samples.times(loadings), None, common, gram(loadings), penalty)
    cores = batch.compressed(batch.products)
    return settled(cores, *first_guess(cores), GLANCE)[0]


def first_guess(batch: Batch) -> tuple[Array, Array]:
    """Regress each row on the loadings, and split the result into norms and unit columns."""
    grams = batch.cosines if batch.missing is None else batch.cosines - batch.missing
    left = solve_damped(batch.products, grams, 1e-6 if batch.missing is None else 1e-3)
    scores = np.sqrt(batch.rows.sums(left**2))
    return scores, left / (batch.rows.spread(scores) + TINY)


def settled(
    batch: Batch, scores: Array, profiles: Array, most: int = _MOST_STEPS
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
