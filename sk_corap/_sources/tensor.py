"""The contractions that the algorithms ask of a tensor, wherever it lies."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, Self, cast

import numpy as np

from .._algebra import dense
from .._algebra.matrices import double
from .._caching import cached
from .._refusals import Need
from .._typing import Array, Factors, Modes, Shape
from . import kernels
from .decoding import Decoder, working_dtype
from .evening import slice_scales
from .local import MemorySource
from .mapped import MappedSource
from .protocol import Kernel, Outputs, Pieces, Source, Task, Where
from .samples import SAMPLE_SUMS, sample_task
from .scan import Scan, checked, scan
from .sums import minus_sample, sums_task
from .weights import Weights, hidden, scaled

Bases = Mapping[int, Array]  # for some modes, a (length, new length) matrix
Buckets = Mapping[int, tuple[int, Array]]  # for some modes, the bucket size and slice weights


class Tensor:
    """A source and a way to decode it. Each contraction is one pass.

    Data from a user must go through `scan` first, which finds their holes and their scale.
    """

    #: Whether a dense sketch can find the tensor's components.
    can_be_sketched = True
    #: Whether it has contractions at all. A list of entries gives only normal equations.
    has_contractions = True
    #: Whether one read can check the samples and give their equations: see `scan_samples`.
    scores_in_one_read = True
    #: Whether new samples are scored far sooner once they have been `evened`.
    needs_even_weights = False
    #: The user's weights of the entries, which the contractions have yet to apply.
    weights: Any = None
    #: The roots of the samples' weights, by which the samples have been multiplied.
    sample_scales: Array | None = None
    #: What a refusal calls this kind of tensor, and what it cannot do.
    title = "X"
    needs: Collection[Need] = ()
    lacks: Collection[Need] = ()

    def __init__(self, source: Source, decoder: Decoder | None = None) -> None:
        self.source = source
        self.decoder = decoder or Decoder(working_dtype(source.dtype))
        self.shape: Shape = source.shape
        self.size = prod(self.shape)
        self.n_samples, self.n_observed = self.shape[0], self.size
        self.empty_slices: dict[int, Array] = {}

    @classmethod
    def of(cls, array: Array) -> Self:
        """Wrap an array in memory that is known to be finite."""
        return cls(MemorySource(array))

    @property
    def dtype(self) -> np.dtype:
        """The precision in which contractions run."""
        return self.decoder.dtype

    @cached
    def weight_unit(self) -> float:
        """What the user's weights have been divided by in this view."""
        return float(getattr(getattr(self.decoder, "weigh", None), "unit", 1.0))

    @cached
    def sq_norm(self) -> float:
        """The sum of squares of the observed entries."""
        return float(self._run(kernels.sq_norm, {"sq_norm": (1,)}, self._others())["sq_norm"][0])

    def scan(self, sketches: Sequence[Buckets] = ()) -> list[Array]:
        """Check and measure the data, and take CountSketches in the same read."""
        shapes = {
            f"sketch {number}": tuple(
                -(-length // plan[mode][0]) if mode in plan else length
                for mode, length in enumerate(self.shape)
            )
            for number, plan in enumerate(sketches)
        }
        summed = tuple({mode for plan in sketches for mode in plan})
        tiled = tuple(shapes) if len(sketches) == 1 else ()
        task = Task(partial(kernels.count_sketch, plans=sketches), shapes, summed, tiled=tiled)
        outputs = self.adopt(scan(self.source, self.decoder, task if sketches else None))
        return [outputs[name] for name in shapes]

    def scan_samples(self, factors: Factors) -> Outputs:
        """Scan the tensor, and return the samples' sums against the other modes' factors."""
        task, on_holes = sample_task(self.shape, self.dtype, factors)
        return self.adopt(scan(self.source, self.decoder, task, on_holes))

    def map_samples(self, factors: Factors, finish: Callable[[Outputs], Array]) -> Any:
        """Turn those sums into rows of scores, lazily where the source is lazy.

        The data are not rescaled, so that no sample depends on its batch.
        """
        task = checked(self.shape, self.decoder, *sample_task(self.shape, self.dtype, factors))
        like = np.empty(factors[0].shape[1], self.dtype)
        return self.source.map_samples(task, SAMPLE_SUMS, finish, like)

    def sum_samples(self, columns: Array) -> tuple[Array, Array | None]:
        """Sum the samples with each column as their weights: shape (n_columns, J, K, ...).

        Also return the same sums of the holes' mask, if there are holes. It needs no scan.
        """
        outputs = self.source.fold(sums_task(self.shape, self.decoder, columns))
        return outputs["sums"], outputs.get("holes")

    def centred_products(self, mean: Array, factors: Factors) -> tuple[Array, Array | None]:
        """Return the "products" and any "holes" of `scan_samples`, for the samples minus `mean`.

        NaN in the mean makes a hole in every sample. It needs no scan.
        """
        source = MappedSource(self.source, partial(minus_sample, mean))
        sums = Tensor(source, Decoder(mean.dtype, may_rescale=False)).scan_samples(factors)
        return sums["products"], sums.get("holes")

    def in_blocks(self) -> "Tensor":
        """Return a tensor that has not been scanned in a form that has all its contractions."""
        return self

    def with_weights(self, weights: Weights) -> "Tensor":
        """View a tensor that has not been scanned with these weights, and holes at their zeros.

        Its contractions take no notice of the weights: see `weighed`.
        """
        is_positive = weights.is_loaded and weights.array.min() > 0
        source = self.source if is_positive else MappedSource(self.source, partial(hidden, weights))
        view = Tensor(source, self.decoder)
        view.weights, view.sample_scales = weights, self.sample_scales
        return view

    def with_scaled_samples(self, scales: Array) -> "Tensor":
        """View a tensor that has not been scanned with each sample multiplied by a number."""
        view = self.with_scaled_slices({0: scales})
        view.sample_scales = scales
        return view

    def with_scaled_slices(self, scales: Mapping[int, Array]) -> "Tensor":
        """View a tensor that has not been scanned with the slices of some modes multiplied."""
        return Tensor(MappedSource(self.source, partial(scaled, scales)), self.decoder)

    def evened(self, modes: Collection[int]) -> tuple["Tensor", dict[int, Array]]:
        """Move what the weights say of whole slices into the data. Also return the slices' scales.

        A model whose rows have the same scales has the same weighted residuals. If no other weights
        are left, the tensor is as quick to fit as any.
        """
        if self.weights is None:
            return self, {}
        scales, rest = slice_scales(self.weights, modes)
        most = float(np.finfo(working_dtype(self.source.dtype)).max)
        if any(np.abs(np.log(own)).max() > np.log(most) / 4 for own in scales.values()):
            return self, {}
        view = self.with_scaled_slices(scales) if scales else copy(self)
        view.source.progress, view.sample_scales = self.source.progress, self.sample_scales
        # An array has holes at the zeros already.
        is_spent = rest.is_mask and (self.can_be_sketched or rest.array.min() > 0)
        view.weights = None if is_spent else rest
        return view, scales

    def adopt(self, found: Scan) -> Outputs:
        """Take on what a scan found, and return its companion's results."""
        self.decoder, self.sq_norm = found.decoder, found.sq_norm
        self.n_observed, self.empty_slices = found.n_observed, found.empty_slices
        return found.outputs

    def compute_in(self, dtype: np.dtype) -> None:
        """Choose the precision and the field of a tensor that has not been read."""
        self.decoder = replace(self.decoder, dtype=dtype)

    def astype(self, dtype: np.dtype) -> "Tensor":
        """View the same values in another precision."""
        if dtype == self.dtype:
            return self
        view = self._view(dtype=dtype)
        if "sq_norm" in vars(self):
            view.sq_norm = self.sq_norm
        return view

    def rescaled(self, exponent: int) -> "Tensor":
        """View the stored values times ``2**exponent``."""
        if exponent == self.decoder.exponent:
            return self
        return self._view(exponent=exponent)

    def mask(self) -> "Tensor":
        """View 1 where an entry is observed and 0 where not, in double precision."""
        return self._view(view="mask", dtype=double(self.dtype))

    def imputed(self, factors: Factors) -> "Tensor":
        """View the values with a model's in place of the missing ones."""
        if not self.decoder.has_missing:
            return self
        return self._view(view="imputed", model=self._cast(factors))

    def minus(self, factors: Factors) -> "Tensor":
        """View the residual of a model, with zeros where entries are missing."""
        return self._view(view="residual", model=self._cast(factors))

    def compact(self, modes: Iterable[int]) -> Self:
        """View the tensor without the slices of these modes that a fit can leave out."""
        return self

    def trimmed(self, factor: Array, mode: int) -> Array:
        """Keep the rows of a full-size factor that belong to this view's slices."""
        return factor

    def padded(self, factor: Array, mode: int) -> Array:
        """Give a factor rows of zeros for the slices that this view leaves out."""
        return factor

    @property
    def is_plain_array(self) -> bool:
        """Whether the values lie in memory just as they are read, as far as a scan has shown."""
        raw, decoder = self.source.in_memory(), self.decoder
        if type(raw) is not np.ndarray or type(decoder) is not Decoder or raw.dtype != self.dtype:
            return False
        is_changed = decoder.exponent or decoder.has_missing or decoder.view != "values"
        return raw.flags.forc and raw.flags.aligned and not is_changed

    def to_array(self) -> Array:
        """Return all the values. The tensor must be small, and the result is not to be written."""
        if self.is_plain_array:
            self.source.count_pass()
            return cast(Array, self.source.in_memory())
        return self.project({})  # with no basis, every mode stays whole

    def project(self, bases: Bases) -> Array:
        """Return the coordinates in the bases, ``T x_n U^H`` for every given mode."""
        return self.project_many([bases])[0]

    def project_many(self, base_sets: Sequence[Bases]) -> list[Array]:
        """Return several projections from one pass."""
        adjoints = [
            {mode: basis.conj().T.astype(self.dtype, order="C") for mode, basis in bases.items()}
            for bases in base_sets
        ]
        shapes = {
            f"projection {number}": projected_shape(self.shape, bases)
            for number, bases in enumerate(base_sets)
        }
        kernel = partial(kernels.project, adjoints=adjoints)
        outputs = self._run(kernel, shapes, tuple(base_sets[0]), tiled=tuple(shapes))
        return [outputs[name] for name in shapes]

    def gram(self, mode: int) -> Array:
        """Return the Gram matrix of an unfolding, of shape (length, length)."""
        shapes = {"gram": (self.shape[mode],) * 2}
        return self._run(partial(kernels.gram, mode=mode), shapes, self._others(mode), mode)["gram"]

    def correlate(self, other: Array, mode: int) -> Array:
        """Multiply the unfolding by the adjoint unfolding of a tensor that differs in `mode`."""
        kernel = partial(kernels.correlate, other=other.astype(self.dtype, copy=False), mode=mode)
        shapes = {"correlation": (self.shape[mode], other.shape[mode])}
        # A block that is short in `mode` would read all of `other` for a few rows of the result.
        return self._run(kernel, shapes, self._others(mode), long=(mode,))["correlation"]

    def partial_mttkrp(self, factors: Factors, kept: Modes) -> Array:
        """Contract all modes but `kept` with their factors: shape (rank, *kept lengths).

        An imputed view learns its `sq_norm` in the same pass.
        """
        factors, with_norm = self._cast(factors), self.decoder.view == "imputed"
        if self._block is not None:  # the solvers' inner loop
            self.source.count_pass()
            return dense.partial_mttkrp(self._block, factors, kept)
        kernel = partial(kernels.partial_mttkrp, factors=factors, kept=kept, with_norm=with_norm)
        shape = (factors[0].shape[1], *(self.shape[mode] for mode in kept))
        shapes = {"partial": shape, "sq_norm": (1,)}
        outputs = self._run(kernel, shapes, self._others(*kept), tiled=("partial",))
        if with_norm:
            self.sq_norm = float(outputs["sq_norm"][0])
        return outputs["partial"]

    def sample_sq_norms(self) -> Array:
        """Return each sample's sum of squares."""
        shapes = {"sq_norms": self.shape[:1]}
        return self._run(kernels.sample_sq_norms, shapes, self._others(0))["sq_norms"]

    @cached
    def _block(self) -> Array | None:
        """A tensor of one block is decoded once, and skips the threads."""
        raw = self.source.only_block()
        return None if raw is None else self.decoder(raw, self._everything())

    def _run(
        self,
        kernel: Kernel,
        shapes: Mapping[str, Shape],
        summed: Modes,
        whole: int | None = None,
        tiled: tuple[str, ...] = (),
        long: Modes = (),
    ) -> Outputs:
        if self._block is None:
            kernel = partial(_decoded, self.decoder, kernel)
            return self.source.fold(Task(kernel, shapes, summed, whole, tiled, long))
        self.source.count_pass()
        return {name: piece[1] for name, piece in kernel(self._block, self._everything()).items()}

    def _view(self, **changes: Any) -> "Tensor":
        decoder = replace(self.decoder, **changes)
        if decoder.model is not None:
            model = [factor.astype(decoder.dtype, copy=False) for factor in decoder.model]
            decoder = replace(decoder, model=model)
        view = Tensor(self.source, decoder)
        view.n_observed, view.empty_slices = self.n_observed, self.empty_slices
        view.sample_scales = self.sample_scales
        return view

    def _cast(self, factors: Factors) -> Factors:
        dtype = self.decoder.dtype
        return [factor.astype(dtype, copy=False) for factor in factors]

    def _others(self, *modes: int) -> Modes:
        return tuple(mode for mode in range(len(self.shape)) if mode not in modes)

    def _everything(self) -> Where:
        return tuple(slice(0, length) for length in self.shape)


def projected_shape(shape: Shape, bases: Bases) -> Shape:
    """Return the shape that is left after projecting on the bases."""
    return tuple(bases[mode].shape[1] if mode in bases else n for mode, n in enumerate(shape))


def _decoded(decoder: Decoder, kernel: Kernel, raw: Array, where: Where) -> Pieces:
    return kernel(decoder(raw, where), where)
