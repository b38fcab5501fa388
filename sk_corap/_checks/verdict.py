"""Judge whether the components have settled, and whether each can be trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .. import _policy as policy
from .._algebra.models import component_weights, congruence
from .._data import Data
from .._fitting.job import Fit, Options
from .._fitting.noise import weak_components
from .._fitting.result import Result
from .._labels.naming import Labels
from .._problem import Problem
from .._sources.tensor import Tensor
from .._typing import Array, Factors
from .._warnings import listed, warn, warn_of_empty_slices
from ..exceptions import (
    DegeneracyWarning,
    UndeterminedWarning,
    UnstableWarning,
    WeakComponentWarning,
)
from .support import check_support

_CURE = "A ridge (alpha=1e-3, or more) or nonnegative=True cures this, and a lower rank may."


#: For each term, the positions in each mode that an `UndeterminedWarning` is about.
Undetermined = list[dict[int, Array]]


class Judged(NamedTuple):
    """A term's model, as a least-squares model of its data at the scale of their scan.

    For another family, the data are those of its bound, and `sq_residual` is only their noise.
    """

    data: Data
    factors: Factors
    sq_residual: float
    equations: tuple[Array, Array] | None


class Checks:
    """The checks of a model that depend on its kind. These are for one tensor."""

    def before_fit(self, problem: Problem, names: Sequence[str]) -> None:
        """Refuse scanned blocks that cannot give a model."""

    def support(
        self, result: Result, judged: Sequence[Judged], labels: Sequence[Labels]
    ) -> Undetermined:
        """Warn where the observed entries do not determine the model."""
        problem = result.problem
        outliers = not problem.terms[0].family.is_robust
        return [check_support(*judged[0], problem.penalties, labels[0], outliers=outliers)]

    def warn_if_weak(self, result: Result, judged: Sequence[Judged]) -> bool:
        """Name the components that explain no more than noise, and tell whether there are any."""
        if result.fit.refined.stop_reason == "noise":  # Such a stop has shown that none is weak.
            return False
        _, factors, sq_residual, _ = judged[0]
        # The slices of zeros that the fit has left out hold no noise.
        tensor = result.fit.problem.terms[0].data.tensor
        if len(weak := weak_components(tensor, factors, sq_residual)):
            warn(
                f"Component(s) {listed(weak)} explain no more than noise would, so do not "
                "interpret them. Whether a lower rank predicts as well is for "
                "sk_corap.model_selection.select_rank to tell. If you know that the rank is right, "
                "a weak component was missed: raise oversample or n_init.",
                WeakComponentWarning,
            )
        return bool(len(weak))

    def noise(self, result: Result) -> float | None:
        """Return the noise by which all samples' scores are to be checked, if they are."""
        return None


def judge(
    result: Result, checks: Checks, options: Options, labels: Sequence[Labels], components: bool
) -> Undetermined:
    """Warn of what is doubtful in a fit, and of its single `components` if they matter."""
    fit, problem, is_named = result.fit, result.problem, False
    for term, own in zip(problem.terms, labels):
        for mode, positions in term.data.empty_slices.items():
            if term.modes[mode] and (value := problem.penalty(term.modes[mode]).unobserved):
                warn_of_empty_slices({mode: positions}, own.names, own.coords, value)
    warn_if_overfitted(fit)
    undetermined: Undetermined = [{} for _ in problem.terms]
    if problem.has_equations:  # The other checks measure noise by squared errors.
        judged = [_judged(result, at) for at in range(len(problem.terms))]
        undetermined = checks.support(result, judged, labels)
        is_moving, is_held = not fit.refined.converged, options.alpha is None and fit.alpha > 0
        # A family's own ridge is strong, and its components may be far larger than the data.
        loose = (each for each, term in zip(judged, problem.terms) if not term.ridge)
        diverge = (warn_if_diverging(j.data.tensor, j.factors, is_moving, is_held) for j in loose)
        # Under white noise, components that oppose each other are the one right answer.
        is_true = fit.start.is_unique and fit.refined.converged
        is_named = components and not is_true and any(diverge)
        if components and not (is_named and (is_moving or is_held)):
            is_named = checks.warn_if_weak(result, judged) or is_named
    if components:
        warn_if_unstable(result.stability)
    warn_if_unsettled(fit, options, components and not is_named, is_named)
    return undetermined


def _judged(result: Result, at: int) -> Judged:
    term, samples = result.problem.terms[at], result.samples
    factors, sq_scale = term.unscaled(term.part(samples.factors)), term.scale**2
    if term.is_least_squares:
        equations = samples.known_equations(at) if term.scale == 1 and term.rows is None else None
        return Judged(term.data, factors, samples.deviances[at] / sq_scale, equations)
    working = term.data.working(term.family, factors)
    noise = term.family.noise_in(float(working.deviances.sum()), term.data.tensor.n_observed)
    return Judged(working.data, factors, noise, None)


def warn_if_overfitted(fit: Fit) -> None:
    """Warn if held-out entries were predicted far worse than fitted ones, or like their mean."""
    found = fit.start.held_out
    if found is not None and found.hidden < max(found.seen, 0.03) / 3:
        warn(
            f"In a test, the model explained {found.seen:.0%} of the entries that it was fitted "
            f"to, but {max(found.hidden, 0):.0%} of those that were held out like the holes. Do "
            "not rely on what it fills into the holes. Lower the rank, or observe more entries.",
            UndeterminedWarning,
        )


def warn_if_unsettled(
    fit: Fit, options: Options, components: bool, is_explained: bool = False
) -> None:
    """Warn of a fit that ran out of iterations, or of `components` that its budget left moving."""
    reason, first_run = fit.refined.stop_reason, fit.start.first_run
    # With no tolerance, all iterations were asked for.
    if not options.tol or fit.refined.converged:
        return
    if isinstance(options.refine, int):
        if first_run is not None and first_run.stop_reason == "max_iter":
            warn_unconverged(options.max_iter)
    elif reason == "max_iter" and not is_explained:
        warn_unconverged(options.max_iter)
    elif reason == "diverging" and components:
        warn(
            "Some components grow without bound instead of settling, so do not interpret them. "
            f"{_CURE}",
            DegeneracyWarning,
        )
    elif components:
        warn(
            'The components did not converge within the budget that refine="auto" has for a '
            'tensor of this size and rank. Use refine="converge" before you interpret them.',
            ConvergenceWarning,
        )


def warn_if_unstable(stability: Array) -> None:
    """Name the components that an independent attempt did not find again."""
    if len(unstable := np.flatnonzero(stability < policy.SIMILAR)):
        warn(
            f"Component(s) {listed(unstable)} are unstable: an independent attempt did not find "
            "them again, so another seed would probably give others. See stability_, and do not "
            "interpret them. A lower rank or a constraint usually helps, and a higher n_init may.",
            UnstableWarning,
        )


def diverging_components(
    tensor: Tensor, factors: Factors, is_moving: bool = True, is_held: bool = False
) -> Array:
    """Return the components that cancel others.

    Opposed components that rest with no ridge to hold them can be true ones, unless one of them is
    also larger than all the data. Components that still move are in doubt by either sign.
    """
    shares = component_weights(factors) ** 2 * (tensor.n_observed / tensor.size)
    sizeable = shares > policy.SIZEABLE * tensor.sq_norm
    opposed = (congruence(factors, factors).real < policy.DEGENERATE) & sizeable
    outsize = shares > policy.OUTSIZE * tensor.sq_norm
    if not (is_moving or is_held):
        opposed &= outsize | outsize[:, None]
    return np.flatnonzero(sizeable & (opposed.any(axis=1) | (outsize & is_moving)))


def warn_if_diverging(
    tensor: Tensor, factors: Factors, is_moving: bool = True, is_held: bool = False
) -> bool:
    """Name the components that cancel each other, and tell whether there are any."""
    if len(diverging := diverging_components(tensor, factors, is_moving, is_held)):
        warn(
            f"Component(s) {listed(diverging)} are degenerate: they are large, and cancel each "
            "other. The fit is valid, but do not interpret them. " + _CURE,
            DegeneracyWarning,
        )
    return bool(len(diverging))


def warn_unconverged(max_iter: int) -> None:
    """Warn that a solver ran out of iterations."""
    warn(
        f"The fit did not converge in max_iter={max_iter} iterations. Increase max_iter or tol, "
        "or lower the rank.",
        ConvergenceWarning,
    )
