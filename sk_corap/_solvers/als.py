"""Coupled alternating least squares, with momentum once it slows down.

Each updated factor is pushed further along its last step before the next mode sees it, and the
momentum is dropped whenever the residual rises. The shared factor is always the exact solution
for the others, so every iterate is a valid model.
"""

from collections.abc import Iterator
from math import inf

import numpy as np

from .problem import Models, Problem, Step

_SLOW = 0.3  # momentum starts when a sweep gains more than this share of the one before


def als_steps(
    problem: Problem, start: Models, skip: int = 0, momentum: bool = True
) -> Iterator[Step]:
    """Sweep over the unknowns for ever. The first sweep leaves out the first `skip` of them."""
    models = [list(model) for model in start]
    plain = problem.values(models)  # the updates before extrapolation
    best = Step(start, inf, inf)
    previous_residual = previous_gain = inf
    speed = _Momentum()

    while True:
        gain = 0.0
        for at in range(skip, len(plain)):
            unknown = problem.unknowns[at]
            number, mode = unknown[0]
            bounded = mode in problem.nonnegative
            equations = problem.equations(models, unknown)
            value, own_gain = problem.update(models[number][mode], mode, equations)
            gain += own_gain
            pushed = value + speed.beta * (value - plain[at]) if speed.beta else value
            plain[at] = value
            for number, mode in unknown:
                models[number][mode] = np.maximum(pushed, 0) if bounded and speed.beta else pushed

        reached = problem.models([*problem.values(models)[:-1], value])
        residual = problem.sq_residual(reached, equations)
        if not speed.beta or residual <= best.sq_residual:
            progress = max(gain, best.sq_residual - residual) if speed.beta else gain
            best = Step(reached, residual, progress, own_gain, equations)
        else:
            best = Step(best.models, best.sq_residual, inf, inf, best.equations)
        yield best

        if speed.beta and residual > previous_residual:
            speed.restart()
            models = problem.models(plain)
        elif speed.beta or (momentum and gain > _SLOW * previous_gain):
            speed.grow()
        previous_residual, previous_gain, skip = residual, gain, 0


class _Momentum:
    """The share `beta` of the last step that is added to an update."""

    def __init__(self) -> None:
        self.beta = 0.0
        self._count = 0.0

    def grow(self) -> None:
        self._count += 1
        self.beta = self._count / (self._count + 1.5)

    def restart(self) -> None:
        self._count *= 0.25
        self.beta = 0.0
