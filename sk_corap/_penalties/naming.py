"""The constraints by the names that users give them, and which of them go together."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._algebra.matrices import unit_columns
from .._typing import Array, Shape
from .base import FREE, Penalties, Penalty
from .fixed import Fixed, FixedFindingWeights, PartlyFixed
from .nonnegative import NONNEGATIVE
from .orthogonal import ORTHOGONAL
from .unimodal import Unimodal

#: Each constraint by its name. "fixed" is built from the user's `init`.
KINDS: dict[str, Penalty | None] = {
    "nonnegative": NONNEGATIVE,
    "unimodal": Unimodal(nonnegative=False),
    "orthogonal": ORTHOGONAL,
    "fixed": None,
}
NAMES = KINDS.keys()
_PAIRS: dict[tuple[str | Penalty, ...], Penalty] = {
    ("nonnegative", "unimodal"): Unimodal(nonnegative=True)
}


#: What the user has asked of each mode: names, or penalties themselves.
Wanted: TypeAlias = dict[int, set[str | Penalty]]


def penalty_named(name: str | Penalty) -> Penalty:
    """Return the penalty of a name. An empty name stands for none, and a penalty for itself."""
    if isinstance(name, Penalty):
        return name
    return (KINDS[name] if name else None) or FREE


def named_penalties(
    wanted: Wanted,
    init: Sequence[Array | None],
    shape: Shape,
    rank: int,
    titles: Sequence[str],
    partial: Mapping[int, Array],
) -> Penalties:
    """Return each mode's penalty, or refuse. `titles` are what a message calls the modes.

    `partial` marks the unknown columns of `init`, in the modes that have any.
    """
    penalties: dict[int, Penalty] = {}
    for mode in sorted(mode for mode in wanted if wanted[mode]):
        named = [name for name in NAMES if name in wanted[mode] and name != "fixed"]
        names: tuple[Any, ...] = (
            *named,
            *(each for each in wanted[mode] if isinstance(each, Penalty)),
        )
        if "orthogonal" in names and shape[mode] < rank:
            raise ValueError(
                f"constraints: {titles[mode]} cannot be 'orthogonal' at rank {rank}, since it has "
                f"length {shape[mode]}. Lower the rank, or choose a longer mode."
            )
        if "fixed" not in wanted[mode]:
            penalties[mode] = _combined(names, titles[mode])
            continue
        is_partial = mode in partial
        columns = _checked(init[mode], names, titles[mode], partial.get(mode, False))
        all_fixed = all("fixed" in wanted.get(m, ()) for m in range(len(shape)))
        if is_partial and (all_fixed or "orthogonal" in names):
            other = "'fixed' on every other mode" if all_fixed else "'orthogonal'"
            raise ValueError(
                f"constraints: {titles[mode]} is 'fixed' with columns of NaN in init, and that "
                f"cannot be combined with {other}."
            )
        if is_partial:
            penalties[mode] = PartlyFixed(columns, _combined(names, titles[mode]))
        else:
            kind = FixedFindingWeights if all_fixed and not mode else Fixed
            penalties[mode] = kind(columns, "nonnegative" in names)
    return penalties


def _combined(names: tuple[str | Penalty, ...], title: str) -> Penalty:
    if len(names) > 1 and names not in _PAIRS:
        both = " and ".join(penalty_named(each).title for each in names)
        raise ValueError(
            f"constraints: {title} cannot be {both} at once. Drop one, "
            "or put them on different modes."
        )
    return _PAIRS.get(names) or penalty_named(names[0] if names else "")


def _checked(
    columns: Array | None, names: Sequence[str | Penalty], title: str, unknown: Array | bool
) -> Array:
    """Return a factor to fix, if it is there and meets the mode's other constraints."""
    if columns is None:
        raise ValueError(f"constraints: {title} is 'fixed', but init gives no factor for it.")
    if not (present := columns.any(axis=0) | unknown).all():
        raise ValueError(
            f"constraints: {title} is 'fixed', but column {present.argmin()} of its factor in init "
            "is zero, so that component could explain nothing."
        )
    units = unit_columns(columns)
    for name in names:
        # The slack lets in a factor that has been through single precision.
        if np.abs(penalty_named(name).project(units) - units).max() > 1e-6:
            raise ValueError(
                f"constraints: {title} cannot be 'fixed' and {name!r} at once, since its factor in "
                f"init is not {name}. Ask for {name!r} on the other modes only."
            )
    return columns
