"""Estimate the dominant subspace of one mode."""

from collections.abc import Callable, Sequence

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import gaussian, leading_eigenpairs, orthonormalize
from .._sources.tensor import Tensor
from .._typing import Array


def has_gram(length: int, n_columns: int) -> bool:
    """Tell whether it pays to form a mode's Gram matrix, to multiply so many columns in all.

    That costs as much as `length / 4` columns, and makes every later product nearly free.
    """
    return length <= min(4 * n_columns, policy.LONGEST_GRAM)


def gram_operator(tensor: Tensor, mode: int, n_columns: int) -> Callable[[Array], Array]:
    """Return a function that multiplies by ``T T^H``, for `n_columns` columns in all."""
    if has_gram(tensor.shape[mode], n_columns):
        gram = tensor.gram(mode)
        return lambda columns: gram @ columns
    return lambda columns: tensor.correlate(tensor.project({mode: columns}), mode)


def power_bases(
    multiply: Callable[[Array], Array], sketch: Array, orders: Sequence[int]
) -> list[Array]:
    """Return a basis of ``(T T^H)^q @ sketch`` for each of the rising orders q.

    Every step is orthonormalised, or rounding would drown the weak directions.
    """
    basis, reached, bases = orthonormalize(sketch), 0, []
    for order in orders:
        for _ in range(order - reached):
            basis = orthonormalize(multiply(basis))
        reached = order
        bases.append(basis)
    return bases


def random_bases(
    tensor: Tensor, mode: int, width: int, orders: Sequence[int], rng: np.random.Generator
) -> tuple[list[Array], Array]:
    """Run power iterations from the test matrix ``T^H @ Gaussian``, which is never formed.

    Returns one (length, width) basis for each order, and the eigenvalues of ``T T^H`` in the last,
    roughly and descending.
    """
    multiply = gram_operator(tensor, mode, width * (orders[-1] + 1))
    products: list[Array] = []

    def recorded(columns: Array) -> Array:
        products[:] = [multiply(columns)]
        return products[0]

    sketch = recorded(gaussian(rng, (tensor.shape[mode], width), tensor.dtype))
    bases = power_bases(recorded, sketch, orders)
    # The diagonal of the last QR factor tends to the eigenvalues.
    spectrum = np.abs(np.einsum("ir,ir->r", bases[-1].conj(), products[0]))
    return bases, np.sort(spectrum)[::-1]


def leading_basis(tensor: Tensor, mode: int, width: int, rng: np.random.Generator) -> Array:
    """Return the `width` leading left singular vectors of an unfolding.

    They are exact unless the mode is too long for a Gram matrix. Then they come from power
    iterations in a wider subspace.
    """
    length = tensor.shape[mode]
    if length <= policy.LONGEST_GRAM and length**2 <= max(4 * tensor.size, 2**14):
        return leading_eigenpairs(tensor.gram(mode), width)[1]
    (wide,), _ = random_bases(tensor, mode, min(2 * width + 10, length), [3], rng)
    return wide @ leading_eigenpairs(Tensor.of(tensor.project({mode: wide})).gram(mode), width)[1]
