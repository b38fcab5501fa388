"""A large tensor with its outliers drawn in, whose cores give a robust fit its start."""

from dataclasses import replace
from functools import partial

import numpy as np

from .. import _policy as policy
from .._families import Family
from .._sources.mapped import MappedSource
from .._sources.protocol import Where
from .._sources.tensor import Tensor
from .._typing import Array
from .base import Data


def softened(data: Data, family: Family) -> Tensor | None:
    """View each entry times the root of its weight in the pilot fit. The view is not scanned.

    An outlier then has no more say than in that fit, and no weights are needed. But it would
    flatten the peaks of data that are mostly near zero, and for those this returns None.
    """
    tensor, pilot = data.tensor, family.pilot
    if pilot is None or not data.can_compress or tensor.size <= policy.FEWEST_ROBUST_ENTRIES:
        return None
    if tensor.sample_scales is not None or data.exponent:
        return None
    zeros = [np.zeros((length, 1)) for length in data.shape]
    statistics = data.working(pilot, zeros).statistics
    pilot = pilot.refitted(statistics, 0.0, 0.0)
    if pilot.mean_weight(statistics) < policy.EVEN_WEIGHTS:
        return None
    view = Tensor(MappedSource(tensor.source, partial(_softened, pilot)), tensor.decoder)
    view.decoder = replace(view.decoder, may_rescale=False)
    return view


def _softened(family: Family, values: Array, where: Where) -> Array:
    weights = family.majorize(values, np.zeros((), values.dtype))[1]
    return values * np.sqrt(weights, out=weights).astype(values.real.dtype, copy=False)
