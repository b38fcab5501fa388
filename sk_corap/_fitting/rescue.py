"""A second compression, for the two cases in which sweeps alone miss the optimum.

A component too weak for the sketch is in no core, so it is sought in the full residual. Nearly
collinear components make sweeps crawl, so they are solved again on a core in their own span.
"""

from dataclasses import replace

import numpy as np

from .._algebra.matrices import orthonormalize, unit_columns
from .._algebra.models import cosines
from .._compression.cores import Projection
from .._compression.mlsvd import mlsvd
from .._solvers.problem import Problem
from .._solvers.single import decompose, improve
from .._solvers.targets import Target
from .._sources.tensor import Tensor
from .._typing import Factors
from .doubts import weak_components
from .nonnegative import constrain
from .refinement import Refined, Refiner

_ROUNDS = 4
_NEW_DIRECTIONS = 10  # of the residual, in each mode
_COLLINEAR = 0.4  # sweeps crawl below this eigenvalue of a mode's normalised Gram matrix
_PARALLEL = 0.9  # and above this cosine between two columns of one factor
_FLAT = 0.03  # what sweeps leave lies in flat valleys, where a small gain is a long way


def rescue(refiner: Refiner, refined: Refined, most: int, rng: np.random.Generator) -> Refined:
    """Alternate new cores and sweeps, while the new cores pay."""
    tensor, options = refiner.tensor, refiner.options
    solver = "als" if options.settings.solver == "als" else "nls"
    settings = replace(options.settings, solver=solver, tol=options.settings.tol / 100)
    n_weak_before = options.rank + 1
    for _ in range(_ROUNDS):
        step = refined.step
        # Only under white noise is there one right answer that is worth many more passes.
        white = refiner.plain and refiner.is_white(step.sq_residual)
        n_weak = len(weak_components(tensor, refined.factors, step.sq_residual, white))
        search = 0 < n_weak < n_weak_before  # noise swapped for noise is no reason to go on
        if not (search or (white and _collinear(refined.factors))):
            return replace(refined, above_noise=not n_weak)
        n_weak_before = n_weak
        tensor.source.progress.stage("searching the residual" if search else "compressing again")
        core = _recompress(tensor, refined.factors, _NEW_DIRECTIONS * search, rng)
        start = core.reduce(refined.factors)
        before = Problem([Target(core.tensor)], 0).sq_residual([start])
        solution = improve(core.tensor, start, settings)
        if search:
            afresh = decompose(core.tensor, options.rank, settings, rng)
            solution = min(solution, afresh, key=lambda found: found.sq_residual)
        gain = before - solution.sq_residual
        if not refiner.pays(gain / _FLAT, step):
            break
        factors = core.expand(solution.models[0])
        if options.nonnegative:
            factors = constrain(core, factors, options)
        trial = refiner.sweep(factors, most)
        if trial.step.sq_residual >= step.sq_residual:
            break
        refined = replace(trial, history=[*refined.history, *trial.history])
        if not refiner.pays(gain, step):
            break
    return refined


def _recompress(
    tensor: Tensor, factors: Factors, n_new: int, rng: np.random.Generator
) -> Projection:
    """Project on the span of the factors and of `n_new` leading directions of the residual."""
    found = mlsvd(tensor.minus(factors), n_new, rng).bases if n_new else {}
    bases = {
        mode: orthonormalize(np.hstack([unit_columns(factor), found.get(mode, factor[:, :0])]))
        for mode, factor in enumerate(factors)
        if len(factor) > factor.shape[1] + n_new
    }
    return Projection.core(tensor.imputed(factors).project(bases), bases)


def _collinear(factors: Factors) -> bool:
    _, own, others = cosines(factors)
    smallest, closest = np.linalg.eigvalsh(others).min(), np.abs(own - np.eye(own.shape[1])).max()
    return len(factors) > 2 and bool(smallest < _COLLINEAR or closest > _PARALLEL)
