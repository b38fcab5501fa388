"""A fitted model, as every estimator publishes it. The tools see nothing else of an estimator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from .._algebra.dense import reconstruct
from .._algebra.matrices import TINY, column_norms, double
from .._algebra.models import gram, hadamard, needs_double, standard_form
from .._checks.scores import check_scores
from .._families import GAUSSIAN, Family
from .._fitting.result import Result, standard_forms
from .._labels.naming import Labels
from .._memory import require
from .._penalties import FREE, Penalties
from .._problem import Problem
from .._refusals import refuse_conflicts
from .._scoring import SampleFit, ScorePrior, fit_samples
from .._scoring.one_read import open_with_equations, streamed_scores
from .._sizes import check_scores_size
from .._sources.decoding import in_units_of_data
from .._sources.threads import borrowed_threads
from .._typing import Array, Factors
from .evening import evened, in_given_slices
from .plan import on_mode
from .posing import Unit, posed
from .samples import Samples, in_block


@dataclass(frozen=True)
class Part:
    """The model of one block, in the user's units.

    Attributes
    ----------
    weights, units : ndarray of shape (rank,), list of ndarray
        The components' norms, and their unit columns. The first factor is the same in all parts.
    family : Family
        The loss, with the parameters that the fit has learnt.
    scale : float
        The root of the block's weight.
    labels : Labels
        The names of its modes, and the labels along them. They are empty until it is published.
    profiles : list of ndarray of shape (n_rows, rank)
        If each sample has rows of its own, as in PARAFAC2: those of the training samples, with
        their labels in `profile_coords`. The second of the `units` then has their Gram matrix.
    """

    name: str
    weights: Array
    units: Factors
    family: Family = GAUSSIAN
    scale: float = 1.0
    labels: Labels = field(default=Labels((), ()), repr=False)
    profiles: Sequence[Array] = field(default=(), repr=False)
    profile_coords: Sequence[Array] = field(default=(), repr=False)

    def own(self, attribute: Any) -> Any:
        """Pick this block's entry from an estimator's attribute, if that is a dict by block."""
        return attribute.get(self.name) if self.name and attribute is not None else attribute


@dataclass(frozen=True)
class Model:
    """One or more parts with the same scores.

    Attributes
    ----------
    sizes : ndarray of shape (rank,)
        The norm of each component's scores, which is its norm in all the weighted blocks together.
    penalties : mapping
        Those that bind a new sample: on its scores, and on its profiles if it has any.
    read : callable
        Opens new `X` for this model, with any `sample_weight` and `entry_weight`.
    noise : float or None
        The standard deviation of the noise in the weighted blocks, if new scores are checked by it.
    prior : ScorePrior or None
        How the scores are spread, if incomplete samples are to get their expected ones.
    """

    parts: list[Part]
    sizes: Array
    penalties: Penalties = field(default_factory=dict)
    read: Callable[..., Samples] = field(default=lambda *_: NotImplemented, repr=False)
    noise: float | None = None
    prior: ScorePrior | None = None

    @classmethod
    def of(cls, result: Result, samples: Samples, unit: Unit, scales: Sequence[float]) -> "Model":
        """Publish the result of a fit to these samples."""
        problem, factors = result.problem, result.samples.factors
        sizes = unit.to_user(column_norms(factors[0]), np.dtype(float))
        if unit.slices:
            problem, factors = in_given_slices(problem, factors, unit.slices)
            if not samples.blocks[0].name:  # The scores of one tensor carry its components' norms.
                sizes = unit.to_user(column_norms(factors[0]), np.dtype(float))
        parts, forms, real = [], standard_forms(problem, factors), np.finfo(samples.dtype).dtype
        for block, term, (weights, units), scale in zip(
            samples.blocks, problem.terms, forms, scales
        ):
            weights = in_units_of_data(weights / term.scale, term.data.exponent, real)
            units = [each.astype(samples.dtype, order="C") for each in units]
            family = term.family.converted(term.data.to_user)
            parts.append(Part(block.name, weights, units, family, scale))
        model = cls(parts, sizes, result.samples.problem.penalties)
        return replace(model, prior=_published_prior(result.samples, model, unit))

    @property
    def rank(self) -> int:
        """The number of components."""
        return len(self.sizes)

    @property
    def training_scores(self) -> Array:
        """The scores of the samples that the model was fitted on."""
        shared = self.parts[0].units[0]
        return (shared * self.sizes).astype(shared.dtype)

    def with_training_scores(self, scores: Array) -> "Model":
        """Return the same components, with other samples as their own."""
        peaks = np.where(scores.any(axis=0), np.abs(scores).max(axis=0), 1)  # Squares may overflow.
        sizes, (shared,) = standard_form([scores.astype(double(scores.dtype)) / peaks], None)
        parts = [
            replace(
                part,
                weights=(self.per_score(part) * sizes * peaks).astype(part.weights.dtype),
                units=[shared.astype(part.units[0].dtype), *part.units[1:]],
            )
            for part in self.parts
        ]
        return replace(self, parts=parts, sizes=sizes * peaks)

    def per_score(self, part: Part) -> Array:
        """Return the norm that each component has in a block, for a score of 1."""
        return part.weights.astype(float) / np.where(self.sizes > 0, self.sizes, 1)

    @property
    def eps(self) -> float:
        """The precision of the factors."""
        return float(np.finfo(self.parts[0].units[0].dtype).eps)

    @property
    def gram(self) -> Array:
        """The inner products of the components in the weighted blocks, for scores of 1."""
        grams = []
        for part in self.parts:
            first, *others = (unit.astype(double(unit.dtype)) for unit in part.units[1:])
            grams.append(
                hadamard([*map(gram, [first * self.per_score(part) * part.scale, *others])])
            )
        return np.sum(grams, axis=0)

    def require_room(self, scores: Array) -> None:
        """Refuse scores whose samples would not fit in memory."""
        shapes = [(len(scores), *map(len, part.units[1:])) for part in self.parts]
        n_bytes = sum(map(prod, shapes)) * np.result_type(scores, self.parts[0].units[0]).itemsize
        what = f"A tensor of shape {' and one of shape '.join(map(str, shapes))}"
        require(n_bytes, what, "Rebuild fewer samples at a time.")

    def predict(self, scores: Array) -> list[Array]:
        """Return the expected entries of each block, for samples with these scores."""
        real = np.finfo(scores.dtype).dtype
        return [
            part.family.mean(
                reconstruct([scores * self.per_score(part).astype(real), *part.units[1:]])
            )
            for part in self.parts
        ]

    def scores(self, samples: Samples) -> Any:
        """Return the best scores, of shape (n_samples, rank). Those of lazy data may be lazy."""
        with borrowed_threads():
            samples, parts, loadings = self._prepared(samples)
            if len(self.parts) == 1 and self.noise is None:
                tensor, labels = samples.blocks[0].tensor, samples.labels.coords[0]
                if not tensor.source.is_lazy:
                    check_scores_size(samples.count, samples.dtype, self.rank)
                arguments = parts[0].family, loadings[0], self.penalties.get(0, FREE), labels
                prior = self.prior and self.prior._replace(unseen=self._unseen(samples))
                if (
                    scores := streamed_scores(tensor, *arguments, samples.dtype, prior)
                ) is not None:
                    return scores
            fitted, unit = self._fitted(samples, parts, loadings)
            self.check(fitted, unit, samples)
            return unit.to_user(fitted.scores, samples.dtype)

    def relative_fit(self, samples: Samples) -> float:
        """Return the fit of the round trip through the scores, without forming it."""
        fitted, unit, samples = self.fit_samples(samples)
        if not any(term.mean_weight for term in fitted.problem.terms):
            raise ValueError("Every entry of X is missing, so it has no score.")
        with borrowed_threads():
            self.check(fitted, unit, samples)
            return fitted.relative_fit

    def fit_samples(self, samples: Samples) -> tuple[SampleFit, Unit, Samples]:
        """Scan samples, and return their fit, its unit, and the weighted samples."""
        with borrowed_threads():
            samples, parts, loadings = self._prepared(samples)
            return *self._fitted(samples, parts, loadings), samples

    def check(self, fitted: SampleFit, unit: Unit, samples: Samples) -> Array:
        """Warn of samples whose scores are not to be trusted. Return the undetermined ones."""
        typical, noise = None, 0.0
        if self.noise is not None:
            typical = unit.from_user(np.median(np.abs(self.parts[0].units[0]), axis=0) * self.sizes)
            noise = float(unit.from_user(np.array(self.noise))) ** 2
        return check_scores(fitted, samples.labels, typical, noise)

    def _prepared(self, samples: Samples) -> tuple[Samples, list[Part], list[Factors]]:
        """Weigh the samples and choose their precision. Also return their parts and loadings."""
        by_name = {part.name: part for part in self.parts}
        parts = [by_name[block.name] for block in samples.blocks]
        for block, part in zip(samples.blocks, parts):
            penalties = [on_mode(kind, mode, block.labels) for mode, kind in self.penalties.items()]
            with in_block(block.name):
                refuse_conflicts(part.family, *penalties, *samples.parts_of(block))
        samples, loadings = samples.weighted([part.family for part in parts]), []
        if parts[0].units[0].dtype.kind == "c":
            samples = replace(samples, dtype=np.result_type(samples.dtype, 1j))
        for block, part in zip(samples.blocks, parts):
            first, *others = (factor.astype(double(samples.dtype)) for factor in block.loadings)
            loadings.append([first * (self.per_score(part) * part.scale), *others])
            is_delicate = len(self.parts) > 1 or needs_double([first[:1], *loadings[-1]])[0]
            block.tensor.compute_in(double(samples.dtype) if is_delicate else samples.dtype)
        return samples, parts, loadings

    def _fitted(
        self, samples: Samples, parts: list[Part], loadings: list[Factors]
    ) -> tuple[SampleFit, Unit]:
        check_scores_size(samples.count, samples.dtype, self.rank)
        families, scales = [part.family for part in parts], [part.scale for part in parts]
        opened, slices = [], dict[int, Array]()
        if samples.blocks[0].tensor.needs_even_weights:
            samples, slices = evened(samples, families, {})
        for block, part, own in zip(samples.blocks, parts, loadings):
            with in_block(block.name):
                opened.append(open_with_equations(block.tensor, part.family, own))
        problem, unit = posed(samples, [data for data, _ in opened], families, scales, self.rank)
        known = [
            each and term.placed_equations(term.scale * each[0], each[1])
            for term, (_, each) in zip(problem.terms, opened)
        ]
        blank = np.zeros((samples.count, self.rank), double(samples.dtype))
        if len(parts) > 1:  # Each block's weights now average 1, and its scale makes up for that.
            roots = [data.tensor.weight_unit**0.5 for data, _ in opened]
            loadings = [[own[0] * root, *own[1:]] for own, root in zip(loadings, roots)]
        factors = problem.joined([[blank, *own] for own in loadings])
        factors = [f * slices[at][:, None] if at in slices else f for at, f in enumerate(factors)]
        unit = unit._replace(slices=slices)
        fitted = fit_samples(replace(problem, penalties=self.penalties), factors, known)
        if self.prior is not None:
            mean, precision = unit.from_user(self.prior.mean), self.prior.precision
            precision = precision / _weight_unit(problem)
            fitted.prior = ScorePrior(mean, precision, unseen=self._unseen(samples))
        return fitted, unit

    def _unseen(self, samples: Samples) -> Array | float:
        """Return the Gram matrix of the blocks, and of the labels, that all these samples lack."""
        by_name = {part.name: part for part in self.parts}
        seen = [
            replace(by_name[block.name], units=[np.empty(0), *block.loadings])
            for block in samples.blocks
        ]
        ours, theirs = (
            sum(len(u) for p in each for u in p.units[1:]) for each in (self.parts, seen)
        )
        return 0.0 if ours == theirs else self.gram - replace(self, parts=seen).gram


def _published_prior(fitted: SampleFit, model: Model, unit: Unit) -> ScorePrior | None:
    """Convert a fit's prior to the signs, the sizes and the units of a model's scores."""
    if fitted.prior is None:
        return None
    own, published = fitted.scores, unit.from_user(model.sizes) * model.parts[0].units[0]
    if fitted.profiles is not None and 0 in unit.slices:  # That prior is of samples as given.
        own = own / unit.slices[0][:, None]
    ratios = np.sum(own.conj() * published, axis=0) / (column_norms(own) ** 2 + TINY)
    ratios = np.where(ratios == 0, 1, ratios)
    precision = fitted.prior.precision / np.outer(ratios, ratios.conj())
    mean = unit.to_user(fitted.prior.mean * ratios, ratios.dtype)
    weight = _weight_unit(fitted.problem)
    noise = unit.to_user(np.array(fitted.prior.noise * weight**0.5), np.dtype(float))
    return ScorePrior(mean, precision * weight, float(noise))


def _weight_unit(problem: Problem) -> float:
    """Return what a problem's equations have been divided by. Coupled terms make up for theirs."""
    return problem.terms[0].data.tensor.weight_unit if len(problem.terms) == 1 else 1.0
