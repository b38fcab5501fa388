"""Whatever a user passes as `X`, opened but not read: one or more blocks on the same samples."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._callbacks import Tasks
from .._families import Family
from .._labels.naming import Labels
from .._progress import Progress
from .._refusals import COMPLEX_DATA, ENTRY_WEIGHT, SAMPLE_WEIGHT, Part
from .._sources.tensor import Tensor
from .._sources.weights import Weights
from .._typing import Array, Factors


@dataclass(frozen=True)
class Block:
    """One data set.

    Attributes
    ----------
    name : str
        What the user calls it. It is empty where there can be only one.
    labels : Labels
        What a warning calls its modes and slices.
    take : callable
        Opens some of its own samples, by their positions.
    rows : ndarray or None
        If it lacks some samples, or has another order: the place of each of its own.
    entry_weights : Weights or None
        The user's weights, which `Samples.weighted` applies.
    loadings : list of ndarray
        If it was opened for a fitted model: the factors of its other modes, in its own order.
    """

    name: str
    tensor: Tensor
    labels: Labels
    take: Callable[[Array], Tensor]
    rows: Array | None = None
    entry_weights: Weights | None = None
    loadings: Factors = field(default_factory=list)

    @property
    def n_samples(self) -> int:
        """The number of its own samples."""
        return self.tensor.n_samples

    def of_samples(self, own: Array, rows: Array | None) -> "Block":
        """Open some of its own samples, which may repeat, and give them these places."""
        weights = self.entry_weights
        if weights is not None:
            weights = replace(weights, rows=own if weights.rows is None else weights.rows[own])
        return replace(
            self,
            tensor=self.take(own),
            labels=self.labels.of_samples(own),
            take=lambda chosen: self.take(own[chosen]),
            rows=rows,
            entry_weights=weights,
        )


@dataclass(frozen=True)
class Samples:
    """Blocks that share their samples.

    Attributes
    ----------
    count : int
        The number of samples.
    dtype : dtype
        The precision and the field of the results.
    index : pandas.Index or None
        The samples' own labels, and `labels` what a warning calls them.
    described : object
        What the estimator that opened them needs to know of them afterwards.
    sample_weights : ndarray of shape (count,) or None
        The user's weights, which `weighted` applies.
    kept : ndarray or None
        Once it has: the positions that these samples had among the user's.
    """

    blocks: list[Block]
    count: int
    dtype: np.dtype
    index: Any
    labels: Labels
    described: Any = None
    sample_weights: Array | None = None
    kept: Array | None = None

    @property
    def parts(self) -> list[Part]:
        """What these data declare, of what concerns all blocks."""
        parts: list[Part] = [COMPLEX_DATA] if self.dtype.kind == "c" else []
        return parts if self.sample_weights is None else [*parts, SAMPLE_WEIGHT]

    def parts_of(self, block: Block) -> list[Part]:
        """Return those, and what one block declares."""
        return [*self.parts, block.tensor, *[ENTRY_WEIGHT] * (block.entry_weights is not None)]

    def without_sample_weights(self) -> "Samples":
        """Return the samples with only the weights of their entries."""
        return replace(self, sample_weights=None)

    def take(self, chosen: Array) -> "Samples":
        """Open some samples anew, by their positions, which may repeat. Their weights follow.

        The weights must not have been applied. Each block must have one of these samples.
        """
        blocks = []
        for block in self.blocks:
            own = np.full(self.count, -1)
            own[slice(None) if block.rows is None else block.rows] = np.arange(block.n_samples)
            if not len(rows := np.flatnonzero(own[chosen] >= 0)):
                raise ValueError(f"Block {block.name!r} has too few samples to be resampled.")
            blocks.append(
                block.of_samples(own[chosen[rows]], None if len(rows) == len(chosen) else rows)
            )
            if block.tensor.dtype != blocks[-1].tensor.dtype:
                blocks[-1].tensor.compute_in(block.tensor.dtype)
        return replace(
            self,
            blocks=blocks,
            count=len(chosen),
            index=None if self.index is None else self.index[chosen],
            labels=self.labels.of_samples(chosen),
            sample_weights=None if self.sample_weights is None else self.sample_weights[chosen],
        )

    def weighted(self, families: Sequence[Family]) -> "Samples":
        """Apply all the weights to the blocks' tensors, and leave out samples of weight zero.

        A sample's weight is the same as a scale for its data and its model. That leaves a complete
        tensor complete, and so as quick to fit as any.
        """
        if self.sample_weights is None:
            return replace(self, blocks=[_with_entry_weights(block) for block in self.blocks])
        kept = np.flatnonzero(self.sample_weights)
        # Weights that cannot be counts are made to average 1.
        mean = np.sum(self.sample_weights[kept] / len(kept))
        weights = self.sample_weights / (1 if 1 <= mean < 2**31 else mean)
        blocks = [_scaled(*each, weights, kept) for each in zip(self.blocks, families)]
        labels = self.labels.of_samples(kept)
        return replace(self, blocks=blocks, count=len(kept), labels=labels, kept=kept)

    @contextmanager
    def progress(self, verbose: int, tasks: Tasks | None = None) -> Iterator[Progress]:
        """Show the reads of all blocks in one bar."""
        with Progress(verbose, tasks) as progress:
            for block in self.blocks:
                block.tensor.source.progress = progress
            yield progress


@contextmanager
def in_block(name: str) -> Iterator[None]:
    """Name the block in any complaint about the input, if it has a name."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if name and error.args and isinstance(error.args[0], str):
            error.args = (f"In block {name!r}: {error.args[0]}", *error.args[1:])
        raise


def _with_entry_weights(block: Block) -> Block:
    if block.entry_weights is None:
        return block
    return replace(block, tensor=block.tensor.with_weights(block.entry_weights))


def _scaled(block: Block, family: Family, weights: Array, kept: Array) -> Block:
    """Keep a block's samples that have weight, and scale them."""
    places = np.arange(len(weights)) if block.rows is None else block.rows
    own, tensor, entry_weights = np.flatnonzero(weights[places]), block.tensor, block.entry_weights
    if len(own) < len(places):
        some = block.of_samples(own, None)
        tensor, entry_weights = some.tensor, some.entry_weights
    # The deviance of counts grows as their scale, and any other term is made to grow as its square.
    tensor = tensor.with_scaled_samples(weights[places[own]] ** (1 if family.gives_rates else 0.5))
    rows = None if block.rows is None else np.searchsorted(kept, places[own])
    block = replace(block, tensor=tensor, rows=rows, labels=block.labels.of_samples(own))
    return _with_entry_weights(replace(block, entry_weights=entry_weights))
