"""Open a sequence of matrices with the same columns, and note their labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from .. import _policy as policy
from .._labels import default_labels, sample_index
from .._labels.matching import difference, find, plain
from .._labels.reading import Axes, axes_of, is_a
from .._labels.weights import Layout
from .._memory import require
from .._sources.ragged import Ragged, safe_exponent
from .._sources.rows import Rows
from .._sources.weights import Weights
from .._sparse.reading import lists_observed
from .._typing import Array
from .._warnings import listed, warn, warn_of_empty_slices
from ..exceptions import MissingDataWarning, UndeterminedWarning
from .matrix_weights import matrix_weights, padded_weights, with_holes_at_zeros

_EXPECTED = "X must be a sequence of matrices with the same columns, or a 3-D array"
_SMALL_SAMPLE = 2**14  # entries, below which a product takes less time than the call for it


@dataclass(frozen=True)
class Matrices:
    """The input of PARAFAC2.

    Attributes
    ----------
    samples : Ragged
        The values, without the rows in which nothing is observed.
    given : Rows
        The rows of each sample as it was given, less any padding. `kept` marks those in `samples`.
    names, coords : list
        Of the three modes. The rows' labels are each sample's own, and are in `row_coords`.
    index : pandas.Index or None
        The samples' labels.
    matrices : list
        Each sample without labels or padding, with its columns in order and NaN in its holes.
    weights : Weights or None
        Those of the entries in `samples`.
    """

    samples: Ragged
    given: Rows
    kept: Array
    names: list[str]
    coords: list[Array]
    row_coords: list[Array]
    index: Any
    matrices: list[Any]
    weights: Weights | None = None

    def by_sample(self, stacked: Array) -> list[Array]:
        """Cut a matrix with the rows of `samples` into one a sample, with zeros in empty rows."""
        whole = np.zeros((len(self.kept), stacked.shape[1]))
        whole[self.kept] = stacked
        return [part.copy() for part in self.given.split(whole)]


def open_matrices(X: Any, rank: int, fitted: Any = None, entry_weight: Any = None) -> Matrices:
    """Check the samples. Their columns must be those of a `fitted` model, if any."""
    (names, coords), as_given, layouts = default_labels(3), X, []
    if fitted is not None and is_a(X, "xarray", "DataArray") and {*X.dims} == {*fitted.mode_names_}:
        X = X.transpose(*fitted.mode_names_)
    items, outer = _listed(X)
    index = sample_index(X)
    coords[0] = coords[0] if index is None else plain(index)
    wanted = np.empty(0) if fitted is None else fitted.mode_coords_[2]
    width = None if fitted is None else fitted.n_features_in_
    source = "the first sample" if fitted is None else "the fit"
    matrices, row_coords, found = [], [], [name for name, _ in outer] + [None] * (3 - len(outer))
    for number, item in enumerate(items):
        column_name = found[2] if fitted is None else fitted.mode_names_[2]
        order, places = [0, 1], {}
        if is_a(item, "xarray", "DataArray") and item.ndim == 2 and item.dims[0] == column_name:
            item, order = item.T, [1, 0]
        matrix, axes = _matrix(item, coords[0], number), outer[1:] or axes_of(item)
        (row_name, rows), (column_name, columns) = axes or [(None, None)] * 2
        found[1:] = found[1] or row_name, found[2] or column_name
        width, labels = width or matrix.shape[1], _labels(columns)
        if len(labels) and len(wanted):
            if (at := find(wanted, labels)) is None:
                raise ValueError(
                    f"{_title(coords[0], number)} has other columns than {source} "
                    f"({difference(wanted, labels)}). Give all the samples the same columns."
                )
            if (at != np.arange(len(at))).any():
                matrix, places = matrix[:, at], {1: at}
        elif len(labels):
            wanted = labels
        if matrix.shape[1] != width or not width:
            raise ValueError(
                f"{_title(coords[0], number)} has {matrix.shape[1]} columns"
                + (f", but {source} has {width}." if width else ".")
                + " The samples may differ in their rows only."
            )
        matrices.append(matrix)
        row_coords.append(_labels(rows))
        own = [(str(row_name or "mode 1"), row_coords[-1]), (str(column_name or "mode 2"), labels)]
        layouts.append(
            Layout([own[m][0] for m in order], [own[m][1] for m in order], order, places)
        )
    coords[2] = wanted
    for mode, name in enumerate(found):
        names[mode] = names[mode] if name is None or str(name) in names else str(name)
    require(
        64 * (rank + policy.OVERSAMPLE) * matrices[0].shape[1],
        f"A model of rank={rank} with {width} columns",
        "The loadings have a row for every column, so leave out those that have no entries.",
    )
    weights = []
    if entry_weight is not None:
        weights = matrix_weights(entry_weight, as_given, X, matrices, layouts)
        matrices = list(map(with_holes_at_zeros, matrices, weights))
    cleaned = [_cleaned(matrix, coords[0], number) for number, matrix in enumerate(matrices)]
    values, holes, kept, largest = (list(each) for each in zip(*cleaned))
    if len(getattr(X, "shape", ())) == 3:
        kept = [np.trim_zeros(rows, "b") for rows in kept]
    _check_rows(kept, rank, coords[0])
    exponent = safe_exponent(max(largest))
    all_holes = _stacked_holes(holes, values, rank, names, coords, is_fit=fitted is None)
    samples = Ragged(
        _pieces(values, exponent), Rows([v.shape[0] for v in values]), all_holes, exponent
    )
    given = Rows([len(rows) for rows in kept])
    matrices = [m if m.shape[0] == n else m[:n] for m, n in zip(matrices, given.lengths)]
    row_coords = [labels[:length] for labels, length in zip(row_coords, given.lengths)]
    return Matrices(
        samples,
        given,
        np.concatenate(kept),
        names,
        coords,
        row_coords,
        index,
        matrices,
        padded_weights(weights, kept) if weights else None,
    )


def _listed(X: Any) -> tuple[Sequence[Any], Axes]:
    """Return the samples, and the labelled axes of what holds them."""
    shape = getattr(X, "shape", None)
    if isinstance(X, Mapping | str) or (shape is None and not isinstance(X, Sequence)):
        raise TypeError(f"{_EXPECTED}, got {type(X).__name__}.")
    if shape is not None and len(shape) != 3 and (len(shape) != 1 or X.dtype != object):
        hint = " Use [X] for a single sample." if len(shape) == 2 else ""
        raise ValueError(f"{_EXPECTED}, but it has shape {tuple(shape)}.{hint}")
    if not (len(X) if shape is None else shape[0]):
        raise ValueError("X has no samples.")
    if shape is None or len(shape) == 1:
        return list(X), axes_of(X)
    values = X.data if is_a(X, "xarray", "DataArray") else X
    if _is_sparse(values) and not lists_observed(values):
        n, tall = shape[1], _as_csr(values.reshape((shape[0] * shape[1], shape[2])))
        return [tall[at * n : (at + 1) * n] for at in range(shape[0])], axes_of(X)
    require(8 * prod(shape), "The samples", "PARAFAC2 holds them in memory, so use fewer.")
    return list(values.todense() if _is_sparse(values) else np.asanyarray(values)), axes_of(X)


def _matrix(item: Any, labels: Array, number: int) -> Any:
    """Return a sample as a real array or a sparse array in compressed rows. It may be a view."""
    item = item.data if is_a(item, "xarray", "DataArray") else item
    try:
        if is_a(item, "pandas", "DataFrame") and not any(t.kind in "cMm" for t in item.dtypes):
            if hasattr(item, "sparse") and all(t.fill_value == 0 for t in item.dtypes):
                item = item.sparse.to_coo()
            else:
                item = item.to_numpy(float, na_value=np.nan)
        if _is_sparse(item) and lists_observed(item):
            require(8 * prod(item.shape), "A sample", "PARAFAC2 holds each one's holes in memory.")
            item = item.todense()
        matrix = item if _is_sparse(item) else np.asanyarray(item)
        if matrix.dtype.kind == "O":
            matrix = matrix.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{_title(labels, number)} is no matrix of numbers: {error}") from error
    if matrix.ndim != 2:
        raise ValueError(f"{_EXPECTED}. {_title(labels, number)} has shape {matrix.shape}.")
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"{_title(labels, number)} must hold real numbers, not {matrix.dtype}.")
    if _is_sparse(matrix):
        return _as_csr(matrix)
    return np.asarray(np.ma.filled(matrix.astype(float), np.nan) if np.ma.isMA(matrix) else matrix)


def _is_sparse(array: Any) -> bool:
    return sparse.issparse(array) or is_a(array, "sparse", "SparseArray")


def _as_csr(matrix: Any) -> Any:
    if not sparse.issparse(matrix):
        if matrix.fill_value != 0:
            raise ValueError(
                f"PARAFAC2 takes a sparse array's absent entries as zeros, but its fill_value is "
                f"{matrix.fill_value}. Pass a dense array, with NaN where entries are missing."
            )
        matrix = matrix.to_scipy_sparse()
    matrix = sparse.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.astype(float, copy=True)
        matrix.sum_duplicates()
    return matrix


def _labels(index: Any) -> Array:
    """Return an axis's labels. The 0, 1, ... that pandas gives an unlabelled frame are none."""
    is_numbered = is_a(index, "pandas", "RangeIndex") and (index.start, index.step) == (0, 1)
    return np.empty(0) if index is None or is_numbered else plain(index)


def _title(labels: Array, number: int) -> str:
    return f"Sample {named(labels, np.array([number]))}"


def _cleaned(matrix: Any, labels: Array, number: int) -> tuple[Any, Any, Array, float]:
    """Drop a sample's empty rows, and put zeros in its holes.

    Returns the values, the holes or None, which rows were kept, and the largest magnitude.
    """
    is_sparse, kept = sparse.issparse(matrix), np.ones(matrix.shape[0], bool)
    entries, holes = matrix.data if is_sparse else matrix, None
    largest = max(float(entries.max(initial=0)), -float(entries.min(initial=0)))
    if np.isnan(largest):
        missing = np.isnan(entries)
        entries = np.where(missing, 0, entries)
        largest = float(np.abs(entries).max())
        matrix, missing = (_like(matrix, e) if is_sparse else e for e in (entries, missing))
        kept = np.asarray(missing.sum(axis=1)) < matrix.shape[1]
        matrix, missing = matrix[kept], missing[kept]
        if missing.sum():
            holes = sparse.csr_array(missing, dtype=float)
            holes.eliminate_zeros()
    if largest == np.inf:
        raise ValueError(
            f"{_title(labels, number)} contains infinity. Mark missing entries by NaN."
        )
    return matrix, holes, kept, largest


def _like(matrix: Any, entries: Array) -> Any:
    """Return a sparse array with other entries in the same places."""
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def _pieces(matrices: list[Any], exponent: int) -> list[Any]:
    """Return the samples in double precision, times ``2**exponent``, and join small dense ones."""
    dense = [matrix for matrix in matrices if not sparse.issparse(matrix)]
    size = sum(matrix.size for matrix in dense)
    require(8 * size, "The samples in double precision", "Use fewer samples, or sparse matrices.")
    if len(dense) == len(matrices) and size < _SMALL_SAMPLE * len(dense):
        matrices = [np.concatenate(matrices, dtype=float)]

    def scaled(entries: Array) -> Array:
        entries = np.ascontiguousarray(entries, float)
        return np.ldexp(entries, exponent) if exponent else entries

    return [_like(m, scaled(m.data)) if sparse.issparse(m) else scaled(m) for m in matrices]


def _check_rows(kept: list[Array], rank: int, labels: Array) -> None:
    """Refuse samples that are too short, and name those that have empty rows."""
    counts = np.array([np.count_nonzero(rows) for rows in kept])
    if len(short := np.flatnonzero(counts < rank)):
        others = f" So do sample(s) {named(labels, short[1:])}." if len(short) > 1 else ""
        raise ValueError(
            f"{_title(labels, short[0])} has {counts[short[0]]} row(s) with data, which is fewer "
            f"than the rank, {rank}.{others} Lower the rank, or leave out such samples."
        )
    if len(gappy := np.flatnonzero(counts < [len(rows) for rows in kept])):
        warn(
            f"Every entry is missing in some rows of sample(s) {named(labels, gappy)}. Those rows "
            "are left out, and the profiles are set to zero there.",
            MissingDataWarning,
        )


def _stacked_holes(
    holes: list[Any],
    values: list[Any],
    rank: int,
    names: list[str],
    coords: list[Array],
    is_fit: bool,
) -> Any:
    """Return the holes of all samples or None, and name what they leave undetermined."""
    if all(each is None for each in holes):
        return None
    parts = [sparse.csr_array(v.shape) if h is None else h for h, v in zip(holes, values)]
    stacked = sparse.csr_array(sparse.vstack(parts, format="csr"))
    n_rows, n_columns = stacked.shape
    is_thin = n_columns - np.diff(stacked.indptr) < rank
    if len(thin := np.flatnonzero(Rows([v.shape[0] for v in values]).sums(is_thin.astype(int)))):
        warn(
            f"Some rows of sample(s) {named(coords[0], thin)} have fewer observed entries than "
            f"the rank, {rank}, so their profiles and scores are not determined. Leave out those "
            "rows.",
            UndeterminedWarning,
        )
    if is_fit:
        counts = n_rows - np.bincount(stacked.indices, minlength=n_columns)
        if len(rare := np.flatnonzero((counts > 0) & (counts < rank))):
            warn(
                f"Column(s) {named(coords[2], rare)} have fewer observed entries than the rank, "
                f"{rank}, so their loadings are not determined.",
                UndeterminedWarning,
            )
        if not counts.all():
            warn_of_empty_slices({2: np.flatnonzero(counts == 0)}, names, coords)
            stacked.data = np.sign(counts[stacked.indices]).astype(float)  # known to be zeros
            stacked.eliminate_zeros()
    return stacked if stacked.nnz else None


def named(labels: Array, positions: Array) -> str:
    """List some samples or columns for a message, by label if they have one."""
    return listed(labels[positions] if len(labels) else positions)
