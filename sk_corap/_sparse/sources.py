"""Sparse entries in memory, as a source of one block."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._caching import cached
from .._sources.protocol import Outputs, Source, Task, Where
from .._typing import Array, Shape
from .index import Entries
from .reading import Indexed

if TYPE_CHECKING:
    from .products import Products

# Maps the entries and the holes of some whole samples to one row of results a sample.
SampleFunction = Callable[[Entries, Entries | None], Array]


class Block:
    """What a kernel gets: indexed entries, and their products in any precision and scale."""

    def __init__(self, indexed: Indexed, threaded: bool) -> None:
        self.index, self.holes, self._threaded = indexed.index, indexed.holes, threaded
        self._products: dict[tuple[Any, ...], Products] = {}
        self._sq_norms: dict[int, Array] = {}
        self._compact: tuple[Mapping[int, Array], Block, Where] | None = None

    def products(self, dtype: np.dtype, exponent: int, of: str = "values") -> "Products":
        """Return the products of the "values", of the "holes", or those that make a "core"."""
        from .products import Products

        if (key := (dtype, exponent, of)) not in self._products:
            index = self.holes if of == "holes" else self.index
            assert index is not None
            if of == "core" and len(index.columns.modes) > 1:
                index = index.with_columns((len(index.shape) - 1,))
            self._products[key] = Products(index, dtype, exponent, self._threaded)
        return self._products[key]

    def sample_sq_norms(self, exponent: int) -> Array:
        """Return each sample's sum of squares, which every residual of a model needs again."""
        if exponent not in self._sq_norms:
            self._sq_norms[exponent] = self.index.sample_sq_norms(exponent)
        return self._sq_norms[exponent]

    def compact(self, kept: Mapping[int, Array], where: Where) -> tuple["Block", Where]:
        """Return this block and its place, in the tensor of the `kept` slices of some modes."""
        if self._compact is None or self._compact[0] is not kept:
            place, own = list(where), {}
            for mode, slices in kept.items():
                span = where[mode]
                place[mode] = slice(*np.searchsorted(slices, [span.start, span.stop]).tolist())
                own[mode] = slices[place[mode]] - span.start
            block = Block(Indexed(self.index.renumbered(own)), self._threaded)
            self._compact = kept, block, tuple(place)
        return self._compact[1:]

    @property
    def n_reads(self) -> int:
        """The number of trips that the products have made through the entries."""
        own = sum(each.n_reads for key, each in self._products.items() if key[2] != "holes")
        return own + (self._compact[1].n_reads if self._compact else 0)


class SparseSource(Source):
    """A source whose kernels get a `Block` in place of an array."""

    @abstractmethod
    def map_whole_samples(self, function: SampleFunction, like: Array) -> Any:
        """Return a row of the shape and dtype of `like` for each sample. It may be lazy."""

    @abstractmethod
    def with_scaled_slices(self, scales: Mapping[int, Array]) -> "SparseSource":
        """View the entries with the slices of some modes multiplied."""

    @abstractmethod
    def gathered(self) -> tuple[Entries, Entries | None]:
        """Return all the entries and any holes, in memory."""


class EntrySource(SparseSource):
    """Entries that are indexed when they are first read. Threads work inside the one block."""

    def __init__(self, shape: Shape, dtype: np.dtype, load: Callable[[], Indexed]) -> None:
        super().__init__(shape, dtype)
        self._load = load

    @cached
    def block(self) -> Block:
        """All the entries."""
        return Block(self._load(), threaded=True)

    def with_scaled_slices(self, scales: Mapping[int, Array]) -> "EntrySource":
        """View the entries with the slices of some modes multiplied."""
        return EntrySource(self.shape, self.dtype, lambda: self._load().with_scaled_slices(scales))

    def fold(self, task: Task) -> Outputs:
        """Run the kernel. A read is counted only if it could not use the sums of the last one."""
        block: Any = self.block
        before = block.n_reads
        pieces = task.kernel(block, tuple(slice(0, length) for length in self.shape))
        if block.n_reads != before or not self.n_passes:
            self.count_pass()
        return {name: piece[1] for name, piece in pieces.items()}

    def map_whole_samples(self, function: SampleFunction, like: Array) -> Array:
        """Return a row of the shape and dtype of `like` for each sample."""
        return function(*self.gathered())

    def gathered(self) -> tuple[Entries, Entries | None]:
        """Return all the entries and any holes."""
        index, holes = self.block.index, self.block.holes
        self.count_pass()
        return index.entries(), None if holes is None else holes.entries()
