"""Fit from the user's start, which may lack some factors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._penalties import Fixed, PartlyFixed, make_feasible
from .._starts.given import Given, filled
from .job import Fit, Job


def from_given(job: Job, run: Callable[[Job], Fit]) -> Fit:
    """Complete the user's model if need be, and go on from it."""
    given, unaided = job.options.given, job.with_options(given=None)
    assert given is not None
    if given.needs_search:
        # Two unknown factors are a decomposition of their own, with the known ones held meanwhile.
        held = _known_as_fixed(given, job)
        holding = replace(job.posed, penalties={**job.posed.penalties, **held})
        fit = run(replace(unaided, posed=holding))
        if not held:
            return fit
        given = Given(np.ones(job.options.rank), list(fit.refined.factors))
    return run(job.with_options(given=given))


def _known_as_fixed(given: Given, job: Job) -> dict[int, Fixed]:
    """Fix the known factors that are not fixed already, at the nearest values allowed."""
    problem = job.posed
    factors = make_feasible(filled(given, problem, job.rng), problem.penalties)
    modes = [
        mode
        for mode in range(len(factors))
        if mode not in given.unknown and not problem.penalty(mode).is_fixed
    ]
    held: dict[int, Fixed] = {}
    for mode in modes if given.unknown else modes[1:]:  # One mode must find the components' sizes.
        if mode not in given.partial:
            held[mode] = Fixed(factors[mode])
        else:
            others = problem.penalty(mode).for_rows
            held[mode] = PartlyFixed(factors[mode] * ~given.partial[mode], others)
    return held
