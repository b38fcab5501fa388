"""Fit samples to a model in any form, and tell whether they are the ones it was fitted on."""

from dataclasses import dataclass, replace
from math import frexp, ldexp, prod
from typing import Any

import numpy as np

from .._algebra.matrices import double
from .._algebra.models import gram, hadamard, pair_products, unpack_grams
from .._caching import cached
from .._data.entries import Entries, Measure, entries_of
from .._labels.matching import locate, plain
from .._models import Block, Model, Part, Samples
from .._problem import Term
from .._sources.decoding import times_power_of_two
from .._sources.threads import borrowed_threads
from .._typing import Array, Factors
from .._warnings import warn
from .measures import Measures
from .models import as_model, is_estimator, other_shape


@dataclass(frozen=True)
class BlockFit:
    """How samples fit one block. Data and model are in a unit of the block's own.

    Attributes
    ----------
    factors : list of ndarray
        The model of its own samples. Any profiles of theirs are stacked.
    scale : float
        What takes the block's unit to that of the scores, with the root of the block's weight.
    """

    part: Part
    block: Block
    term: Term
    entries: Entries
    measures: Measures
    factors: Factors
    scale: float

    def sums(self, measure: Measure, mode: int | None = None) -> Array:
        """Sum over each sample, or over its part of each slice of a mode, in the model's order."""
        with borrowed_threads():
            own = self.entries.sums(measure, self.factors, (0,) if mode is None else (0, mode))
        if mode is not None and (places := self.places(mode)) is not None:
            own, found = np.zeros((len(own), len(self.part.units[mode]))), own
            own[:, places] = found
        return self.term.placed(own)

    def places(self, mode: int) -> Array | None:
        """Return the model's row for each of the data's slices, if they may differ."""
        given, known = self.block.labels.coords[mode], self.part.labels.coords[mode]
        return locate(given, known) if len(given) and len(known) else None

    @property
    def is_even(self) -> bool:
        """Whether each of its own samples has all entries, with the same weights."""
        is_plain = self.measures.family.is_quadratic and self.block.entry_weights is None
        return is_plain and self.term.data.is_complete

    @cached
    def n_rows(self) -> Array:
        """The length of each sample's second mode."""
        lengths = self.block.tensor.rows.lengths if self.part.profiles else self.entries.shape[1]  # type: ignore[attr-defined]
        return self.term.placed(np.broadcast_to(lengths, self.block.n_samples).astype(float))

    @cached
    def n_observed(self) -> Array:
        """The number of each sample's observed entries."""
        if self.is_even:
            return self.n_rows * prod(map(float, self.entries.shape[2:]))
        return self.sums(self.measures.count)

    @cached
    def information(self) -> Array:
        """Half the Hessian of each sample's weighted loss by its scores: (count, rank, rank)."""
        rank = self.factors[0].shape[1]
        if self.is_even:
            own = hadamard([*map(gram, self.factors[1:])])
            own = np.broadcast_to(own, (self.block.n_samples, rank, rank))
        else:
            unused = np.broadcast_to(0.0, (self.block.n_samples, 1))
            pairs = [unused, *map(pair_products, self.factors[1:])]
            with borrowed_threads():
                packed = self.entries.sums(self.measures.curvature, self.factors, (0,), pairs)
            own = unpack_grams(packed, rank)
        return self.term.placed(own * self.scale**2)

    def with_scores(self, scores: Array) -> "BlockFit":
        """Return the fit of other scores for all the samples."""
        own = scores if self.block.rows is None else scores[self.block.rows]
        return replace(self, factors=[own, *self.factors[1:]])


@dataclass(frozen=True)
class SampleFits:
    """How samples fit a model.

    Attributes
    ----------
    samples : Samples
        With the user's `sample_weights`, which nothing here has applied.
    scores : ndarray of shape (n_samples, rank)
        What `transform` gives, divided by `unit`, so that no square overflows.
    hole_grams : ndarray of shape (n_samples, rank, rank), or None
        If the model's prior has filled any holes: what those would add to the `information`.
    ridges : ndarray of shape (rank, rank), or None
        If that prior holds for complete samples too: what it adds instead.
    """

    model: Model
    samples: Samples
    blocks: list[BlockFit]
    scores: Array
    unit: float
    hole_grams: Array | None = None
    ridges: Array | None = None

    @property
    def information(self) -> Array:
        """That of all blocks together."""
        return np.sum([block.information for block in self.blocks], axis=0)

    @property
    def firmness(self) -> Array:
        """The matrices of the equations that have given the scores."""
        added = (each for each in (self.hole_grams, self.ridges) if each is not None)
        return sum(added, self.information)

    @cached
    def filling(self) -> Array:
        """What takes the slope of the loss on a sample's entries to that on its filled holes."""
        assert self.hole_grams is not None
        assert self.model.prior is not None
        return self.hole_grams @ pseudo_inverses(self.information + self.model.prior.precision)

    @property
    def weights(self) -> Array:
        """How often each sample counts. Weights that cannot be counts are made to average 1."""
        if (weights := self.samples.sample_weights) is None:
            return np.ones(self.samples.count)
        mean = np.sum(weights / np.count_nonzero(weights))
        return weights / (1 if 1 <= mean < 2**31 else mean)

    @property
    def labels(self) -> Array:
        """The samples' labels, or the model's if they are its own, or an empty array."""
        if (index := self.samples.index) is not None:
            return plain(index)
        return self.model.parts[0].labels.coords[0] if self.are_training else np.empty(0)

    @cached
    def training_scores(self) -> Array:
        """Those that the model holds, in the same unit."""
        return self.model.parts[0].units[0] * (self.model.sizes.astype(float) / self.unit)

    @cached
    def are_training(self) -> bool:
        """Whether the typical sample is much nearer the model's own scores than the mean ones.

        Unrelated scores are further from it than the mean is.
        """
        stored, scores, metric = self.training_scores, self.scores, self.model.gram

        def distance(rows: Array) -> float:
            return float(np.median((rows.conj() * (rows @ metric)).real.sum(axis=1)))

        if len(stored) != len(scores):
            return False
        spread = distance(scores - stored.mean(axis=0))
        return distance(scores - stored) <= 0.5 * spread + 1e-10 * distance(scores)

    @cached
    def n_parameters(self) -> Array:
        """How many of a sample's own parameters each block fits: (n_samples, n_blocks)."""
        rank = self.model.rank
        shares = np.full((len(self.scores), 1), float(rank))
        if len(self.blocks) > 1 or self.hole_grams is not None or self.ridges is not None:
            each = np.array([block.information for block in self.blocks])
            inverse = pseudo_inverses(self.firmness)
            if self.hole_grams is not None:
                inverse = inverse + inverse @ self.filling
            shares = np.einsum("birs,isr->ib", each, inverse).real
        for at, block in enumerate(self.blocks):
            if block.part.profiles:  # They are free but for their Gram matrix.
                shares[:, at] += block.n_rows * rank - rank * (rank + 1) / 2
        return shares

    def with_scores(self, scores: Array) -> "SampleFits":
        """Return the fit of other scores."""
        return replace(self, blocks=[b.with_scores(scores) for b in self.blocks], scores=scores)

    def in_units_of_data(self, block: BlockFit, squares: Array) -> Array:
        """Convert a block's sums of squares, and multiply them by the block's weight."""
        with np.errstate(over="ignore"):
            return squares * (block.scale * self.unit) * (block.scale * self.unit)

    def by_part(self, by_block: Any) -> Array:
        """Make a table with a column for each part of the model, and zeros for absent blocks."""
        found = dict(zip((block.part.name for block in self.blocks), by_block))
        blank = np.zeros(self.samples.count)
        return np.column_stack([found.get(part.name, blank) for part in self.model.parts])

    def squared_residuals(self) -> Array:
        """Return each sample's weighted sum in each part, of shape (n_samples, n_parts)."""
        each = [self.in_units_of_data(b, b.sums(b.measures.squared_residual)) for b in self.blocks]
        return self.by_part(np.maximum(each, 0))


def fit_samples(
    X: Any, given: Any, sample_weight: Any = None, entry_weight: Any = None
) -> SampleFits:
    """Fit `X` to a model in any form."""
    model = as_model(given)
    return fit_opened(model, model.read(X, sample_weight, entry_weight))


def fit_opened(model: Model, opened: Samples) -> SampleFits:
    """Fit samples that have been opened for a model, in double precision."""
    opened = replace(opened, dtype=double(np.result_type(opened.dtype, model.parts[0].units[0])))
    fitted, own_unit, samples = model.fit_samples(opened.without_sample_weights())
    with borrowed_threads():
        model.check(fitted, own_unit, samples)
        scores = own_unit.to_user(fitted.scores, samples.dtype)
    unit = ldexp(0.5, frexp(float(model.sizes.max()))[1])
    scores, by_name, blocks = scores / unit, {part.name: part for part in model.parts}, []
    for block, term in zip(samples.blocks, fitted.problem.terms):
        part = by_name[block.name]
        is_scalable = part.family.reported.is_quadratic
        exponent = -frexp(float(part.weights.max()))[1] if is_scalable else 0
        first, *others = (factor.astype(samples.dtype) for factor in block.loadings)
        first = first if fitted.profiles is None else fitted.profiles
        first = first * times_power_of_two(model.per_score(part) * unit, exponent)
        family = part.family.converted(lambda value, power=exponent: ldexp(value, power))  # type: ignore[misc]
        size = ldexp(float(part.weights.max()), exponent) / prod(map(len, part.units)) ** 0.5
        fit = BlockFit(
            part,
            block,
            term,
            entries_of(block.tensor, exponent),
            Measures(family, size or 1.0),
            [scores, first, *others],
            part.scale / float(times_power_of_two(np.array(unit), exponent)),
        )
        blocks.append(fit.with_scores(scores))
    samples = replace(samples, sample_weights=opened.sample_weights)
    if model.prior is not None and fitted.problem.has_own_ridges:
        return SampleFits(model, samples, blocks, scores, unit, ridges=model.prior.precision)
    if model.prior is None or (holes := fitted.hole_grams) is None:
        return SampleFits(model, samples, blocks, scores, unit)
    # The equations of one tensor have been divided by the mean weight of its entries.
    holes = holes * (blocks[0].term.data.tensor.weight_unit if len(blocks) == 1 else 1.0)
    holes = np.broadcast_to(holes, (*scores.shape, model.rank))
    return SampleFits(model, samples, blocks, scores, unit, holes)


def pseudo_inverses(grams: Array) -> Array:
    """Invert each of some Hermitian matrices, in the directions that are more than rounding."""
    return np.linalg.pinv(grams, 1e-12, hermitian=True)


def as_fitted(fits: SampleFits, given: Any) -> SampleFits:
    """Put the model's own scores in place of the best ones, where they are those of these samples.

    Bare factors stand for one tensor, so theirs always are.
    """
    stored, model = fits.training_scores, fits.model
    if is_estimator(given):
        if not fits.are_training or model.parts[0].profiles or np.allclose(stored, fits.scores):
            return fits
        # Only the training data give the stored fit, up to single precision's rounding.
        left, whole = (fits.with_scores(s).squared_residuals().sum() for s in (stored, 0 * stored))
        is_same = abs(1 - (left / (whole or 1.0)) ** 0.5 - given.relative_fit_) < 1e-5
        return fits.with_scores(stored) if is_same else fits
    if len(stored) != len(fits.scores):
        error = other_shape(model.parts[0].units, fits.blocks[0].entries.shape)
        raise ValueError(f"{error} For new samples, pass the fitted estimator.")
    if not fits.are_training:
        best, left, whole = (
            fits.with_scores(s).squared_residuals().sum() for s in (fits.scores, stored, 0 * stored)
        )
        if left > 2 * best and left > 1e-6 * whole:
            warn(
                "The model's first factor does not describe these samples, so their residuals are "
                "too large. For new samples, pass the fitted estimator.",
                UserWarning,
            )
    return fits.with_scores(stored)
