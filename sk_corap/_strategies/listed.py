"""The start for a list of entries, which no core can stand in for.

With few entries in each slice, sweeps from a random model overfit long before they find anything.
So the start has the ridge of a Gaussian prior on the factors, and a few components to spare.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import cast

import numpy as np

from .. import _policy as policy
from .._algebra.models import balance
from .._data import Dense
from .._fitting.job import Job, Start
from .._fitting.strategy import Strategy
from .._penalties import FREE, make_feasible
from .._problem import Problem
from .._solvers import Solution, Stop, solve
from .._sources.tensor import Tensor
from .._sparse.listed import ListedTensor
from .._sparse.spectral import spectral_core
from .._typing import Factors

# With fewer spare components, a very sparse list often loses a true one.
_SPARE = 5


@dataclass
class ListedStrategy(Strategy):
    """A shrunk start takes the place of the search."""

    def start(self, job: Job) -> Start:
        """Prune a model with components to spare."""
        job.trace.announce("pruning a model of higher rank")
        found = _pruned(job)
        return Start("shrunk", found.factors, found.deviance, needs_search=False, is_searched=True)


def _from_spectra(job: Job, width: int) -> Factors | None:
    """Decompose an estimate of the core. In a very sparse list, random starts take far longer."""
    tensor, rng, draw = (
        cast(ListedTensor, job.problem.terms[0].data.tensor),
        job.rng,
        job.strategy.draw,
    )
    if len(tensor.shape) > 3 or not tensor.sq_norm:  # Entries of more modes seldom share a fibre.
        return None
    core, bases = spectral_core(tensor, width, policy.FIRST_SWEEPS, rng)
    small = Problem.of(Dense(Tensor.of(core)))
    ridge = policy.MILD_RIDGE * (small.sq_norm / width) ** (1 - 1 / core.ndim)
    stop = Stop(policy.TRIAL_SWEEPS, policy.TRIAL_TOL)
    found = solve(replace(small, ridge=ridge), draw(small, width, rng), stop).factors
    # The ridge may have emptied components, and sweeps could not revive those.
    factors, faint = [basis @ f for basis, f in zip(bases, found)], draw(job.problem, width, rng)
    return [f + each / 10 for f, each in zip(factors, faint)]


def _pruned(job: Job) -> Solution:
    """Sweep with spare components, and then without."""
    problem, rank, kinds = job.problem, job.options.rank, job.problem.penalties
    signs = {mode: kind.for_rows for mode, kind in kinds.items() if kind.for_rows is not FREE}
    stages = (
        [(rank, kinds)]
        if problem.keeps_places
        else [(rank + max(_SPARE, rank // 4), signs), (rank, kinds)]
    )
    factors, sq_residual = job.strategy.draw(problem, stages[0][0], job.rng), problem.sq_norm
    if estimate := _from_spectra(job, stages[0][0]):
        factors, sq_residual = estimate, min(problem.deviance(estimate), sq_residual)
    for width, penalties in stages:
        factors = make_feasible(job.strategy.pruned(problem, factors, width), penalties)
        before = inf
        # Each round lowers the ridge with the residual. They go on while that falls by a tenth.
        while before == inf or problem.rounding < sq_residual < 0.9 * before:
            factors, before = balance(factors), sq_residual
            # Scale can move between the modes, so only this mean of their variances matters.
            prior = np.prod([np.mean(np.abs(f) ** 2) ** (1 / len(factors)) for f in factors])
            noise = sq_residual / problem.terms[0].data.tensor.n_observed
            ridge = max(problem.ridge, noise / prior if prior else 0.0)
            shrunk = replace(problem, penalties=penalties, ridge=ridge)
            found = solve(shrunk, factors, Stop(policy.FIRST_SWEEPS // 2, policy.CLOSE_OPTIMUM))
            factors, sq_residual = found.factors, found.deviance
    return found
