"""Hide some entries of a tensor as it is read, without a copy and without storing a mask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import prod

import numpy as np
from scipy import sparse

from .._memory import require
from .._typing import Array, Shape
from .mapped import MappedSource
from .protocol import Where
from .ragged import Ragged
from .tensor import Tensor

# Holes come in whole fibres if two entries of a fibre are missing together with this correlation.
_WHOLE_FIBRES = 0.25


@dataclass(frozen=True)
class Folds:
    """Deals the entries into folds by a hash of their position, however the tensor is cut.

    Attributes
    ----------
    keys : list of ndarray
        A random number for each slice of each mode. Where they are all zero, a whole fibre along
        that mode falls into one fold.
    even_mode : int
        The mode whose fibres are shared out evenly: its keys are spaced round a circle, which the
        hash of the other modes turns. Chance alone would hide most of some short fibres.
    """

    keys: list[Array]
    even_mode: int
    count: int

    @classmethod
    def draw(cls, shape: Shape, count: int, whole: int | None, rng: np.random.Generator) -> "Folds":
        """Deal single entries, or the fibres along the mode `whole`."""
        keys = [rng.integers(2**64, size=length, dtype=np.uint64) for length in shape]
        cut = [mode for mode in range(len(shape)) if mode != whole]
        even = min(cut, key=lambda mode: (shape[mode] == 1, shape[mode]))
        spacing = np.uint64((2**64 - 1) // shape[even])
        keys[even] = rng.permutation(shape[even]).astype(np.uint64) * spacing
        return cls([key * (mode != whole) for mode, key in enumerate(keys)], even, count)

    def at(self, coords: Sequence[Array]) -> Array:
        """Return the folds of the entries at these coordinates, which broadcast together."""
        own = [key[along] for key, along in zip(self.keys, coords)]
        place, mixed = own.pop(self.even_mode), reduce(np.add, own)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # those of SplitMix64
            mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(multiplier)
        half = np.uint64(32)
        return ((mixed + place) >> half) * np.uint64(self.count) >> half

    def of_block(self, where: Where) -> Array:
        """Return the fold of each entry of a block."""
        return self.at(np.ix_(*(np.arange(len(key))[at] for key, at in zip(self.keys, where))))


def part(tensor: Tensor, folds: Folds, fold: int, inside: bool) -> Tensor:
    """View only one fold of a tensor, if `inside`, or all but that fold. The rest is missing."""
    return Tensor(MappedSource(tensor.source, partial(_hidden, folds, fold, inside)))


def _hidden(folds: Folds, fold: int, inside: bool, values: Array, where: Where) -> Array:
    return np.where((folds.of_block(where) == fold) == inside, values, np.nan)


def folds_like_holes(
    tensor: Tensor, fibre_counts: Callable[[int], Array], count: int, rng: np.random.Generator
) -> Folds | None:
    """Deal whole fibres where those are what goes missing, and otherwise single entries.

    Residuals in one fibre are often alike, so its other entries would make one easy to predict.
    `fibre_counts` gives the number of observed entries in each fibre along a mode. Return None if
    nothing is missing but whole slices.
    """
    lengths = [n - len(tensor.empty_slices.get(mode, ())) for mode, n in enumerate(tensor.shape)]
    if not 0 < tensor.n_observed < prod(lengths):
        return None
    share, alike = tensor.n_observed / prod(lengths), np.zeros(len(lengths))
    for mode, length in enumerate(lengths):
        if length > 1:  # This is the correlation of being observed, between two entries of a fibre.
            counts = fibre_counts(mode).ravel().astype(float)
            also_observed = counts @ (counts - 1) / tensor.n_observed / (length - 1)
            alike[mode] = (also_observed - share) / (1 - share)
    whole = [mode for mode in np.argsort(alike)[2:] if alike[mode] > _WHOLE_FIBRES]
    cut = tuple(1 if mode in whole else length for mode, length in enumerate(tensor.shape))
    folds = Folds.draw(cut, count, None, rng)
    return replace(folds, keys=[np.broadcast_to(k, n) for k, n in zip(folds.keys, tensor.shape)])


def ragged_part(samples: Ragged, folds: Folds, fold: int, inside: bool) -> Ragged:
    """Copy only one fold of some samples, or all but that. An entry is at (sample, row, column)."""
    require(32 * samples.size, "The holes of a fold", "Use select_rank or split_half.")
    rows, (n_rows, n_columns) = samples.rows, samples.shape
    owners = rows.spread(np.arange(len(rows)))
    within = np.arange(n_rows) - rows.starts[owners]
    is_kept = (folds.at([owners[:, None], within[:, None], np.arange(n_columns)]) == fold) == inside
    if samples.holes is not None:
        is_kept[samples.holes.nonzero()] = False
    masks = np.split(is_kept, np.cumsum([piece.shape[0] for piece in samples.pieces[:-1]]))
    pieces = [piece * mask for piece, mask in zip(samples.pieces, masks)]
    pieces = [sparse.csr_array(piece) if sparse.issparse(piece) else piece for piece in pieces]
    result = Ragged(pieces, rows, sparse.csr_array(~is_kept, dtype=float), samples.exponent)
    result.progress = samples.progress
    return result
