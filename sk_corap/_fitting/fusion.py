"""Decompose the cores together, and choose one core's estimate of the full factors."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.models import degrees_of_freedom, without_negligible
from .._compression.cores import Compression, Projection
from .._solvers.coupled import extend_or_keep
from .._solvers.minimize import Solution, minimize
from .._solvers.problem import Problem
from .._solvers.single import decompose
from .._solvers.targets import Target
from .._sources.tensor import Tensor
from .._typing import Factors
from .options import Options

_MOST_PATIENCE = 40


@dataclass(frozen=True)
class Fused:
    """The chosen core (number `index`, from 0), and its factors at full size."""

    index: int
    core: Projection
    factors: Factors
    core_sq_residual: float

    @property
    def core_variance(self) -> float:
        """The residual's mean square inside the core: the noise level, if the noise is white."""
        core = self.core.tensor
        free = core.size - degrees_of_freedom(core.shape, self.factors[0].shape[1])
        return self.core_sq_residual / max(free, core.size / 2)


def decompose_cores(
    tensor: Tensor,
    compression: Compression,
    options: Options,
    rng: np.random.Generator,
    first_try: bool,
) -> Solution:
    """Compute the coupled CPD, starting from the core that holds most of the tensor."""
    cores, mode = compression.cores, compression.shared_mode
    tensors = [core.tensor for core in cores]
    lead = int(np.argmax([core.sq_norm for core in tensors]))
    settings = replace(
        options.settings,
        outside=max(tensor.sq_norm - tensors[lead].sq_norm, 0.0),
        # The smaller the core beside the tensor, the less its iterations add to the whole time.
        patience=min(tensor.size // (10 * tensors[lead].size), _MOST_PATIENCE),
    )
    alone = decompose(tensors[lead], options.rank, settings, rng, first_try)
    (solved,) = alone.models
    if alone.stop_reason == "exact" and not options.nonnegative:
        solved = without_negligible(solved, settings.rounding * tensor.sq_norm)
    full, start = cores[lead].expand(solved), []
    for core in cores:
        guess = [solved[m] if m == mode else f for m, f in enumerate(core.reduce(full))]
        start.append(solved if core is cores[lead] else extend_or_keep(core.tensor, guess, mode))
    joint = minimize(Problem([Target(t) for t in tensors], mode), start, options.settings)
    # A start that was cut short may sit on a plateau, where one small gain proves nothing.
    if alone.stop_reason == "max_iter" and joint.stop_reason == "tol":
        joint = replace(joint, stop_reason="max_iter")
    scale = sum(core.sq_norm for core in tensors) / (tensors[lead].sq_norm or 1.0)
    return replace(joint, lead_in=tuple(scale * residual for residual in alone.history))


def fuse(compression: Compression, solution: Solution, rule: str) -> Fused:
    """Choose a core, and project its factors back.

    The paper's rule, "core", takes the smallest residual inside a core, which favours a core that
    has missed signal. "fit" takes the smallest on the full tensor T, which costs nothing more:
    it is ``|T|^2 - |G|^2 + |G - model|^2``.
    """
    cores = compression.cores
    inside = np.array(
        [
            Problem([Target(core.tensor)], compression.shared_mode).sq_residual([model])
            for core, model in zip(cores, solution.models)
        ]
    )
    captured = np.array([core.tensor.sq_norm for core in cores])
    index = int(np.argmin(inside if rule == "core" else inside - captured))
    return Fused(index, cores[index], cores[index].expand(solution.models[index]), inside[index])
