"""Tell whether a residual is white noise, under which a model has one right answer."""

from dataclasses import replace

import numpy as np

from .. import _policy as policy
from .._algebra.dense import reconstruct, sq_norm
from .._algebra.models import (
    component_weights,
    contributions,
    degrees_of_freedom,
    error_shares,
    noise_ceiling,
)
from .._algebra.rank_one import term_above
from .._problem import Problem
from .._solvers import Stop, solve
from .._sources.tensor import Tensor
from .._typing import Array, Factors
from .job import Fit, Job, Start


def is_rounding(tensor: Tensor, sq_residual: float) -> bool:
    """Tell whether a residual is no more than the data's rounding errors, somewhat magnified."""
    return sq_residual <= (1e3 * float(np.finfo(tensor.dtype).eps)) ** 2 * tensor.sq_norm


def noise_level(tensor: Tensor, rank: int, sq_residual: float) -> float:
    """Return the most that one component could gain from white noise with this residual.

    It is zero where the fit is exact, or leaves too few entries free to tell noise from signal.
    """
    free = tensor.n_observed - degrees_of_freedom(tensor.shape, rank)
    if is_rounding(tensor, sq_residual) or free < tensor.n_observed / 4:
        return 0.0
    return noise_ceiling(tensor.shape) * sq_residual / free


def is_noise(tensor: Tensor, rank: int, sq_residual: float, inside: Array) -> bool:
    """Judge a residual by its part `inside` a core, where anything but noise would gather."""
    free = inside.size - degrees_of_freedom(inside.shape, rank)
    if is_rounding(tensor, sq_residual) or (free > 0 and is_rounding(tensor, sq_norm(inside))):
        return True
    level = noise_level(tensor, rank, sq_residual)
    # The basis of a very long mode was chosen for the noise that it holds, too.
    long = int(np.argmax(tensor.shape))
    width = inside.shape[long]
    chosen = width * (tensor.shape[long] ** 0.5 + (inside.size / width) ** 0.5) ** 2
    even = sq_norm(inside) <= max(policy.EVEN * free, chosen) * sq_residual / tensor.n_observed
    return bool(level and free > 0 and even and term_above(inside, level, n_sweeps=1) is None)


def after_noise_test(job: Job, start: Start) -> tuple[Start, bool]:
    """Judge a start's residual in the bases of its cores. Also return the start, as far as swept.

    The cores took holes for zeros, which leave a pattern even where the noise is white. So with
    holes, a few sweeps over the observed entries come first, unless that pattern is too faint.
    """
    if (index := start.core_index) is None:
        return start, False
    problem, rank = job.problem, job.options.rank
    if _is_noise_with_holes(problem, start, index):
        return replace(start, negligible_gain=_negligible_gain(job, start)), True
    if not all(term.data.is_complete for term in problem.terms):
        stop = Stop(min(policy.FIRST_SWEEPS, job.budget.sweeps), policy.START_TOL)
        swept = solve(problem.for_sweeps(start.factors, start.deviance), start.factors, stop)
        start = replace(start, factors=swept.factors, deviance=swept.deviance)
    for term in problem.terms:
        tensor, core = term.data.tensor, term.data.compression.cores[index]
        inside = term.data.residual_in(core, term.unscaled(term.part(start.factors)))
        if inside is None:
            return start, False
        left = start.deviance / term.scale**2
        if len(problem.terms) > 1:
            left = max(tensor.sq_norm - core.tensor.sq_norm + sq_norm(inside), 0.0)
        if not is_noise(tensor, rank, left, inside):
            return start, False
    return replace(start, negligible_gain=_negligible_gain(job, start)), True


def _is_noise_with_holes(problem: Problem, start: Start, index: int) -> bool:
    """Judge a large tensor without a read, if the zeros in its holes add little to the residual."""
    data, (first, *others) = problem.terms[0].data, start.factors
    if problem.is_coupled or data.is_complete or not data.can_compress:
        return False
    in_holes = (1 - data.mean_weight) * (data.sq_norm - start.deviance)
    if data.tensor.size <= policy.LOADED_ENTRIES or in_holes > start.deviance / 10:
        return False
    core = data.compression.cores[index]
    inside = core.tensor.to_array() - reconstruct(core.reduce([first * data.mean_weight, *others]))
    return is_noise(data.tensor, first.shape[1], start.deviance, inside)


def _negligible_gain(job: Job, start: Start) -> float:
    """Return the gain of a sweep that is too small to matter under white noise.

    The noise leaves a squared error of ``parameters x variance`` in the best model anyway. Where a
    few weak components hold most of that error, only their parameters count.
    """
    terms, rank = job.problem.terms, job.options.rank
    # A large tensor's cores may be in single precision, which cannot measure so small a residual.
    is_large = any(term.data.tensor.size >= policy.SINGLE_PRECISION_ENTRIES for term in terms)
    if is_large and start.deviance < 2 * float(np.finfo(np.float32).eps) * job.problem.sq_norm:
        return 0.0
    n_parameters = sum(degrees_of_freedom(term.data.tensor.shape, rank) for term in terms)
    share = policy.SHARE_OF_NOISE * n_parameters / sum(t.data.tensor.n_observed for t in terms)
    largest = min(error_shares(part).max() for part in job.problem.parts(start.factors))
    return min(share * min(1, 1.5 / (rank * largest)), job.options.tol) * start.deviance


def unless_weak(fit: Fit) -> Fit:
    """Withdraw a claim of convergence if a component is no better than noise, and so arbitrary."""
    parts, levels = fit.problem.parts(fit.refined.factors), _levels(fit)
    if not np.all(
        [contributions(part) < level for part, level in zip(parts, levels)], axis=0
    ).any():
        return fit
    return replace(fit, refined=replace(fit.refined, stop_reason="weak"))


def doubtful_components(fit: Fit) -> Array:
    """Mark the components that might, in every term, explain no more than noise.

    Two halves of one strong term can fit noise between them, and then each seems to contribute the
    geometric mean of the noise and its own weight. Where nothing binds them, those count too.
    """
    found = []
    for part, level in zip(fit.problem.parts(fit.refined.factors), _levels(fit)):
        of_halves = 2 * level**0.5 * component_weights(part) * fit.problem.is_plain
        found.append(contributions(part) < np.maximum(level, of_halves))
    return np.all(found, axis=0)


def weak_components(tensor: Tensor, factors: Factors, sq_residual: float) -> Array:
    """Return the components that explain no more than they could of white noise."""
    return np.flatnonzero(contributions(factors) < weight_level(tensor, factors, sq_residual))


def weight_level(tensor: Tensor, factors: Factors, sq_residual: float) -> float:
    """Return the squared weight that one component could take from white noise, holes included."""
    return noise_level(tensor, factors[0].shape[1], sq_residual) * tensor.size / tensor.n_observed


def term_deviances(problem: Problem, factors: Factors, deviance: float) -> list[float]:
    """Split a model's squared error among the terms. Their last products usually serve."""
    if len(problem.terms) == 1:
        return [deviance]
    found = []
    for term, part in zip(problem.terms, problem.parts(factors)):
        mode = term.modes.index(0)
        found.append(Problem.of_term(term).quick_deviance(part, term.equations(part, mode), mode))
    return found


def _levels(fit: Fit) -> list[float]:
    """Return each term's `weight_level`, in the problem's units."""
    problem, factors = fit.problem, fit.refined.factors
    return [
        term.scale**2 * weight_level(term.data.tensor, factors, deviance / term.scale**2)
        for term, deviance in zip(
            problem.terms, term_deviances(problem, factors, fit.refined.deviance)
        )
    ]
