"""Among coupled models that fit equally well, choose the one with fewest components in each block.

Least squares alone cannot tell that a component is absent from a block. Its loadings there can copy
another component's, whose scores then take on any multiple of its own at no cost in fit. The block
then has more components than its loadings have directions. Decomposing it alone undoes that.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import column_norms
from .._algebra.models import component_weights, gram, hadamard
from .._fitting.job import Fit, Job
from .._fitting.noise import noise_level, term_deviances
from .._fitting.refinement import refine
from .._penalties import Penalty, make_feasible
from .._problem import Problem, Term, of_modes
from .._solvers.als import als_sweep
from .._starts.algebraic import extend
from .._starts.shared import pooled_factor
from .._typing import Array, Factors

_NEGLIGIBLE = 1e-9  # of a sum of squares: what a solver may leave of exact data


def unmixed(job: Job, fit: Fit, alone: Callable[[Job, Term, int], Factors]) -> Fit:
    """Take copies out of the blocks, if that loses no more than they could fit of noise.

    `alone` decomposes one block by itself, at a given rank.
    """
    problem, factors = job.problem, fit.refined.factors
    has_no_noise = fit.refined.deviance <= _NEGLIGIBLE * problem.sq_norm
    if job.options.alpha or (fit.alpha and not has_no_noise):  # a ridge prefers no copies anyway
        return fit
    levels, found, has_copies = _noise_levels(problem, fit), [], False
    is_present, spare = _presence(problem, factors, levels), np.zeros_like(factors[0])
    # In noise, scores that are merely similar would pass for one direction, so they are left out.
    sizes = column_norms(factors[0])
    of_scores = gram(factors[0]) if has_no_noise else np.diag(sizes**2)
    for at, part in enumerate(problem.parts(factors)):
        own = [factor for factor, mode in zip(part, problem.terms[at].modes) if mode]
        if sum(len(factor) > 1 for factor in own) < 2:
            spare = factors[0]  # only the present scores can serve a matrix's own components
            continue
        values = np.linalg.eigvals(of_scores.T @ hadamard([gram(factor) for factor in own]))
        n_directions = int(np.count_nonzero(values.real > levels[at]))
        if 0 < n_directions < is_present[at].sum():
            found.append(
                alone(job, problem.terms[at], n_directions)[problem.terms[at].modes.index(0)]
            )
            has_copies = True
        elif is_present[at].any():
            found.append(factors[0][:, is_present[at]])
    # New loadings come from a projection of the data, which a list of entries does not have.
    if not has_copies or not all(term.data.tensor.has_contractions for term in problem.terms):
        return fit
    scores = pooled_factor(found, spare if has_no_noise else factors[0])
    start = replace(fit.start, factors=_extended(job, problem, scores), deviance=fit.refined.loss)
    rival = refine(job, job.problem, start)
    is_as_good = rival.refined.loss <= fit.refined.loss + levels @ (is_present.sum(axis=1) - 1)
    is_simpler = _presence(problem, rival.refined.factors, levels).sum() < is_present.sum()
    if is_as_good and is_simpler and rival.refined.converged >= fit.refined.converged:
        job.record("unmix", rival.refined.loss, "some blocks need fewer components")
        return rival
    job.record("unmix", fit.refined.loss, "kept the earlier model")
    return fit


def _noise_levels(problem: Problem, fit: Fit) -> Array:
    """Return the squared weight that a component could take from each block's noise."""
    factors, levels = fit.refined.factors, []
    for term, left in zip(problem.terms, term_deviances(problem, factors, fit.refined.deviance)):
        level = term.scale**2 * noise_level(
            term.data.tensor, factors[0].shape[1], left / term.scale**2
        )
        levels.append(max(level / term.mean_weight, _NEGLIGIBLE * term.sq_norm))
    return np.array(levels)


def _presence(problem: Problem, factors: Factors, levels: Array) -> Array:
    """Tell which components stand above each block's noise, as shape (n_blocks, rank)."""
    weights = np.array([component_weights(part) for part in problem.parts(factors)])
    return weights**2 > levels[:, None]


def _extended(job: Job, problem: Problem, scores: Array) -> Factors:
    """Find every block's loadings from the scores."""
    penalties, parts = job.problem.penalties, []
    (scores,) = make_feasible([scores], of_modes(penalties, (0,)))
    for term in problem.terms:
        mode = term.modes.index(0)
        part = extend(term.data.tensor, scores if term.rows is None else scores[term.rows], mode)
        part[mode], part[mode - 1] = scores, part[mode - 1] * term.scale
        parts.append(make_feasible(part, {**of_modes(penalties, term.modes), mode: Penalty()}))
    factors = problem.joined(parts)
    if problem.is_complete and not penalties:
        return factors
    # The loadings adapt to the holes and constraints first, or they would pull the scores away.
    for _ in range(policy.FIRST_SWEEPS):
        factors = als_sweep(job.problem, factors, range(1, len(factors))).factors
    return factors
