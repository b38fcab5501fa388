"""Hold labelled weights to the names and labels of the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from .aligning import _MADE_UP, _mode_order, _places
from .factors import row_labels
from .matching import difference, is_among, locate, plain
from .reading import axes_of, is_a, mode_title, unwrapped
from .taking import Places, absent_is_zero, taken, transposed


class Layout(NamedTuple):
    """How an array was given, and what its alignment has done to it.

    Attributes
    ----------
    names, coords : list
        Those of its axes as they were given.
    order : list of int
        The axis that each mode came from.
    places : dict
        For each mode whose slices were moved, where each came from, or -1 if it was absent.
    """

    names: list[str]
    coords: list[Array]
    order: list[int]
    places: Places

    @property
    def is_unchanged(self) -> bool:
        """Whether the array was in order."""
        return self.order == sorted(self.order) and not self.places


def layout_of(
    given: Any, names: Sequence[str], coords: Sequence[Array], with_samples: bool = True
) -> Layout:
    """Retrace how an array, or one sample, was brought to these names and labels."""
    array, count = unwrapped(given)[0], len(names)
    if len(axes_of(array)) != count:
        return Layout(list(names), list(coords), list(range(count)), {})
    order = _mode_order(array, names, "X", with_samples)
    array, own = transposed(array, order), list(coords)
    wanted = [np.empty(0), *coords[1:]] if with_samples else coords
    places = _places(array, names, wanted, "X", [True] * count)
    if absent_is_zero(array):  # Slices that the array lacks are zeros, and need weights too.
        places = {mode: at for mode, at in places.items() if (at >= 0).all()}
    for mode in places:
        own[mode] = plain(axes_of(array)[mode][1])
    modes = np.argsort(order)
    return Layout([names[m] for m in modes], [own[m] for m in modes], order, places)


def aligned_weights(
    weights: Any, names: Sequence[str], coords: Sequence[Array], what: str
) -> tuple[Any, list[int] | None]:
    """Put weights in the data's order, and return the mode of each of their axes.

    That is None for weights that broadcast by position. Weights may have more labels than the data.
    """
    axes = axes_of(weights)
    if not axes or len(axes) > len(names):
        return weights, None
    given = [str(name) for name, _ in axes]
    if len(set(given)) == len(given) and all(name in names for name in given):
        modes = sorted(names.index(name) for name in given)
        weights = transposed(weights, [given.index(names[mode]) for mode in modes])
    else:
        modes = list(range(len(names) - len(axes), len(names)))
        if is_a(weights, "xarray", "DataArray", "Variable"):
            _check_names(given, [names[mode] for mode in modes], names, what)
    places = {}
    for axis, ((_, index), mode) in enumerate(zip(axes_of(weights), modes)):
        if len(coords[mode]) and _has_labels(weights, index, coords[mode]):
            at = locate(coords[mode], own := plain(index))
            if at is None or (at < 0).any():
                raise ValueError(
                    f"The labels of {mode_title(names[mode])} in {what} are not those of X "
                    f"({difference(coords[mode], own)}). Give a weight for each label, or pass a "
                    "plain array to match by position."
                )
            if at.tolist() != list(range(len(own))):
                places[axis] = at
    return taken(weights, places, coords), modes


def _check_names(given: list[str], wanted: list[str], names: Sequence[str], what: str) -> None:
    for name, other in zip(given, wanted):
        if name != other and not (_MADE_UP.fullmatch(name) or _MADE_UP.fullmatch(other)):
            raise ValueError(
                f"{what} has the modes {tuple(given)}, but they must be among {tuple(names)}. "
                "Rename them, or pass a plain array to match by position."
            )


def _has_labels(weights: Any, index: Any, wanted: Array) -> bool:
    """Tell labels from the numbers that pandas gives to rows, even after some were taken."""
    if index is None or not is_a(weights, "pandas", "DataFrame", "Series"):
        return index is not None
    is_numbered = index.dtype.kind in "iu" and (
        wanted.dtype.kind not in "iuf"
        or (index.name is None and not is_among(plain(index), wanted).any())
    )
    return not is_numbered and len(row_labels(index.to_series())) > 0
