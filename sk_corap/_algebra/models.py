"""Quantities of a CP model that need only its factors."""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from .._typing import Array, Factors, Shape
from .matrices import TINY, column_norms, least_eigenvalue, unit_columns


def gram(factor: Array) -> Array:
    """Return ``factor.T @ conj(factor)``, as it enters ``A @ gram = mttkrp``."""
    return factor.swapaxes(-1, -2) @ factor.conj()


def hadamard(matrices: Sequence[Array], *skipped: int) -> Array:
    """Return the entrywise product of the matrices, but for those at the `skipped` positions."""
    rest = [matrix for at, matrix in enumerate(matrices) if at not in skipped]
    return reduce(np.multiply, rest) if rest else np.ones_like(matrices[0])


def pair_products(factor: Array) -> Array:
    """Return the products of column pairs r <= s, of shape (length, rank (rank + 1) / 2).

    The MTTKRP of a mask with these holds each row's own Gram matrix: see `unpack_grams`.
    """
    first, second, _ = _pairs(factor.shape[-1])
    products = factor.conj().take(first, axis=-1)
    products *= factor.take(second, axis=-1)
    return products


def unpack_grams(packed: Array, rank: int) -> Array:
    """Turn upper triangles of shape (..., pairs) into matrices (..., rank, rank)."""
    first, second, places = _pairs(rank)
    grams = packed.take(places, axis=-1)
    if grams.dtype.kind == "c":
        grams[..., second, first] = packed.conj()
    return grams


@cache
def _pairs(rank: int) -> tuple[Array, Array, Array]:
    first, second = np.triu_indices(rank)
    places = np.empty((rank, rank), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places


def component_weights(factors: Sequence[Array]) -> Array:
    """Return the norm of each rank-1 term."""
    return hadamard([column_norms(factor) for factor in factors])


def congruence(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """Return the cosines between the rank-1 terms of two models, of shape (rank, rank)."""
    return hadamard([unit_columns(a).T @ unit_columns(b).conj() for a, b in zip(first, second)])


def movement(before: Sequence[Array], after: Sequence[Array]) -> float:
    """Return the largest change of a rank-1 term, relative to its size.

    Components with negligible weight are ignored.
    """
    old, new, inner = (
        hadamard([np.einsum("ir,ir->r", a, b.conj()) for a, b in zip(first, second)]).real
        for first, second in ((before, before), (after, after), (before, after))
    )
    sizes = np.maximum(old, new) + 1e-12 * new.max() + TINY
    return float(np.max(np.abs(old + new - 2 * inner) / sizes)) ** 0.5


def most_opposed(factors: Sequence[Array]) -> tuple[float, int, int]:
    """Return the lowest cosine between two terms of a model, and the two terms."""
    between = congruence(factors, factors).real
    np.fill_diagonal(between, 1)
    first, second = divmod(int(between.argmin()), len(between))
    return float(between[first, second]), first, second


def cosines(factors: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Return the squared weights, and two stacks of cosines of shape (order, rank, rank).

    The first is between the columns of each factor. The second is between the components without
    that mode. A zero column counts as orthogonal to all others.
    """
    return _cosines(np.array([gram(factor) for factor in factors]))


def _cosines(grams: Array) -> tuple[Array, Array, Array]:
    sq_norms = grams.diagonal(axis1=1, axis2=2).real
    norms = np.sqrt(sq_norms) + TINY
    own = grams / (norms[:, :, None] * norms[:, None, :])
    own.reshape(len(own), -1)[:, :: own.shape[1] + 1] = 1
    return sq_norms.prod(axis=0), own, np.array([hadamard([*own], m) for m in range(len(own))])


def _outside_others(stack: Array) -> Array:
    """Return each vector's squared sine to the span of the others, from a stack of cosines."""
    inverses = np.linalg.inv(stack + 1e-12 * np.eye(stack.shape[1]))
    return 1 / np.abs(inverses.diagonal(axis1=1, axis2=2))


def removal_costs(factors: Sequence[Array]) -> Array:
    """Return how much the squared residual would grow without each component: (order, rank).

    Row n lets the other components make up for it in mode n. So a duplicate costs nothing in
    some row, whatever its weight.
    """
    sq_weights, _, others = cosines(factors)
    return sq_weights * _outside_others(others)


def contributions(factors: Sequence[Array]) -> Array:
    """Return what each component adds to the others, as a squared norm.

    That is its least removal cost, unless it lies in the span of the others in every mode. Then
    k + 1 components are sharing k true terms, and although none can go alone, one is spare.
    """
    sq_weights, own, others = cosines(factors)
    rank, shares = len(sq_weights), _outside_others(others).min(axis=0)
    long = [mode for mode, factor in enumerate(factors) if len(factor) > rank]
    if len(long) >= 2:
        at_random = np.array([[1 - (rank - 1) / len(factors[mode])] for mode in long])
        shares = np.minimum(shares, (_outside_others(own[long]) / at_random).max(axis=0))
    return sq_weights * shares


def pruned(factors: Sequence[Array], rank: int, by_span: bool = False) -> Factors:
    """Drop the cheapest components in turn, and let the others take over in one mode.

    With `by_span`, they are ranked by their `contributions`. That also finds a spare one among
    several that share fewer terms, but can misjudge components that are nearly collinear.
    """
    factors, grams = list(factors), np.array([gram(factor) for factor in factors])
    while (count := grams.shape[1]) > rank:
        sq_weights, _, others = _cosines(grams)
        inverses = np.linalg.inv(others + 1e-10 * np.eye(count))
        diagonals = inverses.diagonal(axis1=1, axis2=2)
        costs = sq_weights / np.abs(diagonals)
        # Every round inverts large matrices, so above 140 components it drops several.
        n_gone = min(max(count**2 // 10**4, 1), count - rank)
        ranking = contributions(factors) if by_span else costs.min(axis=0)
        gone = np.argsort(ranking, kind="stable")[:n_gone]
        mode, kept = int(costs[:, gone].sum(axis=1).argmin()), np.delete(np.arange(count), gone)
        # Rows of the inverse hold the regression of their components on the others.
        sizes = np.sqrt(hadamard([*grams.diagonal(axis1=1, axis2=2).real], mode)) + TINY
        rows = inverses[mode, gone]
        shares = -np.linalg.solve(rows[:, gone], rows[:, kept]) * sizes[gone, None] / sizes[kept]
        taken_over = factors[mode][:, gone] @ shares
        factors, grams = [factor[:, kept] for factor in factors], grams[:, kept][:, :, kept]
        factors[mode] += taken_over
        grams[mode] = gram(factors[mode])
    return factors


def without_surplus(factors: Sequence[Array], least: float) -> Factors:
    """Give weight zero to components that the others replace, or that weigh `least` at most."""
    rank = factors[0].shape[1]
    while factors[0].shape[1] > 1:
        # The cost of removing a duplicate is known only to a share of its own weight.
        costs, sq_weights = removal_costs(factors).min(axis=0), component_weights(factors) ** 2
        if (costs > least + 1e-11 * sq_weights).all():
            break
        factors = pruned(factors, factors[0].shape[1] - 1)
    return [np.pad(factor, [(0, 0), (0, rank - factor.shape[1])]) for factor in factors]


def needs_double(factors: Sequence[Array]) -> Array:
    """Tell for each mode whether solving for it would magnify single precision's rounding."""
    return np.linalg.eigvalsh(cosines(factors)[2])[:, 0] < 1e-5


def degrees_of_freedom(shape: Shape, rank: int) -> int:
    """Return the number of free parameters of a CP model."""
    return rank * (sum(shape) - len(shape) + 1)


def noise_ceiling(shape: Shape) -> float:
    """Bound what one rank-1 term can explain of white noise with unit variance."""
    return (sum(length**0.5 for length in shape) + 0.5) ** 2  # the half covers chance excesses


def balance(factors: Sequence[Array]) -> Factors:
    """Give each component the same norm in every mode. One of weight zero stays as it is."""
    norms = np.array([column_norms(factor) for factor in factors])
    alive = norms.min(axis=0) > TINY
    norms = np.where(alive, norms, 1.0)
    mean = np.exp(np.log(norms).mean(axis=0))
    return [factor * (mean / norm) for factor, norm in zip(factors, norms)]


def without_negligible(factors: Sequence[Array], sq_weight: float) -> Factors:
    """Zero the components up to this squared weight in every mode, so that none revives."""
    kept = component_weights(factors) ** 2 > sq_weight
    return [factor * kept for factor in factors]


def error_shares(factors: Sequence[Array]) -> Array:
    """Return each component's share of the error that white noise leaves in the factors.

    Noise turns a component by an angle whose square is inverse to its removal cost.
    """
    errors = 1 / np.maximum(removal_costs(factors).min(axis=0), TINY)
    return errors / errors.sum()


def leading_phase(factor: Array) -> Array:
    """Return the sign or phase of each column's first entry of (nearly) largest magnitude.

    The slack keeps rounding from deciding between entries that tie, as in a sine wave.
    """
    size = np.abs(factor)
    rows = (size >= 0.999 * size.max(axis=0)).argmax(axis=0)
    entries = factor[rows, np.arange(factor.shape[1])]
    entries = np.where(np.abs(entries) > TINY, entries, 1)
    return entries / np.abs(entries)


def standard_form(factors: Sequence[Array], signed_mode: int | None) -> tuple[Array, Factors]:
    """Split a model into weights and unit columns, without reordering the components.

    Every mode but `signed_mode` gets a real, positive leading entry, and that one takes up the
    sign or phase. With None, signs stay. A zero column becomes a constant one.
    """
    weights = component_weights(factors)
    units = [
        np.where(column_norms(factor) > TINY, unit_columns(factor), len(factor) ** -0.5)
        for factor in factors
    ]
    if signed_mode is not None:
        for mode in set(range(len(units))) - {signed_mode}:
            phase = leading_phase(units[mode])
            units[mode] = units[mode] * phase.conj()
            units[signed_mode] = units[signed_mode] * phase
    return weights, units


def gram_root(grams: Array, eps: float, inverse: bool = False) -> Array:
    """Return the matrix that takes scores to orthonormal coordinates, or back.

    Of all the roots of the components' Gram matrix, the symmetric one gives the orthonormal basis
    nearest to them (Löwdin's). Directions that the components do not span get zero.
    """
    values, vectors = np.linalg.eigh(grams)
    spanned = values > least_eigenvalue(len(values), eps)
    roots = np.where(spanned, values, 1) ** (-0.5 if inverse else 0.5) * spanned
    return (vectors * roots) @ vectors.conj().T
