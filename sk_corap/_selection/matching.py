"""Pair the components of two models of the same blocks."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._algebra.matrices import TINY, unit_columns
from .._algebra.models import gram, hadamard
from .._models import Model
from .._typing import Array, Factors

#: For each block, the factors that are compared.
Parts = Sequence[Factors]


def cosines(first: Parts, second: Parts) -> Array:
    """Return the cosines between whole components, over all blocks, of shape (rank, rank)."""

    def inner(ours: Parts, theirs: Parts) -> Array:
        products = [[a.T @ b.conj() for a, b in zip(*pair)] for pair in zip(ours, theirs)]
        return np.sum([*map(hadamard, products)], axis=0)

    ours, theirs = (np.sqrt(inner(each, each).diagonal().real) for each in (first, second))
    return inner(first, second) / (np.outer(ours, theirs) + TINY)


def partners(first: Parts, second: Parts) -> tuple[Array, Array]:
    """Return each component's partner in the second model, and their absolute cosine."""
    between = np.abs(cosines(first, second))
    rows, columns = linear_sum_assignment(-between)
    return columns, np.minimum(between[rows, columns], 1.0)


def lowest_cosine(parts: Parts) -> float:
    """Return the lowest cosine between two components. Near -1, they cancel."""
    between = cosines(parts, parts).real
    np.fill_diagonal(between, 1)
    return float(between.min())


def loadings(model: Model) -> Parts:
    """Return what models of different samples have in common, with each block at its own size."""
    found = []
    for part in model.parts:
        first, *others = part.units[1 + bool(part.profiles) :]
        found.append([first * (model.per_score(part) * part.scale), *others])
    return found


def by_mode(model: Model, order: Array) -> Factors:
    """Return the unit columns of each mode but the first, with the components in this order.

    Samples that have profiles of their own share only the cosines between them.
    """
    found = []
    for part in model.parts:
        first, *others = (unit[:, order] for unit in part.units[1:])
        found += [unit_columns(np.abs(gram(first))) if part.profiles else first, *others]
    return found
