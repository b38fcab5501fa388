"""Find groups of slices that no observed entry ties together.

If one group of samples shares no wavelength with the rest, its scores can be doubled and its
wavelengths' loadings halved, and the fit stays the same.
"""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._labels.naming import Labels
from .._typing import Array
from .._warnings import warn
from ..exceptions import UndeterminedWarning


def find_groups(links: Any) -> list[Array]:
    """Return the rows of each connected component of a bipartite graph, the largest first.

    `links` is a boolean array or ``coo_array`` of shape (length, other length). Rows with no link
    are in no group.
    """
    n_rows = links.shape[0]
    if isinstance(links, np.ndarray) and links.all(axis=0).any():
        return [np.arange(n_rows)]  # the usual case: some column ties all rows together
    rows, columns = np.nonzero(links) if isinstance(links, np.ndarray) else (links.row, links.col)
    size = sum(links.shape)
    graph = coo_array((np.ones(len(rows), bool), (rows, columns + n_rows)), (size, size))
    linked = np.flatnonzero(np.bincount(rows, minlength=n_rows))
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
