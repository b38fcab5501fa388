"""Hold several data sets on the same samples, and join them on the samples' labels."""

from collections.abc import KeysView, Mapping
from typing import Any

import numpy as np

from .._labels import sample_index
from .._labels.matching import difference, is_among, locate, plain, same
from .._labels.reading import is_a
from .._models.samples import in_block
from .._sources.lazy import LazyTensor
from .._sources.stored import mapped_file
from .._typing import Array


class Blocks:
    """Data sets that share their samples, in a form that scikit-learn can split by sample.

    `CoupledCPD` takes a plain dict too, but cross-validation cannot index that by sample.

    Parameters
    ----------
    mapping : dict of array-like, or xarray.Dataset
        The blocks by name, each of order 2 or more, with its samples first. Blocks whose samples
        have labels are joined on them, and each may lack some. The samples are then those of the
        first block, followed by any that later ones add. Other blocks go by position.

    Attributes
    ----------
    shape : tuple of int
        The number of samples, and of blocks.
    index : pandas.Index or None
        The samples' labels. A target `y` must be in this order.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import Blocks
    >>> X = Blocks({"spectra": np.ones((6, 4, 3)), "assays": np.ones((6, 5))})
    >>> X[[0, 2]]
    Blocks(2 samples; 'spectra': (2, 4, 3), 'assays': (2, 5))
    >>> X["assays"].shape
    (6, 5)
    """

    def __init__(self, mapping: Any) -> None:
        if isinstance(mapping, Blocks):
            vars(self).update(vars(mapping))
            return
        self._arrays = samples_first(mapping)
        # For each block, the places of its rows among the samples, or None if they are the same.
        self._rows: dict[str, Array | None]
        self._length, self.index, self._rows = _joined(self._arrays)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of samples, and of blocks."""
        return self._length, len(self._arrays)

    def keys(self) -> KeysView[str]:
        """Return the names of the blocks.

        Returns
        -------
        names : view of str
            In the order in which they were given.
        """
        return self._arrays.keys()

    def __len__(self) -> int:
        return self._length

    def __contains__(self, name: Any) -> bool:
        return name in self._arrays

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name!r}: {tuple(X.shape)}" for name, X in self._arrays.items())
        return f"Blocks({self._length} samples; {shapes})"

    def __getitem__(self, key: Any) -> Any:
        """Return a block by its name, or samples by slice, positions or mask. No file is read."""
        if isinstance(key, str):
            return self._arrays[key]
        if isinstance(key, tuple) and len(key) == 2 and key[1] is ...:
            key = key[0]
        if isinstance(key, tuple) or (chosen := np.arange(self._length)[key]).ndim != 1:
            raise IndexError("Index Blocks by a block's name, or by a slice or list of samples.")
        result = Blocks(self)
        result._length, result._arrays, result._rows = len(chosen), {}, {}
        result.index = None if self.index is None else self.index[chosen]
        for name, array in self._arrays.items():
            own, rows = np.full(self._length, -1), self._rows[name]
            own[slice(None) if rows is None else rows] = np.arange(array.shape[0])
            is_present = own[chosen] >= 0
            result._arrays[name] = _taken(array, own[chosen][is_present])
            result._rows[name] = None if is_present.all() else np.flatnonzero(is_present)
        return result


def samples_first(mapping: Any, sample_mode: str = "") -> dict[str, Any]:
    """Check the blocks, and put the dimension of the samples first in those that name it."""
    if not isinstance(mapping, Mapping):
        raise TypeError(
            "X must be a dict of arrays by name, an xarray.Dataset or a Blocks, but it is a "
            f"{type(mapping).__name__}."
        )
    if not mapping:
        raise ValueError("X has no blocks.")
    arrays: dict[str, Any] = {}
    for name, array in mapping.items():
        if not isinstance(name, str):
            raise TypeError(f"The names of the blocks must be strings, but one is {name!r}.")
        with in_block(name):
            arrays[name] = array = array if hasattr(array, "shape") else np.asarray(array)
            if len(array.shape) < 2:
                raise ValueError(
                    f"Expected at least 2 dimensions with samples first, got shape {array.shape}."
                )
    named = {name: X for name, X in arrays.items() if is_a(X, "xarray", "DataArray")}
    dims = [X.dims for X in named.values()]
    common = [d for d in (sample_mode, *(dims[0] if dims else ())) if all(d in own for own in dims)]
    if not common and is_a(mapping, "xarray", "Dataset"):
        raise ValueError(f"The variables of X have no dimension in common: they have {dims}.")
    if sample_mode in common or len({own[0] for own in dims}) > 1:
        arrays |= {name: X.transpose(*common[:1], ...) for name, X in named.items()}
    return arrays


def _joined(arrays: dict[str, Any]) -> tuple[int, Any, dict[str, Array | None]]:
    """Return the number of samples, their index, and where each block's rows belong."""
    indexes, rows = _indexes(arrays), dict.fromkeys(arrays)
    labels = {name: plain(index) for name, index in indexes.items()}
    first = next(iter(indexes), "")
    if all(same(labels[first], own) for own in labels.values()):
        lengths = {name: int(array.shape[0]) for name, array in arrays.items()}
        if len({*lengths.values()}) > 1:
            raise ValueError(
                f"The blocks have different numbers of samples: {lengths}. Label the samples of "
                "every block to join them, or fill the absent ones with NaN."
            )
        return max(lengths.values()), indexes.get(first), rows
    if bare := [name for name in arrays if name not in indexes]:
        raise ValueError(
            f"The blocks {list(indexes)} differ in their samples, or in their order, so those of "
            f"{bare} cannot be matched by position. Label the samples of every block."
        )
    index = indexes[first]
    for name, own in labels.items():
        index = index.append(indexes[name][~is_among(own, plain(index))])
    for name, own in labels.items():
        places = locate(own, plain(index))
        if places is None or len(np.unique(own)) < len(own):
            raise ValueError(
                f"The samples of block {name!r} cannot be joined with the others "
                f"({difference(plain(index), own).rpartition('; ')[2]})."
            )
        rows[name] = None if np.array_equal(places, np.arange(len(index))) else places
    return len(index), index, rows


def _indexes(arrays: dict[str, Any]) -> dict[str, Any]:
    """Return the samples' labels in the blocks that have any.

    The numbers that pandas gives to unlabelled rows count only if the others' labels are among
    them, as when one frame has been filtered or shuffled.
    """
    found = {name: at for name, X in arrays.items() if (at := sample_index(X)) is not None}
    numbered = {
        name: len(at)
        for name, at in found.items()
        if is_a(at, "pandas", "RangeIndex") and (at.start, at.step, at.name) == (0, 1, None)
    }
    given = {name: at for name, at in found.items() if name not in numbered}
    known = range(max(numbered.values(), default=0))
    if given and all(at.dtype.kind in "iu" and at.isin(known).all() for at in given.values()):
        return found
    return given


def _taken(array: Any, rows: Array) -> Any:
    if is_a(array, "pandas", "DataFrame"):
        return array.iloc[rows]
    in_memory = isinstance(array, np.ndarray) and mapped_file(array) is None
    if in_memory or is_a(array, "xarray", "DataArray") or is_a(array, "polars", "DataFrame"):
        return array[rows]
    return LazyTensor(array)[rows]
