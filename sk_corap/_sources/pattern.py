"""Where a tensor is observed, and how much that tells about each slice, from one read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from .._algebra import dense
from .._algebra.models import pair_products, unpack_grams
from .._typing import Array, Factors
from .decoding import Decoder, rows_of
from .protocol import ALL, Pieces, Task, Where
from .tensor import Tensor

Pair = tuple[int, int]


@dataclass(frozen=True)
class Pattern:
    """What the observed entries say, whatever their values.

    Attributes
    ----------
    counts : list of ndarray of shape (length,)
        For each mode, the number of observed entries in each slice, or the sum of their weights.
    links : dict of ndarray of shape (length, other length)
        For pairs of modes, whether a slice of one shares an observed entry with one of the other.
    grams : dict of ndarray of shape (length, rank, rank)
        For some modes, the Gram matrix of each slice's normal equations.
    """

    counts: list[Array]
    links: dict[Pair, Array]
    grams: dict[int, Array]


def read_pattern(
    tensor: Tensor, factors: Factors, pairs: Sequence[Pair], modes: Sequence[int], step: int = 1
) -> Pattern:
    """Return the links of some `pairs` of modes, and the Gram matrices of some `modes`.

    A `step` above 1 saves time. The Gram matrices may then count only one entry in so many, and so
    are lower bounds.
    """
    products = [pair_products(factor) for factor in factors]
    shapes = {f"grams {mode}": products[mode].shape for mode in modes}
    shapes |= {f"links {a} {b}": (tensor.shape[a], tensor.shape[b]) for a, b in pairs}
    shapes |= {f"counts {mode}": (length,) for mode, length in enumerate(tensor.shape)}
    kernel = partial(_pattern, tensor.mask().decoder, products, pairs, modes, step)
    if (block := tensor.source.only_block()) is None:
        found = tensor.source.fold(Task(kernel, shapes, tuple(range(len(factors)))))
    else:
        tensor.source.count_pass()
        pieces = kernel(block, (ALL,) * block.ndim)
        found = {name: values for name, (_, values) in pieces.items()}
    links = {(a, b): found[f"links {a} {b}"] for a, b in pairs}
    counts = [found[f"counts {mode}"] for mode in range(len(factors))]
    grams = {mode: unpack_grams(found[f"grams {mode}"], factors[0].shape[1]) for mode in modes}
    return Pattern(counts, links, grams)


def _pattern(
    weights_of: Decoder,
    products: Factors,
    pairs: Sequence[Pair],
    modes: Sequence[int],
    step: int,
    raw: Array,
    where: Where,
) -> Pieces:
    mask = weights_of(raw, where)
    pieces: Pieces = {}
    for a, b in combinations(range(mask.ndim), 2):
        counts = _counts(mask, (a, b)).real
        if (a, b) in pairs:
            pieces[f"links {a} {b}"] = ((where[a], where[b]), counts > 0)
        if a == 0:
            pieces[f"counts {b}"] = ((where[b],), counts.sum(axis=0))
        if b == 1:
            pieces["counts 0"] = ((where[0],), counts.sum(axis=1))

    # One contraction of the longest mode serves all the others.
    rows, (*_, second, longest) = rows_of(products, where), np.argsort(mask.shape, kind="stable")
    rest = tuple(mode for mode in range(mask.ndim) if mode != longest)
    shared = dense.partial_mttkrp(*_thinned(mask, rows, longest, step), rest)
    for mode in modes:
        if mode == longest:
            grams = dense.partial_mttkrp(*_thinned(mask, rows, second, step), (mode,))
        else:
            grams = dense.finish_mttkrp(shared, rows, rest, (mode,))
        pieces[f"grams {mode}"] = ((where[mode], ALL), grams.T)
    return pieces


def _thinned(mask: Array, rows: Factors, mode: int, step: int) -> tuple[Array, Factors]:
    """Keep one slice of a mode in every `step`."""
    if step == 1:
        return mask, rows
    kept = np.arange(0, mask.shape[mode], step)
    return mask.take(kept, mode), [row[kept] if m == mode else row for m, row in enumerate(rows)]


def _counts(mask: Array, pair: Pair) -> Array:
    """Sum over the other modes. Products with ones are several times quicker than `sum`."""
    if mask.ndim == 2:
        return mask
    ones = [np.ones((length, 1), mask.dtype) for length in mask.shape]
    return dense.partial_mttkrp(mask, ones, pair)[0]
