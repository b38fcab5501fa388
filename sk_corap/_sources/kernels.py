"""What each contraction does to one decoded block."""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
from scipy.sparse import csr_array

from .._algebra import dense
from .._algebra.models import pair_products
from .._typing import Array, Factors, Modes
from .decoding import rows_of
from .protocol import ALL, Pieces, Where, positions

_MANY_BUCKETS = 64  # From here on, a matrix that sums slices into buckets is too wasteful to form.


def sq_norm(block: Array, where: Where) -> Pieces:
    """Add to the sum of squares."""
    return {"sq_norm": ((ALL,), np.array([dense.sq_norm(block)]))}


def project(block: Array, where: Where, adjoints: Sequence[Mapping[int, Array]]) -> Pieces:
    """Add to several projections, each given by a (new length, length) matrix for some modes."""
    pieces = {}
    keep_layout = block.dtype == np.float32  # OpenBLAS is faster so in single, slower in double
    for number, matrices in enumerate(adjoints):
        result = block
        for mode in sorted(matrices, key=lambda m: len(matrices[m]) / block.shape[m]):
            result = dense.mode_product(result, matrices[mode][:, where[mode]], mode, keep_layout)
        index = tuple(ALL if mode in matrices else span for mode, span in enumerate(where))
        pieces[f"projection {number}"] = (index, result)
    return pieces


def gram(block: Array, where: Where, mode: int) -> Pieces:
    """Add to the Gram matrix of an unfolding. The block spans the mode, perhaps shuffled."""
    result = dense.mode_gram(block, mode)
    if not isinstance(where[mode], slice):
        order = np.argsort(where[mode])
        result = result[np.ix_(order, order)]
    return {"gram": ((ALL, ALL), result)}


def correlate(block: Array, where: Where, other: Array, mode: int) -> Pieces:
    """Add to the product of the unfolding with the adjoint unfolding of `other`."""
    stack, order = dense.around(block, mode)
    other = other[tuple(ALL if m == mode else span for m, span in enumerate(where))]
    width = other.shape[mode]
    others = other.transpose(order).reshape(len(stack), width, -1).conj().transpose(0, 2, 1)
    if stack.shape[2] >= 4 * width:
        result = (stack @ others).sum(axis=0)
    else:
        result = stack.transpose(1, 0, 2).reshape(stack.shape[1], -1) @ others.reshape(-1, width)
    return {"correlation": ((where[mode], ALL), result)}


def partial_mttkrp(
    block: Array, where: Where, factors: Factors, kept: Modes, with_norm: bool = False
) -> Pieces:
    """Add to a partial MTTKRP, of shape (rank, *kept lengths)."""
    result = dense.partial_mttkrp(block, rows_of(factors, where), kept)
    pieces = {"partial": ((ALL, *(where[mode] for mode in kept)), result)}
    return pieces | sq_norm(block, where) if with_norm else pieces


def sample_products(block: Array, where: Where, factors: Factors) -> Pieces:
    """Add to the samples' MTTKRP, of shape (n_samples, rank). `factors` omits the samples."""
    rows = [block, *rows_of(factors, where[1:])]  # the first entry is never read
    return {"products": ((where[0], ALL), dense.partial_mttkrp(block, rows, (0,)).T)}


def sample_holes(missing: Array, where: Where, factors: Factors) -> Pieces:
    """Add to what the holes take from each sample's Gram matrix, as packed triangles."""
    affected = np.flatnonzero(missing.any(axis=tuple(range(1, missing.ndim))))
    pairs = [pair_products(rows) for rows in rows_of(factors, where[1:])]
    holes = np.zeros((len(missing), pairs[0].shape[1]), pairs[0].dtype)
    mask = missing[affected].astype(holes.dtype)
    holes[affected] = dense.partial_mttkrp(mask, [mask, *pairs], (0,)).T
    return {"holes": ((where[0], ALL), holes)}


def sample_sq_norms(block: Array, where: Where) -> Pieces:
    """Add to each sample's sum of squares."""
    squares = (block * block.conj()).real.sum(axis=tuple(range(1, block.ndim)), dtype=np.float64)
    return {"sq_norms": ((where[0],), squares)}


def count_sketch(
    block: Array, where: Where, plans: Sequence[Mapping[int, tuple[int, Array]]]
) -> Pieces:
    """Add to several CountSketches, each given by a (bucket size, weights) for some modes."""
    pieces = {}
    for number, plan in enumerate(plans):
        result, index = block, list(where)
        for mode, (size, weights) in plan.items():
            result, index[mode] = _sum_buckets(result, mode, where[mode], size, weights)
        pieces[f"sketch {number}"] = (tuple(index), result)
    return pieces


def _sum_buckets(
    block: Array, mode: int, index: slice | Array, size: int, weights: Array
) -> tuple[Array, slice | Array]:
    """Sum each run of `size` weighted slices, and return the buckets' place as well."""
    at = positions(index)
    weights = weights[index].astype(block.dtype)
    if not isinstance(index, slice):
        buckets, members = np.unique(at // size, return_inverse=True)
        if len(buckets) < _MANY_BUCKETS:
            return dense.mode_product(block, _bucket_matrix(members, weights), mode), buckets
        slices = np.moveaxis(block, mode, 0)
        matrix = csr_array((weights, (members, np.arange(len(at)))))
        sums = (matrix @ slices.reshape(len(at), -1)).reshape(-1, *slices.shape[1:])
        return np.moveaxis(sums, 0, mode), buckets

    members = at // size - at[0] // size
    place = slice(int(at[0] // size), int(at[-1] // size) + 1)
    order = dense.memory_order(block)
    row_length = prod(block.shape[axis] for axis in order[order.index(mode) + 1 :])
    if members[-1] < (16 if row_length >= 32 else _MANY_BUCKETS):
        return dense.mode_product(block, _bucket_matrix(members, weights), mode), place

    # Many buckets: one matrix-vector product each runs at the speed of memory.
    stack, _ = dense.around(block, mode)
    sums = np.empty((len(stack), members[-1] + 1, row_length), block.dtype)
    head = size - at[0] % size
    tail = len(at) - (at[-1] % size + 1)
    sums[:, 0] = weights[:head] @ stack[:, :head]
    sums[:, -1] = weights[tail:] @ stack[:, tail:]
    runs = stack[:, head:tail].reshape(len(stack), -1, size, row_length)
    if row_length >= 8:
        np.matmul(weights[head:tail].reshape(-1, 1, size), runs, out=sums[:, 1:-1, None])
    else:
        np.einsum("bs,absr->abr", weights[head:tail].reshape(-1, size), runs, out=sums[:, 1:-1])
    shape = [sums.shape[1] if axis == mode else block.shape[axis] for axis in order]
    return sums.reshape(shape).transpose(dense.inverse_order(order)), place


def _bucket_matrix(members: Array, weights: Array) -> Array:
    matrix = np.zeros((members.max() + 1, len(members)), weights.dtype)
    matrix[members, np.arange(len(members))] = weights
    return matrix
