"""List the entries of any sparse container, or of a dense block, and check them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._sources.conversion import to_numpy
from .._sources.decoding import Decoder, working_dtype
from .._sources.protocol import Where, positions
from .._sources.stored import comes_from, is_sparse
from .._sources.weights import scale_at
from .._typing import Array, Shape
from .index import Entries, Index, build_index


@dataclass(frozen=True)
class Indexed:
    """A block's non-zero entries, and ones at its missing entries if it has any."""

    index: Index
    holes: Index | None = None

    def with_scaled_slices(self, scales: Mapping[int, Array]) -> "Indexed":
        """Multiply the slices of some modes by their scales."""
        index = self.index
        own = scale_at(scales, index.entries().coords).astype(index.values.real.dtype)
        return Indexed(replace(index, values=index.values * own), self.holes)

    def __len__(self) -> int:
        return len(self.index.values)

    def __sizeof__(self) -> int:
        return self.index.nbytes + (0 if self.holes is None else self.holes.nbytes)


def sparse_part(X: Any) -> Any:
    """Return the sparse array, Dask array of them or list of them that `X` holds, or None."""
    if comes_from(X, "xarray"):
        X = getattr(getattr(X, "variable", X), "_data", None)  # `.data` would load a file
    is_boxed = isinstance(X, np.ndarray) or (comes_from(X, "pandas") and hasattr(X, "dtype"))
    if isinstance(X, list | tuple) or (is_boxed and X.dtype == object and X.ndim == 1):
        return _sparse_samples(X)
    return X if is_sparse(X._meta if comes_from(X, "dask") and hasattr(X, "_meta") else X) else None


def _sparse_samples(X: Any) -> list[Any] | None:
    """Return the samples if any is sparse. The dense ones among them become arrays."""
    parts = [sparse_part(sample) if hasattr(sample, "dims") else sample for sample in X]
    if not any(map(is_sparse, parts)):
        return None
    return [part if is_sparse(part) else _dense_sample(sample) for part, sample in zip(parts, X)]


def _dense_sample(sample: Any) -> Array:
    """Return a sample as an array, with NaN in place of a mask."""
    array = to_numpy([sample])[0]
    return Decoder(working_dtype(array.dtype)).numbers(array) if np.ma.isMA(array) else array


def shape_and_dtype(array: Any) -> tuple[Shape, np.dtype]:
    """Describe a sparse array, or a list of sparse samples, without reading it."""
    if not isinstance(array, list):
        return tuple(array.shape), np.dtype(getattr(array, "vals", array).dtype)
    shapes, dtypes = zip(*map(shape_and_dtype, array))
    for number, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(
                f"All samples must have the same shape, but sample {number} has shape {shape} "
                f"and sample 0 has shape {shapes[0]}."
            )
    return (len(array), *shapes[0]), np.result_type(*set(dtypes))


def lists_observed(array: Any) -> bool:
    """Tell whether the absent entries of a sparse array, or of samples, are missing."""
    if isinstance(array, list):
        return any(map(lists_observed, array))
    return bool(np.isnan(getattr(getattr(array, "_meta", array), "fill_value", 0)))


def check_fill(array: Any, wanted: float) -> None:
    """Refuse a sparse array whose absent entries are not the `wanted` zero or NaN."""
    fill = getattr(getattr(array, "_meta", array), "fill_value", 0)
    if isinstance(array, list) or fill == wanted or np.isnan([fill, wanted]).all():
        return
    raise ValueError(
        f"X has fill_value={fill}, but the absent entries of a sparse tensor must all be zeros, or "
        "all be missing. Rebuild X with fill_value=0 or fill_value=nan."
    )


def entries_of(array: Any, fill: float = 0) -> Entries:
    """Return the stored entries, as views where the container lists their coordinates."""
    shape = tuple(int(length) for length in shape_and_dtype(array)[0])
    if isinstance(array, list):
        samples = [entries_of(sample, fill) for sample in array]
        numbers = np.repeat(np.arange(len(array)), [len(sample.values) for sample in samples])
        rest = joined(samples, shape[1:])
        return Entries((numbers, *rest.coords), rest.values, shape)
    if is_sparse(array):
        check_fill(array, fill)
    if issparse(array):
        listed = array.tocoo(copy=False)
        coords, values = getattr(listed, "coords", None) or (listed.row, listed.col), listed.data
    elif comes_from(array, "pyttb"):
        coords, values = array.subs.reshape(-1, len(shape)).T, array.vals.reshape(-1)
    elif is_sparse(array):
        listed = array.asformat("coo")
        coords, values = listed.coords, listed.data
    else:  # a dense chunk or sample among sparse ones
        coords = np.nonzero(array if fill == 0 else array == array)
        values = np.asarray(array)[coords]
    return Entries(_checked(coords, shape), values, shape)


def joined(parts: Sequence[Entries], shape: Shape) -> Entries:
    """Return the entries of all the parts."""
    coords = zip(*(part.coords for part in parts))
    whole = tuple(np.concatenate(mode, dtype=np.int64, casting="unsafe") for mode in coords)
    return Entries(whole, np.concatenate([part.values for part in parts]), shape)


def placed(entries: Entries, where: Where, shape: Shape) -> Entries:
    """Turn coordinates in a block into those in its tensor."""
    coords = tuple(positions(span)[at] for span, at in zip(where, entries.coords))
    return Entries(coords, entries.values, shape)


def take_samples(entries: Entries, rows: Array) -> Entries:
    """Choose samples, in any order and perhaps more than once."""
    copies = np.bincount(rows, minlength=entries.shape[0])
    own = copies[entries.coords[0]]
    chosen = np.flatnonzero(own)
    place = (np.cumsum(copies) - copies)[entries.coords[0][chosen]]  # among the sorted rows
    if copies.max() > 1:
        own = own[chosen]
        chosen = np.repeat(chosen, own)
        place = np.repeat(place - (np.cumsum(own) - own), own) + np.arange(len(chosen))
    coords = (np.argsort(rows, kind="stable")[place], *(c[chosen] for c in entries.coords[1:]))
    return Entries(coords, entries.values[chosen], (len(rows), *entries.shape[1:]))


def folded(entries: Entries, sample_shape: Shape | None) -> Entries:
    """Give flat rows the shape of a sample."""
    if sample_shape is None or entries.shape[1:] == sample_shape:
        return entries
    coords = (entries.coords[0], *np.unravel_index(entries.coords[1], sample_shape))
    return Entries(coords, entries.values, (entries.shape[0], *sample_shape))


def index_sparse(entries: Entries, corner: Sequence[int] | int = 0) -> Indexed:
    """Index the entries of a block that begins at `corner`, and refuse any that is not finite."""
    index = build_index(entries, working_dtype(entries.values.dtype))
    if entries.values.dtype.kind in "fc" and not (finite := np.isfinite(index.values)).all():
        entry = int(finite.argmin())
        position = tuple(np.add(index.position(entry), corner).tolist())
        if np.isnan(index.values[entry]):
            raise ValueError(
                f"Input contains NaN at position {position}. A sparse tensor cannot have missing "
                "entries beside its zeros: drop them to make them zeros, or list all the observed "
                "entries with fill_value=nan."
            )
        raise ValueError(f"Input contains infinity (inf) at position {position}.")
    return Indexed(index)


def dense_entries(block: Array) -> Entries:
    """List the entries of a dense block that are not zero. Missing ones are NaN."""
    values = Decoder(working_dtype(block.dtype)).numbers(block)
    coords = np.nonzero(values)
    return Entries(coords, values[coords], values.shape)


def index_dense(entries: Entries, corner: Sequence[int] | int = 0) -> Indexed:
    """Index what `dense_entries` has listed, with the missing entries apart."""
    missing = np.isnan(entries.values)
    if not missing.any():
        return index_sparse(entries, corner)
    observed, holes = (
        Entries(tuple(c[chosen] for c in entries.coords), values[chosen], entries.shape)
        for chosen, values in ((~missing, entries.values), (missing, missing))
    )
    return Indexed(index_sparse(observed, corner).index, build_index(holes, np.dtype(float)))


def _checked(coords: Any, shape: Shape) -> tuple[Array, ...]:
    """Refuse coordinates outside the shape, since the compiled loops trust them."""
    for mode, (along, length) in enumerate(zip(coords, shape)):
        if len(along) and not 0 <= along.min() <= along.max() < length:
            raise ValueError(
                f"X has coordinates from {along.min()} to {along.max()} in mode {mode}, "
                f"which lie outside its shape {shape}."
            )
    return tuple(
        c if c.dtype.kind in "iu" and c.dtype != np.uint64 else c.astype(np.int64) for c in coords
    )
