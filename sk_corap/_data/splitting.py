"""Hold out a fold of a tensor, in the way that suits its kind. No split makes the data larger.

The tensors of a split have not been scanned, so they can still be given their weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import TINY
from .._families import Family
from .._sources.holdout import Folds, part, ragged_part
from .._sources.ragged import Ragged
from .._sources.tensor import Tensor
from .._sparse.counts import Counts
from .._sparse.holdout import are_events, as_dense, listed_part, split_entries, split_events
from .._sparse.listed import ListedTensor
from .._sparse.tensor import SparseTensor
from .._typing import Factors
from .base import Data
from .counts import CountData
from .folded import Cells, OnCells
from .opening import open_data
from .ragged import Samples

# A sparse tensor's slices are dealt into this many classes for each fold. With fewer, the cells of
# a fold would form so regular a pattern that a component could fit it.
_CLASSES_PER_FOLD = 4


@dataclass(frozen=True)
class Split:
    """The `rest` of a tensor and a fold that is `held` out. Each has holes where the other is."""

    rest: Tensor
    held: Tensor

    #: Whether both have a part of the same entries.
    shares_noise = False

    def training(self, data: Data) -> Data:
        """Return what is to be fitted, given the data that were opened from `rest`."""
        return data

    def testing(self, tensor: Tensor, family: Family) -> Data:
        """Open `held`, once it has its weights, to measure the models of the rest."""
        data = open_data(tensor, family)
        if not data.mean_weight:
            raise ValueError(
                "X has too few observed entries, or fibres, to give each fold some. Lower "
                "n_folds, or hold out single entries."
            )
        return data if data.has_equations else _HeldCounts(cast(CountData, data), 1.0)

    def predicting(self, training: Data, factors: Factors) -> Factors:
        """Return what the held-out data take as a model, given one of the `training` data."""
        return factors


def splits(
    tensor: Tensor,
    family: Family,
    n_folds: int,
    fibres: int | None,
    has_weights: bool,
    rng: np.random.Generator,
) -> Iterator[Split]:
    """Deal single entries, or the `fibres` along a mode, at random. Yield each fold in turn."""
    if isinstance(tensor, Ragged):
        if fibres == 2:
            raise ValueError(
                "fibres would hold out whole rows of the samples, but each has its own place in "
                "the profiles, which nothing else predicts. Use fibres=1, for whole columns."
            )
        shape = (tensor.n_samples, int(tensor.rows.lengths.max()), tensor.shape[1])
        folds = Folds.draw(shape, n_folds, fibres, rng)
        return (_OfProfiles(*_both(ragged_part, tensor, folds, at)) for at in range(n_folds))
    view = listed_part if isinstance(tensor, ListedTensor) else part
    # The events of one count are independent only if it has no dispersion.
    may_part = family.gives_rates and not family.learnt and view is part and fibres is None
    if may_part and are_events(tensor):
        return (_OfEvents(*pair, n_folds) for pair in split_events(tensor, n_folds, rng))
    if isinstance(tensor, SparseTensor):
        if not (has_weights or family.gives_rates):
            cells = _deal_cells(tensor, n_folds, fibres, rng)
            pairs = split_entries(tensor, [each.contain for each in cells])
            return (_OfCells(*pair, each) for pair, each in zip(pairs, cells))
        tensor = as_dense(tensor)
    folds = Folds.draw(tensor.shape, n_folds, fibres, rng)
    return (Split(*_both(view, tensor, folds, at)) for at in range(n_folds))


def _both(view: Any, tensor: Any, folds: Folds, fold: int) -> tuple[Tensor, Tensor]:
    return view(tensor, folds, fold, inside=False), view(tensor, folds, fold, inside=True)


@dataclass(frozen=True)
class _OfCells(Split):
    """A sparse tensor's zeros are held out like its entries, in `cells` that are never listed."""

    cells: Cells

    def training(self, data: Data) -> Data:
        return OnCells(cast(SparseTensor, data.tensor), ~self.cells)

    def testing(self, tensor: Tensor, family: Family) -> Data:
        tensor.scan()
        return OnCells(cast(SparseTensor, tensor), self.cells)


@dataclass(frozen=True)
class _OfEvents(Split):
    """The single events are dealt into the folds. Those of Poisson counts are independent."""

    n_folds: int
    shares_noise = True

    def testing(self, tensor: Tensor, family: Family) -> Data:
        return _HeldCounts(cast(CountData, open_data(tensor, family)), 1 / (self.n_folds - 1))


class _OfProfiles(Split):
    """The rest of a sample gives the profiles from which its held-out entries are predicted."""

    def testing(self, tensor: Tensor, family: Family) -> Data:
        return _HeldRows(cast(Samples, super().testing(tensor, family)).samples)

    def predicting(self, training: Data, factors: Factors) -> Factors:
        for _ in range(policy.FIRST_SWEEPS):  # The profiles and the filled holes settle in turn.
            training.at(factors)
        return [factors[0], cast(Samples, training).profiles(factors), factors[2]]


class _HeldCounts(CountData):
    """Counts that are predicted by a `share` of a model's rates."""

    def __init__(self, data: CountData, share: float) -> None:
        super().__init__(data.counts)
        self._data, self._share = data, share

    def under(self, family: Family) -> Counts:
        return self._data.under(family)

    def deviance(self, family: Family, factors: Factors) -> float:
        """Share half an event more among the components in each slice, as Jeffreys's prior would.

        The most likely rates are often exactly zero, and one new event there would decide the rank.
        """
        sums, seen = (
            [f.sum(axis=0) for f in factors],
            [f.any(axis=1, keepdims=True) for f in factors],
        )
        half = 0.5 / (np.prod(sums, axis=0).sum() + TINY)
        first, *others = (
            rows * (factor + half * total) / (1 + half * rows.sum())
            for factor, total, rows in zip(factors, sums, seen)
        )
        return super().deviance(family, [first * self._share, *others])


class _HeldRows(Samples):
    """Entries of samples whose stacked profiles are given, in the place of the middle factor."""

    def sq_residual(self, factors: Factors) -> float:
        return self.samples.sq_distance(factors[1] * self.rows.spread(factors[0]), factors[2])


def _deal_cells(
    tensor: Tensor, n_folds: int, fibres: int | None, rng: np.random.Generator
) -> list[Cells]:
    """Space each mode's slices evenly over the classes, and give each fold a run of their sums."""
    count = _CLASSES_PER_FOLD * n_folds
    classes = [
        rng.permutation(length) * count // length * (mode != fibres)
        for mode, length in enumerate(tensor.shape)
    ]
    runs = np.arange(count) // _CLASSES_PER_FOLD
    return [Cells(classes, runs == fold) for fold in range(n_folds)]
