"""A tensor with a weight for each entry."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._penalties import Penalties
from .._sources.decoding import Decoder
from .._sources.tensor import Tensor
from .._sources.weighted import WeightedDecoder, held_weights, through
from .._sources.weights import Weights
from .base import Data, ReducedData
from .holes import Holed


class Weighted(Holed):
    """The equations of a tensor with holes, with weights in place of the mask's ones and zeros.

    The tensor is a weighed view, whose values have been multiplied by their weights.
    """

    has_weights = True

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor)
        self.can_compress = False  # no imputed tensor has the optimum of uneven weights nearby

    def _weights(self) -> Tensor:
        held = held_weights(self.tensor)
        if held is None:
            return super()._weights()
        return Tensor.of(held.astype(self._dtype, copy=False))

    def _unweighted(self) -> Tensor:
        old = self.tensor.decoder
        view = Tensor(self.tensor.source, Decoder(old.dtype, old.exponent, old.has_missing))
        view.n_observed = self.tensor.n_observed
        return view

    def _like(self, view: Tensor) -> Data:
        own = cast(WeightedDecoder, self.tensor.decoder)
        view = through(view, own.weigh, own.working)
        view.sq_norm = view.minus([np.zeros((length, 1)) for length in self.shape]).sq_norm
        return Weighted(view)

    def reduced(self, rank: int, penalties: Penalties, rng: np.random.Generator) -> ReducedData:
        """Take a random subtensor, with its weights."""
        chosen = super().reduced(rank, penalties, rng)
        if chosen.data is self:
            return chosen
        weights = self.tensor.mask().project(chosen.bases).real
        products = self.tensor.astype(self._dtype).project(chosen.bases)
        values = products / np.where(weights > 0, weights, 1)
        part = Tensor.of(np.where(weights > 0, values, np.nan))
        part.scan()
        part.decoder = replace(part.decoder, exponent=0)  # the whole tensor's scale must stay
        part = through(part, Weights(weights))
        part.sq_norm = float(np.vdot(values, products).real)
        return ReducedData(Weighted(part), chosen.bases)
