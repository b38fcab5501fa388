"""Deterministic compression: the truncated multilinear SVD, and its refinement by HOOI."""

from math import prod

import numpy as np

from .. import _policy as policy
from .._memory import reduced_budget
from .._sources.tensor import Tensor, projected_shape
from .._typing import Array
from .cores import Projection
from .subspaces import leading_basis


def mlsvd(tensor: Tensor, width: int, rng: np.random.Generator) -> Projection:
    """Truncate each mode's SVD to `width`, taking each from what the ones before have left."""
    bases: dict[int, Array] = {}
    pending: dict[int, Array] = {}
    for mode in sorted(range(len(tensor.shape)), key=lambda m: (tensor.shape[m], -m)):
        if tensor.shape[mode] > width:
            bases[mode] = pending[mode] = leading_basis(tensor, mode, width, rng)
            left = prod(projected_shape(tensor.shape, pending)) * tensor.dtype.itemsize
            if left <= reduced_budget():
                tensor, pending = Tensor.of(tensor.project(pending)), {}
    return Projection.core(tensor.project(pending), bases)


def hooi(tensor: Tensor, start: Projection, rng: np.random.Generator) -> Projection:
    """Improve a projection by higher-order orthogonal iteration."""
    bases, best = dict(start.bases), start
    for _ in range(policy.FIRST_SWEEPS if bases else 0):
        for mode in bases:
            rest = Tensor.of(tensor.project({m: b for m, b in bases.items() if m != mode}))
            bases[mode] = leading_basis(rest, mode, bases[mode].shape[1], rng)
        previous, best = best, Projection.core(rest.project({mode: bases[mode]}), dict(bases))
        gain = best.tensor.sq_norm - previous.tensor.sq_norm
        if gain <= policy.START_TOL * max(
            tensor.sq_norm - best.tensor.sq_norm, 1e-9 * tensor.sq_norm
        ):
            break
    return best
