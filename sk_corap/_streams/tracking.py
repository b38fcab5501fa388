"""Decompose a summary, going on from the last model.

A component that explains no more than noise is spare, and is kept at zero. Left to the solver, it
would often take half of a true component, whose scores would then jump from batch to batch.
"""

from dataclasses import dataclass, replace
from math import ceil, inf

import numpy as np
from scipy.optimize import linear_sum_assignment

from .. import _policy as policy
from .._algebra.dense import reconstruct
from .._algebra.matrices import TINY, solve_damped, unit_columns
from .._algebra.models import (
    balance,
    component_weights,
    congruence,
    contributions,
    degrees_of_freedom,
    noise_ceiling,
    pruned,
    without_negligible,
)
from .._algebra.rank_one import strongest_term, term_above
from .._compression.cores import Projection
from .._data import ReducedData, as_data, on_core
from .._fitting import driver
from .._fitting.noise import noise_level
from .._models import Plan
from .._penalties import FREE, Equations, Penalty, make_feasible
from .._problem import Problem
from .._solvers import Solution, Stop, solve
from .._sources.tensor import Bases, Tensor
from .._starts.given import Given
from .._typing import Array, Factors
from .summary import Summary

# This keeps finite the scores of components that a young stream cannot tell apart.
_DAMPING = 1e-9


@dataclass(frozen=True)
class Settings:
    """What stays the same while one batch is learnt. `eps` is the precision of the data."""

    plan: Plan
    forget: float
    eps: float
    rng: np.random.Generator


class Tracker:
    """The user's problem on a summary. Its factors are at full size, but for the samples'."""

    def __init__(self, summary: Summary, settings: Settings, alpha: float = 0.0) -> None:
        """Keep the last batch's ridge `alpha`, unless the user has chosen one."""
        self._summary, self._settings, options = summary, settings, settings.plan.options
        self.tensor = Tensor.of(summary.rows)
        self.tensor.scan()
        self._core, data = Projection(self.tensor, summary.bases), as_data(self.tensor)
        penalties = dict(settings.plan.penalties)
        if 0 in penalties and summary.n_free:
            penalties[0] = _FromRow(summary.n_free, penalties[0])
        self._job = replace(settings.plan, penalties=penalties).job_of(
            Problem.of(data), settings.rng
        )
        self.trace = self._job.trace
        smaller = on_core(self._core, penalties) if summary.bases else ReducedData(data, {})
        self._space = self._job.posed.reduced_to([smaller])
        self._plain = replace(self._job.posed, terms=self._space.terms, data_eps=settings.eps)
        self._is_auto, budget = options.alpha is None, self._job.budget
        self.alpha = alpha if options.alpha is None else options.alpha
        self.must_converge = budget.settles and budget.refine == inf
        self._n_sweeps = max(budget.sweeps, 1)

    @property
    def _problem(self) -> Problem:
        return replace(self._plain, ridge=self.alpha * self._job.ridge_unit)

    def track(self, known: Factors | None, new_share: float, search: bool) -> Solution:
        """Return the best model. `known` is the last one, without the samples' factor.

        The effort follows the root of the summary's `new_share`, as the optimum's movement does.
        """
        best, job, budget = None, self._job, self._job.budget
        if not self.must_converge:
            most = job.affordable(self._plain, min(budget.search * new_share**0.5, budget.core))
            self._n_sweeps = min(max(most, policy.FIRST_SWEEPS), self._n_sweeps)
        if known is not None:
            self.trace.start = "previous batch"
            best = self._regrown(self._without_spares(self._solve(known)))
            job.record("refine", best.deviance, best.stop_reason)
        if best is None or (search and best.stop_reason != "exact"):
            best = self._searched(best)
        if best.stop_reason == "diverging" and self._is_auto:
            self.alpha = job.mild_alpha(best.deviance)
            best = self._resumed(best)
            job.record("ridge", best.deviance, f"alpha={self.alpha:.3g}")
        factors = self._space.expand(without_negligible(best.factors, self._plain.rounding))
        return replace(best, step=replace(best.step, factors=factors))

    def leftovers(self, factors: Factors, count: int) -> Factors:
        """Return a residual's strongest terms without their scores, and zeros once it is spent."""
        residual, terms = self._residual(factors), []
        for _ in range(count):
            term, sq_norm = strongest_term(residual)
            residual = residual - reconstruct(term)
            terms.append([vector * (sq_norm > self._plain.rounding) for vector in term])
        found = self._core.expand([np.hstack(vectors) for vectors in zip(*terms)])
        penalties = self._plain.penalties
        if not all(kind.by_row for kind in penalties.values()):
            return [0 * factor for factor in found[1:]]
        return make_feasible(found, {mode: kind for mode, kind in penalties.items() if mode})[1:]

    def _solve(self, others: Factors) -> Solution:
        """Solve for the samples' factor, and go on from there until the components rest."""
        problem, options = self._problem, self._job.options
        blank = np.zeros((self.tensor.shape[0], options.rank), self.tensor.dtype)
        others = [unit_columns(factor).astype(blank.dtype) for factor in others]
        start = self._space.reduce([blank, *others])
        start[0] = solve_damped(*problem.equations(start, 0), _DAMPING)
        start = balance(make_feasible(start, problem.penalties))
        stop = Stop(self._n_sweeps, options.tol, policy.REST, 0.0, problem.ceiling(start))
        return solve(problem, start, stop)

    def _resumed(self, model: Solution) -> Solution:
        return self._solve(self._space.expand(model.factors)[1:])

    def _regrown(self, best: Solution) -> Solution:
        """Replace the least component while the residual holds a stronger term, and that helps.

        That is how a component that is new to the stream gets in.
        """
        rank = self._job.options.rank
        for _ in range(0 if best.stop_reason == "exact" else rank):
            factors = self._space.expand(best.factors)
            least = max(contributions(factors).min(), self._noise(best))
            if (term := term_above(self._residual(factors), least)) is None:
                break
            kept = self._space.expand(pruned(best.factors, rank - 1))
            trial = self._solve([*map(np.hstack, zip(kept, self._core.expand(term)))][1:])
            if not self._is_worth_the_change(best, trial):
                break
            best = trial
        return best

    def _searched(self, best: Solution | None) -> Solution:
        """Let the driver's model compete with the last, and decide anew whether a ridge is needed.

        The ridge changes only if the driver and the last model agree, so that it does not come and
        go from batch to batch.
        """
        (name, start, alpha), old_alpha = self._decompose(afresh=best is not None), self.alpha
        if (
            self._is_auto
            and alpha != old_alpha
            and (best is None or old_alpha or not best.converged)
        ):
            self.alpha = alpha
            resumed = best and self._resumed(best)
            if resumed and not (alpha or resumed.converged):
                self.alpha, resumed = old_alpha, best
            best = resumed
        rival = self._without_spares(self._solve(start))
        if best is None or self._is_worth_the_change(best, rival):
            best, self.trace.start = rival, name
        reason = "took the new start" if best is rival else "kept the previous model"
        self._job.record("search", best.deviance, reason)
        return best

    def _without_spares(self, best: Solution) -> Solution:
        """Zero the least component, for as long as the others can do nearly as well without it."""
        # Other constraints tie the components together, and show that the user knows them.
        while all(kind.by_row for kind in self._plain.penalties.values()):
            factors, noise = self._space.expand(best.factors), self._noise(best)
            weights = component_weights(factors)
            # Two halves of one term each seem to add the geometric mean of it and the noise.
            bounds = np.maximum(noise, 2 * noise**0.5 * weights)
            ratios = np.where(weights > 0, contributions(factors) / (bounds + TINY), np.inf)
            if ratios.min() >= 1 or np.count_nonzero(weights) == 1:
                break
            kept = np.arange(len(weights)) != ratios.argmin()
            others = [factor * (weights > 0) * kept for factor in factors[1:]]
            trial = self._solve(others)
            if trial.loss > best.loss + noise:
                break
            best = trial
        return best

    def _noise(self, solution: Solution) -> float:
        """Return the most that a component could gain from noise or rounding.

        The summary gathers whatever structure a residual has, which would pass for loud noise. So
        the level is also worked out for the samples themselves, and the lower one counts.
        """
        summary, rank = self._summary, self._job.options.rank
        level = noise_level(self.tensor, rank, sq_residual := solution.deviance)
        shape = (ceil(summary.weight), *self.tensor.shape[1:])
        observed = summary.weight * self.tensor.n_observed / self.tensor.shape[0]
        if (free := observed - degrees_of_freedom(shape, rank)) > 0:
            level = min(level, noise_ceiling(shape) / free * (sq_residual + summary.dropped))
        return max(level, self._plain.rounding)

    def _residual(self, factors: Factors) -> Array:
        return self.tensor.minus(self._core.reduce(factors)).to_array()

    def _is_worth_the_change(self, old: Solution, new: Solution) -> bool:
        """Weigh a better fit against the share of the model whose features would change meaning."""
        cosines = np.abs(congruence(old.factors[1:], new.factors[1:]))
        sizes = component_weights(old.factors) ** 2
        moved = sizes @ (1 - cosines[linear_sum_assignment(-cosines)]) / (sizes.sum() or 1.0)
        grown = np.count_nonzero(component_weights(new.factors)) > np.count_nonzero(sizes)
        least = self._noise(old) if grown else policy.START_TOL * old.loss
        price = moved * policy.CLOSE_OPTIMUM * (old.loss + self._summary.dropped)
        return bool(old.loss - new.loss > max(least, price))

    def _decompose(self, afresh: bool) -> tuple[str, Factors, float]:
        """Run the driver on the summary, under the constraints that it can show.

        It begins at the user's start, if there is one, unless it is to search `afresh`.
        """
        plan, summary, rng = self._settings.plan, self._summary, self._settings.rng
        signed = 0 in plan.penalties and summary.n_free < len(summary.rows)
        shown = {
            mode: penalty
            for mode, penalty in plan.penalties.items()
            if (mode not in summary.bases if mode else signed)
        }
        given = None if afresh else _in_coordinates(plan.options.given, summary.bases)
        # The summary is refined afterwards, under all of its constraints.
        plan = replace(plan, penalties=shown, options=replace(plan.options, given=given, refine=1))
        tensor = Tensor.of(summary.rows[summary.n_free if signed else 0 :])
        data = plan.scanned(tensor, plan.families[0], rng)
        fit = driver.fit(plan.job_of(Problem.of(data, data_eps=data.eps), rng))
        return fit.start.name, self._core.expand(fit.refined.factors)[1:], fit.alpha


def _in_coordinates(given: Given | None, bases: Bases) -> Given | None:
    """Turn the user's start into one for a summary, whose rows are not the user's samples."""
    if given is None:
        return None
    factors = [
        None if not mode or f is None else bases[mode].conj().T @ f if mode in bases else f
        for mode, f in enumerate(given.factors)
    ]
    return Given(given.weights, factors) if any(f is not None for f in factors) else None


class _FromRow(Penalty):
    """A constraint that acts row by row, and spares the first rows."""

    def __init__(self, first: int, constraint: Penalty) -> None:
        self._parts = (FREE, slice(first)), (constraint, slice(first, None))

    def minimize(self, factor: Array, equations: Equations) -> Array:
        """Update each part of the rows on its own."""
        rhs, gram, damping, _ = equations
        return np.concatenate(
            [
                kind.minimize(
                    factor[rows],
                    Equations(rhs[rows], gram[rows] if gram.ndim > 2 else gram, damping),
                )
                for kind, rows in self._parts
                if len(factor[rows])
            ]
        )

    def project(self, factor: Array) -> Array:
        """Project the constrained rows."""
        return np.concatenate([kind.project(factor[rows]) for kind, rows in self._parts])
