"""Split a tensor for cross-validation: into something to fit, and a measure of the error."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data import Data, Dense
from .._data.folded import Cells, OnCells
from .._fitting.job import Fit
from .._models import Plan
from .._policy import TRIAL_SWEEPS
from .._problem import Problem
from .._sources.holdout import Folds, part
from .._sources.tensor import Tensor
from .._sparse.holdout import split_entries
from .._sparse.tensor import SparseTensor
from .._typing import Factors
from .fits import Fits, job_on
from .policy import CLASSES_PER_FOLD


class Dealing(NamedTuple):
    """The number of folds, and the mode along which fibres are held out whole, if any."""

    n_folds: int
    fibres: int | None


@dataclass(frozen=True)
class Fold:
    """Fits of the rest of a tensor, and the objective on what is held out."""

    fits: Fits
    held_out: Data

    def error(self, factors: Factors) -> float:
        """Return the held-out squared error, as a share of the held-out sum of squares."""
        return self.held_out.sq_residual(factors) / (self.held_out.sq_norm or 1.0)


def folds_of(
    tensor: Tensor, dealing: Dealing, plan: Plan, rng: np.random.Generator
) -> Iterator[Fold]:
    """Deal the entries at random, and yield each fold in turn."""
    if isinstance(tensor, SparseTensor):
        cells = _deal_cells(tensor, dealing, rng)
        for held, (rest, entries) in zip(cells, split_entries(tensor, [c.contain for c in cells])):
            rest.scan()
            data = OnCells(rest, ~held)
            fits = _FitsOnCells(plan.job_of(Problem.of(data, data_eps=data.eps), rng), plan)
            scaled = entries.rescaled(rest.decoder.exponent)
            assert isinstance(scaled, SparseTensor)
            yield Fold(fits, OnCells(scaled, held))
        return
    folds = Folds.draw(tensor.shape, *dealing, rng)
    for fold in range(dealing.n_folds):
        train, test = (part(tensor, folds, fold, inside) for inside in (False, True))
        test.scan()
        if not test.n_observed:
            raise ValueError(
                f"X has too few observed entries, or fibres, to fill {dealing.n_folds} folds. "
                "Lower n_folds, or hold out single entries."
            )
        yield Fold(
            Fits(job_on(train, plan, rng), plan), Dense(test.rescaled(train.decoder.exponent))
        )


def _deal_cells(tensor: Tensor, dealing: Dealing, rng: np.random.Generator) -> list[Cells]:
    """Space each mode's slices evenly over the classes, and give each fold a run of their sums."""
    count = CLASSES_PER_FOLD * dealing.n_folds
    classes = [
        rng.permutation(length) * count // length * (mode != dealing.fibres)
        for mode, length in enumerate(tensor.shape)
    ]
    runs = np.arange(count) // CLASSES_PER_FOLD
    return [Cells(classes, runs == fold) for fold in range(dealing.n_folds)]


class _FitsOnCells(Fits):
    """Fits of a sparse tensor without a fold."""

    def grown(self, factors: Factors, most: int = TRIAL_SWEEPS) -> Fit:
        """Also start afresh, since the strongest term of the residual may be the fold's pattern."""
        fits = super().grown(factors, most), self.trial(factors[0].shape[1] + 1)
        return min(fits, key=lambda fit: fit.refined.loss)
