"""Weigh each block by one over its noise variance, which takes a model to estimate.

A block's residual has lost the degrees of freedom of its own loadings, and a share of those of the
scores: the more the block has to say in them, the larger. Dividing by what is left (restricted
maximum likelihood) keeps a small block from being fitted exactly, and then trusted without bound.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._algebra.matrices import TINY, diagonal_of
from .._fitting import driver
from .._fitting.job import Job, Start
from .._fitting.refinement import refine
from .._problem import Problem
from .._typing import Array, Factors

_MOST_SEARCHES, _MOST_ROUNDS = 3, 20
_SETTLED = 0.02  # the change of a block's log scale that does not matter
_LEAST_NOISE = 1e-6  # of a block's sum of squares, so that an exact block drowns no other


def noise_scales(pose: Callable[[Sequence[float]], Job], first: Array) -> list[float]:
    """Return one over each block's noise, given how to `pose` the fit for any such scales.

    The model and the scales are refined in turn. Other scales may favour another optimum, so the
    search is made again until it changes them no more.
    """
    scales = first
    for _ in range(_MOST_SEARCHES):
        job, searched = _quiet(pose(list(scales))), scales
        fit = driver.fit(job)
        for _ in range(_MOST_ROUNDS):
            problem, factors, before = job.posed, fit.refined.factors, scales
            scales = 1 / _noise(problem, factors)
            if _change(before, scales) < _SETTLED:
                break
            job = _quiet(pose(list(scales)))
            start = Start("noise", _moved(factors, problem, job.posed), job.posed.sq_norm)
            for old, new in zip(problem.terms, job.posed.terms):
                new.family = old.family
                new.begin_at(new.part(start.factors), job.posed.eps)
            fit = refine(job, job.with_ridge(fit.alpha), start)
        if _change(searched, scales) < 5 * _SETTLED:
            break
    return [float(scale) for scale in scales]


def _quiet(job: Job) -> Job:
    return job.aside(job.posed, n_init=1)


def _change(before: Array, after: Array) -> float:
    return float(np.ptp(np.log(after / before)))


def _moved(factors: Factors, old: Problem, new: Problem) -> Factors:
    """Return the same model of the data, for terms with other scales."""
    parts = [
        [part[0], part[1] * (ours.scale / theirs.scale), *part[2:]]
        for part, theirs, ours in zip(old.parts(factors), old.terms, new.terms)
    ]
    return new.balanced(new.joined(parts))


def _noise(problem: Problem, factors: Factors) -> Array:
    """Estimate each block's standard deviation in the user's units, with its entries' weights."""
    bound, (n_samples, rank) = problem.bound(factors), factors[0].shape
    grams = np.array(
        [
            np.broadcast_to(term.equations(term.part(factors), 0)[1], (n_samples, rank, rank))
            for term in bound.terms
        ]
    )
    total = grams.sum(axis=0)
    diagonal_of(total)[...] += 1e-9 * diagonal_of(total) + TINY
    leverages = np.einsum("irs,bisr->b", np.linalg.inv(total), grams).real
    found = []
    for term, leverage in zip(problem.terms, leverages * (not problem.penalty(0).is_known)):
        family, data = term.family, term.data
        if family.is_robust:
            variance = family.noise_in(np.inf, 1)
        elif family.is_quadratic:
            own = [at for at in term.modes if at and not problem.penalty(at).is_known]
            n_free = data.tensor.n_observed - leverage - rank * sum(problem.shape[at] for at in own)
            sq_residual = data.sq_residual(term.unscaled(term.part(factors)))
            variance = sq_residual / max(n_free + rank * max(len(own) - 1, 0), 1.0)
        else:  # The deviance of a likelihood has its own unit.
            found.append(1.0)
            continue
        least = _LEAST_NOISE * data.sq_norm / data.tensor.n_observed
        found.append(data.to_user(max(variance, least) ** 0.5) or 1.0)
    return np.array(found)
