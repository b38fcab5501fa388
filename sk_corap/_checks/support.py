"""Run the checks on a finished model. Only a tensor with holes or weights is read for them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import diagonal_of, double
from .._algebra.models import gram, hadamard, noise_ceiling
from .._data import Data
from .._labels.naming import Labels
from .._memory import reduced_budget
from .._penalties import FREE, Penalties
from .._sources.pattern import Pattern
from .._sources.tensor import Tensor
from .._typing import Array, Factors
from .._warnings import warn
from ..exceptions import UndeterminedWarning
from .groups import find_groups, find_weak_link, warn_of_groups, warn_of_weak_link
from .loadings import find_undetermined, warn_of_undetermined
from .spikes import find_spikes, warn_of_spikes


def check_support(
    data: Data,
    factors: Factors,
    sq_residual: float,
    equations: tuple[Array, Array] | None,
    penalties: Penalties,
    labels: Labels,
    *,
    outliers: bool = True,
) -> dict[int, Array]:
    """Issue an `UndeterminedWarning` or an `OutlierWarning`, for the first fault that is found.

    Parameters
    ----------
    data : Data
        The scanned data.
    factors, sq_residual : list of ndarray, float
        The components in their published order, and what they leave, at the scan's scale.
    equations : tuple of ndarray or None
        The samples' normal equations for these factors, if the fit has them.
    penalties : mapping
        The penalty of each mode that has one.
    labels : Labels
        The modes' names and labels.
    outliers : bool, default=True
        Whether to look for components that describe a few entries. A robust fit need not.

    Returns
    -------
    undetermined : dict
        For any mode that has been warned of, the positions. Of groups, all but the largest count.
    """
    factors = [factor.astype(double(factor.dtype), copy=False) for factor in factors]
    tensor, rank = data.tensor, factors[0].shape[1]
    free = [mode for mode in range(len(factors)) if not penalties.get(mode, FREE).is_known]
    n_spare = tensor.n_observed - _n_parameters(tensor, rank, free)
    # An exact fit is given a trace of noise, so that a singular problem still shows.
    trace = 1e-9 * tensor.sq_norm
    noise_variance = max(sq_residual, trace) / max(n_spare, 1)
    ceiling = noise_variance * noise_ceiling(tensor.shape)  # what a component can fit of noise
    column_grams = [gram(factor) for factor in factors]
    complete = [hadamard(column_grams, mode) for mode in range(len(factors))]

    def undetermined(pattern: Pattern) -> Iterator[tuple[Array, int]]:
        for mode in (mode for mode in free if mode in pattern.grams):
            # A row fits one variance of its slice's noise. The other modes' loadings have fitted
            # noise too, and the slice has a part in that by its share of the entries.
            count = pattern.counts[mode]
            noise = noise_variance * (count > 0) + ceiling * count / tensor.size
            found = find_undetermined(factors[mode], pattern.grams[mode], complete[mode], noise)
            if found.any():
                yield found, mode

    pattern = Pattern([], {}, {})
    if tensor.n_observed < tensor.size or data.has_weights:
        if n_spare < 0 and tensor.n_observed < tensor.size:
            _warn_of_too_few_entries(tensor.n_observed, n_spare)
            return {}
        # What a tenth of the entries determine, all of them do. That spares most of a large check.
        is_dear = tensor.can_be_sketched and tensor.size * rank**2 > policy.EXACT_MASK_COST
        pattern = _read(data, factors, equations, free, step=10 if is_dear else 1)
        for (mode, other), links in pattern.links.items():
            if len(groups := find_groups(links)) > 1:
                warn_of_groups(groups, mode, other, labels)
                return {mode: np.sort(np.concatenate(groups[1:]))}
        energies = complete[0].diagonal().real * column_grams[0].diagonal().real * data.mean_weight
        for (mode, other), links in pattern.links.items():
            rows, columns = (np.abs(factors[at]) ** 2 for at in (mode, other))
            if groups := find_weak_link(links, rows, columns, energies, noise_variance):
                warn_of_weak_link(groups, mode, other, labels)
                return {mode: groups[1]}
        if is_dear:
            is_sound = not any(undetermined(pattern))
            pattern = Pattern([], {}, {}) if is_sound else _read(data, factors, equations, free)

    share = tensor.n_observed / tensor.size
    grams = [pattern.grams.get(mode, share * whole) for mode, whole in enumerate(complete)]
    squares = [np.abs(f) ** 2 * diagonal_of(grams[mode]).real for mode, f in enumerate(factors)]
    has_lost_nothing = sq_residual <= trace or n_spare <= 0
    # A spike's component is also undetermined wherever a hole lies on its fibres.
    if outliers and not has_lost_nothing and (spikes := find_spikes(squares, ceiling)):
        warn_of_spikes(squares, spikes, labels)
    elif first := next(undetermined(pattern), None):
        warn_of_undetermined(*first, labels)
        return {first[1]: np.flatnonzero(first[0].any(axis=1))}
    return {}


def _n_parameters(tensor: Tensor, rank: int, free: list[int]) -> int:
    """Count the unknowns, less the scales, or the rotations of a matrix, that change nothing."""
    n_rows = sum(tensor.shape[mode] - len(tensor.empty_slices.get(mode, ())) for mode in free)
    is_matrix = len(free) == 2 == sum(length > 1 for length in tensor.shape)
    return rank * (n_rows - (rank if is_matrix else len(free) - 1))


def _warn_of_too_few_entries(n_observed: int, n_spare: int) -> None:
    warn(
        f"The model has {n_observed - n_spare} parameters, but only {n_observed} entries are "
        "observed, so they do not determine its components. Lower the rank.",
        UndeterminedWarning,
    )


def _read(
    data: Data,
    factors: Factors,
    equations: tuple[Array, Array] | None,
    free: list[int],
    step: int = 1,
) -> Pattern:
    """Read the pattern of the holes, but for what the fit knows and what memory cannot hold."""
    tensor = data.tensor
    shape, rank, room = tensor.shape, factors[0].shape[1], reduced_budget()
    known = {0: equations[1]} if equations is not None and equations[1].ndim == 3 else {}
    pairs = [(a, b) for a, b in combinations(free, 2) if tensor.n_observed < tensor.size]
    pairs = [(a, b) for a, b in pairs if shape[a] * shape[b] <= room or not tensor.can_be_sketched]
    modes = [m for m, length in enumerate(shape) if m not in known and 8 * length * rank**2 <= room]
    pattern = data.pattern(factors, pairs, modes, step)
    return replace(pattern, grams=known | pattern.grams)
