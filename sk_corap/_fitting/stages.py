"""The whole method after compression, in the order of the paper's summary."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.matrices import TINY, double
from .._algebra.models import balance, needs_double, without_negligible
from .._compression.cores import Compression
from .._solvers.minimize import Solution, minimize
from .._solvers.problem import Problem, Step
from .._solvers.targets import Target, exact_target
from .._sources.tensor import Tensor
from .._typing import Factors
from .fusion import Fused, decompose_cores, fuse
from .nonnegative import constrain
from .options import Options
from .refinement import Refined, Refiner
from .rescue import rescue


@dataclass(frozen=True)
class Fit:
    """A model of the full tensor, at the survey's scale, and how it was reached.

    Attributes
    ----------
    solution : Solution
        The solver's run, whose squared residuals are those of tensors of norm `solved_sq_norm`.
    """

    refined: Refined
    core_index: int
    solution: Solution
    solved_sq_norm: float

    @property
    def converged(self) -> bool:
        """Whether both the solver and the refinement stopped of their own accord."""
        return self.solution.stop_reason != "max_iter" and self.refined.settled


def fit_compressed(
    tensor: Tensor,
    compression: Compression,
    options: Options,
    rng: np.random.Generator,
    first_try: bool = True,
) -> Fit:
    """Return the best of `n_init` fits that share one compression.

    Only the first start of a `first_try` uses the dominant pencil. The others draw their own.
    """
    if not tensor.n_observed:
        raise ValueError("Every entry of X is missing (NaN or masked), so there is nothing to fit.")
    fits = (
        _fit_once(tensor, compression, options, rng, first_try and not number)
        for number in range(options.n_init)
    )
    return min(fits, key=lambda fit: fit.refined.step.sq_residual)


def _fit_once(
    tensor: Tensor,
    compression: Compression,
    options: Options,
    rng: np.random.Generator,
    first_try: bool,
) -> Fit:
    stage = tensor.source.progress.stage
    stage(f"decomposing {len(compression.cores)} core(s)")
    solution = decompose_cores(tensor, compression, options, rng, first_try)
    solved_sq_norm = sum(core.tensor.sq_norm for core in compression.cores)
    fused = fuse(compression, solution, options.fusion)
    factors = _feasible(tensor, fused, options)
    tensor = _precise_enough(tensor, factors)

    if options.direct and not (options.nonnegative or tensor.decoder.has_missing):
        stage("decomposing the full tensor")
        solution = minimize(Problem([Target(tensor)], 0), [factors], options.settings)
        factors, solved_sq_norm = solution.models[0], tensor.sq_norm
        refined = _unrefined(factors, solution.sq_residual)
    elif options.refine == 0:
        refined = _unrefined(factors, _sq_residual(tensor, fused, factors, options))
    if options.refine != 0:
        stage("refining on the full tensor")
        refined = _refine(Refiner(tensor, options, fused.core_variance), compression, factors, rng)
    return Fit(refined, fused.index, solution, solved_sq_norm)


def _feasible(tensor: Tensor, fused: Fused, options: Options) -> Factors:
    """Apply the constraints, and make up for the zeros that stood in for missing entries."""
    factors = fused.factors
    if options.nonnegative:
        factors = constrain(fused.core, factors, options)
        if not tensor.decoder.has_missing:
            factors = without_negligible(factors, options.settings.rounding * tensor.sq_norm)
    if tensor.decoder.has_missing:
        factors = [factors[0] * (tensor.size / tensor.n_observed), *factors[1:]]
        for mode, empty in tensor.empty_slices.items():
            factors[mode] = factors[mode].copy()
            factors[mode][empty] = 0
    return balance(factors)


def _precise_enough(tensor: Tensor, factors: Factors) -> Tensor:
    """Read in double precision where nearly singular equations would magnify rounding errors."""
    if tensor.dtype == double(tensor.dtype):
        return tensor
    if tensor.decoder.has_missing or needs_double(factors).any():
        return tensor.astype(double(tensor.dtype))
    return tensor


def _refine(
    refiner: Refiner, compression: Compression, factors: Factors, rng: np.random.Generator
) -> Refined:
    options = refiner.options
    most = options.refine or options.settings.max_iter
    if compression.halfway is None:
        refined = refiner.sweep(factors, most)
    else:
        refined = refiner.from_halfway(compression.halfway, factors, most)
    if options.refine:
        return replace(refined, settled=True)  # the user has set the effort
    return rescue(refiner, refined, most, rng)


def _unrefined(factors: Factors, sq_residual: float) -> Refined:
    return Refined(Step([factors], sq_residual, 0.0), [], True)


def _sq_residual(tensor: Tensor, fused: Fused, factors: Factors, options: Options) -> float:
    """Return the residual on the full tensor, from the core alone where that is accurate."""
    residual = tensor.sq_norm - fused.core.tensor.sq_norm + fused.core_sq_residual
    if options.nonnegative or tensor.decoder.has_missing or residual < 1e-2 * tensor.sq_norm + TINY:
        return exact_target(tensor).sq_residual(factors)
    return residual
