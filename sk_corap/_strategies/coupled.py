"""Heuristics for several data sets that share a factor, each of which may have a core."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import TINY, orthonormalize, times_gram
from .._algebra.models import component_weights, removal_costs
from .._compression.cores import Projection
from .._data import on_core
from .._fitting import driver
from .._fitting.job import Fit, Job, Start
from .._fitting.strategy import Strategy
from .._problem import Problem, Reduced, Term
from .._sources.tensor import Bases
from .._starts.given import Given
from .._typing import Array, Factors
from .unmixing import unmixed


@dataclass
class CoupledStrategy(Strategy):
    """Searches on the terms' cores. A term with no core takes part as it is."""

    searches_without_reads = True

    @classmethod
    def of(cls, problem: Problem) -> "CoupledStrategy":
        """Return the strategy for a problem. One with holes has many close optima."""
        if problem.is_complete:
            return cls()
        return cls(policy.search_effort(2), policy.EFFORT_WITH_HOLES)

    def start(self, job: Job) -> Start:
        """Fit large, complete terms on their cores, since that may leave only noise."""
        problem = job.problem
        is_large = problem.sweep_cost(job.options.rank) > policy.CHEAP_SWEEP
        has_cores = all(term.data.is_complete and _core(term) for term in problem.terms)
        if not (is_large and has_cores) or job.options.always_searches:
            return super().start(job)
        reduced = job.reduced
        inner = job.posed.with_terms(reduced.terms)
        first = driver.fit(job.aside(inner, n_init=1, direct_solver=None))
        deviance = max(problem.sq_norm - inner.sq_norm + first.refined.deviance, 0.0)
        job.trace.start = name = first.start.name
        job.record("search", deviance, f"{first.refined.stop_reason} on the cores")
        return Start(name, reduced.expand(first.refined.factors), deviance, core_index=0)

    def completed(self, job: Job, given: Given) -> Factors:
        """Bring each term's known model to the scale of its data, and then make a start."""
        problem, factors = job.problem, list(given.factors)
        for term in problem.terms:
            own = [at for at in term.modes if at]
            if any(factors[at] is None for at in own):
                continue
            part = [np.ones((1, job.options.rank)) if f is None else f for f in term.part(factors)]
            if factors[0] is None:  # The components then share the data's sum of squares.
                overlap, size = term.sq_norm**0.5, np.linalg.norm(component_weights(part))
            else:
                rhs, grams = term.equations(part, 0)
                overlap = abs(np.vdot(part[0], rhs))
                size = np.vdot(part[0], times_gram(part[0], grams)).real
            factors[own[0]] = part[1] * (overlap / (size + TINY) or 1.0)
        return super().completed(job, replace(given, factors=factors))

    def reduced(self, job: Job) -> Reduced:
        """Couple the cores."""
        return _on_cores(job.problem)

    def directions(self, job: Job, best: Start) -> Bases:
        """Return those of the cores."""
        bases = _on_cores(replace(job.problem, penalties={})).bases
        return {at: bases.get(at, factor) for at, factor in enumerate(best.factors)}

    def pruned(self, problem: Problem, factors: Factors, rank: int) -> Factors:
        """Drop the components that the terms together miss least."""
        while factors[0].shape[1] > rank:
            costs = sum(removal_costs(part).min(axis=0) for part in problem.parts(factors))
            factors = [np.delete(factor, np.argmin(costs), axis=1) for factor in factors]
        return factors

    def revised(self, job: Job, fit: Fit) -> Fit:
        """Take copies of components out of the terms that lack them."""
        problem = job.problem
        is_open = len(problem.terms) > 1 and problem.is_least_squares and not problem.keeps_places
        # A fit on the cores is only a start, and the data themselves decide.
        is_final = all(not term.data.is_core for term in problem.terms)
        return unmixed(job, fit, self._alone) if is_open and is_final else fit

    def _alone(self, job: Job, term: Term, rank: int) -> Factors:
        """Decompose one term by itself, on its core if it has one."""
        single = Problem.coupling([term], term.modes.index(0))
        reduced = _on_cores(single)
        inner = job.aside(single.with_terms(reduced.terms))
        found = driver.fit(
            replace(inner, strategy=CoupledStrategy(), options=type(job.options)(rank))
        )
        return single.parts(reduced.expand(found.refined.factors))[0]


def _core(term: Term) -> Projection | None:
    """Return a term's core, unless its weights or a small tensor's holes make that misleading."""
    data = term.data
    is_small = data.tensor.size <= policy.LOADED_ENTRIES
    if not data.compression.cores or data.has_weights or (is_small and not data.is_complete):
        return None
    return data.compression.cores[0]


def _on_cores(problem: Problem) -> Reduced:
    """Couple the cores. If nothing is missing, one basis spans the samples of them all."""
    shared = None if 0 in problem.penalties or len(problem.terms) == 1 else _shared_basis(problem)
    terms, own_bases = [], {} if shared is None else {0: shared}
    for term in problem.terms:
        if (core := _core(term)) is None:
            terms.append(term)
            continue
        mode, scale, rows, bases = term.modes.index(0), term.scale, term.rows, {**core.bases}
        if shared is not None:
            bases[mode], rows = shared.conj().T @ term.placed(bases[mode]), None
        elif not term.data.is_complete:
            # The core took holes for zeros. Leave out empty samples, and make up for the rest.
            seen = np.ones(term.data.shape[mode], bool)
            if not mode and mode in bases:
                seen[term.data.empty_slices.get(0, [])] = False
                bases[0] = bases[0][seen]
                rows = np.flatnonzero(seen) if rows is None else rows[seen]
            scale *= seen.mean() / term.data.mean_weight
        kept = {**problem.kept_whole(term), mode: problem.penalty(0)}
        data, left = on_core(Projection(core.tensor, bases), kept)
        terms.append(term.changed(data=data, scale=scale, rows=rows))
        own_bases |= {term.modes[m]: basis for m, basis in left.items()}
    return Reduced(tuple(terms), own_bases)


def _shared_basis(problem: Problem) -> Array | None:
    own = []
    for term in problem.terms:
        core, mode = _core(term), term.modes.index(0)
        if core is None or not term.is_complete or mode not in core.bases:
            return None
        own.append(term.placed(core.bases[mode]))
    return orthonormalize(np.hstack(own))
