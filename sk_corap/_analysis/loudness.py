"""How noisy the entries are that each incomplete sample has, against all entries.

A batch that has only begun is judged by its first minutes, which may be the noisiest. An entry's
noise is taken to be a product, of one level for its slice in each mode.
"""

from collections.abc import Mapping
from math import prod

import numpy as np

from .._sources.threads import borrowed_threads
from .._typing import Array
from .samples import BlockFit, SampleFits

#: For each block, the level of each slice of the modes that samples share, in the model's order.
Levels = Mapping[str, Mapping[int, Array]]

_USUAL_ENTRIES = 10  # A slice's level is estimated as if it had so many more, of the usual noise.
_GROSS = 10  # A sample with this many times the median mean square has no say in the levels.


def slice_levels(known: SampleFits, *others: SampleFits) -> Levels:
    """Measure the levels on the `known` samples, for the blocks in which any samples have holes."""
    holed = {b.part.name for fits in (known, *others) for b in fits.blocks if _has_holes(b)}
    return {b.part.name: _levels(b, known.weights) for b in known.blocks if b.part.name in holed}


def mean_levels(fit: BlockFit, levels: Levels) -> Array:
    """Return the mean level of each sample's entries, and its mean square: (2, n_samples)."""
    if not (own := levels.get(fit.part.name)):
        return np.ones((2, len(fit.n_observed)))
    columns = [np.ones((length, 2)) for length in fit.entries.shape]
    for mode, level in own.items():
        places = fit.places(mode)
        columns[mode] = (level if places is None else level[places])[:, None] ** [1, 2]
    with borrowed_threads():
        sums = fit.term.placed(fit.entries.sums(fit.measures.count, fit.factors, (0,), columns))
    return np.where(fit.n_observed > 0, sums.real.T / np.maximum(fit.n_observed, 1), 1)


def _has_holes(fit: BlockFit) -> bool:
    first, *others = map(len, fit.part.units[1:])
    whole = (fit.n_rows if fit.part.profiles else first) * prod(map(float, others))
    return bool(np.any((fit.n_observed > 0) & (fit.n_observed < whole)))


def _levels(fit: BlockFit, weights: Array) -> dict[int, Array]:
    measures, counts = fit.measures, fit.n_observed
    squares = fit.sums(measures.loss) / np.maximum(counts, 1)
    if not (median := np.median(squares[counts > 0]) if counts.any() else 0) > 0:
        return {}
    weights = weights * (squares <= _GROSS * median)
    usual, levels = (weights * counts) @ squares / (weights @ counts or 1.0) or median, {}
    columns = [np.ones((length, 1)) for length in fit.entries.shape]
    columns[0] = (weights if fit.block.rows is None else weights[fit.block.rows])[:, None]
    for mode in range(2 if fit.part.profiles else 1, len(columns)):
        with borrowed_threads():
            losses, seen = (
                fit.entries.sums(each, fit.factors, (mode,), columns)[:, 0].real
                for each in (measures.loss, measures.count)
            )
        levels[mode], places = np.ones(len(fit.part.units[mode])), fit.places(mode)
        found = (np.maximum(losses, 0) / usual + _USUAL_ENTRIES) / (seen + _USUAL_ENTRIES)
        levels[mode][slice(None) if places is None else places] = found
    return levels
