"""Choose the kind of data that suits a tensor."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._algebra.matrices import double
from .._compression.cores import NO_CORES, Compression
from .._families import GAUSSIAN, Family
from .._families.negative_binomial import NegativeBinomial
from .._families.poisson import Poisson
from .._sources.domain import check_domain, check_values
from .._sources.ragged import Ragged
from .._sources.tensor import Tensor
from .._sources.weighted import weighed
from .._sparse.dispersed import CountCells
from .._sparse.listed import ListedTensor
from .._sparse.tensor import SparseTensor
from .._sparse.weighted import WeightedEntries
from .._sparse.weighted_counts import counts_of
from .base import Data
from .counts import CountData, DispersedData
from .dense import Dense
from .holes import Holed
from .listed import Listed
from .ragged import ImputedSamples, Samples
from .softened import softened
from .sparse import Sparse, WeightedSparse
from .weighted import Weighted

#: Scans a dense tensor, and makes its cores in the same reads.
Compressor = Callable[[Tensor], Compression]


def open_data(
    tensor: Tensor, family: Family = GAUSSIAN, compressor: Compressor | None = None
) -> Data:
    """Scan the user's tensor, compress it if that can be done, and hold it as the family needs."""
    if isinstance(family, NegativeBinomial):
        return DispersedData(CountCells(tensor))
    if isinstance(family, Poisson):
        return CountData(counts_of(tensor), is_whole=family.pseudocount > 0)
    if not family.is_homogeneous:
        tensor.decoder = replace(tensor.decoder, dtype=double(tensor.dtype), may_rescale=False)
    # The cores of data that a link will change would be of no use.
    if compressor and tensor.can_be_sketched and family.is_homogeneous:
        compression = replace(compressor(tensor), sq_norm=tensor.sq_norm)
    else:
        compression, _ = NO_CORES, tensor.scan()
    if family.domain:
        _check_domain(tensor, family)
    data = as_data(tensor)
    data = data if family.is_quadratic else data.in_double()
    data.compression = compression
    if compressor and compression.cores and data.is_complete:
        data.compress = lambda: replace(compressor(tensor), sq_norm=tensor.sq_norm)
    if compressor and (view := softened(data, family)) is not None:
        data.softened = open_data(view, GAUSSIAN, compressor)
    return data


def _check_domain(tensor: Tensor, family: Family) -> None:
    if not isinstance(tensor, ListedTensor):
        return check_domain(tensor, family)
    scales = 1.0 if tensor.sample_scales is None else tensor.sample_scales[tensor.coords[0]]
    check_values(family, tensor.index.values / scales, tensor.index.position)


def as_data(tensor: Any) -> Data:
    """Return all that is known of a scanned tensor, with its weights if it has any."""
    if isinstance(tensor, Ragged):
        return Samples(tensor) if tensor.holes is None else ImputedSamples(tensor)
    if isinstance(tensor, SparseTensor):
        return Sparse(tensor) if tensor.weights is None else WeightedSparse(WeightedEntries(tensor))
    if isinstance(tensor, ListedTensor):
        return Listed(tensor)
    if tensor.weights is not None:
        return Weighted(weighed(tensor))
    return Holed(tensor) if tensor.decoder.has_missing else Dense(tensor)
