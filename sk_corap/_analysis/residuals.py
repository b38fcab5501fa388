"""Split the samples' residuals by block, or by the slices of a mode."""

from typing import Any

import numpy as np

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
