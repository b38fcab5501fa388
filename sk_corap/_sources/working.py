"""Apply a family to every entry of a tensor, in one read.

That gives the model's deviance, and working data: a weighted least-squares problem that bounds the
deviance from above. Whatever lowers the one lowers the other.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._algebra.dense import memory_order, reconstruct
from .._families import Evaluation, Family
from .._typing import Array, Factors
from .decoding import Decoder, rows_of, without_nan
from .mapped import MappedSource
from .protocol import ALL, Outputs, Pieces, Where
from .tensor import Tensor
from .weighted import fold_raw, through
from .weights import Weights

#: Some entries' values and the model's, their own weights, and the scales of their samples.
Entries = tuple[Array, Array, Array | float, Array | None]


@dataclass(frozen=True)
class Majorizer:
    """A family, for entries whose samples may have been scaled.

    Attributes
    ----------
    scales : ndarray of shape (n_samples,) or None
        The roots of the samples' weights, by which data and model have been multiplied.
    caution : float
        Multiplies the bound's curvature, which shortens the step to its minimum.
    """

    family: Family
    scales: Array | None = None
    caution: float = 1.0

    def bound(self, entries: Entries) -> tuple[Array, Array]:
        """Return the target and the weights of some entries."""
        x, model, weights, scales = entries
        if scales is None:
            return self._cautious(model, *self.family.weighted_bound(x, model, weights))
        target, weights = self.family.weighted_bound(x / scales, model / scales, weights)
        return self._cautious(model, target * scales, weights)

    def evaluate(self, entries: Entries) -> Evaluation:
        """Return that, with their deviances and the family's statistics."""
        x, model, weights, scales = entries
        if scales is None:
            deviance, target, weights, statistics = self.family.evaluate(x, model, weights, 1.0)
        else:
            found = self.family.evaluate(x / scales, model / scales, weights, scales**2)
            deviance, target = found.deviance * scales**2, found.target * scales
            weights, statistics = found.weights, found.statistics
        return Evaluation(deviance, *self._cautious(model, target, weights), statistics)

    def _cautious(self, model: Array, target: Array, weights: Array) -> tuple[Array, Array]:
        if self.caution == 1:
            return target, weights
        return model + (target - model) / self.caution, weights * self.caution


class Working(NamedTuple):
    """What a read at one model found.

    Attributes
    ----------
    tensor : Tensor
        A weighted view of the targets.
    deviances : ndarray of shape (n_samples,)
        Each sample's deviance.
    offset : float
        What the model's deviance has over its squared error in `tensor`.
    """

    tensor: Tensor
    deviances: Array
    offset: float
    statistics: Array


def sums_of(found: Evaluation, model: Array) -> Array:
    """Return the working data's sum of squares, the model's squared error, and the statistics."""
    residual = found.target - model
    sq_norm = np.vdot(found.target, found.target * found.weights).real
    return np.append([sq_norm, np.vdot(residual, residual * found.weights).real], found.statistics)


def completed(tensor: Tensor, deviances: Array, sums: Array) -> Working:
    """Give a view of the targets the results of `sums_of`, summed over all its entries."""
    tensor.sq_norm = float(sums[0])
    return Working(tensor, deviances, float(deviances.sum() - sums[1]), sums[2:])


def dense_working(tensor: Tensor, factors: Factors, majorizer: Majorizer) -> Working:
    """Bound a model's deviance on a scanned tensor. Only a small one keeps its targets."""
    # A sweep goes on to change its list of factors, and the bound must not follow it.
    following = _Following(getattr(tensor.decoder, "weigh", None), list(factors), majorizer)
    if (block := tensor.source.only_block()) is None:
        one = np.ones(1)
        size = len(majorizer.family.evaluate(one, one, 1.0, 1.0).statistics)
        shapes = {"deviances": tensor.shape[:1], "sums": (size + 2,)}
        found: Outputs = fold_raw(tensor, partial(_sums, tensor.decoder, following), shapes)
        return completed(through(tensor, working=following), found["deviances"], found["sums"])
    tensor.source.count_pass()
    entries = following.entries(tensor.decoder.numbers(block), (ALL,) * block.ndim)
    held = majorizer.evaluate(entries)
    view = through(tensor, Weights(held.weights), partial(_held, held.target, held.weights))
    return completed(view, _by_sample(held.deviance), sums_of(held, entries[1]))


def linked_tensor(tensor: Tensor, family: Family) -> Tensor:
    """View a scanned tensor as the model that expects it, with the same holes and weights."""
    source = MappedSource(tensor.source, partial(_linked, family, tensor.sample_scales))
    view = Tensor(source, tensor.decoder)
    view.n_observed, view.empty_slices = tensor.n_observed, tensor.empty_slices
    view.sample_scales = tensor.sample_scales
    view.sq_norm = view.minus([np.zeros((length, 1)) for length in view.shape]).sq_norm
    return view


def _linked(family: Family, scales: Array | None, values: Array, where: Where) -> Array:
    scale = 1.0 if scales is None else _column(scales[where[0]], values)
    observed = values == values
    ordinary = np.where(observed, values / scale, family.mean(np.zeros(())))
    return np.where(observed, family.first_guess(ordinary) * scale, np.nan)


@dataclass(frozen=True)
class _Following:
    """Computes a block's targets and weights whenever it is read, so that none are stored."""

    own: Weights | None
    factors: Factors
    majorizer: Majorizer

    def __call__(self, values: Array, where: Where) -> tuple[Array, Array]:
        return self.majorizer.bound(self.entries(values, where))

    def entries(self, values: Array, where: Where) -> Entries:
        """Return what the family needs of a block, with zeros for the holes and their weights."""
        weights: Array | float = 1.0 if self.own is None else self.own(values, where)
        if not (observed := values == values).all():
            values = without_nan(values)
            weights = observed if self.own is None else np.where(observed, weights, 0.0)
        model = reconstruct(rows_of(self.factors, where), memory_order(values))
        scales = self.majorizer.scales
        return values, model, weights, None if scales is None else _column(scales[where[0]], values)


def _held(target: Array, weights: Array, values: Array, where: Where) -> tuple[Array, Array]:
    return target[where], weights[where]


def _sums(decoder: Decoder, following: _Following, raw: Array, where: Where) -> Pieces:
    entries = following.entries(decoder.numbers(raw), where)
    found = following.majorizer.evaluate(entries)
    return {
        "deviances": ((where[0],), _by_sample(found.deviance)),
        "sums": ((ALL,), sums_of(found, entries[1])),
    }


def _by_sample(values: Array) -> Array:
    return values.sum(axis=tuple(range(1, values.ndim)))


def _column(by_sample: Array, block: Array) -> Array:
    return by_sample.reshape(-1, *[1] * (block.ndim - 1))
