"""Refuse entries that a family cannot have made."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._families import Family
from .._typing import Array
from .decoding import Decoder
from .protocol import Pieces, Where
from .tensor import Tensor
from .weighted import fold_raw


def check_domain(tensor: Tensor, family: Family) -> None:
    """Read a dense tensor, and name the first observed value that the family does not allow."""
    fold_raw(tensor, partial(_check_block, family, tensor.shape, tensor.sample_scales), {})


def check_values(family: Family, values: Array, place_of: Callable[[int], Sequence[int]]) -> None:
    """Name the first of some values that the family does not allow, given where each one lies."""
    if len(wrong := np.flatnonzero(~family.is_possible(values) & (values == values))):
        raise ValueError(
            f"X must hold {family.domain}, but it has {values.flat[wrong[0]]:g} at position "
            f"{tuple(map(int, place_of(wrong[0])))}. Mark a missing entry with NaN."
        )


def _check_block(
    family: Family, shape: Sequence[int], scales: Array | None, raw: Array, where: Where
) -> Pieces:
    values = Decoder(np.dtype(float)).numbers(raw)
    if scales is not None:
        values = values / scales[where[0]].reshape(-1, *[1] * (values.ndim - 1))

    def place_of(flat: int) -> list[int]:
        inside = np.unravel_index(flat, values.shape)
        return [np.arange(length)[span][at] for length, span, at in zip(shape, where, inside)]

    check_values(family, values, place_of)
    return {}
