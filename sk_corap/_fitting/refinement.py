"""Sweeps over the full tensor, for as long as they pay.

A sweep pays while it lowers the squared residual by more than `tol` of it. Under white noise there
is one right answer, so the bar is lower: a small share of ``parameters x noise variance``, which
is the squared error that the noise leaves in the best model anyway. Where a few weak components
hold most of that error, only their parameters count.
"""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from .._algebra.matrices import single, unit_columns
from .._algebra.models import degrees_of_freedom, error_shares
from .._compression.cores import Projection
from .._solvers.als import als_steps
from .._solvers.problem import Problem, Step
from .._solvers.targets import ImputedTarget, ProjectedTarget, Target, exact_target
from .._sources.tensor import Tensor
from .._typing import Factors
from .options import Options

_SHARE_OF_NOISE = 0.01
_SHARE_OF_TOL = 0.03  # the lowest bar where the residual is not noise, and sweeps crawl for ever
_WHITE = 3.0  # the most that the variance inside the core exceeds the overall one in white noise
_SMALL_TURN = 0.06  # of a column, as a squared sine
_EXACT_MASK_COST = 2**31  # entries x rank^2 up to which holes get exact normal equations
_IMPUTED_SWEEPS = 8  # after these, imputation is too slow to be the cheaper way


@dataclass(frozen=True)
class Refined:
    """The last step, the squared residual after each sweep, and whether sweeps stopped paying.

    `above_noise` says that every component has been checked against the noise, and has passed.
    """

    step: Step
    history: list[float]
    settled: bool
    above_noise: bool = False

    @property
    def factors(self) -> Factors:
        """The refined factors."""
        return self.step.models[0]


class Refiner:
    """Refines models of one tensor. Every sweep ends with the samples' factor."""

    def __init__(self, tensor: Tensor, options: Options, core_variance: float) -> None:
        self.tensor = tensor
        self.options = options
        self.plain = not (tensor.decoder.has_missing or options.nonnegative)
        self._core_variance = core_variance

    def is_white(self, sq_residual: float) -> bool:
        """Tell whether the residual is spread evenly, as opposed to gathering in the core."""
        return self._core_variance <= _WHITE * sq_residual / self.tensor.n_observed

    def pays(self, gain: float, step: Step) -> bool:
        """Tell whether a gain is worth a pass."""
        tensor, rank, tol = self.tensor, self.options.rank, self.options.settings.tol
        if gain > tol * step.sq_residual:
            return True
        variance = step.sq_residual / tensor.n_observed
        least = _SHARE_OF_NOISE * degrees_of_freedom(tensor.shape, rank) * variance
        if not self.is_white(step.sq_residual):
            # With holes or constraints, the sweeps do work that the cores could not.
            return not self.plain and gain > max(least, _SHARE_OF_TOL * tol * step.sq_residual)
        if self.plain and least / rank < gain <= least:
            return gain > least * 1.5 / (rank * error_shares(step.models[0]).max())
        return gain > least

    def from_halfway(self, halfway: Projection, factors: Factors, most: int) -> Refined:
        """Update on Y the modes that it has at full size, and then the others on the tensor."""
        if len(halfway.bases) > 1 or self.tensor.decoder.has_missing:
            return self.sweep(factors, most)
        (shared,) = halfway.bases
        problem = Problem([ProjectedTarget(halfway)], shared, self.options.nonnegative)
        factors = list(factors)
        for ((_, mode),) in problem.unknowns[:-1]:
            equations = problem.targets[0].equations(factors, mode)
            factors[mode], _ = problem.update(factors[mode], mode, equations)
        return self.sweep(factors, most, skip=max(shared - 1, 0))

    def sweep(self, factors: Factors, most: int, skip: int = 0) -> Refined:
        """Make at most `most` sweeps. The first leaves out modes 1 to `skip`."""
        tensor, rank = self.tensor, self.options.rank
        mostly_observed = tensor.size / 2 <= tensor.n_observed < tensor.size
        if not (mostly_observed and rank > 8 and tensor.size * rank**2 > _EXACT_MASK_COST):
            return self._run(exact_target(tensor), factors, most, skip)

        rough = self._run(ImputedTarget(self._coarse()), factors, min(most, _IMPUTED_SWEEPS), 0)
        if rough.settled or most <= _IMPUTED_SWEEPS:
            residual = tensor.minus(rough.factors).sq_norm
            if most <= _IMPUTED_SWEEPS or residual > 1e-6 * tensor.sq_norm:
                step = replace(rough.step, sq_residual=residual, equations=None)
                return Refined(step, [*rough.history[:-1], residual], rough.settled)
        exact = self._run(exact_target(tensor), rough.factors, most - len(rough.history), 0)
        return replace(exact, history=rough.history + exact.history)

    def _coarse(self) -> Tensor:
        return self.tensor.astype(single(self.tensor.dtype))

    def _run(self, target: Target, factors: Factors, most: int, skip: int) -> Refined:
        problem = Problem([target], 0, self.options.nonnegative)
        shape = target.shape
        history: list[float] = []
        for step in islice(als_steps(problem, [factors], skip), most):
            gain = step.gain
            if skip and not history and _barely_turned(factors, step.models[0]):
                # The skipped modes were fitted on Y like the samples, and would gain like them.
                gain = step.shared_gain * max(1, sum(shape[1 : skip + 1]) / shape[0])
            history.append(step.sq_residual)
            if min(gain, step.sq_residual) <= problem.rounding or not self.pays(gain, step):
                return Refined(step, history, True)
        return Refined(step, history, False)


def _barely_turned(before: Factors, after: Factors) -> bool:
    """Tell whether Y held nearly all of the components, above all of the weak ones."""
    cosines = [
        np.sum(unit_columns(a).conj() * unit_columns(b), axis=0) for a, b in zip(before, after)
    ]
    turns = 1 - np.abs(cosines).min(axis=0) ** 2
    return bool(turns @ error_shares(after) < _SMALL_TURN and turns.max() < 3 * _SMALL_TURN)
