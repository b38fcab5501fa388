"""Coupled nonlinear least squares: Gauss-Newton with Levenberg-Marquardt damping.

No Jacobian J is formed. The Gramian ``J^H J`` acts on a direction through R x R matrices alone,
and conjugate gradients solve for the step, preconditioned by the Gramian's diagonal blocks. The
model is holomorphic in its factors, so the same formulas serve complex data.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import TINY, solve_damped
from .._algebra.models import gram as gram_of
from .._algebra.models import hadamard
from .._problem import Problem
from .._typing import Array, Factors
from .base import Solver, Step

_MOST_REJECTIONS = 12  # by then the damping has grown by 2^78


class Linearization:
    """The gradient and the Gramian at one point. Directions stack all the factors' rows."""

    def __init__(self, problem: Problem, factors: Factors) -> None:
        ends = accumulate(map(len, factors), initial=0)
        self._rows = [slice(*span) for span in pairwise(ends)]
        self.point = np.concatenate(factors)
        by_mode = {
            m: problem.penalized(factors, m, problem.equations(factors, m)) for m in problem.order
        }
        equations = [by_mode[mode][:2] for mode in range(len(factors))]
        self.blocks = [gram for _, gram in equations]
        #: Minus the gradient of half the squared residual.
        self.descent = np.concatenate(
            [rhs - f @ gram for f, (rhs, gram) in zip(factors, equations)]
        )

        self._tensors = []
        for term, model in zip(problem.terms, problem.parts(factors)):
            grams, modes = [gram_of(factor) for factor in model], range(len(model))
            cross = np.array([[hadamard(grams, n, k) * (n != k) for k in modes] for n in modes])
            spans = [self._rows[mode] for mode in term.modes]
            self._tensors.append((model, [factor.conj() for factor in model], spans, cross))

    def split(self, stacked: Array) -> list[Array]:
        """Cut a stacked point or direction into one matrix for each factor."""
        return [stacked[rows] for rows in self._rows]

    def gramian(self, direction: Array) -> Array:
        """Multiply a direction by ``J^H J``."""
        result = self._blockwise(direction, self.blocks)
        for model, conjugates, spans, cross in self._tensors:
            inner = np.array([direction[rows].T @ f for rows, f in zip(spans, conjugates)])
            for rows, factor, mixing in zip(spans, model, (cross * inner).sum(axis=1)):
                result[rows] += factor @ mixing
        return result

    def preconditioner(self, damping: float) -> Callable[[Array], Array]:
        """Return the inverse of the damped Gramian's diagonal blocks, as a function."""
        identity = np.eye(self.point.shape[1], dtype=self.point.dtype)
        inverses = [solve_damped(identity, b + damping * identity, 1e-13) for b in self.blocks]
        return lambda direction: self._blockwise(direction, inverses)

    def _blockwise(self, direction: Array, matrices: list[Array]) -> Array:
        result = np.empty_like(direction)
        for rows, matrix in zip(self._rows, matrices):
            np.matmul(direction[rows], matrix, out=result[rows])
        return result


class GaussNewton(Solver):
    """Moves all factors at once, and so needs few iterations where sweeps would crawl."""

    def refusal(self, problem: Problem) -> str | None:
        """Refuse a problem whose Gramian has no short form."""
        if problem.is_plain:
            return None
        return "Gauss-Newton needs least squares without holes, weights or constraints"

    def steps(self, problem: Problem, start: Factors) -> Iterator[Step]:
        """Take steps for ever."""
        return nls_steps(problem, start)


GAUSS_NEWTON = GaussNewton()


def _evaluated(problem: Problem, factors: Factors) -> Step:
    return Step(factors, problem.quick_deviance(factors), problem.cost(factors))


def nls_steps(problem: Problem, start: Factors) -> Iterator[Step]:
    """Take damped Gauss-Newton steps for ever. A step that raises the loss is tried shorter."""
    best, damping = _evaluated(problem, problem.balanced(start)), None
    while True:
        local = Linearization(problem, best.factors)
        scale = max(float(block.diagonal().real.mean()) for block in local.blocks) + TINY
        if damping is None:
            damping = scale * min(best.loss / (problem.sq_norm + TINY), 1e-2)
        gain = 0.0
        for rejections in range(_MOST_REJECTIONS if best.loss > problem.rounding else 0):
            damping = max(damping, 1e-14 * scale)
            step, promised = _gauss_newton_step(local, damping)
            if promised <= max(problem.rounding, problem.eps * best.loss):
                break
            trial = _evaluated(problem, local.split(local.point + step))
            if trial.loss < best.loss:
                gain = best.loss - trial.loss
                damping *= max(1 / 3, 1 - (2 * min(gain / promised, 1) - 1) ** 3)
                best, gain = trial, max(gain, promised)
                break
            damping *= 2.0 ** (rejections + 1)
        yield replace(best, gain=gain)


def _gauss_newton_step(local: Linearization, damping: float) -> tuple[Array, float]:
    """Solve the damped system, and return the step with the gain that it promises."""
    precondition = local.preconditioner(damping)
    step, rest = np.zeros_like(local.descent), local.descent.copy()
    direction = precondition(rest)
    size = first = np.vdot(rest, direction).real
    for _ in range(policy.CG_ITERATIONS):
        if size <= 1e-3 * first or size <= TINY:
            break
        product = local.gramian(direction) + damping * direction
        curvature = np.vdot(direction, product).real
        if curvature <= TINY:
            break
        step += size / curvature * direction
        rest -= size / curvature * product
        smoothed = precondition(rest)
        size, previous = np.vdot(rest, smoothed).real, size
        direction = smoothed + size / previous * direction
    return step, float(np.vdot(step, local.descent + rest + damping * step).real)
