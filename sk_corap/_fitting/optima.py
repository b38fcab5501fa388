"""Run the search where it is cheap, and keep the optima that the data themselves might prefer.

The search has a mild ridge, so that its trials end at optima and not on the way to infinity. It
runs on a reduced form of the data, such as the fullest core. That may rank close optima
otherwise than the data do. So they meet again: on the data if sweeps are cheap there, and otherwise
in a shorter search on a core around them.
"""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

from .. import _policy as policy
from .._problem import Reduced
from .._solvers import is_cheap
from .._solvers.als import als_sweep
from .job import Job, Start
from .search import Search
from .stability import stop_if_confirmed


class Finalists(NamedTuple):
    """The best few optima at full size, the best first.

    Attributes
    ----------
    reduced : Reduced or None
        Where they were found, if they come from a run with the search's ridge.
    is_unsearched : bool
        Whether that run had no rivals, because the budget allowed no trials.
    """

    starts: list[Start]
    reduced: Reduced | None = None
    is_unsearched: bool = False


def best_optima(job: Job, start: Start) -> Finalists:
    """Search for better optima than the start's."""
    problem = job.problem
    if problem.is_plain and len(problem.shape) == 2:
        return Finalists([start])  # A matrix has no local optima.
    if not (job.budget.settles or job.strategy.searches_without_reads):
        return Finalists([start])  # Few sweeps were asked for, and a search would make many.
    job.trace.announce("searching for a better optimum", start.factors)
    first = job.reduced
    found = _searched(job, first, [start], policy.PATIENCE)
    if found.is_unsearched or first.is_same_as(problem) or not job.budget.settles:
        return found
    stop_if_confirmed(job, found.starts[0].factors, first.reduce)
    if is_cheap(problem, job.options.rank) or not problem.can_compress:
        patience = len(policy.TRIALS) if _is_sample(job, first) else 0
        return _searched(job, Reduced(problem.terms), found.starts, patience)
    found = _searched(job, *_around(job, found.starts), len(policy.TRIALS))
    # A core favours the models that it was made around, so new rivals get one of their own.
    return _searched(job, *_around(job, found.starts), 0) if len(found.starts) > 1 else found


def _searched(job: Job, reduced: Reduced, starts: list[Start], patience: int) -> Finalists:
    """Let the starts compete on reduced terms, with each other and with new trials."""
    start, strategy, is_whole = starts[0], job.strategy, reduced.is_same_as(job.problem)
    ridged = job.with_ridge(job.mild_alpha(start.deviance))
    problem = ridged.on(reduced, start.factors, start.deviance)
    search = Search(problem, strategy, job.options.rank, job.budget.search, job.rng)
    is_unsearched = not search.is_affordable and patience == policy.PATIENCE
    # Without trials, all that can be gained is the ridge's optimum on a core.
    if is_unsearched and (is_whole or not problem.is_complete):
        return Finalists(starts)
    search.enter([(reduced.reduce(each.factors), each.name) for each in starts])
    if patience == policy.PATIENCE:
        stop_if_confirmed(job, reduced.expand(search.optima[0].solution.factors), reduced.reduce)
    # On the user's own problem, the order of the optima is final.
    is_final = is_whole and ridged.ridge == job.problem.ridge
    if search.is_affordable and (patience or not is_final):
        share = job.options.search_share
        search.budget *= share * strategy.search_effort * strategy.budget_factor
        search.run(ceil(strategy.search_effort * patience), share)
        search.repair()
        search.settle(2 * policy.FINALISTS, job.affordable(problem, job.budget.core))
    # What the reduction has left out is about the same for every model.
    outside = 0.0
    if not is_whole:
        outside = start.deviance - problem.quick_deviance(reduced.reduce(start.factors))
    best = search.optima[0]
    deviance = max(outside + best.solution.deviance, 0.0)
    job.trace.start, n_starts = best.start, search.n_trials + len(starts)
    job.record("search", deviance, f"{best.votes} of {n_starts} starts agree")
    # A sample of the data can be far more wrong about the order of the optima than a core can.
    bound = (
        best.solution.loss + (1 if _is_sample(job, reduced) else policy.CLOSE_OPTIMUM) * deviance
    )
    close = [best, *(o for o in search.optima[1 : policy.FINALISTS] if o.solution.loss <= bound)]
    close = close[:1] if is_final else close
    start = replace(start, is_searched=start.is_searched or not is_unsearched)
    starts = [
        replace(start, name=o.start, factors=reduced.expand(o.solution.factors), deviance=deviance)
        for o in close
    ]
    return Finalists(starts, reduced, is_unsearched)


def _is_sample(job: Job, reduced: Reduced) -> bool:
    """Tell whether reduced terms have holes of their own, as a subtensor has."""
    has_holes = any(term.data.has_equations and not term.is_complete for term in reduced.terms)
    return has_holes and not reduced.is_same_as(job.problem)


def _around(job: Job, starts: list[Start]) -> tuple[Reduced, list[Start]]:
    """Sweep the data once from each start, and compress them to the span of the results."""
    first, swept = starts[0], []
    ridged = job.with_ridge(job.mild_alpha(first.deviance))
    problem = ridged.for_sweeps(first.factors, first.deviance)
    for start in starts:
        step = als_sweep(problem, start.factors)
        # A model of a subtensor lacks most rows, and the core will fill holes from this one.
        for _ in range(0 if problem.is_complete else 2):
            step = als_sweep(problem, step.factors)
        swept.append((step, start))
    swept.sort(key=lambda pair: pair[0].loss)
    starts = [replace(s, factors=step.factors, deviance=step.deviance) for step, s in swept]
    others = (dict(enumerate(start.factors)) for start in starts[1:])
    directions = [job.strategy.directions(job, starts[0]), *others]
    return job.problem.around(starts[0].factors, directions), starts
