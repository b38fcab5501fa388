"""Finish a fit: solve for the scores as `transform` would, and put the components in order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._algebra.matrices import column_norms, times_gram, unit_columns
from .._algebra.models import component_weights, leading_phase, standard_form
from .._penalties import Penalties, signed_modes
from .._problem import Problem, of_modes
from .._scoring import SampleFit, TermEquations, fit_samples
from .._typing import Array, Factors
from .job import Fit, Job


@dataclass(frozen=True)
class Result:
    """A finished model in the problem's units, with its components in their published order.

    Attributes
    ----------
    problem : Problem
        The user's, on the whole data.
    samples : SampleFit
        The model, whose scores carry the components' sizes, and its measures.
    has_scores : bool
        Whether those scores are what `transform` would give.
    """

    problem: Problem
    fit: Fit
    samples: SampleFit
    has_scores: bool

    @property
    def stability(self) -> Array:
        """Each component's match in an independent attempt, or NaN if none was made."""
        found, order = self.fit.stability, self.samples.order
        return np.full(len(order), np.nan) if found is None else found[order]

    def chosen(self, blocks: Sequence[str]) -> dict[Any, Any]:
        """Return the strengths that the fit chose, by mode, and by block if those have names."""
        by_factor = {
            at: {name: values[self.samples.order] for name, values in kind.chosen.items()}
            for at, kind in self.fit.problem.penalties.items()
            if kind.chosen
        }
        by_block = [of_modes(by_factor, term.modes) for term in self.problem.terms]
        return {n: own for n, own in zip(blocks, by_block) if own} if blocks[0] else by_block[0]


def finish(job: Job, fit: Fit) -> Result:
    """Give the model its published form."""
    problem, solution = job.posed, fit.refined
    equations = _last_equations(problem, fit)
    factors, changes = _with_sizes_in_scores(problem, solution.factors)
    factors = job.strategy.oriented(problem, factors)
    known = [
        each and (each[0] * change, each[1] * change * change[:, None])
        for each, change in zip(equations, changes)
    ]
    samples = fit_samples(problem, factors, known)
    is_free = any(known) or not samples.is_one_solve
    has_scores = is_free and problem.penalty(0).by_row
    if (job.options.alpha != 0 or problem.has_own_ridges) and problem.terms[0].modes[0] == 0:
        samples.prior = samples.learnt_prior(solution.deviance, uses_equations=has_scores)
    if not has_scores:
        samples.scores = factors[0]
    if samples.is_one_solve and not problem.is_coupled:
        _measure_without_reads(samples, factors[0], fit, known[0])
    order = np.argsort(-column_norms(samples.scores), kind="stable")
    # The user may know the components by their places.
    return Result(
        problem, fit, samples if problem.keeps_places else samples.sorted(order), has_scores
    )


def standard_forms(problem: Problem, factors: Factors) -> list[tuple[Array, Factors]]:
    """Split each term's model into weights and unit columns, with the same scores in all.

    The scores take up a component's sign, so that its loadings lead with a positive entry in the
    term where it is largest. In the other terms, the first free mode takes it up.
    """
    if problem.has_profiles:  # The signs were chosen before the samples were fitted.
        return [(column_norms(factors[0]), [unit_columns(factors[0]), *factors[1:]])]
    penalties = [of_modes(problem.penalties, term.modes) for term in problem.terms]
    forms = [standardized(*each) for each in zip(problem.parts(factors), penalties)]
    if len(forms) == 1:
        return forms
    signed = [[m for m in signed_modes(len(u), own) if m] for (_, u), own in zip(forms, penalties)]
    # A term with no free mode cannot take up a sign, and so it has the say.
    claims = [weights + (0 if modes else np.inf) for (weights, _), modes in zip(forms, signed)]
    leading = np.argmax(claims, axis=0)
    scores = np.column_stack([forms[at][1][0][:, r] for r, at in enumerate(leading)])
    for (_, units), modes in zip(forms, signed):
        phases = leading_phase(np.sum(units[0] * scores.conj(), axis=0, keepdims=True))
        units[0] = scores
        for mode in modes[:1]:
            units[mode] = units[mode] * phases
    return forms


def standardized(factors: Factors, penalties: Penalties) -> tuple[Array, Factors]:
    """Split off the weights, and choose the signs of those modes that are free to change theirs."""
    weights, units = standard_form(factors, None)
    signed = signed_modes(len(units), penalties)
    for mode, penalty in penalties.items():
        units[mode] = penalty.published(units[mode], weights)
        if signed and (turning := penalty.turning_columns) is not None:
            phase = np.where(turning, leading_phase(units[mode]), 1)
            units[mode], units[signed[0]] = units[mode] * phase.conj(), units[signed[0]] * phase
    if signed:
        for mode, unit in zip(signed, standard_form([units[mode] for mode in signed], 0)[1]):
            units[mode] = unit
    return weights, units


def _last_equations(problem: Problem, fit: Fit) -> TermEquations:
    """Return the scores' equations for the fit's model, unless they would cost too much.

    The last sweep has usually left them at hand, or else the products that give them.
    """
    solution, unknown = fit.refined, [None] * len(problem.terms)
    if not (problem.is_least_squares and solution.history) or problem.has_profiles:
        return unknown
    if solution.step.equations is not None and not problem.is_coupled:
        return [solution.step.equations]
    precise = problem.for_sweeps(solution.factors, 0.0)
    if precise.is_bounded and not problem.is_coupled:
        return unknown
    terms = (problem if precise.is_bounded else precise).terms
    return [term.equations(term.part(solution.factors), term.modes.index(0)) for term in terms]


def _with_sizes_in_scores(problem: Problem, factors: Factors) -> tuple[Factors, list[Array]]:
    """Give each component's loadings norm 1 over all terms, and clear those of rounding errors.

    Also return what that has multiplied each term's loadings by.
    """
    cleared = problem.cleared(factors)
    factors = [cleared[at] if problem.penalty(at).by_row else f for at, f in enumerate(factors)]
    norms = np.array(
        [component_weights([factors[at] for at in term.modes if at]) for term in problem.terms]
    )
    least = [[30 * problem.eps * term.sq_norm**0.5 or np.inf] for term in problem.terms]
    kept = norms * (norms * column_norms(factors[0]) > least)
    sizes = np.hypot.reduce(kept, axis=0)
    shares = kept / np.where(sizes > 0, sizes, 1)
    result = [factors[0] * sizes]
    for term, share in zip(problem.terms, shares):
        first, *others = (unit_columns(factors[at]) for at in term.modes if at)
        result += [first * share, *(other * (sizes > 0) for other in others)]
    return result, list(shares / np.where(norms > 0, norms, 1))


def _measure_without_reads(
    samples: SampleFit, before: Array, fit: Fit, equations: tuple[Array, Array] | None
) -> None:
    """Measure the scores of one tensor from the fit's own deviance, which was that `before`."""
    problem, deviance = samples.problem, fit.refined.deviance
    data, factors = problem.terms[0].data, samples.factors
    if equations is None:
        samples.deviances = np.array([deviance])
        if (costs := data.quick_removal_costs(factors)) is not None:
            samples.removal_costs = np.maximum(costs, 0)[None]
        return
    (rhs, grams), change = equations, samples.scores - before
    gain = np.vdot(change, 2 * (rhs - times_gram(before, grams)) - times_gram(change, grams)).real
    # Scores move far where components are redundant, and the gain is then mostly rounding error.
    eps = max(problem.eps, problem.data_eps)
    doubt = eps * problem.sq_norm**0.5 * float(np.linalg.norm(change))
    if doubt > max(1e-5 * deviance, (10 * eps) ** 2 * problem.sq_norm):
        samples.deviances = np.array([data.in_double().sq_residual(factors)])
    elif fit.refined.step.equations is not None or samples.prior is not None:
        samples.deviances = np.array([max(deviance - float(gain), 0.0)])
