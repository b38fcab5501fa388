"""Decompose a user's coupled tensors, which may be large and may lack some components."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._algebra.matrices import unit_columns
from .._algebra.models import balance, worth
from .._compression.mlsvd import mlsvd
from .._solvers.algebraic import pencil_modes
from .._solvers.coupled import align, extend_or_keep
from .._solvers.minimize import Settings, Solution, minimize
from .._solvers.problem import Problem
from .._solvers.single import decompose
from .._solvers.targets import exact_target
from .._sources.tensor import Tensor
from .._typing import Array, Factors

_OVERSAMPLE = 10  # of the cores on which starts are found
_MOST_LEADS = 3
_CLOSE = 1.2  # a coupled residual within this of the separate ones cannot be much improved


def fit_jointly(
    tensors: Sequence[Tensor],
    rank: int,
    shared_mode: int,
    settings: Settings,
    rng: np.random.Generator,
    first_try: bool,
) -> Solution:
    """Start from one tensor's decomposition, and from others' if that leaves a doubt."""
    if any(tensor.decoder.has_missing for tensor in tensors):
        settings = replace(settings, solver="als")
    problem = Problem([exact_target(tensor) for tensor in tensors], shared_mode)
    rough = replace(settings, solver="auto", tol=max(settings.tol, 1e-4))
    separate = [_alone(tensor, rank, rough, rng, first_try) for tensor in tensors]
    floor = sum(solution.sq_residual for solution in separate)

    def promise(number: int) -> tuple[bool, float]:
        tensor = tensors[number]
        return pencil_modes(tensor.shape, rank) is not None, tensor.sq_norm

    shared_factors = [
        separate[lead].models[0][shared_mode]
        for lead in sorted(range(len(tensors)), key=promise, reverse=True)[:_MOST_LEADS]
    ]
    if len(tensors) > 1:
        shared_factors.insert(1, _pooled([s.models[0] for s in separate], shared_mode))
    solutions = []
    for shared in shared_factors:
        start = [
            extend_or_keep(tensor, align(alone.models[0], shared, shared_mode), shared_mode)
            for tensor, alone in zip(tensors, separate)
        ]
        solutions.append(minimize(problem, start, settings))
        if solutions[-1].sq_residual <= _CLOSE * floor + 1e-20 * problem.sq_norm:
            break
    return min(solutions, key=lambda solution: solution.sq_residual)


def _alone(
    tensor: Tensor, rank: int, settings: Settings, rng: np.random.Generator, first_try: bool
) -> Solution:
    """Decompose one tensor through its multilinear SVD."""
    core = mlsvd(tensor, rank + _OVERSAMPLE, rng)
    solution = decompose(core.tensor, rank, settings, rng, first_try)
    factors = balance(core.expand(solution.models[0]))
    if tensor.decoder.has_missing:
        for mode, empty in tensor.empty_slices.items():
            factors[mode][empty] = 0
        return minimize(
            Problem([exact_target(tensor)], 0), [factors], replace(settings, solver="als")
        )
    return replace(solution, models=[factors], history=[tensor.minus(factors).sq_norm])


def _pooled(models: list[Factors], shared_mode: int) -> Array:
    """Choose the shared factor's columns from all models, for tensors that each lack some."""
    rank = models[0][0].shape[1]
    columns = np.hstack([unit_columns(model[shared_mode]) for model in models])
    values = np.concatenate([worth(model) for model in models])
    chosen = []
    for _ in range(rank):
        chosen.append(int(values.argmax()))
        values = (
            values * np.maximum(1 - np.abs(columns[:, chosen[-1]].conj() @ columns) ** 2, 0) ** 2
        )
    return columns[:, chosen]
