"""Heuristics for a dense tensor. Its start is the paper's: a coupled solve, and the fusion."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from .. import _policy as policy
from .._algebra.dense import reconstruct, sq_norm
from .._algebra.matrices import double
from .._algebra.models import (
    balance,
    congruence,
    contributions,
    noise_ceiling,
    pruned,
    without_negligible,
    without_surplus,
)
from .._algebra.rank_one import strongest_term, term_above
from .._compression.cores import Projection
from .._compression.mlsvd import mlsvd
from .._data import Data, Dense, on_core
from .._fitting.job import Fit, Job, Start
from .._fitting.noise import weak_components
from .._fitting.search import Search
from .._fitting.strategy import Strategy
from .._penalties import make_feasible
from .._problem import Problem, Term
from .._solvers import Solution, Stop, solve
from .._sources.tensor import Bases
from .._starts.algebraic import gevd_start
from .._starts.shared import extend_or_keep
from .._typing import Factors


@dataclass
class CoreStrategy(Strategy):
    """Starts from the cores, and searches on the fullest one or on a subtensor with its holes.

    Attributes
    ----------
    solver, fusion : str
        The user's choices for the coupled solve of the cores, and among their models.
    """

    solver: str = "auto"
    fusion: str = "fit"

    searches_without_reads = True

    def start(self, job: Job) -> Start:
        """Fit the cores together and choose one of their models, if there are any.

        A later attempt does not, since the same cores would give it nearly the same start.
        """
        if not (cores := job.problem.compression.cores) or job.options.to_confirm:
            return super().start(job)
        job.trace.announce(f"decomposing {len(cores)} core(s)")
        return _constrained(job, _from_cores(job, self))

    def directions(self, job: Job, best: Start) -> Bases:
        """Return those of the first core.

        A component that is too weak for the first sketch is in no core. So if some component is no
        better than noise, the leading directions of the residual take their place.
        """
        compression, tensor = job.problem.compression, job.problem.terms[0].data.tensor
        if not compression.cores:
            return {}
        if len(weak_components(tensor, best.factors, best.deviance)):
            return mlsvd(tensor.minus(best.factors), policy.OVERSAMPLE, job.rng).bases
        return compression.cores[compression.lead].bases

    def with_lost_terms(
        self, problem: Problem, best: Solution, rng: np.random.Generator
    ) -> Factors | None:
        """Swap in the residual's strongest terms, while each outweighs noise and a component."""
        data, factors = problem.terms[0].data, best.factors
        if not data.is_core:
            return None
        if (parted := _parted(data, best)) is not None:
            return parted
        needed = np.sort(contributions(factors))[:-1]
        # Two components that cancel can both seem needed, so one term may be far weaker.
        needed[:1] /= 10
        if not len(needed) or best.deviance <= needed[0]:
            return None
        noise = 1.5 * min(noise_ceiling(data.shape) / data.tensor.size, 0.25) * best.deviance
        residual, terms = data.residual_array(factors), []
        for least in needed:
            if residual is None or (term := term_above(residual, max(noise, least))) is None:
                break
            residual -= reconstruct(term)
            terms.append(term)
        if not terms:
            return None
        kept = pruned(factors, factors[0].shape[1] - len(terms), by_span=True)
        return balance([np.hstack(columns) for columns in zip(kept, *terms)])

    def revised(self, job: Job, fit: Fit) -> Fit:
        """Turn a free, robust model of a matrix to its principal axes, as least squares has it."""
        problem, factors = job.problem, fit.refined.factors
        is_free = len(factors) == 2 and problem.is_bounded and not problem.penalties
        if not is_free or fit.start.name == "init" or job.options.rank > min(problem.shape):
            return fit
        (left, first), (right, second) = map(np.linalg.qr, factors)
        turn, values, back = np.linalg.svd(first @ second.T)
        return fit.with_factors(balance([left @ turn * values, right @ back.T]))

    def next_term(self, job: Job, factors: Factors) -> Factors | None:
        """Return the strongest term of the residual, in the bases of the fullest core."""
        compression, data = job.problem.compression, job.problem.terms[0].data
        if not compression.cores or data.has_weights or not job.problem.is_least_squares:
            return None
        core = compression.cores[compression.lead]
        rest = data.tensor.minus(factors).project(core.bases)
        term = core.expand(strongest_term(rest.astype(double(rest.dtype)))[0])
        return [term[0] / data.mean_weight, *term[1:]]


def _parted(data: Data, best: Solution) -> Factors | None:
    """Replace components that cancel by the strongest terms of what they hold, if that fits better.

    Where a pencil has two close eigenvalues, it mixes two terms into such a pair.
    """
    factors = best.factors
    cancel = (congruence(factors, factors).real < policy.DEGENERATE).any(axis=1)
    if not cancel.any() or cancel.all():
        return None
    parts = [[factor[:, ~cancel] for factor in factors]]
    if (residual := data.residual_array(parts[0])) is None:
        return None
    for _ in range(np.count_nonzero(cancel)):
        parts.append(strongest_term(residual)[0])
        residual -= reconstruct(parts[-1])
    if not sq_norm(residual) < best.deviance:
        return None
    return balance([np.hstack(columns) for columns in zip(*parts)])


def _from_cores(job: Job, strategy: CoreStrategy) -> Start:
    """Decompose the fullest core, extend its model to the others, and fit all of them together."""
    compression = job.problem.compression
    cores, mode, lead = compression.cores, compression.shared_mode, compression.lead
    alone, data = _decompose_alone(job, strategy), [Dense(core.tensor) for core in cores]
    full, models = cores[lead].expand(alone.factors), []
    for own, core in zip(data, cores):
        guess = [alone.factors[m] if m == mode else f for m, f in enumerate(core.reduce(full))]
        models.append(alone.factors if core is cores[lead] else extend_or_keep(own, guess, mode))
    coupled = Problem.coupling([Term(own) for own in data], mode, _data_eps(job))
    stop = Stop(job.options.max_iter, job.options.tol)
    joint = solve(coupled, coupled.joined(models), stop, strategy.solver)
    shares = [
        *np.divide(alone.history, data[lead].sq_norm or 1.0),
        *np.divide(joint.history, coupled.sq_norm or 1.0),
    ]
    index, deviance = fuse(job, coupled.parts(joint.factors), strategy.fusion)
    job.record("fuse", deviance, f"{joint.stop_reason}; chose core {index + 1}")
    start = Start(
        job.trace.start, cores[index].expand(coupled.parts(joint.factors)[index]), deviance
    )
    return replace(start, core_index=index, first_run=joint, curve=np.sqrt(np.maximum(shares, 0)))


def _decompose_alone(job: Job, strategy: CoreStrategy) -> Solution:
    """Decompose the fullest core from a pencil, and swap in any terms that this has lost."""
    options, compression, eps = job.options, job.problem.compression, _data_eps(job)
    core = compression.cores[compression.lead]
    problem, array = Problem.of(on_core(core, {}).data, data_eps=eps), core.tensor.to_array()
    start = gevd_start(array, options.rank, job.rng, not options.random_pencil, (30 * eps) ** 2)
    if problem.quick_deviance(start) <= problem.unresolved:  # Sweeps would stir up the empty ones.
        start = without_surplus(start, problem.unresolved)
    stop = Stop(options.max_iter, policy.START_TOL)
    search = Search(problem, strategy, options.rank, job.budget.search, job.rng)
    search.add(solve(problem, balance(start), stop, strategy.solver), "pencil")
    search.repair()
    best, job.trace.start = search.optima[0].solution, search.optima[0].start
    job.record("start", _on_data(job, core, best.loss), best.stop_reason)
    if best.loss > problem.unresolved:
        return best
    return best.with_factors(without_surplus(best.factors, problem.unresolved))


def fuse(job: Job, models: list[Factors], rule: str) -> tuple[int, float]:
    """Choose a core. Return its position, and the squared residual of its model on the data.

    The paper's rule, "core", takes the smallest residual inside a core, which favours a core that
    has missed signal. "fit" takes the smallest on the full tensor T, which costs nothing more:
    it is ``|T|^2 - |G|^2 + |G - model|^2``.
    """
    cores = job.problem.compression.cores
    inside = [Problem.of(Dense(c.tensor)).quick_deviance(model) for c, model in zip(cores, models)]
    whole = [_on_data(job, core, own) for core, own in zip(cores, inside)]
    index = int(np.argmin(inside if rule == "core" else whole))
    return index, whole[index]


def _constrained(job: Job, start: Start) -> Start:
    """Move a plain model of a core to one of the user's problem, without reading the tensor."""
    problem, factors = job.problem, start.factors
    if problem.penalties or problem.ridge:
        core = problem.compression.cores[start.core_index or 0]
        reduced = problem.reduced_to([on_core(core, problem.penalties)])
        inner = problem.with_terms(reduced.terms)
        # Without a refinement, this run has the last word.
        most = job.affordable(inner, job.budget.core / 4 if job.budget.sweeps else inf)
        factors = reduced.reduce(make_feasible(balance(factors), problem.penalties))
        solution = solve(inner, factors, Stop(most, policy.START_TOL))
        factors = reduced.expand(without_negligible(solution.factors, inner.rounding))
        start = replace(start, deviance=_on_data(job, core, solution.deviance))
        job.record("constrain", start.deviance, solution.stop_reason)
    # The cores took holes for zeros, which has shrunk their model.
    factors = problem.cleared([factors[0] / problem.mean_weight, *factors[1:]])
    return replace(start, factors=balance(factors))


def _on_data(job: Job, core: Projection, sq_residual: float) -> float:
    """Estimate the deviance from a residual in a core. The cores know nothing of any weights."""
    sq_norm = job.problem.sq_norm
    whole = job.problem.compression.sq_norm or sq_norm or 1.0
    return max(whole - core.tensor.sq_norm + sq_residual, 0.0) * (sq_norm / whole)


def _data_eps(job: Job) -> float:
    return max(job.problem.eps, job.problem.data_eps)
