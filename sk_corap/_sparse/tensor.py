"""The contractions of a sparse tensor. None of them visits a zero."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from types import MappingProxyType
from typing import Any, cast

import numpy as np

from .._algebra.dense import partial_mttkrp, reconstruct, sq_norm
from .._algebra.matrices import double, times_gram
from .._algebra.models import gram, hadamard
from .._caching import cached
from .._memory import require
from .._refusals import Need
from .._sources.protocol import ALL, Outputs, Pieces, Task, Where
from .._sources.tensor import Bases, Buckets, Tensor, projected_shape
from .._sources.weights import Weights
from .._typing import Array, Factors, Modes, Shape
from .sources import Block, EntrySource, SparseSource
from .sums import sample_sums

_SAFE = (1e-18, 1e26)  # sums of squares that leave room for Gram matrices in single precision
_ZERO_EXPONENT = 1100  # where 2**0 is counted in the histogram of binary exponents


class SparseTensor(Tensor):
    """A tensor whose absent entries are zeros.

    The residual of a model is dense, so a view of it contracts the entries and the model apart.
    Its sum of squares is then accurate to the rounding of the tensor's own, in double precision.

    Attributes
    ----------
    n_entries : int
        The number of entries that are not zero, once scanned.
    occupied : list of ndarray
        For each mode, whether each slice has any of them, once scanned.
    """

    source: SparseSource
    can_be_sketched = False
    title, lacks = "a sparse X whose absent entries are zeros", (Need.EVERY_ENTRY,)
    n_entries = 0
    occupied: Sequence[Array] = ()
    _kept: Mapping[int, Array] = MappingProxyType({})
    _whole: "SparseTensor | None" = None

    @cached
    def sq_norm(self) -> float:
        """The sum of squares."""
        return float(self.sample_sq_norms().sum())

    def scan(self, sketches: Sequence[Buckets] = ()) -> list[Array]:
        """Check and measure the entries, and scale them if their squares would leave the range."""
        shapes = {"sq_norm": (1,), "n_entries": (1,), "exponents": (2 * _ZERO_EXPONENT,)}
        shapes |= {f"occupied {mode}": (length,) for mode, length in enumerate(self.shape)}
        found = self.fold(partial(_scan, self.decoder.exponent), shapes)
        if not _SAFE[0] < found["sq_norm"][0] < _SAFE[1] and "exponents" in found:
            largest = int(np.flatnonzero(found["exponents"])[-1]) - _ZERO_EXPONENT
            self.decoder = replace(self.decoder, exponent=-largest)
            found = self.fold(partial(_scan, -largest), shapes)
        self.sq_norm, self.n_entries = float(found["sq_norm"][0]), int(found["n_entries"][0])
        self.occupied = [found[f"occupied {mode}"] for mode in range(len(self.shape))]
        return []

    def scan_samples(self, factors: Factors) -> Outputs:
        """Scan the tensor, and return the samples' sums against the other modes' factors."""
        self.scan()
        return {"products": self.mttkrp([factors[0][:0], *factors], 0)}

    def map_samples(self, factors: Factors, finish: Callable[[Outputs], Array]) -> Any:
        """Turn those sums into rows of scores, lazily where the source is lazy."""
        task = self._mttkrp_task([factors[0][:0], *factors], 0)
        like = np.empty(factors[0].shape[1], self.dtype)
        return self.source.map_samples(task, ("products",), finish, like)

    def sum_samples(self, columns: Array) -> tuple[Array, None]:
        """Sum the samples with each column as their weights, into dense arrays."""
        shapes = {"sums": (columns.shape[1], *self.shape[1:])}
        return self.fold(partial(sample_sums, columns), shapes)["sums"], None

    def centred_products(self, mean: Array, factors: Factors) -> tuple[Array, None]:
        """Return the products of the samples minus `mean`, which is contracted on its own."""
        if np.isnan(mean).any():
            raise ValueError(
                "The model has entries that no training sample had, and a sparse X cannot leave "
                "those out. Pass a dense array."
            )
        factors = [factors[0][:0], *factors]
        return self.mttkrp(factors, 0) - partial_mttkrp(mean[None], factors, (0,)).T, None

    def with_weights(self, weights: Weights) -> "SparseTensor":
        """View entries that have not been scanned with these weights: see `WeightedEntries`."""
        view = SparseTensor(self.source, self.decoder)
        view.weights, view.sample_scales = weights, self.sample_scales
        return view

    def with_scaled_slices(self, scales: Mapping[int, Array]) -> "SparseTensor":
        """View entries that have not been scanned with the slices of some modes multiplied."""
        return SparseTensor(self.source.with_scaled_slices(scales), self.decoder)

    def mttkrp(self, factors: Factors, mode: int) -> Array:
        """Contract the other modes with their factors: shape (length, rank)."""
        if (products := self._products) is None:
            result = self.source.fold(self._mttkrp_task(factors, mode))["products"]
        else:  # the solvers' inner loop
            before, result = products.n_reads, products.mttkrp(factors, mode)
            if products.n_reads > before:
                self.source.count_pass()
        if self.decoder.model is None:
            return result
        model = self.decoder.model
        return result - model[mode] @ hadamard(
            [m.T @ f.conj() for m, f in zip(model, factors)], mode
        )

    def partial_mttkrp(self, factors: Factors, kept: Modes) -> Array:
        """Return the transpose of `mttkrp`. Two kept modes would be too large to hold."""
        (mode,) = kept
        return self.mttkrp(factors, mode).T

    def project_many(self, base_sets: Sequence[Bases]) -> list[Array]:
        """Return the coordinates in each set of bases. A mode with no basis must be short."""
        return [self._project(bases) for bases in base_sets]

    def sample_sq_norms(self) -> Array:
        """Return each sample's sum of squares."""
        kernel = partial(_sample_sq_norms, self.decoder.exponent)
        sq_norms = self.fold(kernel, {"sq_norms": self.shape[:1]}, 0)["sq_norms"]
        if (model := self.decoder.model) is None:
            return sq_norms
        rhs = self._view(view="values", model=None, dtype=double(self.dtype)).mttkrp(model, 0)
        fitted = times_gram(model[0], hadamard([gram(factor) for factor in model], 0))
        return np.maximum(sq_norms + (model[0].conj() * (fitted - 2 * rhs)).real.sum(axis=1), 0)

    def fold(self, kernel: Any, shapes: Mapping[str, Shape], kept: int | None = None) -> Outputs:
        """Run a kernel on every `Block`. Its pieces are cut along the mode `kept`, if along one."""
        return self.source.fold(self._task(kernel, shapes, kept))

    def compact(self, modes: Iterable[int]) -> "SparseTensor":
        """View the scanned tensor without the slices of these modes that have no entry.

        A fit then costs nothing for them, and `padded` gives them rows of exact zeros.
        """
        gappy = [mode for mode in modes if self.n_entries and not self.occupied[mode].all()]
        if not gappy:
            return self
        view = self._view()
        view._kept = kept = {mode: np.flatnonzero(self.occupied[mode]) for mode in gappy}
        view.occupied = [o[kept[m]] if m in kept else o for m, o in enumerate(self.occupied)]
        view.shape = tuple(map(len, view.occupied))
        view.size = view.n_observed = prod(view.shape)
        view.sq_norm, view._whole = self.sq_norm, self
        return view

    @property
    def whole(self) -> "SparseTensor":
        """The tensor that `compact` was called on."""
        return self._whole or self

    def trimmed(self, factor: Array, mode: int) -> Array:
        """Keep the rows of a full-size factor that belong to this view's slices."""
        return factor[self._kept[mode]] if mode in self._kept else factor

    def padded(self, factor: Array, mode: int) -> Array:
        """Give a factor rows of zeros for the slices that this view leaves out."""
        if mode not in self._kept:
            return factor
        full = np.zeros((self.source.shape[mode], factor.shape[1]), factor.dtype)
        full[self._kept[mode]] = factor
        return full

    @cached
    def _products(self) -> Any:
        """Those of entries in memory, which need no task. The scan has settled their scale."""
        if not isinstance(self.source, EntrySource):
            return None
        block = self.source.block
        if self._kept:
            block, _ = block.compact(self._kept, tuple(slice(0, n) for n in self.source.shape))
        return block.products(self.dtype, self.decoder.exponent)

    def _task(self, kernel: Any, shapes: Mapping[str, Shape], kept: int | None) -> Task:
        kernel = partial(_on_compact, self._kept, kernel) if self._kept else kernel
        return Task(kernel, shapes, self._others() if kept is None else self._others(kept))

    def _mttkrp_task(self, factors: Factors, mode: int) -> Task:
        kernel = partial(_mttkrp, self.dtype, self.decoder.exponent, factors, mode)
        shape = self.shape[mode], factors[mode - 1].shape[1]
        return self._task(kernel, {"products": shape}, mode)

    def _project(self, bases: Bases) -> Array:
        shape = projected_shape(self.shape, bases)
        n_bytes = 16 * (prod(shape) // min(shape) * max(shape) * 4 + max(shape) * sum(self.shape))
        require(n_bytes, f"A dense core of shape {shape}", "Lower the rank.")
        full = [bases[m] if m in bases else np.eye(n) for m, n in enumerate(self.shape)]
        kernel = partial(_core, self.dtype, self.decoder.exponent, full)
        core = self.fold(kernel, {"core": shape})["core"]
        if self.decoder.model is None:
            return core
        return core - reconstruct([b.conj().T @ f for b, f in zip(full, self.decoder.model)])

    def astype(self, dtype: np.dtype) -> "SparseTensor":
        """View the same values in another precision."""
        return cast(SparseTensor, super().astype(dtype))

    def minus(self, factors: Factors) -> "SparseTensor":
        """View the residual of a model."""
        return self._view(view="residual", model=[f.astype(double(self.dtype)) for f in factors])

    def _view(self, **changes: Any) -> "SparseTensor":
        view = SparseTensor(self.source, replace(self.decoder, **changes))
        view.n_entries, view.occupied, view._kept = self.n_entries, self.occupied, self._kept
        view.shape, view.size, view.n_observed = self.shape, self.size, self.n_observed
        return view


def own_rows(factors: Factors, where: Where) -> Factors:
    """Return a block's rows of the factors. Whole ones keep their identity, for the caches."""
    return [f if s == slice(0, len(f)) else f[s] for f, s in zip(factors, where)]


def _on_compact(kept: Mapping[int, Array], kernel: Any, block: Block, where: Where) -> Pieces:
    return kernel(*block.compact(kept, where))


def _scan(exponent: int, block: Block, where: Where) -> Pieces:
    index = block.index
    with np.errstate(over="ignore", under="ignore"):
        values = index.scaled(exponent)
        total = sq_norm(values.astype(double(values.dtype), copy=False))
    pieces: Pieces = {
        "sq_norm": ((ALL,), np.array([total])),
        "n_entries": ((ALL,), np.array([len(values)])),
    }
    if len(values) and not _SAFE[0] < total < _SAFE[1]:
        largest = max(np.abs(index.values.real).max(), np.abs(index.values.imag).max())
        histogram = np.arange(2 * _ZERO_EXPONENT) == np.frexp(largest)[1] + _ZERO_EXPONENT
        pieces["exponents"] = ((ALL,), histogram)
    for mode, span in enumerate(where):
        pieces[f"occupied {mode}"] = ((span,), index.occupied(mode))
    return pieces


def _mttkrp(
    dtype: np.dtype, exponent: int, factors: Factors, mode: int, block: Block, where: Where
) -> Pieces:
    result = block.products(dtype, exponent).mttkrp(own_rows(factors, where), mode)
    return {"products": ((where[mode], ALL), result)}


def _core(dtype: np.dtype, exponent: int, bases: Factors, block: Block, where: Where) -> Pieces:
    core = block.products(dtype, exponent, "core").core(own_rows(bases, where))
    return {"core": ((ALL,) * len(where), core)}


def _sample_sq_norms(exponent: int, block: Block, where: Where) -> Pieces:
    return {"sq_norms": ((where[0],), block.sample_sq_norms(exponent).copy())}
