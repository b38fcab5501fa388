"""The fast path: project the shared mode first, and take every core from the result.

Two passes make any number of cores. The first sums slices into buckets, at the speed of memory,
to find the shared basis W. The second gives ``Y = T x W^H``, which is small and has lost most of
the noise.
"""

from collections.abc import Sequence
from math import ceil, prod
from typing import cast

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import double, orthonormalize, single
from .._memory import reduced_budget
from .._sources.tensor import Bases, Buckets, Tensor
from .._typing import Array, Shape
from .cores import Compression, Projection, choose_shared_mode
from .subspaces import has_gram, random_bases

_TALL = 4  # A mode is very long if it has this many times more slices than fibres.
_FREE_ORDERS = (
    8  # Further power iterations that a large tensor's sketch gets, where they are cheap.
)


def sequential_compression(
    tensor: Tensor, rank: int, width: int, orders: Sequence[int], rng: np.random.Generator
) -> Compression:
    """Scan the tensor, and compress it to one core for each power order."""
    shared = choose_shared_mode(tensor.shape)
    first_modes = _first_modes(tensor, shared, width)
    plans = [_buckets(tensor.shape, mode, wide, rng) for mode, wide in first_modes.items()]
    if plans and plans[0] and tensor.shape[shared] ** 2 > _TALL * tensor.size:
        plans[0] = _own_buckets(tensor.shape, shared, plans[0], width, rng)
    if plans == [{}] and tensor.is_plain_array:  # The sketch would be a copy.
        tensor.scan()
        sketches = [
            cast(Array, tensor.source.in_memory()) if tensor.is_plain_array else tensor.to_array()
        ]
    else:
        sketches = tensor.scan(plans)

    first_bases, dtype = {}, tensor.dtype
    for mode, wide in first_modes.items():
        first_bases[mode], dtype = _sketched_basis(
            tensor, sketches.pop(0), mode, wide, rank, orders[-1], rng
        )
    coarse = tensor.astype(min(dtype, tensor.dtype, key=lambda kind: kind.itemsize))
    partial = Projection(
        Tensor.of(coarse.project(first_bases)) if first_bases else tensor, first_bases
    )

    modes = [mode for mode, length in enumerate(partial.tensor.shape) if length > width]
    modes.sort(key=partial.tensor.shape.__getitem__)
    precise = partial.tensor.astype(dtype) if first_bases else tensor
    cores = _cores(precise, first_bases, modes, width, orders, rng)
    return Compression(cores, shared, partial if first_bases else None)


def _first_modes(tensor: Tensor, shared: int, width: int) -> dict[int, int]:
    """Choose the modes that the second pass projects, and their widths.

    That is the shared mode alone, unless Y would be too large. Then further modes join it, with
    room to spare so that the M projections still have directions to choose from.
    """
    shape, budget = list(tensor.shape), reduced_budget() // tensor.dtype.itemsize
    others = sorted(set(range(len(shape))) - {shared}, key=lambda mode: (-shape[mode], -mode))
    chosen = {}
    for mode in (shared, *others):
        wide = width if mode == shared else 2 * width
        if shape[mode] > wide and (mode == shared or prod(shape) > budget):
            chosen[mode] = shape[mode] = wide
    return chosen


def _buckets(shape: Shape, kept: int, width: int, rng: np.random.Generator) -> Buckets:
    """Plan a CountSketch that leaves mode `kept` whole.

    The samples are summed last of all, so that a component in only a few of them stays as strong
    as any. Weights of unequal size keep equal slices from cancelling.
    """
    n_fibres = prod(shape) // shape[kept]
    wanted = min(n_fibres // policy.SKETCH_SHRINK, policy.MOST_SKETCH_ENTRIES // shape[kept])
    shrink = n_fibres / max(wanted, 4 * width, policy.FEWEST_SKETCH_ENTRIES // shape[kept])
    plan = {}
    for mode in (*range(1, len(shape)), 0):
        size = min(ceil(shrink - 0.5), shape[mode])
        if mode != kept and size > 1:
            plan[mode] = size, _signed_weights(shape[mode], rng)
            shrink /= shape[mode] / ceil(shape[mode] / size)
    return plan


def _own_buckets(
    shape: Shape, mode: int, usual: Buckets, width: int, rng: np.random.Generator
) -> Buckets:
    """Plan a sketch of about the usual size that sums along one very long mode itself.

    The usual one would leave that mode so few fibres that noise would fill much of its basis.
    """
    size = min(prod(size for size, _ in usual.values()), shape[mode] // (4 * width))
    return {mode: (size, _signed_weights(shape[mode], rng))} if size > 1 else usual


def _signed_weights(count: int, rng: np.random.Generator) -> Array:
    return rng.uniform(0.6, 1.4, count) * rng.choice([-1.0, 1.0], count)


def _sketched_basis(
    tensor: Tensor,
    sketch: Array,
    mode: int,
    width: int,
    rank: int,
    order: int,
    rng: np.random.Generator,
) -> tuple[Array, np.dtype]:
    """Return a basis from the sketch, and the precision that resolves its `rank` directions."""
    # With a Gram matrix, an iteration costs next to nothing. A poor basis costs sweeps of the data.
    if sketch.size < tensor.size and has_gram(sketch.shape[mode], width * (order + 1)):
        order += _FREE_ORDERS
    is_large = tensor.size >= policy.SINGLE_PRECISION_ENTRIES
    for dtype in [single(tensor.dtype)] * is_large + [double(tensor.dtype)]:
        sums = Tensor.of(sketch).astype(dtype)
        (basis,), spectrum = random_bases(sums, mode, width, [order], rng)
        if spectrum[rank - 1] > policy.SINGLE_PRECISION_RANGE * spectrum[0]:
            break
    if len(basis) < tensor.shape[mode]:
        # The sketch gives the subspace of the fibres, and one read of the data gives the basis.
        basis = orthonormalize(tensor.astype(dtype).correlate(sums.project({mode: basis}), mode))
    return basis, dtype


def _cores(
    tensor: Tensor,
    bases: Bases,
    modes: list[int],
    width: int,
    orders: Sequence[int],
    rng: np.random.Generator,
) -> list[Projection]:
    """Project `modes` one after another, each from what the ones before have left."""
    if not modes:
        return [Projection.core(tensor.to_array(), bases)] * len(orders)
    mode, cores, sketch, whole = modes[0], [], tensor, []
    if bases and tensor.size > policy.MOST_SKETCH_ENTRIES:
        plan = _buckets(tensor.shape, mode, width, rng)
        sketch = Tensor.of(Tensor(tensor.source, tensor.decoder).scan([plan])[0])
        # The sketch serves every mode that it has left whole, so that no large result is held.
        whole = [other for other in modes[1:] if other not in plan]
    found = [{mode: basis} for basis in random_bases(sketch, mode, width, orders, rng)[0]]
    for order, own in zip(orders, found):
        for other in whole:
            (basis,), _ = random_bases(Tensor.of(sketch.project(own)), other, width, [order], rng)
            own[other] = basis
    del sketch
    for order, own in zip(orders, found):
        reduced, left = Tensor.of(tensor.project(own)), [m for m in modes if m not in own]
        joined = {**bases, **{m: bases[m] @ new if m in bases else new for m, new in own.items()}}
        cores += _cores(reduced, joined, left, width, [order], rng)
        del reduced  # or else it would still be held while the next one is made
    return cores
