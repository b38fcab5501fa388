"""Estimate the core of a tensor from a list of its entries."""

from dataclasses import replace

import numpy as np

from .._algebra.matrices import orthonormalize, single
from .._typing import Array, Factors
from .index import Index, Side
from .listed import ListedTensor


def spectral_core(
    tensor: ListedTensor, width: int, n_iterations: int, rng: np.random.Generator
) -> tuple[Array, Factors]:
    """Return a core and each mode's basis, by subspace iteration on the unfoldings' Gram matrices.

    Their diagonals are left out. An entry is seen far more often than a pair of entries, so the
    diagonal would drown the rest.
    """
    from .products import Products

    bases = []
    for mode, length in enumerate(tensor.shape):
        if length <= width:
            bases.append(np.eye(length))
            continue
        unfolding = _as_matrix(tensor.by_fibres(mode))
        squares = np.abs(unfolding.values) ** 2
        diagonal = np.bincount(unfolding.coordinates(1), squares, length)[:, None]
        products = Products(unfolding, single(unfolding.values.dtype))
        basis = rng.standard_normal((length, width))
        for _ in range(n_iterations):
            along_fibres = products.mttkrp([basis, basis], 0)
            basis = orthonormalize(products.mttkrp([along_fibres, basis], 1) - diagonal * basis)
        bases.append(basis)
    whole = tensor.by_fibres(tensor.index.columns.modes[0])
    core = Products(whole, whole.values.dtype).core(bases)
    return np.ascontiguousarray(core) * (tensor.size / tensor.n_observed), bases


def _as_matrix(index: Index) -> Index:
    """Take the rows of an index, whose columns are one mode, for a single mode too."""
    fibres = np.arange(len(index.rows.keys), dtype=np.uint32)[:, None]
    shape = len(fibres), index.shape[index.columns.modes[0]]
    rows, columns = Side((0,), fibres), Side((1,), index.columns.keys)
    return replace(index, shape=shape, rows=rows, columns=columns)
