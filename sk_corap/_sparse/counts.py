"""A tensor of counts, and what the Poisson likelihood needs of it. Only entries are visited."""

from collections.abc import Iterable
from copy import copy
from functools import partial, reduce
from itertools import pairwise
from math import log

import numpy as np

from .._algebra.counts import unstacked
from .._algebra.models import component_weights
from .._sources.decoding import times_power_of_two
from .._sources.protocol import ALL, Pieces, Where
from .._sources.tensor import Tensor
from .._sources.threads import borrowed_threads, ordered_map
from .._typing import Array, Factors
from .index import Entries, Index
from .opening import as_sparse
from .sources import Block
from .tensor import SparseTensor, own_rows

_DOUBLE = np.dtype(np.float64)
_BATCH = 2**15  # entries whose rates are listed at once

# A rate of zero would make one count infinitely unlikely. This share of the mean rate is added.
FLOOR = 1e-12


class Counts:
    """Checked counts, divided by a power of two if their magnitude is extreme.

    Attributes
    ----------
    tensor : SparseTensor
        The observed counts.
    total : float
        Their sum.
    null_deviance : float
        Half the deviance of one constant rate.
    empty_slices : dict
        For each mode that has any, the positions of the slices with no observed entry.
    """

    #: Whether the sum of the rates depends on more than the sums of the factors' columns.
    is_weighted = False
    #: Whether the weights follow the model, so that even a plain step may overshoot.
    is_reweighted = False

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = as_sparse(tensor)
        self.tensor.sample_scales = tensor.sample_scales
        self.tensor.scan()
        self.shape, self.exponent = tensor.shape, self.tensor.decoder.exponent
        shapes = {"sums": (2,), "totals": self.shape[:1]} | {
            f"holes {mode}": (n,) for mode, n in enumerate(self.shape)
        }
        found = self.tensor.fold(partial(_scan, self.exponent), shapes)
        self.total, self._own_logs = found["sums"].tolist()
        self.n_observed = tensor.size - int(np.sum(found.get("holes 0", 0)))
        if not self.n_observed:
            raise ValueError("Every entry of X is missing (NaN or masked).")
        self.empty_slices = {
            mode: empty
            for mode, length in enumerate(self.shape if "holes 0" in found else ())
            if len(empty := np.flatnonzero(found[f"holes {mode}"] == tensor.size // length))
        }
        self.is_complete = self.n_observed == tensor.size
        self.n_listed = self.tensor.n_entries + tensor.size - self.n_observed
        self.observed_share, mean = self.n_observed / tensor.size, self.total / self.n_observed
        self.floor = max(FLOOR * mean, 1e-200)
        # The null model is one rate, which samples that have been scaled have times their scale.
        scales = np.ones(self.shape[0]) if tensor.sample_scales is None else tensor.sample_scales
        n_seen = tensor.size // self.shape[0] - found.get("holes 0", np.zeros(self.shape[0]))
        rates = scales * (self.total / (scales @ n_seen) or 1.0)
        self.null_deviance = self._own_logs - float(found["totals"] @ np.log(rates))
        self.rounding = 1e-14 * (abs(self._own_logs) + self.total * (1 + abs(log(mean or 1.0))))

    def entries_by_sample(self) -> Array:
        """Return how many of each sample's counts are not zero."""
        return self.tensor.fold(_entries_by_sample, {"entries": self.shape[:1]}, 0)["entries"]

    def compact(self, modes: Iterable[int]) -> "Counts":
        """Leave out the slices of these modes that have no counts, unless there are holes."""
        if not self.is_complete or (tensor := self.tensor.compact(modes)) is self.tensor:
            return self
        view = copy(self)
        view.tensor, view.shape = tensor, tensor.shape
        return view

    def shares(self, factors: Factors) -> tuple[Factors, float]:
        """Divide the counts of each slice among the components, and return half the deviance.

        A missing entry counts as the model predicts it. The shares are shaped like the factors.
        """
        shares, likelihood = block_shares(self.tensor, factors, self.floor)
        expected = reduce(np.multiply, (factor.sum(axis=0) for factor in factors)).sum()
        deviance = self._own_logs - self.total + expected - likelihood
        return shares, max(float(deviance), 0.0)

    def exposures(self, factors: Factors, mode: int) -> Array:
        """Return the counts that each entry of a factor would expect if it were 1."""
        sums = (factor.sum(axis=0) for other, factor in enumerate(factors) if other != mode)
        return np.broadcast_to(reduce(np.multiply, sums), factors[mode].shape)

    def scores(self, loadings: Factors) -> Array:
        """Return each sample's most likely scores, at the scale of the scan."""
        return times_power_of_two(np.asarray(poisson_scores(self.tensor, loadings)), self.exponent)

    def removal_costs(self, factors: Factors) -> Array | None:
        """Return what the squared residual would rise by without each component.

        That is None for plain counts, which least squares can measure like any sparse tensor.
        """
        return None if self.is_complete else component_weights(factors) ** 2

    def explained(self, deviance: float) -> float:
        """Return the share of the deviance of one constant rate that a model explains."""
        if self.null_deviance <= 1e3 * self.rounding:  # all counts are equal
            return float(deviance <= 1e6 * self.rounding)
        return 1 - deviance / self.null_deviance


def poisson_scores(tensor: Tensor, factors: Factors) -> Array:
    """Return each sample's most likely scores for the other modes' factors, perhaps lazily."""
    like = np.empty(factors[0].shape[1])
    return as_sparse(tensor).source.map_whole_samples(partial(_scores, factors), like)


def block_shares(tensor: SparseTensor, factors: Factors, floor: float) -> tuple[Factors, float]:
    """Divide each slice's counts among the components, and sum the counts times their log rates."""
    shapes = {f"shares {mode}": factor.shape for mode, factor in enumerate(factors)}
    kernel = partial(_shares, tensor.decoder.exponent, factors, floor)
    found = tensor.fold(kernel, shapes | {"likelihood": (1,)})
    return [found[name] for name in shapes], float(found["likelihood"][0])


def refuse_negative_counts(entries: Entries) -> None:
    """Name the least entry, if it is below zero."""
    if len(entries.values) and entries.values.min() < 0:
        raise _negative(f"the value {entries.values.min():g}")


def _entries_by_sample(block: Block, where: Where) -> Pieces:
    found = np.bincount(block.index.coordinates(0), minlength=block.index.shape[0])
    return {"entries": ((where[0],), found.astype(float))}


def _scan(exponent: int, block: Block, where: Where) -> Pieces:
    from .kernels import sum_logs

    _refuse_negative(block.index, [span.start for span in where])
    counts = np.require(block.index.scaled(exponent), _DOUBLE, ["C", "A"])
    pieces: Pieces = {
        "sums": ((ALL,), np.array([counts.sum(), sum_logs(counts, np.maximum(counts, 1e-200))]))
    }
    totals = np.bincount(block.index.coordinates(0), counts, block.index.shape[0])
    pieces["totals"] = ((where[0],), totals.astype(float))
    if block.holes is not None:
        for mode, span in enumerate(where):
            holes = np.bincount(block.holes.coordinates(mode), minlength=span.stop - span.start)
            pieces[f"holes {mode}"] = ((span,), holes)
    return pieces


def _refuse_negative(index: Index, corner: list[int]) -> None:
    if len(index.values) and index.values.min() < 0:
        entry = int(index.values.argmin())
        position = tuple(np.add(index.position(entry), corner).tolist())
        raise _negative(f"{index.values[entry]:g} at position {position}")


def _negative(what: str) -> ValueError:
    return ValueError(
        f"Negative values in data passed to PoissonCPD: X has {what}, and counts cannot be "
        "negative. Do not centre them. For other data, use CoRAPCPD."
    )


def _shares(exponent: int, factors: Factors, floor: float, block: Block, where: Where) -> Pieces:
    factors = own_rows(factors, where)
    stacked, likelihood = block.products(_DOUBLE, exponent).shares(factors, floor)
    shares = unstacked(stacked, block.index.shape)
    if block.holes is not None:
        holes = block.products(_DOUBLE, 0, "holes")
        for mode, factor in enumerate(factors):
            predicted = factor * holes.mttkrp(factors, mode)
            shares[mode] += predicted
        likelihood += predicted.sum()  # the caller subtracts the rates of all entries
    pieces: Pieces = {f"shares {m}": ((span, ALL), shares[m]) for m, span in enumerate(where)}
    return pieces | {"likelihood": ((ALL,), np.array([likelihood]))}


def _scores(factors: Factors, entries: Entries, holes: Entries | None) -> Array:
    refuse_negative_counts(entries)
    whole = reduce(np.multiply, (factor.sum(axis=0) for factor in factors))
    exposures = np.tile(whole, (entries.shape[0], 1))
    for at in range(0, 0 if holes is None else len(holes.values), _BATCH):
        assert holes is not None
        batch = slice(at, at + _BATCH)
        np.subtract.at(exposures, holes.coords[0][batch], _rates(factors, holes, batch))
    return scores_given_exposures(factors, entries, np.maximum(exposures, FLOOR * whole))


def scores_given_exposures(factors: Factors, entries: Entries, exposures: Array) -> Array:
    """Return the most likely scores, given the counts that each would expect if it were 1."""
    from .kernels import most_likely_scores

    whole = reduce(np.multiply, (factor.sum(axis=0) for factor in factors))
    exposures = np.maximum(exposures, FLOOR * exposures.max(axis=1, keepdims=True) + 1e-100)
    # A count that no component can produce says nothing about the scores.
    least = FLOOR * whole.max() / np.prod(entries.shape[1:], dtype=float)

    order = np.argsort(entries.coords[0], kind="stable")
    starts = np.cumsum([0, *np.bincount(entries.coords[0], minlength=entries.shape[0])])
    cuts = np.unique([0, *np.searchsorted(starts, range(0, len(order), _BATCH)), len(exposures)])

    def solve(samples: tuple[int, int]) -> Array:
        first, last = samples
        chosen = order[starts[first] : starts[last]]
        rates, own_starts = (
            _rates(factors, entries, chosen),
            starts[first : last + 1] - starts[first],
        )
        if not (possible := rates.sum(axis=1) > least).all():
            own_starts = np.append(0, np.cumsum(possible))[own_starts]
            rates, chosen = rates[possible], chosen[possible]
        counts = entries.values[chosen].astype(_DOUBLE)
        return most_likely_scores(own_starts, rates, counts, exposures[first:last])

    with borrowed_threads() as n_threads:
        return np.vstack(list(ordered_map(solve, list(pairwise(cuts)), n_threads)))


def _rates(factors: Factors, entries: Entries, chosen: Array | slice) -> Array:
    rows = (f.take(coords[chosen], axis=0) for f, coords in zip(factors, entries.coords[1:]))
    return reduce(np.multiply, rows)
