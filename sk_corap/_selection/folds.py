"""Split samples for cross-validation: into something to fit, and a measure of the error."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra.matrices import TINY
from .._caching import cached
from .._data import Data
from .._data.splitting import Split, splits
from .._families import Family
from .._models import Plan, Samples
from .._models.samples import in_block
from .._sources.decoding import times_power_of_two
from .._typing import Array, Factors
from .fits import Fits


class Dealing(NamedTuple):
    """The number of folds, and each block's mode along which fibres are held out whole, if any."""

    n_folds: int
    fibres: Sequence[int | None]


class Fold:
    """Fits of the rest of the data, and each block's entries that are held out."""

    def __init__(
        self, samples: Samples, plan: Plan, by_block: Sequence[Split], rng: np.random.Generator
    ) -> None:
        rest, held = (
            replace(samples, blocks=[replace(b, tensor=t) for b, t in zip(samples.blocks, tensors)])
            for tensors in ([each.rest for each in by_block], [each.held for each in by_block])
        )
        job, self._unit, _ = plan.job(rest.weighted(plan.families), rng)
        terms, self._held_out, self._splits = [], list[Data](), by_block
        hidden = held.weighted(plan.families).blocks
        for split, term, block in zip(by_block, job.posed.terms, hidden):
            terms.append(term.changed(data=split.training(term.data)))
            with in_block(block.name):
                self._held_out.append(split.testing(block.tensor, term.family))
        missing = np.array([1 - term.data.mean_weight for term in terms])
        own = (missing - [data.mean_weight for data in self._held_out]).clip(0).round(9)
        own_holes = float(np.max(own / (missing + TINY)))
        self.fits = Fits(replace(job, posed=job.posed.with_terms(terms)), own_holes)
        #: Whether both have a part of the same counts, and so of their excess.
        self.shares_noise = any(split.shares_noise for split in by_block)

    def error(self, factors: Factors) -> float:
        """Return the held-out deviance, as a share of what there is to explain."""
        deviances = []
        for at, (term, data) in enumerate(zip(self.fits.problem.terms, self._held_out)):
            model = self._splits[at].predicting(term.data, term.unscaled(term.part(factors)))
            scores, *loadings = map(self._unit.unscaled, model, term.modes)
            scores = times_power_of_two(scores, data.exponent - term.data.exponent)
            deviances.append(data.deviance(self._families[at], [scores, *loadings]))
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
    return (Fold(samples, plan, fold, rng) for fold in zip(*by_block))
