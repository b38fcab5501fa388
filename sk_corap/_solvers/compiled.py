"""Hand a problem in memory to the compiled sweeps, after checking all that they trust."""

from functools import cache
from math import inf
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from .. import _policy as policy
from .._data import Arrays
from .._kernels.interrupts import raise_if_cancelled
from .._penalties import NONNEGATIVE
from .._problem import Problem, precision
from .._typing import Array, Factors, Modes
from .._warnings import warn
from .als import AlternatingLeastSquares
from .base import Solution, Step, Stop

_LARGEST_INDEX = 2**31 - 1  # BLAS counts in 32 bits
_LONGEST_RUN = 10**7  # The residual of every sweep is kept, and so needs room.


class CompiledALS(AlternatingLeastSquares):
    """Runs ALS with momentum and the test for rest, without returning to Python."""

    def refusal(self, problem: Problem) -> str | None:
        """Refuse all but real least squares in memory, with free or non-negative factors."""
        if any(penalty is not NONNEGATIVE for penalty in problem.penalties.values()):
            return "the compiled sweeps know no other constraint than non-negativity"
        if not all(term.arrays for term in problem.terms):
            return "the compiled sweeps need real least squares in memory"
        return super().refusal(problem)

    def run(self, problem: Problem, start: Factors, stop: Stop) -> Solution:
        """Run the kernel, or the same sweeps in NumPy if it was not built."""
        return _run(problem, start, stop) if is_built() else super().run(problem, start, stop)


COMPILED_ALS = CompiledALS()


@cache
def is_built() -> bool:
    """Tell whether the kernel was compiled, and say once if it was not."""
    try:
        from .._kernels import dense  # noqa: F401
    except ImportError:
        warn(
            "sk_corap was installed without its compiled kernels, so fits are many times slower. "
            "Install a C compiler, and then install sk_corap again with pip's --no-cache-dir.",
            UserWarning,
        )
        return False
    return True


def _run(problem: Problem, start: Factors, stop: Stop) -> Solution:
    from .._kernels.dense import als

    rank = start[0].shape[1]
    if len(start) != len(problem.shape):
        raise ValueError(f"{len(start)} factors do not suit a tensor of shape {problem.shape}.")
    each, samples = [cast(Arrays, term.arrays) for term in problem.terms], None
    if each[0].are_projected:
        samples = each[0].values
        each = [each[0]._replace(values=np.empty((len(samples), rank, samples.shape[2])))]
    # The kernel takes the shared mode, which is factor 0, as the first of every array.
    dtype = np.result_type(*(arrays.values for arrays in each))
    layouts = [
        _layout(arrays, start, tuple(sorted(term.modes)), problem, dtype)
        for arrays, term in zip(each, problem.terms)
    ]
    eps = float(np.finfo(dtype).eps)
    rounding = max(problem.rounding, (30 * eps) ** 2 * problem.sq_norm)
    settings = SimpleNamespace(
        rank=rank,
        samples=samples,
        sq_norm=problem.sq_norm,
        n_grams=max(max(layout.weight_shape, default=1) for layout in layouts),
        ridge=problem.ridge,
        damping=max(problem.damping, 100 * eps**1.5),
        hals_rounds=policy.HALS_ROUNDS,
        rounding=problem.rounding,
        precision=precision(eps),
        tol=stop.tol or np.nan,  # no gain is below NaN
        least_gain=max(rounding, stop.noise) if stop.tol else -inf,
        rest=stop.movement,
        full_window=policy.REST_WINDOW,
        ceiling=stop.ceiling,
        cost=problem.sweep_cost(rank),
    )
    flat = np.concatenate([factor.T for factor in start], axis=None, dtype=np.float64)
    history = np.empty(min(stop.most, _LONGEST_RUN))
    like = np.empty(0, dtype)
    count, reason, cost, gain = als(like, layouts, flat, history, settings, raise_if_cancelled)
    factors, at = [], 0
    for factor in start:
        factors.append(flat[at : at + factor.size].reshape(rank, -1).T)
        at += factor.size
    # Near an exact fit the kernel's formula cancels, and leaves the error of the sum of squares.
    if history[count - 1] <= max(eps, problem.eps) ** 0.5 * problem.sq_norm:
        history[count - 1] = problem.deviance(factors)
    small_gain = "noise" if gain > rounding else "settled"
    reasons = "max_iter", small_gain, "settled" if stop.movement < inf else "tol", "diverging"
    step = Step(factors, float(history[count - 1]), cost, gain)
    return Solution(step, history[:count].tolist(), reasons[reason])


def _layout(
    arrays: Arrays, start: Factors, numbers: Modes, problem: Problem, dtype: np.dtype
) -> Any:
    """Describe the arrays' shapes, and refuse any that do not go together."""
    values, weights, bases = arrays[:3]
    rank, modes, factors = start[0].shape[1], range(values.ndim), [start[m] for m in numbers]
    lengths = [len(bases[mode]) if mode in bases else values.shape[mode] for mode in modes]
    weight_shape = () if weights is None else weights.shape
    if not (
        values.ndim > 1
        and 0 < rank**2 <= _LARGEST_INDEX
        and 0 < max(values.size, rank * sum(lengths)) <= _LARGEST_INDEX * bool(values.size)
        and [factor.shape for factor in factors] == [(length, rank) for length in lengths]
        and all(basis.shape[1:] == (values.shape[mode],) for mode, basis in bases.items())
        and (weights is None or len(weight_shape) == values.ndim)
        and all(n == 1 or n == values.shape[m] == lengths[m] for m, n in enumerate(weight_shape))
    ):
        shapes = [factor.shape for factor in factors]
        raise ValueError(f"Factors of shapes {shapes} do not suit a tensor of shape {lengths}.")
    held: list[Array] = [bases[mode].T for mode in sorted(bases)]
    sizes = [0, *(bases[mode].size if mode in bases else 0 for mode in modes)]
    return SimpleNamespace(
        values=np.ascontiguousarray(values, dtype),
        weights=None if weights is None else np.ascontiguousarray(weights, dtype),
        weight_shape=weight_shape,
        lengths=np.array(lengths, np.intp),
        bases=np.concatenate([np.empty(0), *held], axis=None),
        basis_starts=np.array(sizes, np.intp).cumsum(),
        nonnegative=np.array([mode in problem.penalties for mode in numbers], np.intp),
    )
