"""Contractions of one dense array, arranged so that BLAS works on views in any memory layout.

A CP model is ``X = sum_r a_r o b_r o ...`` with no conjugates, so a contraction that fits the
model to data conjugates the factors. Results may be transposed views.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from .._typing import Array, Modes

_SHORT_ROW = 8  # below this, a stack of matrix products is slower than one transposing copy


def memory_order(x: Array) -> list[int]:
    """Return the axes of `x` from the slowest in memory to the fastest."""
    if x.flags.c_contiguous:
        return list(range(x.ndim))
    return sorted(range(x.ndim), key=lambda axis: -abs(x.strides[axis]))


def inverse_order(order: Sequence[int]) -> list[int]:
    """Return the permutation that undoes `order`."""
    return sorted(range(len(order)), key=order.__getitem__)


def around(x: Array, mode: int) -> tuple[Array, list[int]]:
    """View `x` as (slower axes, `mode`, faster axes), and return its memory order too."""
    order = memory_order(x)
    x, at = x.transpose(order), order.index(mode)
    return x.reshape(prod(x.shape[:at]), x.shape[at], -1), order


def unfold(x: Array, mode: int) -> Array:
    """Return the mode's fibres as columns, in whichever order is cheapest."""
    stack, _ = around(x, mode)
    return stack.transpose(1, 0, 2).reshape(x.shape[mode], -1)


def mode_product(x: Array, matrix: Array, mode: int, keep_layout: bool = False) -> Array:
    """Multiply every fibre along `mode` by `matrix`, of shape (new length, length).

    If `mode` is the fastest in memory it becomes the slowest, unless `keep_layout`.
    """
    stack, order = around(x, mode)
    if stack.shape[2] >= _SHORT_ROW:
        product = matrix @ stack
    elif keep_layout and stack.shape[2] == 1:
        product = stack[:, :, 0] @ matrix.T
    else:
        product = matrix @ stack.transpose(1, 0, 2).reshape(x.shape[mode], -1)
        order = [mode, *(axis for axis in order if axis != mode)]
    shape = [len(matrix) if axis == mode else x.shape[axis] for axis in order]
    return product.reshape(shape).transpose(inverse_order(order))


def mode_gram(x: Array, mode: int) -> Array:
    """Return the Gram matrix of the unfolding, of shape (length, length)."""
    fibres = unfold(x, mode)
    return fibres @ fibres.conj().T


def sq_norm(x: Array) -> float:
    """Return the sum of squared magnitudes."""
    flat = x.ravel(order="K")
    return inner_product(flat, flat)


def inner_product(x: Array, y: Array) -> float:
    """Return the real part of the inner product of two arrays of one dtype and layout."""
    x, y = x.ravel(order="K"), y.ravel(order="K")
    if x.dtype.char in "dD":
        return float(np.vdot(x, y).real)
    # Single precision: short dot products, summed in double.
    x, y = x.view(np.float32), y.view(np.float32)
    cut = x.size - x.size % 1024
    sums = x[:cut].reshape(-1, 1, 1024) @ y[:cut].reshape(-1, 1024, 1)
    return float(sums.sum(dtype=np.float64)) + float(x[cut:] @ y[cut:])


def khatri_rao(factors: Sequence[Array]) -> Array:
    """Return the column-wise Kronecker product, with the last factor's rows varying fastest."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None, :] * factor).reshape(-1, factor.shape[1])
    return product


def reconstruct(factors: Sequence[Array], order: Sequence[int] | None = None) -> Array:
    """Build the model's tensor, laid out in memory as `order` says (C order by default)."""
    order = range(len(factors)) if order is None else order
    factors = [factors[axis] for axis in order]
    shape = [len(factor) for factor in factors]
    cut = min(range(1, len(shape)), key=lambda at: prod(shape[:at]) + prod(shape[at:]))
    product = khatri_rao(factors[:cut]) @ khatri_rao(factors[cut:]).T
    return product.reshape(shape).transpose(inverse_order(order))


def partial_mttkrp(x: Array, factors: Sequence[Array], kept: Modes) -> Array:
    """Contract every mode but `kept` with its factor, column by column.

    Returns an array of shape (rank, *kept lengths). With one kept mode this is the transposed
    MTTKRP; with more it is the inner node of a dimension tree.
    """
    gone = [mode for mode in range(x.ndim) if mode not in kept]
    first = max(gone, key=x.shape.__getitem__)
    if len(gone) > 1 and prod(x.shape[mode] for mode in kept) > x.shape[first]:
        order = memory_order(x)
        fastest = order[len(kept) :]
        if sorted(fastest) == gone:  # here the Khatri-Rao product is the smaller intermediate
            merged = x.transpose(*kept, *fastest).reshape(*(x.shape[m] for m in kept), -1)
            small = khatri_rao([factors[mode] for mode in fastest])
            return _rank_first(merged, small, len(kept))
    rest = tuple(mode for mode in range(x.ndim) if mode != first)
    return finish_mttkrp(_rank_first(x, factors[first], first), factors, rest, kept)


def finish_mttkrp(partial: Array, factors: Sequence[Array], has: Modes, kept: Modes) -> Array:
    """Contract a partial MTTKRP that still has the modes `has`, until only `kept` remain."""
    for axis in range(len(has), 0, -1):
        if has[axis - 1] in kept:
            continue
        columns = factors[has[axis - 1]].T.conj().astype(partial.dtype, copy=False)
        shape = partial.shape[:axis] + partial.shape[axis + 1 :]
        if axis == partial.ndim - 1:
            partial = partial.reshape(len(partial), -1, partial.shape[-1]) @ columns[:, :, None]
        else:
            stack = partial.reshape(len(partial), -1, partial.shape[axis], prod(shape[axis:]))
            partial = columns[:, None, None, :] @ stack
        partial = partial.reshape(shape)
    return partial


def _rank_first(x: Array, factor: Array, mode: int) -> Array:
    product = mode_product(x, factor.conj().T, mode)
    return product.transpose(mode, *range(mode), *range(mode + 1, x.ndim))
