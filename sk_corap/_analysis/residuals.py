"""Split the samples' residuals by block, by the slices of a mode, or down to their entries."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from .._algebra.dense import reconstruct
from .._data.entries import entries_of
from .._memory import require
from .._sources.decoding import times_power_of_two
from .._sources.threads import borrowed_threads
from .._typing import Array
from .models import find_mode, mode_names
from .samples import BlockFit, SampleFits


def split_residuals(fits: SampleFits, by: Any) -> Array:
    """Return each sample's squared residual, or a table of its parts."""
    model, count = fits.model, fits.samples.count
    if by is None:
        return fits.squared_residuals().sum(axis=1)
    blocks = {block.part.name: block for block in fits.blocks}
    if by == "block" and model.parts[0].name and by not in mode_names(model):
        return fits.squared_residuals()
    part, mode = find_mode(model, by, "by")
    if not mode:
        raise ValueError("by must be another mode than the samples'. Leave it out for their sums.")
    if (block := blocks.get(part.name)) is None:
        return np.zeros((count, len(part.units[mode])))
    if part.profiles and mode == 1:
        squares = _by_own_rows(fits, block)
    else:
        squares = block.sums(block.measures.squared_residual, mode)
    return fits.in_units_of_data(block, np.maximum(squares, 0))


def _by_own_rows(fits: SampleFits, block: BlockFit) -> Array:
    """Give each sample's rows their residuals, with zeros beyond its end."""
    with borrowed_threads():
        stacked = block.entries.sums(block.measures.squared_residual, block.factors, (1,))
    rows = fits.samples.described.by_sample(stacked[:, None])
    table = np.zeros((len(rows), max(map(len, rows))))
    for place, own in zip(table, rows):
        place[: len(own)] = own[:, 0]
    return table


class OneSample(NamedTuple):
    """One sample of one block in the user's units, with NaN in its holes.

    The `residual` has been multiplied by the roots of the entries' weights.
    """

    data: Array
    model: Array
    residual: Array
    names: list[str]
    coords: list[Array]


def one_sample(fits: SampleFits, fit: BlockFit, at: int) -> OneSample:
    """Read the sample at a position, and rebuild it from its scores."""
    block, (_, *others) = fit.block, fit.factors
    names, coords = list(block.labels.names[1:]), list(block.labels.coords[1:])
    if fit.part.profiles:
        starts, described = np.append(0, np.cumsum(fit.n_rows)).astype(int), fits.samples.described
        others[0] = others[0][starts[at] : starts[at + 1]]
        has_entries = described.by_sample(np.ones((starts[-1], 1)))[at][:, 0] > 0
        labels = described.row_coords[at]
        coords[0] = (labels if len(labels) else np.arange(len(has_entries)))[has_entries]
    shape, factors = tuple(map(len, others)), [fits.scores[[at]], *others]
    require(64 * prod(shape), f"A dense sample of shape {shape}", "Use sample_residuals with by.")
    model = fit.part.family.mean(times_power_of_two(reconstruct(factors)[0], -fit.entries.exponent))
    own = np.array([at]) if block.rows is None else np.flatnonzero(block.rows == at)
    data: Array = np.zeros(shape)
    weights = np.zeros(shape)
    if len(own):
        single = block.of_samples(own, None)
        tensor = single.tensor
        tensor = tensor.with_weights(single.entry_weights) if single.entry_weights else tensor
        entries, modes = entries_of(tensor, 0), tuple(range(1, len(factors)))
        with borrowed_threads():
            measures = (*fit.measures.value, fit.measures.weight)
            data, imaginary, weights = (entries.sums(each, factors, modes) for each in measures)
        data = data + 1j * imaginary if imaginary.any() else data
    data = np.where(weights > 0, data, np.nan)
    return OneSample(data, model, (data - model) * np.sqrt(np.maximum(weights, 0)), names, coords)
