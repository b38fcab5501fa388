"""Find groups of slices that no observed entry ties together.

If one group of samples shares no wavelength with the rest, its scores can be doubled and its
wavelengths' loadings halved, and the fit stays the same.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._algebra.matrices import TINY
from .._labels.naming import Labels
from .._typing import Array
from .._warnings import warn
from ..exceptions import UndeterminedWarning
from .loadings import VARIANCE_INFLATION

# A scale between two groups is not determined if its standard error is at least this share of it.
_SCALE_ERROR = 0.01
# The change that hardly shows is far from all others, so that few iterations find it.
_POWER_ITERATIONS = 8


def find_groups(links: Any) -> list[Array]:
    """Return the rows of each connected component of a bipartite graph, the largest first.

    `links` is a boolean array or ``csr_array`` of shape (length, other length). Rows with no link
    are in no group.
    """
    n_rows = links.shape[0]
    if isinstance(links, np.ndarray) and links.all(axis=0).any():
        return [np.arange(n_rows)]  # the usual case: some column ties all rows together
    links, size = csr_array(links), sum(links.shape)
    starts = np.pad(links.indptr, (0, size - n_rows), "edge")
    graph = csr_array((np.ones(links.nnz), links.indices + n_rows, starts), (size, size))
    linked = np.flatnonzero(np.diff(links.indptr))
    group_of = connected_components(graph, directed=False)[1][linked]
    order = np.argsort(group_of, kind="stable")
    groups = np.split(linked[order], np.flatnonzero(np.diff(group_of[order])) + 1)
    return sorted(groups, key=len, reverse=True)


def warn_of_groups(groups: list[Array], mode: int, other: int, labels: Labels) -> None:
    """Name the first few groups of slices of `mode`, which share no slice of the `other` mode."""
    named = [labels.slices(mode, group) for group in groups[:3]]
    named += [f"and {len(groups) - 3} more"] * (len(groups) > 3)
    warn(
        f"The observed entries fall into {len(groups)} groups that share no slice of "
        f"{labels.mode(other)}: {'; '.join(named)}. Each component's scale in one group against "
        f"another is therefore arbitrary. Put the groups on a common grid of {labels.mode(other)} "
        "by interpolating or rounding, add measurements that overlap, or fit each group on its "
        "own.",
        UndeterminedWarning,
    )


def find_weak_link(
    links: Any, rows: Array, columns: Array, energies: Array, variance: float
) -> list[Array]:
    """Return two groups of rows whose shared entries do not fix some component's scale, or none.

    Scaling some rows up and their columns down changes a component only where groups overlap. The
    change that shows least is the second eigenvector of the graph that the component weighs.

    Parameters
    ----------
    links : ndarray or csr_array of bool, of shape (length, other length)
        Which rows and columns have an observed entry in common.
    rows, columns : ndarray of shape (length, rank) and (other length, rank)
        The squares of the two factors.
    energies : ndarray of shape (rank,)
        The components' sums of squares over the observed entries.
    variance : float
        That of the noise.
    """
    if isinstance(links, np.ndarray) and links.mean() > 0.9:
        return []
    links = links.astype(float)
    by_row, by_column = links @ columns + TINY, links.T @ rows + TINY
    shares = rows * by_row / (np.sum(rows * by_row, axis=0) + TINY)
    change = np.random.default_rng(0).standard_normal(rows.shape)
    for _ in range(_POWER_ITERATIONS):
        change -= np.sum(shares * change, axis=0)
        before = change / (np.sum(shares * change**2, axis=0) ** 0.5 + TINY)
        change = links @ (columns * (links.T @ (rows * before)) / by_column) / by_row
    # This share of the change shows in the observed entries. Without holes, all of it would.
    shown = 1 - np.sum(shares * before * change, axis=0)
    smaller = np.minimum(*(np.sum(shares * side, axis=0) for side in (change > 0, change < 0)))
    is_open = (shown < 1 / VARIANCE_INFLATION) & (shown * energies * _SCALE_ERROR**2 < variance)
    is_open &= smaller * energies > VARIANCE_INFLATION * variance  # Neither group is mere noise.
    if not is_open.any():
        return []
    side = change[:, np.argmax(is_open * energies)]
    return sorted((np.flatnonzero(side > 0), np.flatnonzero(side < 0)), key=len, reverse=True)


def warn_of_weak_link(groups: list[Array], mode: int, other: int, labels: Labels) -> None:
    """Name two groups of slices of `mode`, which share too little of the `other` mode."""
    warn(
        f"The observed entries fall into 2 groups that overlap in {labels.mode(other)} only where "
        f"some component is faint: {'; '.join(labels.slices(mode, group) for group in groups)}. "
        "Its scale in one group against the other is therefore not determined. Put the groups on "
        f"a common grid of {labels.mode(other)}, or add measurements that overlap.",
        UndeterminedWarning,
    )
