"""Bound a robust loss by plain least squares, with the same weight for every entry.

An entry's pull is half the slope of its loss: its residual, shortened if it is far off. Least
squares on the model plus the pulls has the loss's gradient, and more than its curvature. A
projection of that tensor is unbiased, as one of weighted entries is not.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._algebra import dense
from .._families import Family
from .._typing import Array, Factors
from .decoding import Decoder, rows_of
from .protocol import ALL, Pieces, Task, Where
from .tensor import Tensor, projected_shape


class Pulls(NamedTuple):
    """What one read tells of a model under a robust loss.

    Attributes
    ----------
    slopes : list of ndarray
        The MTTKRP of the pulls for each mode, which is the direction in which the loss falls.
    core : ndarray
        The pulls' coordinates in the bases that were asked for.
    """

    deviance: float
    slopes: Factors
    core: Array


def read_pulls(tensor: Tensor, family: Family, factors: Factors, bases: Factors) -> Pulls:
    """Measure a model of a scanned tensor. Each of the orthonormal `bases` must span its factor."""
    # The projection of the longest mode is small, and gives the core and all other slopes.
    longest, modes = int(np.argmax(tensor.shape)), tuple(range(len(factors)))
    adjoint = bases[longest].conj().T
    shapes = {"deviance": (1,), "slope": factors[longest].shape}
    shapes["projected"] = projected_shape(tensor.shape, {longest: bases[longest]})
    residual_of = tensor.minus(factors).decoder
    kernel = partial(_pulls, residual_of, family, longest, adjoint.astype(tensor.dtype))
    found = tensor.source.fold(Task(kernel, shapes, modes, long=(longest,)))
    core = projected = found["projected"]
    within = [adjoint @ f if mode == longest else f for mode, f in enumerate(factors)]
    within, slopes = [f.astype(tensor.dtype) for f in within], [found["slope"]] * len(modes)
    for mode in set(modes) - {longest}:
        slopes[mode] = dense.partial_mttkrp(projected, within, (mode,)).T
        core = dense.mode_product(core, bases[mode].conj().T.astype(tensor.dtype), mode)
    return Pulls(float(found["deviance"][0]), slopes, core)


def _pulls(
    residual_of: Decoder, family: Family, mode: int, adjoint: Array, raw: Array, where: Where
) -> Pieces:
    assert residual_of.model is not None
    residual, rows = residual_of(raw, where), rows_of(residual_of.model, where)
    pulled, place = family.pulls(residual), (*where[:mode], ALL, *where[mode + 1 :])
    return {
        "deviance": ((ALL,), np.array([family.total_deviance(residual, pulled)])),
        "slope": ((where[mode], ALL), dense.partial_mttkrp(pulled, rows, (mode,)).T),
        "projected": (place, dense.mode_product(pulled, adjoint[:, where[mode]], mode)),
    }
