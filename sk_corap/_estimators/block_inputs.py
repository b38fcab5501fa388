"""Open the blocks of a coupled model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .. import _policy as policy
from .. import _validation as check
from .._algebra.matrices import double
from .._labels import aligned
from .._labels.matching import plain
from .._labels.naming import Labels
from .._models import Samples
from .._models.samples import in_block
from .._typing import Factors
from .._warnings import listed
from .blocks import Blocks, samples_first
from .inputs import describe_input, open_like, open_tensor
from .weights import sample_weights, tensor_block

Described = dict[str, dict[str, Any]]  # For each block, the attributes that describe it.


def open_blocks(X: Any, sample_weight: Any, entry_weight: Any) -> Samples:
    """Open the input to a fit, and describe each block with the labels of all the samples."""
    blocks, tensors, described = Blocks(X), {}, {}
    for name in blocks.keys():  # noqa: SIM118
        with in_block(name):
            tensors[name] = open_tensor(blocks[name], None)
            described[name] = describe_input(blocks[name], tensors[name])
    names = (about["mode_names_"][0] for about in described.values())
    sample_mode = next((name for name in names if name != "mode 0"), "mode 0")
    for about in described.values():
        about["mode_names_"][0] = sample_mode
        about["mode_coords_"][0] = np.empty(0) if blocks.index is None else plain(blocks.index)
    opened: dict[str, Any] = {
        name: (aligned(blocks[name]), tensor, described[name]["mode_coords_"], [])
        for name, tensor in tensors.items()
    }
    return _samples(X, blocks, opened, described, sample_weight, entry_weight)


class BlockModel(BaseEstimator):
    """What `open_like` needs to know of one block's model. Messages use this class's name."""

    sample_shape = None


BlockModel.__name__ = "Block"


def open_blocks_like(
    X: Any, described: Described, factors: dict[str, Factors], sample_weight: Any, entry_weight: Any
) -> Samples:
    """Open each block that has samples, with its loadings in the order of its labels."""
    sample_mode = next(iter(described.values()))["mode_names_"][0]
    blocks = X if isinstance(X, Blocks) else Blocks(samples_first(X, sample_mode))
    require_names(blocks.keys(), described, "X")
    opened: dict[str, Any] = {}
    for name, about in described.items():
        if not blocks[name].shape[0] and len(blocks):
            continue
        model = BlockModel()
        model.__dict__.update(about, factors_=factors[name])
        with in_block(name):
            if sample_mode in getattr(blocks[name], "dims", ())[1:]:
                raise ValueError(f"The samples' mode {sample_mode!r} must come first.")
            own = open_like(model, blocks[name])
        opened[name] = own.array, own.tensor, own.coords, own.factors[1:]
    return _samples(X, blocks, opened, described, sample_weight, entry_weight)


def _samples(
    X: Any,
    blocks: Blocks,
    opened: Mapping[str, tuple[Any, Any, list[Any], Factors]],
    described: Described,
    sample_weight: Any,
    entry_weight: Any,
) -> Samples:
    """Join blocks that have each been opened: their arrays, tensors, labels and any loadings."""
    names = distinct_names({name: about["mode_names_"] for name, about in described.items()})
    samples = plain(() if blocks.index is None else blocks.index)
    if isinstance(entry_weight, Blocks):
        entry_weight = {name: entry_weight[name] for name in entry_weight.keys()}  # noqa: SIM118
    by_block = dict_by_block(entry_weight, described, "entry_weight")
    dtype, result = np.result_type(*(tensor.dtype for _, tensor, *_ in opened.values())), []
    for name, (array, tensor, coords, loadings) in opened.items():
        labels, rows = Labels(names[name], [samples, *coords[1:]]), blocks._rows[name]
        labels = labels if rows is None else labels.of_samples(rows)
        with in_block(name):
            block = tensor_block(name, array, tensor, labels, by_block.get(name), X[name])
        # Every block is complex if any is, since they share their scores.
        own = np.result_type(tensor.dtype, 1j) if dtype.kind == "c" else tensor.dtype
        tensor.compute_in(double(own) if tensor.size <= policy.LOADED_ENTRIES else own)
        result.append(replace(block, rows=rows, loadings=loadings))
    labels = Labels(flat(names)[:1], [samples])
    weights = sample_weights(sample_weight, len(blocks), labels)
    return Samples(result, len(blocks), dtype, blocks.index, labels, described, weights)


def dict_by_block(given: Any, names: Any, what: str) -> Mapping[str, Any]:
    """Check a dict that has something for some of the blocks."""
    if given is not None and not isinstance(given, Mapping):
        raise check.WrongType(f"{what} must be a dict by block, got a {type(given).__name__}.")
    require_names({**dict.fromkeys(names), **(given or {})}, names, what)
    return given or {}


def distinct_names(mode_names: dict[str, list[str]]) -> dict[str, list[str]]:
    """Put the block's name before those of its own modes that would not tell the block."""
    every = [name for own in mode_names.values() for name in own]
    return {
        block: [
            f"{block} {name}"
            if mode and (name == f"mode {mode}" or every.count(name) > 1)
            else name
            for mode, name in enumerate(own)
        ]
        for block, own in mode_names.items()
    }


def flat(by_block: Mapping[str, Sequence[Any]]) -> list[Any]:
    """List what belongs to the samples once, and then what belongs to each block's own modes."""
    return [next(iter(by_block.values()))[0], *(x for own in by_block.values() for x in own[1:])]


def require_names(given: Any, expected: Any, what: str) -> None:
    """Refuse a dict whose keys are not the names of the blocks."""
    missing, unknown = (
        [n for n in expected if n not in given],
        [n for n in given if n not in expected],
    )
    if unknown:
        raise ValueError(
            f"{what} has the unknown block(s) {listed(unknown)}. The blocks are "
            f"{listed(list(expected))}."
        )
    if missing:
        advice = " For samples that were not measured in a block, fill it with NaN." * (what == "X")
        raise ValueError(f"{what} is missing the block(s) {listed(missing)}.{advice}")
