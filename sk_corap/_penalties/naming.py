"""The constraints by the names that users give them, and which of them go together."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._algebra.matrices import unit_columns
from .._typing import Array, Shape
from .base import FREE, Penalties, Penalty
from .by_component import ByComponent
from .fixed import Fixed, FixedFindingWeights, PartlyFixed
from .nonnegative import NONNEGATIVE
from .orthogonal import ORTHOGONAL
from .smooth import Smooth
from .sparse import Sparse
from .unimodal import Unimodal

#: Each constraint by its name. "fixed" is built from the user's `init`.
KINDS: dict[str, Penalty | None] = {
    "nonnegative": NONNEGATIVE,
    "unimodal": Unimodal(nonnegative=False),
    "orthogonal": ORTHOGONAL,
    "smooth": Smooth(),
    "sparse": Sparse(),
    "fixed": None,
}
NAMES = KINDS.keys()


class OnComponents(NamedTuple):
    """A name or a penalty that binds only some components."""

    kind: str | Penalty
    components: frozenset[int]


Request: TypeAlias = str | Penalty | OnComponents
#: What the user has asked of each mode.
Wanted: TypeAlias = dict[int, set[Request]]


def penalty_named(name: str | Penalty | list[bool]) -> Penalty:
    """Return the penalty of a name, or of what `Penalty.stored` gave. An empty name is none."""
    if isinstance(name, Penalty):
        return name
    if isinstance(name, list):
        return ByComponent.of_signs(name)
    return (KINDS[name] if name else None) or FREE


def named_penalties(
    wanted: Wanted,
    init: Sequence[Array | None],
    shape: Shape,
    rank: int,
    titles: Sequence[str],
    partial: Mapping[int, Array],
    coords: Sequence[Array] = (),
) -> Penalties:
    """Return each mode's penalty, or refuse. `titles` are what a message calls the modes.

    `partial` marks the unknown columns of `init`, in the modes that have any. `coords` are the
    labels of each mode's slices.
    """
    penalties: dict[int, Penalty] = {}
    is_ordered = any(factor is not None for factor in init)
    for mode in sorted(mode for mode in wanted if wanted[mode]):
        title, requests = titles[mode], wanted[mode] - {"fixed"}
        if "orthogonal" in requests and shape[mode] < rank:
            raise ValueError(
                f"constraints: {title} cannot be 'orthogonal' at rank {rank}, since it has "
                f"length {shape[mode]}. Lower the rank, or choose a longer mode."
            )
        groups = _grouped(requests, rank, title)
        if "fixed" in wanted[mode]:
            all_fixed = all("fixed" in wanted.get(m, ()) for m in range(len(shape)))
            finds_weights = all_fixed and not mode
            if mode in partial and all_fixed:
                raise _not_with_unknown_columns(title, "'fixed' on every other mode")
            penalties[mode] = _fixed(init[mode], groups, title, partial.get(mode), finds_weights)
            continue
        labels = np.asarray(coords[mode] if len(coords) else ())
        kinds = [_combined(names, title).along(shape[mode], labels, title) for _, names in groups]
        own = [(columns, kind) for (columns, _), kind in zip(groups, kinds)]
        is_placed = any(isinstance(each, OnComponents) for each in requests)
        penalties[mode] = ByComponent(own, is_ordered) if is_placed else kinds[0]
    return penalties


def _grouped(
    requests: Collection[Request], rank: int, title: str
) -> list[tuple[Array, list[Penalty]]]:
    """Gather the components that are asked for the same, and list what that is."""
    asked = [
        each if isinstance(each, OnComponents) else OnComponents(each, frozenset(range(rank)))
        for each in requests
    ]
    if (last := max((max(each.components) for each in asked), default=0)) >= rank:
        raise ValueError(
            f"constraints: {title} names component {last}, but at rank {rank} the components are "
            f"0 to {rank - 1}."
        )
    groups: dict[frozenset[Penalty], list[int]] = {}
    for r in range(rank):
        kinds = frozenset(penalty_named(kind) for kind, components in asked if r in components)
        groups.setdefault(kinds, []).append(r)
    return [
        (np.array(columns), sorted(kinds, key=lambda kind: [*NAMES, kind.name].index(kind.name)))
        for kinds, columns in groups.items()
    ]


def _combined(kinds: Sequence[Penalty], title: str) -> Penalty:
    """Return the one penalty that is all of these. Only non-negativity goes with another."""
    others = [kind for kind in kinds if kind is not NONNEGATIVE]
    if len(kinds) < 2:
        return kinds[0] if kinds else FREE
    if len(others) == 1 and (both := others[0].with_signs()) is not None:
        return both
    raise ValueError(
        f"constraints: {title} cannot be {' and '.join(kind.title for kind in kinds)} at once. "
        "Drop one, or put them on different modes."
    )


def _fixed(
    given: Array | None,
    groups: list[tuple[Array, list[Penalty]]],
    title: str,
    unknown: Array | None,
    finds_weights: bool,
) -> Penalty:
    """Hold the user's factor. Any columns that are `unknown` get the mode's other constraints."""
    columns = _checked(given, groups, title, False if unknown is None else unknown)
    if unknown is None:
        is_nonnegative = all(NONNEGATIVE in kinds for _, kinds in groups)
        return (FixedFindingWeights if finds_weights else Fixed)(columns, is_nonnegative)
    if len(groups) > 1:
        raise _not_with_unknown_columns(title, "components=")
    others = _combined(groups[0][1], title)
    if others is ORTHOGONAL or others.has_value or others.needs_tuning:
        raise _not_with_unknown_columns(title, others.title)
    return PartlyFixed(columns, others)


def _not_with_unknown_columns(title: str, other: str) -> ValueError:
    return ValueError(
        f"constraints: {title} is 'fixed' with columns of NaN in init, and that cannot be combined "
        f"with {other}."
    )


def _checked(
    columns: Array | None,
    groups: list[tuple[Array, list[Penalty]]],
    title: str,
    unknown: Array | bool,
) -> Array:
    """Return a factor to fix, if it is there and meets the mode's other constraints."""
    if columns is None:
        raise ValueError(f"constraints: {title} is 'fixed', but init gives no factor for it.")
    if not (present := columns.any(axis=0) | unknown).all():
        raise ValueError(
            f"constraints: {title} is 'fixed', but column {present.argmin()} of its factor in init "
            "is zero, so that component could explain nothing."
        )
    for own, kinds in groups:
        units = unit_columns(columns[:, own])
        for kind in kinds:
            # The slack lets in a factor that has been through single precision.
            if np.abs(kind.project(units) - units).max() > 1e-6:
                raise ValueError(
                    f"constraints: {title} cannot be 'fixed' and {kind.title} at once, since its "
                    f"factor in init is not {kind.name}. Ask for {kind.title} on the other modes "
                    "only."
                )
    return columns
