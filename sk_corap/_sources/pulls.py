"""Bound a robust loss by plain least squares, with the same weight for every entry.

An entry's pull is half the slope of its loss: its residual, shortened if it is far off. Least
squares on the model plus the pulls has the loss's gradient, and more than its curvature. A
projection of that tensor is unbiased, as one of weighted entries is not.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._algebra import dense
from .._families import Family
from .._typing import Array, Factors
from .decoding import Decoder, rows_of
from .protocol import ALL, Pieces, Task, Where
from .tensor import Tensor


@dataclass(frozen=True)
class _PullDecoder(Decoder):
    """Reads the pulls in place of a model's residuals."""

    family: Family | None = None

    def __call__(self, raw: Array, where: Where) -> Array:
        """Return a block's pulls, which are zero in its holes."""
        assert self.family is not None
        return self.family.pulls(super().__call__(raw, where))


def pulls(tensor: Tensor, family: Family, factors: Factors) -> Tensor:
    """View the pulls of a scanned tensor's entries on a model."""
    return Tensor(tensor.source, _PullDecoder(**vars(tensor.minus(factors).decoder), family=family))


def deviance_and_slopes(tensor: Tensor, family: Family, factors: Factors) -> tuple[float, Factors]:
    """Return a model's loss, and the direction in which it falls for each factor, in one read."""
    shapes = {"deviance": (1,)} | {f"slope {m}": f.shape for m, f in enumerate(factors)}
    kernel = partial(_slopes, tensor.minus(factors).decoder, family)
    found = tensor.source.fold(Task(kernel, shapes, tuple(range(len(factors)))))
    return float(found["deviance"][0]), [found[f"slope {m}"] for m in range(len(factors))]


def _slopes(residual_of: Decoder, family: Family, raw: Array, where: Where) -> Pieces:
    assert residual_of.model is not None
    residual, rows = residual_of(raw, where), rows_of(residual_of.model, where)
    pulled, modes = family.pulls(residual), tuple(range(raw.ndim))
    pieces: Pieces = {"deviance": ((ALL,), np.array([family.total_deviance(residual, pulled)]))}
    for half in (modes[: len(modes) // 2], modes[len(modes) // 2 :]):
        shared = dense.partial_mttkrp(pulled, rows, half)
        for mode in half:
            slope = dense.finish_mttkrp(shared, rows, half, (mode,)).T
            pieces[f"slope {mode}"] = ((where[mode], ALL), slope)
    return pieces
