"""Sum any function of the observed entries and of a model's values there, in one read.

The diagnostics are such sums: residuals, counts, and the curvature of a loss. They are written once
against `Entries`, whatever kind of tensor holds the data.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._algebra import dense
from .._algebra.entries import values_at
from .._algebra.matrices import double
from .._algebra.models import gram, hadamard
from .._caching import cached
from .._memory import require
from .._sources.decoding import Decoder, rows_of, times_power_of_two
from .._sources.protocol import ALL, Outputs, Pieces, Task, Where, accumulate
from .._sources.ragged import Ragged
from .._sources.tensor import Tensor
from .._sources.weights import Weights
from .._sparse.listed import ListedTensor, weights_at
from .._sparse.tensor import SparseTensor
from .._sparse.weighted import _in_parts
from .._typing import Array, Factors, Modes, Shape

_BATCH = 2**14  # listed entries whose rows of the factors are held at once
_STRIP = 2**20  # entries of a ragged sample that are held densely at once


class Measure(NamedTuple):
    """A function of some entries' values, the model's values there, and their weights.

    Where the value is zero, it is usually proportional to the model to this `power`: 0, 1, or 2 for
    the squared modulus. If so, the zeros of a sparse tensor need no visit.
    """

    function: Callable[[Array, Array, Array], Array]
    power: int


class Entries(ABC):
    """The observed entries of a tensor, times ``2**exponent``, with the user's weights.

    Attributes
    ----------
    shape : tuple of int
        The length of each of the model's factors.
    """

    def __init__(self, tensor: Any, exponent: int) -> None:
        self.tensor, self.exponent, self.shape = tensor, exponent, tuple(tensor.shape)

    def sums(
        self, measure: Measure, factors: Factors, kept: Modes, columns: Factors | None = None
    ) -> Array:
        """Sum over all modes but `kept`, which gives an array of their lengths.

        With `columns` for each mode, one mode is kept, and the result is the MTTKRP with them.
        """
        shape = tuple(self.shape[mode] for mode in kept)
        shape += () if columns is None else (columns[-1].shape[1],)
        kernel = partial(_sums, measure, factors, kept, columns)
        return self._fold(kernel, shape, kept).get("", np.zeros(shape))

    def projected(self, measure: Measure, factors: Factors, bases: Factors) -> Array:
        """Multiply each mode by the adjoint of its basis."""
        shape = tuple(basis.shape[1] for basis in bases)
        kernel = partial(_projected, measure, factors, bases)
        return self._fold(kernel, shape, ()).get("", np.zeros(shape))

    @abstractmethod
    def _fold(self, kernel: Callable[[Any], Pieces], shape: Shape, kept: Modes) -> Outputs:
        """Run a kernel on every chunk, and add up its pieces of one output."""


def entries_of(tensor: Any, exponent: int) -> Entries:
    """Return the entries of any tensor. Its own scale has no say in theirs."""
    if isinstance(tensor, Ragged):
        return _RaggedEntries(tensor, exponent)
    if isinstance(tensor, SparseTensor):
        return _SparseEntries(tensor, exponent)
    if isinstance(tensor, ListedTensor):
        return _ListedEntries(tensor, exponent)
    return _DenseEntries(tensor, exponent)


class _Array(NamedTuple):
    """A block of a dense tensor, with NaN in its holes."""

    values: Array
    weights: Array | float
    where: Where

    def measured(self, measure: Measure, factors: Factors) -> Array:
        observed, model = (
            self.values == self.values,
            dense.reconstruct(rows_of(factors, self.where)),
        )
        values, weights = np.where(observed, self.values, 0), np.where(observed, self.weights, 0.0)
        return _where_weighted(measure, values, model, weights)

    def sums(self, values: Array, kept: Modes, columns: Factors | None) -> tuple[Where, Array]:
        place = tuple(self.where[mode] for mode in kept)
        if columns is None:
            return place, values.sum(axis=tuple(m for m in range(values.ndim) if m not in kept))
        values = values.astype(np.result_type(values, *columns), copy=False)
        return place, dense.partial_mttkrp(values, rows_of(columns, self.where), kept).T

    def projected(self, values: Array, bases: Factors) -> Array:
        own = rows_of(bases, self.where)
        for mode in np.argsort(values.shape)[::-1]:
            values = np.moveaxis(np.tensordot(values, own[mode].conj(), (mode, 0)), -1, mode)
        return values


class _List(NamedTuple):
    """Some entries with their coordinates.

    If they were `counted_as_zeros` of some weights already, the measure of those is taken off.
    """

    values: Array
    weights: Array
    coords: tuple[Array, ...]
    shape: Shape
    counted_as_zeros: Array | None = None

    def measured(self, measure: Measure, factors: Factors) -> Array:
        model = values_at(factors, self.coords)
        result = _where_weighted(measure, self.values, model, self.weights)
        if self.counted_as_zeros is None:
            return result
        return result - _where_weighted(measure, 0 * self.values, model, self.counted_as_zeros)

    def sums(self, values: Array, kept: Modes, columns: Factors | None) -> tuple[Where, Array]:
        lengths = tuple(self.shape[mode] for mode in kept)
        keys = np.ravel_multi_index([self.coords[mode] for mode in kept], lengths)
        if columns is None:
            return (ALL,), np.bincount(keys, values, np.prod(lengths)).reshape(lengths)
        total = np.zeros((*lengths, columns[-1].shape[1]), np.result_type(values, *columns))
        for at, rows in self._rows(columns):
            products = values[at, None] * hadamard(rows, *kept).conj()
            np.add.at(total, keys[at], products)
        return (ALL,), total

    def projected(self, values: Array, bases: Factors) -> Array:
        core = np.zeros([basis.shape[1] for basis in bases], np.result_type(values, *bases))
        for at, (first, *others) in self._rows([basis.conj() for basis in bases]):
            rest = dense.khatri_rao([rows.T for rows in others])
            core += (rest @ (values[at, None] * first)).T.reshape(core.shape)
        return core

    def _rows(self, factors: Factors) -> Any:
        for start in range(0, len(self.values), _BATCH):
            at = slice(start, start + _BATCH)
            yield at, [factor[along[at]] for factor, along in zip(factors, self.coords)]


def _where_weighted(measure: Measure, values: Array, model: Array, weights: Array) -> Array:
    """Measure the entries that have any weight, and give zero for the others."""
    observed = weights > 0
    with np.errstate(all="ignore"):  # A loss need not be defined in the holes.
        result = measure.function(values, model, np.where(observed, weights, 1.0))
    return np.where(observed, result, 0.0)


def _sums(
    measure: Measure, factors: Factors, kept: Modes, columns: Factors | None, chunk: _Array | _List
) -> Pieces:
    return {"": chunk.sums(chunk.measured(measure, factors), kept, columns)}


def _projected(measure: Measure, factors: Factors, bases: Factors, chunk: _Array | _List) -> Pieces:
    return {"": ((ALL,) * len(bases), chunk.projected(chunk.measured(measure, factors), bases))}


class _DenseEntries(Entries):
    tensor: Tensor

    def _fold(self, kernel: Callable[[Any], Pieces], shape: Shape, kept: Modes) -> Outputs:
        tensor = self.tensor
        weights = tensor.weights or getattr(tensor.decoder, "weigh", None)
        decoder = Decoder(double(tensor.dtype), self.exponent)
        summed = tuple(mode for mode in range(len(self.shape)) if mode not in kept)
        on_block = partial(_on_dense_block, kernel, decoder, weights)
        return tensor.source.fold(Task(on_block, {"": shape}, summed))


def _on_dense_block(
    kernel: Any, decoder: Decoder, weights: Any, raw: Array, where: Where
) -> Pieces:
    values = decoder.numbers(raw)
    return kernel(_Array(values, 1.0 if weights is None else weights(values, where), where))


class _ListedEntries(Entries):
    tensor: ListedTensor

    def _fold(self, kernel: Callable[[Any], Pieces], shape: Shape, kept: Modes) -> Outputs:
        tensor = self.tensor
        tensor.scan()
        values = tensor.index.scaled(self.exponent - tensor.decoder.exponent)
        weights = np.ones(len(values)) if tensor.entry_weights is None else tensor.entry_weights
        chunk = _List(values, weights * tensor.weight_unit, tensor.coords, self.shape)
        return {"": kernel(chunk)[""][1]}


class _SparseEntries(Entries):
    """The sums over a tensor of zeros come from the factors, and the stored entries amend them."""

    tensor: SparseTensor

    def sums(
        self, measure: Measure, factors: Factors, kept: Modes, columns: Factors | None = None
    ) -> Array:
        if not _follows_power(measure):
            return self._every_cell.sums(measure, factors, kept, columns)
        stored = super().sums(measure, factors, kept, columns)
        if measure.power == 2 and len(kept) == 1 and self.tensor.weights is None:
            # The squared model would have rank**2 columns.
            own, others = factors[kept[0]], hadamard([*map(gram, factors)], *kept)
            squares = np.sum(own @ others * own.conj(), axis=1).real
            return stored + self._of_zeros(measure).item() * squares
        zeros, order = _power_of(factors, measure.power), len(factors)
        if columns is None:
            return stored + self._over_cells(measure, zeros, [[order]] * order, [*kept]).real
        operands = [
            z[:, :, None] * (1 if mode in kept else c.conj()[:, None])
            for mode, (z, c) in enumerate(zip(zeros, columns))
        ]
        axes = [[order, order + 1]] * order
        return stored + self._over_cells(measure, operands, axes, [*kept, order + 1])

    def projected(self, measure: Measure, factors: Factors, bases: Factors) -> Array:
        zeros, order = _power_of(factors, measure.power), len(factors)
        operands = [z[:, :, None] * basis.conj()[:, None] for z, basis in zip(zeros, bases)]
        core = [*range(order + 1, 2 * order + 1)]
        of_zeros = self._over_cells(measure, operands, [[order, axis] for axis in core], core)
        return super().projected(measure, factors, bases) + of_zeros

    @cached
    def _every_cell(self) -> Entries:
        require(24 * self.tensor.size, "The loss of every zero", "Use fewer samples at a time.")
        entries, (usual, more) = self.tensor.source.gathered()[0], self._weights
        tensor = Tensor.of(values := np.zeros(self.shape, double(self.tensor.dtype)))
        values[entries.coords], weights = entries.values, usual
        if more is not None and len(more.values):
            weights = np.full(self.shape, usual.item())
            weights[more.coords] += more.values
        tensor.weights = Weights(weights)
        return _DenseEntries(tensor, self.exponent)

    @cached
    def _weights(self) -> tuple[Array, Any]:
        """An array that broadcasts to the tensor, and a list of what some cells add to that."""
        if self.tensor.weights is None:
            return np.ones((1,) * len(self.shape)), None
        return _in_parts(self.tensor.weights, self.shape)

    def _of_zeros(self, measure: Measure) -> Array:
        """Return the measure of a zero where the model is 1, for each weight of that array."""
        array = self._weights[0]
        return _where_weighted(measure, np.zeros(array.shape), np.ones(array.shape), array)

    def _over_cells(
        self, measure: Measure, operands: Factors, axes: list[list[int]], output: list[int]
    ) -> Array:
        """Contract that with an operand for each mode, whose later `axes` are named by numbers."""
        array = self._of_zeros(measure)
        varying = [mode for mode, length in enumerate(array.shape) if length > 1]
        arguments: list[Any] = [array.squeeze(), varying]
        for mode, (operand, own) in enumerate(zip(operands, axes)):
            stays = mode in varying or mode in output
            arguments += [operand, [mode, *own]] if stays else [operand.sum(axis=0), own]
        return np.einsum(*arguments, output, optimize=("greedy", 2**27))

    def _fold(self, kernel: Callable[[Any], Pieces], shape: Shape, kept: Modes) -> Outputs:
        on_block = partial(_on_sparse_block, kernel, self.exponent, self.shape, self.tensor.weights)
        outputs, (array, more) = self.tensor.fold(on_block, {"": shape}), self._weights
        if more is not None and len(more.values):  # These zeros have other weights than the rest.
            zeros, usual = np.zeros(len(more.values)), np.full(len(more.values), array.item())
            chunk = _List(zeros, usual + more.values, more.coords, self.shape, usual)
            outputs = {"": outputs.get("", 0) + kernel(chunk)[""][1]}
        return outputs


def _on_sparse_block(
    kernel: Any, exponent: int, shape: Shape, weights: Any, block: Any, where: Where
) -> Pieces:
    index = block.index
    coords = tuple(index.coordinates(m).astype(np.intp) + at.start for m, at in enumerate(where))
    values = index.scaled(exponent).astype(double(index.values.dtype), copy=False)
    own = np.ones(len(values)) if weights is None else weights_at(weights, coords).astype(float)
    return kernel(_List(values, own, coords, shape, own))


def _follows_power(measure: Measure) -> bool:
    models = np.array([1.0, 3.0])
    found = measure.function(np.zeros(2), models, np.ones(2)) / models**measure.power
    return bool(np.isclose(found[0], found[1], rtol=1e-6, atol=0))


def _power_of(factors: Factors, power: int) -> Factors:
    """Return a model of ones, the model itself, or a model of its squared modulus."""
    if power < 2:
        return factors if power else [np.ones((len(factor), 1)) for factor in factors]
    return [(f[:, :, None] * f[:, None].conj()).reshape(len(f), -1) for f in factors]


class _RaggedEntries(Entries):
    """The second mode has the rows of all samples, and a sample has entries only in its own."""

    tensor: Ragged

    def __init__(self, tensor: Ragged, exponent: int) -> None:
        super().__init__(tensor, exponent)
        self.shape = (tensor.n_samples, *tensor.shape)

    def _fold(self, kernel: Callable[[Any], Pieces], shape: Shape, kept: Modes) -> Outputs:
        samples, outputs = self.tensor, Outputs()
        starts, step = samples.rows.starts, max(_STRIP // self.shape[2], 1)
        is_whole = len(samples.pieces) == samples.n_samples
        for sample, (first, last) in enumerate(pairwise(starts)):
            piece, offset = (samples.pieces[sample], first) if is_whole else (samples.pieces[0], 0)
            for start in range(first, last, step):
                rows = slice(start, min(start + step, last))
                values = piece[rows.start - offset : rows.stop - offset]
                values = values.toarray() if sparse.issparse(values) else values
                values = times_power_of_two(values, self.exponent - samples.exponent)
                holes = 0.0 if samples.holes is None else samples.holes[rows].toarray()[None]
                weights = (1 - holes) * samples.weight_unit
                chunk = _Array(values[None], weights, (slice(sample, sample + 1), rows, ALL))
                accumulate(outputs, kernel(chunk), {"": shape})
        return outputs
