"""Move an unconstrained model to a non-negative one, without reading the full tensor.

A projection does not keep signs, so the constraint holds on the full-size factors, and only the
products go through the core.
"""

from dataclasses import replace

import numpy as np

from .._algebra.matrices import column_norms
from .._algebra.models import balance
from .._compression.cores import Projection
from .._solvers.minimize import PATIENCE, minimize
from .._solvers.problem import Problem
from .._solvers.targets import ProjectedTarget
from .._typing import Factors
from .options import Options


def constrain(core: Projection, factors: Factors, options: Options) -> Factors:
    """Run HALS against the core, from the nearest non-negative factors."""
    problem = Problem([ProjectedTarget(core)], 0, options.nonnegative)
    start = _clipped(balance(factors), options.nonnegative)
    # HALS gains little an iteration, and what it leaves here would cost passes later.
    tol = options.settings.tol / 10
    settings = replace(options.settings, solver="als", tol=tol, patience=PATIENCE)
    return minimize(problem, [start], settings).models[0]


def _clipped(factors: Factors, modes: frozenset[int]) -> Factors:
    """Turn each constrained column so that it is mostly positive, and cut off the rest."""
    factors, free = list(factors), set(range(len(factors))) - modes
    for mode in modes:
        factor = factors[mode]
        positive = column_norms(np.maximum(factor, 0)) >= column_norms(np.minimum(factor, 0))
        signs = np.where(positive, 1.0, -1.0)
        factors[mode] = np.maximum(factor * signs, 0)
        if free:
            factors[min(free)] = factors[min(free)] * signs
    return factors
