"""Compare a model's components with what noise of uneven size could have given.

One rank-1 term can explain at most ``(sqrt(I) + sqrt(J) + sqrt(K))**2`` variances of even noise.
Each length there is a sum of variances along one mode. Here those sums are taken from the squared
residual where the component lies, so a component among noisy entries has more to beat. A
likelihood, such as that of counts, says itself how large the noise is.
"""

from math import inf, log
from typing import NamedTuple

import numpy as np

from .._algebra.matrices import TINY, column_norms, diagonal_of, unit_columns
from .._algebra.models import (
    contributions,
    degrees_of_freedom,
    gram,
    hadamard,
    noise_ceiling,
    removal_costs,
)
from .._data import Data
from .._fitting.noise import is_rounding, term_deviances
from .._problem import Problem, Term
from .._typing import Array, Factors
from .dispersion import count_noise, n_observed_in
from .policy import ABSORBED_OUTLIER


class Residual(NamedTuple):
    """What a model leaves of one term, in the units of the term's data.

    `n_free` is the number of observed entries less the parameters that have been fitted to them.
    `contributions` has what each component adds to the others, where `factors` alone do not tell.
    """

    term: Term
    factors: Factors
    deviance: float
    n_free: float
    contributions: Array | None

    @property
    def variance(self) -> float:
        """The deviance of one free entry."""
        return self.deviance / max(self.n_free, 1)

    @property
    def is_exact(self) -> bool:
        """Whether it is only rounding error, although the model does not fit everything."""
        return self.n_free > 0 and is_rounding(self.term.data.tensor, self.deviance)

    @property
    def shows_noise(self) -> bool:
        """Whether enough entries are left free to tell noise from signal."""
        return self.n_free >= self.term.data.tensor.n_observed / 4 and not self.is_exact

    @property
    def can_show_more(self) -> bool:
        """Whether it is exact, or would show its noise even after one more component."""
        n_free = self.n_free - degrees_of_freedom(self.term.data.tensor.shape, 1)
        return self.is_exact or self._replace(n_free=n_free).shows_noise


class Significance(NamedTuple):
    """What each component explains, the most that it could of noise, and its best ratio of those.

    The first two are for all terms together. The ratio may be that in one of them.
    """

    gains: Array
    ceilings: Array
    ratios: Array


def residuals(problem: Problem, factors: Factors, deviance: float) -> list[Residual]:
    """Split a model and its deviance among the terms."""
    parts, rank = problem.parts(factors), factors[0].shape[1]
    if problem.is_least_squares or len(parts) == 1:
        deviances = term_deviances(problem, factors, deviance)
    else:
        deviances = [term.deviance(part) for term, part in zip(problem.terms, parts)]
    found, shared = [], _shared_scores(problem, parts)
    for term, part, own, (n_scores, added) in zip(problem.terms, parts, deviances, shared):
        tensor = term.data.tensor
        fitted = degrees_of_freedom(tensor.shape, rank) - tensor.shape[0] * (rank - n_scores)
        n_observed = tensor.n_observed if term.data.has_equations else n_observed_in(term)
        left = max(own, 0.0) / term.scale**2
        found.append(Residual(term, term.unscaled(part), left, n_observed - fitted, added))
    return found


def significance(
    model: list[Residual], occupied: Problem, most: float = inf, lower: list[Residual] | None = None
) -> Significance:
    """Return what each component explains, up to `most`, and how that compares with the noise.

    `occupied` is the problem without its slices of zeros. `lower` is what a model of lower rank
    leaves, which measures the noise where this one leaves too few entries free.
    """
    most, found = max(most, 0), []
    for own, below, small in zip(model, lower or model, occupied.terms):
        term = own.term
        if term.family.reported.is_quadratic:
            shape, (gain, ceiling) = term.data.tensor.shape, _in_noise(own, below, most)
        else:
            shape, gain = small.data.shape, _removal_costs(own)
            noise = count_noise(term, own.deviance, own.n_free)
            ceiling = np.full(len(gain), noise * noise_ceiling(shape))
        found.append((term.scale**2 * gain, term.scale**2 * ceiling, shape))
    gains = np.clip(np.sum([gain for gain, _, _ in found], axis=0), 0, most)
    # The terms have one column of scores between them, which counts once.
    roots = np.sqrt([ceiling for _, ceiling, _ in found])
    in_scores = roots * np.sqrt([[shape[0] / noise_ceiling(shape)] for _, _, shape in found])
    ceilings = (in_scores.max(axis=0) + np.hypot.reduce(roots - in_scores, axis=0)) ** 2
    ratios = gains / ceilings
    # A component that is clear in one term need not beat the noise of the others too.
    for own, below, (gain, ceiling, _) in zip(model, lower or (), found):
        if len(model) > 1 and (own.shows_noise or own.is_exact):
            gain = np.minimum(gain, own.term.scale**2 * (below.deviance - own.deviance))
            ratios = np.maximum(ratios, np.minimum(gain, gains) / ceiling)
    return Significance(gains, ceilings, ratios)


def rounding(data: Data) -> float:
    """Return a gain so small that rounding errors could give it."""
    share = (1e4 * float(np.finfo(data.tensor.dtype).eps)) ** 2
    if not data.tensor.can_be_sketched:  # Its residual may be a difference of sums of squares.
        share = max(share, 1e-12)
    return share * data.tensor.sq_norm or 1.0


def _shared_scores(problem: Problem, parts: list[Factors]) -> list[tuple[float, Array | None]]:
    """Return how many of a sample's entries each term gives up to the scores that all share.

    Also return what each component adds to a term, if the other components' scores can make up for
    it only in all terms at once. That is None where there is one term.
    """
    if len(parts) == 1:
        return [(parts[0][0].shape[1], None)]
    grams = [hadamard([*map(gram, part[1:])]) for part in parts]
    seen = [term.data.mean_weight * own for term, own in zip(problem.terms, grams)]
    sizes = np.sqrt(np.sum(seen, axis=0).diagonal().real) + TINY
    cosines = np.sum(seen, axis=0) / np.outer(sizes, sizes)
    inverse = np.linalg.inv(cosines + 1e-12 * np.eye(len(sizes))) / np.outer(sizes, sizes)
    # Column r is component r, less its regression on the others.
    apart, found = inverse / inverse.diagonal(), []
    for term, part, own, hat in zip(problem.terms, parts, grams, seen @ inverse):
        factors, in_loadings = (
            term.unscaled(part),
            np.sum(apart.conj() * (own @ apart), axis=0).real,
        )
        by_scores = column_norms(factors[0]) ** 2 * in_loadings
        added = np.minimum(by_scores, removal_costs(factors)[1:].min(axis=0))
        found.append((np.trace(2 * hat - hat @ hat).real, added))
    return found


def _removal_costs(residual: Residual) -> Array:
    """Return what the deviance would rise by without each component."""
    term, (scores, *loadings), deviance, *_ = residual
    without = ([scores * kept, *loadings] for kept in 1 - np.eye(scores.shape[1]))
    return np.array([term.data.deviance(term.family, each) for each in without]) - deviance


def _in_noise(residual: Residual, fallback: Residual, most: float) -> tuple[Array, Array]:
    """Return the gains and ceilings in one term, whose noise is measured by its residual."""
    term, factors = residual.term, residual.factors
    data = term.data if term.is_least_squares else term.data.working(term.family, factors).data
    data, factors = data.as_cp(factors)
    shares, seen = _where_observed(data, [unit_columns(factor) for factor in factors])
    added = contributions(factors) if residual.contributions is None else residual.contributions
    gains, least = np.clip(added * seen, 0, most / term.scale**2), rounding(term.data)
    if residual.is_exact:  # There is no noise to measure, so only rounding errors must be beaten.
        return gains, np.full(len(gains), least)
    variance = (residual if residual.shows_noise else fallback).variance
    even, n_observed = max(variance * noise_ceiling(data.shape), least), term.data.tensor.n_observed
    if not residual.shows_noise or (local := data.local_variance(factors, shares)) is None:
        return gains, np.full(len(gains), even)

    # A component on a few entries can swallow their noise whole, and leave no residual to show it.
    # So its own entries count as noise too, as far as the residual has outliers of their size.
    # The largest square of n Gaussian entries is about 2 log(n) variances.
    outlier = max(local.peak - 2 * log(n_observed) * variance, 0.0)
    narrowness = np.array([(share**2).sum(axis=0) for share in shares]) + TINY
    swallowed = np.minimum(gains, ABSORBED_OUTLIER * outlier / narrowness)  # one fibre at most
    own = swallowed * narrowness.prod(axis=0) / narrowness
    sums = local.along * (n_observed / residual.n_free) / (local.observed + TINY) + own
    typical = sums.sum(axis=0) / sum(data.shape)
    uneven = (np.sqrt(sums).sum(axis=0) + 0.5 * np.sqrt(typical)) ** 2
    # One fibre has rank 1 whatever it holds, so only what lies outside the heaviest is evidence.
    heaviest = np.sort([share.max(axis=0) for share in shares], axis=0)[1:].prod(axis=0)
    outside = np.maximum(1 - heaviest, 1e-12)
    return gains, np.maximum(uneven, even) / outside


def _where_observed(data: Data, units: Factors) -> tuple[Factors, Array | float]:
    """Return each slice's share of a component's observed sum of squares, and that sum's own share.

    A slice that shows little of a component may get a wild loading, which must not decide where the
    component seems to lie.
    """
    shares = [np.abs(unit).astype(float) ** 2 for unit in units]
    if data.is_complete:
        return shares, 1.0
    grams = (data.equations(units, mode)[1] for mode in range(len(units)))
    seen = [share * diagonal_of(own).real for share, own in zip(shares, grams)]
    total = seen[0].sum(axis=0)
    return [each / (total + TINY) for each in seen], total
