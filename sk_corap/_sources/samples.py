"""Each sample's normal equations against fixed factors, from one checked pass."""

from functools import partial
from math import prod

import numpy as np

from .._typing import Array, Factors, Shape
from . import kernels
from .protocol import FIRST_ROW, Kernel, Outputs, Task

# The outputs: the MTTKRP; what holes take from each Gram matrix; and the entries missing in
# samples that lack a whole block. The last two are absent from complete data.
SAMPLE_SUMS = ("products", "holes", "empty 0")


def empty_samples(sums: Outputs, factors: Factors) -> Array:
    """Return the positions of the samples that have no observed entry."""
    is_empty = sums.get("empty 0", 0) == prod(len(factor) for factor in factors)
    return np.flatnonzero(is_empty) + sums.get(FIRST_ROW, 0)


def sample_task(shape: Shape, dtype: np.dtype, factors: Factors) -> tuple[Task, Kernel]:
    """Return the task that gives the samples' sums, and the kernel for their holes."""
    n_samples, rank = shape[0], factors[0].shape[1]
    shapes = {"products": (n_samples, rank), "holes": (n_samples, rank * (rank + 1) // 2)}
    kernel = partial(kernels.sample_products, factors=[f.astype(dtype) for f in factors])
    task = Task(kernel, shapes, tuple(range(1, len(shape))))
    return task, partial(kernels.sample_holes, factors=factors)
