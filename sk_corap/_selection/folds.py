"""Split samples for cross-validation: into something to fit, and a measure of the error."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._caching import cached
from .._data import Data
from .._data.splitting import splits
from .._families import Family
from .._models import Plan, Samples, Unit
from .._models.samples import in_block
from .._sources.decoding import times_power_of_two
from .._typing import Array, Factors
from .fits import Fits


class Dealing(NamedTuple):
    """The number of folds, and each block's mode along which fibres are held out whole, if any."""

    n_folds: int
    fibres: Sequence[int | None]


class Fold:
    """Fits of the rest of the data, and each block's entries that are held out.

    `shares_noise` tells whether both have part of the same counts, and so of their excess.
    """

    def __init__(self, fits: Fits, unit: Unit, held_out: list[Data], shares_noise: bool) -> None:
        self.fits, self.shares_noise = fits, shares_noise
        self._unit, self._held_out = unit, held_out

    def error(self, factors: Factors) -> float:
        """Return the held-out deviance, as a share of what there is to explain."""
        factors, deviances = [self._unit.unscaled(f, at) for at, f in enumerate(factors)], []
        for term, data, family in zip(self.fits.problem.terms, self._held_out, self._families):
            scores, *loadings = term.unscaled(term.part(factors))
            scores = times_power_of_two(scores, data.exponent - term.data.exponent)
            deviances.append(data.deviance(family, [scores, *loadings]))
        return float(self._weights @ deviances)

    @cached
    def _families(self) -> list[Family]:
        """One loss must measure all ranks. It is the one that the highest rank learns."""
        problem = self.fits.problem
        if any(term.family.learnt for term in problem.terms):
            problem = self.fits.rough(self.fits.options.rank).problem
        pairs = zip(problem.terms, self._held_out)
        return [t.family.converted(t.data.to_user).converted(own.from_user) for t, own in pairs]

    @cached
    def _weights(self) -> Array:
        """Weigh each block as the fit does, in a unit that makes the null deviance 1."""
        pairs = zip(self.fits.problem.terms, self._held_out)
        weights = np.array([t.scale * t.data.from_user(own.to_user(1.0)) for t, own in pairs]) ** 2
        nulls = [data.null_deviance(family) for data, family in zip(self._held_out, self._families)]
        return weights / (weights @ nulls or 1.0)


def folds_of(
    samples: Samples, plan: Plan, dealing: Dealing, rng: np.random.Generator
) -> Iterator[Fold]:
    """Deal every block's entries at random, and yield each fold in turn. The weights follow."""
    if samples.sample_weights is not None and not samples.sample_weights.all():
        samples = samples.take(np.flatnonzero(samples.sample_weights))
    by_block = [
        splits(block.tensor, family, dealing.n_folds, mode, block.entry_weights is not None, rng)
        for block, family, mode in zip(samples.blocks, plan.families, dealing.fibres)
    ]
    for fold in zip(*by_block):
        rest, held = (
            replace(samples, blocks=[replace(b, tensor=t) for b, t in zip(samples.blocks, tensors)])
            for tensors in ([split.rest for split in fold], [split.held for split in fold])
        )
        job, unit, _ = plan.job(rest.weighted(plan.families), rng)
        terms, held_out = [], []
        for split, term, block in zip(fold, job.posed.terms, held.weighted(plan.families).blocks):
            terms.append(term.changed(data=split.training(term.data)))
            with in_block(block.name):
                held_out.append(split.testing(block.tensor, term.family, terms[-1].data))
        fits = Fits(replace(job, posed=job.posed.with_terms(terms)))
        yield Fold(fits, unit, held_out, any(split.shares_noise for split in fold))
