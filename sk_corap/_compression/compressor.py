"""How an estimator compresses its dense data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _policy as policy
from .._sizes import check_size
from .._sources.tensor import Tensor
from .cores import Compression
from .independent import independent_compression
from .mlsvd import hooi, mlsvd
from .sequential import sequential_compression


@dataclass(frozen=True)
class Compressor:
    """A method by name, and the sizes of its cores. `n_cores` is the paper's M."""

    rank: int
    method: str = "sequential"
    oversample: int = policy.OVERSAMPLE
    n_cores: int = 1
    n_power_iter: int = 2

    @property
    def width(self) -> int:
        """The number of directions that a core keeps of each mode (the paper's R')."""
        return self.rank + self.oversample

    @property
    def orders(self) -> range:
        """The power order of each random projection."""
        return range(self.n_power_iter, self.n_power_iter + self.n_cores)

    def __call__(self, tensor: Tensor, rng: np.random.Generator) -> Compression:
        """Scan a tensor, and make its cores."""
        check_size(tensor.shape, tensor.dtype, self.rank, self.width, self.n_cores)
        tensor.source.progress.stage(f"compressing a tensor of shape {tensor.shape}")
        return _METHODS[self.method](self, tensor, rng)


def _sequential(sizes: Compressor, tensor: Tensor, rng: np.random.Generator) -> Compression:
    return sequential_compression(tensor, sizes.rank, sizes.width, sizes.orders, rng)


def _independent(sizes: Compressor, tensor: Tensor, rng: np.random.Generator) -> Compression:
    return independent_compression(tensor, sizes.width, sizes.orders, rng)


def _mlsvd(sizes: Compressor, tensor: Tensor, rng: np.random.Generator) -> Compression:
    tensor.scan()
    return Compression([mlsvd(tensor, sizes.width, rng)], 0)


def _hooi(sizes: Compressor, tensor: Tensor, rng: np.random.Generator) -> Compression:
    return Compression([hooi(tensor, _mlsvd(sizes, tensor, rng).cores[0], rng)], 0)


_METHODS: dict[str, Callable[[Compressor, Tensor, np.random.Generator], Compression]] = {
    "sequential": _sequential,
    "independent": _independent,
    "mlsvd": _mlsvd,
    "hooi": _hooi,
}
