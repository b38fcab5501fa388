"""Make sparse blocks dense for a likelihood that has no short sum over their zeros."""

from collections.abc import Sequence
from dataclasses import replace

from .._families import Family
from .._families.canonical import Canonical
from .._kinds import open_array
from .._memory import require
from .._models import Block, Samples
from .._models.samples import in_block
from .._sparse.tensor import SparseTensor


def with_zeros(samples: Samples, families: Sequence[Family]) -> Samples:
    """Return the samples as these families need them, or refuse unread what would not fit."""
    return replace(samples, blocks=[_dense(*each) for each in zip(samples.blocks, families)])


def _dense(block: Block, family: Family) -> Block:
    if not (isinstance(family, Canonical) and isinstance(block.tensor, SparseTensor)):
        return block
    with in_block(block.name):
        require(
            3 * 8 * block.tensor.size,
            "This loss takes a value for each of the zeros of a sparse X, and so",
            "List a sample of the zeros with the other entries, and use fill_value=nan. Or fit "
            "PoissonCPD, which visits no zeros.",
        )
        array, weights = block.tensor.to_array(), block.entry_weights
    if weights is not None and hasattr(weights.array, "asformat"):
        weights = replace(weights, array=weights.array.todense())
    return replace(
        block,
        tensor=open_array(array),
        take=lambda rows: open_array(array, rows=rows),
        entry_weights=weights,
    )
