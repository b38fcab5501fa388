"""Where holes leave a model loose, choose its ridge by how well it predicts held-out entries.

The ridge is lowered step by step, and each step begins at the model of the one before. A strong
ridge lets in only the clearest components, so that path is also a good start.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import TINY, column_norms, diagonal_of, unit_columns
from .._algebra.models import gram, hadamard
from .._penalties import make_feasible
from .._problem import Problem
from .._solvers import Solution, Stop, solve, sweep_cost
from .._typing import Factors
from .job import HeldOut, Job, Start
from .optima import Finalists, best_optima
from .search import trials_needed


def has_cheap_search(job: Job) -> bool:
    """Tell whether a search is so cheap that one can be made before the validation and after it."""
    rank = job.options.rank
    needed = trials_needed(rank) * policy.TRIAL_SWEEPS * sweep_cost(job.posed, rank)
    return policy.AMPLE * needed <= job.budget.search


def validated_optima(job: Job, start: Start) -> Finalists:
    """Search for better optima than the start's, and choose a ridge if the model is loose.

    From a poor optimum no ridge predicts well, so a cheap search comes first. A later attempt takes
    the first one's ridge. Where the search is dear, the path to a ridge takes its place.
    """
    is_cheap = has_cheap_search(job)
    if job.options.to_confirm or not is_cheap:
        start = validated(job, start)
    if not start.validated_ridge:
        finalists = best_optima(job, start)
        start = validated(job, finalists.starts[0])
        if not start.validated_ridge:
            starts = [replace(each, held_out=start.held_out) for each in finalists.starts]
            return finalists._replace(starts=starts)
    if is_cheap:
        start = best_optima(job.with_options(alpha=start.alpha), start).starts[0]
    return Finalists([start])


def validated(job: Job, start: Start) -> Start:
    """Try ridges on held-out entries if the model is loose. Go on with one that helps, if any."""
    problem, options = job.posed, job.options
    if options.alpha is not None or not job.budget.sweeps or problem.is_complete:
        return start
    # Quick features fill no holes.
    if start.held_out or not (
        options.may_hold_out and (options.needs_components or job.budget.settles)
    ):
        return start
    if (earlier := options.to_confirm) is not None:
        return _like(job, start, earlier)
    if looseness(problem, start.factors) < policy.LOOSE or not (split := _split(job, start)):
        return start
    job.trace.announce("choosing the ridge on held-out entries")
    rest, fold = split
    errors, models = [], []
    for alpha, found in path(job, rest, start.factors, 1 - 1 / policy.FOLDS):
        errors.append(fold.deviance(found.factors))
        models.append((alpha, found.factors))
        is_enough, is_worse = min(errors) * policy.AS_GOOD, min(errors) * policy.AS_GOOD**2
        if is_rising := len(errors) > 2 and min(errors[-2:]) > is_worse:
            break
    # The very best may be a weak ridge that has been lucky.
    chosen = next(at for at, error in enumerate(errors) if error <= is_enough)
    alpha, factors = models[chosen]
    seen = [term for term in rest.terms if term.modes in {each.modes for each in fold.terms}]
    held_out = HeldOut(_explained(Problem(tuple(seen)), factors), _explained(fold, factors))
    start = replace(start, held_out=held_out)
    if is_rising or _error_without_ridge(rest, fold, found.factors) > is_worse:
        start = _shrunk(job, start, alpha, factors)
    verdict = f"alpha={alpha:.3g}" if start.alpha else "no ridge predicts better"
    job.record("hold out", start.deviance, f"{verdict}; explains {held_out.hidden:.1%}")
    return start


def _like(job: Job, start: Start, earlier: Start) -> Start:
    """Take the ridge of an earlier attempt's validation, so that the two can be compared."""
    start = replace(start, held_out=earlier.held_out)
    if not (ridge := earlier.validated_ridge):
        return start
    steps = path(job, job.posed, start.factors)
    found = next(each for alpha, each in steps if alpha < 1.5 * ridge)
    return _shrunk(job, start, ridge, found.factors)


def _shrunk(job: Job, start: Start, alpha: float, factors: Factors) -> Start:
    """Go on from a model of the path. The holes leave more doubt than a fine rest would remove."""
    start = replace(start, factors=factors, alpha=alpha, needs_search=False, negligible_gain=0.0)
    return replace(start, deviance=job.posed.deviance(factors), rest=policy.LOOSE_REST)


def looseness(problem: Problem, factors: Factors) -> float:
    """Return the variance that the holes add to an average entry of the model, over the noise's.

    Each row of a factor is a regression on its slice, and its holes have a leverage in it.
    """
    found = 0.0
    for term in problem.terms:
        # A large tensor with few holes is far from loose, and would take long to measure.
        is_dear = term.data.tensor.size * factors[0].shape[1] ** 2 > policy.EXACT_MASK_COST
        if term.data.mean_weight == 1 or not term.data.has_equations:
            continue
        if is_dear and term.data.mean_weight >= 0.5:
            continue
        data, own = term.bound(term.part(factors)).data, term.unscaled(term.part(factors))
        columns, total = [gram(factor) for factor in own], 0.0
        for mode, at in enumerate(term.modes):
            if problem.penalty(at).is_known:
                continue
            whole, grams = hadamard(columns, mode), data.equations(own, mode)[1]
            grams = np.broadcast_to(grams, (data.shape[mode], *whole.shape))
            grams = np.delete(grams, data.empty_slices.get(mode, []), axis=0)
            damped = grams + np.diag(1e-6 * diagonal_of(whole).real + TINY)
            # Weights do not show where the holes are, so those are then taken for average entries.
            holes = whole * (1 - data.mean_weight) if data.has_weights else whole - grams
            total += np.einsum("...rs,...sr->...", np.linalg.inv(damped), holes).real.sum()
        found = max(found, total / data.tensor.size)
    return found


def path(
    job: Job, problem: Problem, start: Factors, share: float = 1.0
) -> Iterator[tuple[float, Solution]]:
    """Yield ever weaker ridges and their models. The problem has a `share` of the job's entries."""
    drawn = job.strategy.draw(problem, job.options.rank, job.rng)
    # A component that a ridge has switched off tries again, faintly, from where it began.
    is_there = problem.sq_weights(start) > 0
    seeds = [np.where(is_there, unit_columns(f) * column_norms(d), d) for f, d in zip(start, drawn)]
    factors, stop = seeds, Stop(policy.PATH_SWEEPS, policy.START_TOL)
    unit = job.posed.mean_weight ** (1 / len(problem.terms[0].modes)) / len(problem.terms)
    for alpha in (unit * each for each in policy.PATH_RIDGES):
        is_off = problem.sq_weights(factors) < 1e-10 * problem.sq_weights(seeds)
        factors = [np.where(is_off, seed / 3, old) for old, seed in zip(factors, seeds)]
        ridged = replace(problem, ridge=share * alpha * job.ridge_unit)
        found = solve(ridged, make_feasible(factors, problem.penalties), stop)
        yield alpha, found
        factors = found.factors


def _split(job: Job, start: Start) -> tuple[Problem, Problem] | None:
    """Return the problem without a fold of each term that has holes, and those folds.

    Every seed gets the same folds. Another fold may choose another ridge, and so other components,
    which attempts that share their ridge would not show.
    """
    problem, rest, fold, rng = job.posed, [], [], np.random.default_rng(0)
    for term in problem.terms:
        if parts := term.data.held_out(policy.FOLDS, rng):
            term, hidden = (term.changed(data=data) for data in parts)
            term.begin_at(term.part(start.factors), problem.eps)
            fold.append(hidden)
        rest.append(term)
    return (problem.with_terms(rest), Problem(tuple(fold))) if fold else None


def _error_without_ridge(rest: Problem, fold: Problem, factors: Factors) -> float:
    """Return the held-out error of a model at rest, or infinity if it does not soon come to rest.

    A loose model drifts so slowly that the few sweeps of the path's last steps do not show it.
    """
    stop = Stop(policy.TRIAL_SWEEPS, policy.START_TOL, policy.LOOSE_REST)
    found = solve(rest, factors, stop)
    return fold.deviance(found.factors) if found.converged else inf


def _explained(problem: Problem, factors: Factors) -> float:
    """Return the share of the deviance about the mean entry that a model explains."""
    left, terms = problem.deviance(factors), problem.terms
    whole = sum(term.scale**2 * term.data.mean_deviance(term.family) for term in terms)
    return 1 - left / whole if whole > 1e-9 * problem.sq_norm else 1.0
