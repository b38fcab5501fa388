"""The one way from a problem to its model: start, search, and refine.

The data were compressed when they were opened, and `result.finish` comes last.
"""

from dataclasses import replace

from .. import _policy as policy
from .._problem import Problem
from .given import from_given
from .job import Fit, Job, Start
from .noise import after_noise_test, doubtful_components, unless_weak
from .optima import Finalists
from .refinement import refine, until_lost_in_noise
from .ridge import refine_best
from .shrinkage import validated, validated_optima
from .stability import best_of_attempts, stop_if_confirmed
from .tuning import with_tuning


def fit(job: Job) -> Fit:
    """Return the best model that the job's budget finds."""
    return best_of_attempts(job, _fit_once)


def _fit_once(job: Job) -> Fit:
    """Make one attempt. Open penalties, and losses but the square, begin with a plainer one."""
    if any(kind.needs_tuning for kind in job.posed.penalties.values()):
        return with_tuning(job, _fit_once)
    if any(term.is_bounded for term in job.posed.terms) and not job.options.start:
        job = _after_pilot(job)
    return from_given(job, _without_zeros) if job.options.given else _without_zeros(job)


def attempt(job: Job) -> Fit:
    """Go once from a start to a refined model."""
    start, options = _first_model(job), job.options
    if not job.budget.searches and not (options.always_searches and start.first_run):
        return refine(job, job.problem, start)
    # Where a start leaves only noise there is one right answer, and nothing to search for.
    start, is_noise = after_noise_test(job, start) if start.needs_search else (start, False)
    if is_noise or not start.needs_search:
        start = validated(job, start)
    if is_noise and start.needs_search and not options.always_searches:
        found = refine(job, job.problem, replace(start, is_unique=True), until_lost_in_noise)
        if not job.budget.settles:
            return unless_weak(found)
        if found.refined.stop_reason != "diverging" and not doubtful_components(found).any():
            return found
        start = replace(start, factors=found.refined.factors)
    start = replace(start, negligible_gain=0.0)
    finalists = validated_optima(job, start) if start.needs_search else Finalists([start])
    stop_if_confirmed(job, finalists.starts[0].factors)
    found = refine_best(job, finalists)
    return unless_weak(found) if is_noise else found


def _first_model(job: Job) -> Start:
    """Take the start that is ready, or else the user's, or else the strategy's."""
    start, given = job.options.start, job.options.given
    if start is not None:
        return replace(start, factors=job.posed.trimmed(start.factors))
    if given is None:
        return job.strategy.start(job)
    factors = job.strategy.completed(job, given.trimmed(job.posed))
    return Start("init", factors, job.problem.sq_norm, needs_search=False)


def _without_zeros(job: Job) -> Fit:
    """Make an attempt in which slices of zeros cost nothing, and get rows of zeros."""
    whole, job = job.posed, replace(job, posed=job.posed.compact())
    best = job.strategy.revised(job, attempt(job))
    return best if job.posed is whole else best.with_factors(job.posed.padded(best.refined.factors))


def _after_pilot(job: Job) -> Job:
    """Find the start of a problem with other families than the Gaussian, by least squares.

    The search needs one loss for all its trials, and a family may change as it learns its
    parameters. Sweeps on a bound are dear, too.
    """
    posed, options = job.posed, job.options
    is_given = options.given is not None and not options.given.needs_search
    pilot: Problem = posed.with_terms([term.pilot() for term in posed.terms])
    job = job.with_options(direct_solver=None)
    rough = replace(job, posed=pilot)
    if posed.has_own_ridges:  # A likelihood's optimum is far from the pilot's.
        rough = rough.with_options(refine=policy.FIRST_SWEEPS, alpha=options.alpha or None)
    first = _fit_once(rough.with_options(refine=0) if is_given else rough)
    factors = first.refined.factors
    for term in posed.terms:
        term.begin_at(term.part(factors), max(posed.eps, posed.data_eps))
    start = replace(first.start, factors=factors, needs_search=False, negligible_gain=0.0)
    start = replace(start, deviance=posed.sq_norm, alpha=None, held_out=None)
    return replace(job, posed=replace(posed)).with_options(start=start, given=None)
