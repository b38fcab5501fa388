"""Bring two models in any form to the same modes, in the same order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _validation as check
from .._algebra.matrices import double, unit_columns
from .._algebra.models import congruence
from .._labels import fitted_labels
from .._labels.dataset import is_dataset
from .._labels.factors import row_labels
from .._labels.matching import find
from .._labels.naming import Labels
from .._tensorly import unpack
from .._typing import Array, Factors
from .models import ROLES, as_model, column_sizes, find_mode, is_estimator


@dataclass(frozen=True)
class Side:
    """One block of one model.

    Attributes
    ----------
    factors : list
        Each is a matrix, or None if it is left out, or a list of the samples' own profiles.
    scale : float or None
        The root of the block's weight, if the model has one.
    """

    weights: Array
    factors: list[Any]
    labels: Labels
    scale: float | None = None

    @property
    def has_profiles(self) -> bool:
        """Whether each sample has its own second factor."""
        return isinstance(self.factors[1], list)


Pair = tuple[Side, Side]


def paired(first: Any, second: Any, skip: Any = None) -> list[Pair]:
    """Return both sides of each block. A mode that either leaves out is None in both."""
    ours, theirs = _sides(first), _sides(second)
    if ours.keys() != theirs.keys():
        blocks = (list(sides) if "" not in sides else "one tensor" for sides in (ours, theirs))
        raise ValueError("The models are of different blocks, {} and {}.".format(*blocks))
    skipped_block, skipped = _skipped(first, second, ours, skip)
    pairs = []
    for name, own in ours.items():
        other = _in_order(theirs[name], own.labels)
        if len(own.factors) != len(other.factors):
            raise _different(own, other)
        gone = {m for side in (own, other) for m, f in enumerate(side.factors) if f is None}
        if skipped is not None and (skipped == 0 or skipped_block == name):
            gone.add(skipped)
        if skipped == 0 and (own.has_profiles or other.has_profiles):
            gone.add(1)  # Other samples have other profiles.
        own, other = (
            replace(side, factors=[None if m in gone else f for m, f in enumerate(side.factors)])
            for side in (own, other)
        )
        own, other = _with_profiles_like(own, other), _with_profiles_like(other, own)
        if _shape(own) != _shape(other):
            raise _different(own, other)
        pairs.append((own, other))
    if all(factor is None for own, _ in pairs for factor in own.factors):
        raise ValueError("The models have no mode in common that could be compared.")
    return pairs


def cosines(pairs: list[Pair]) -> Array:
    """Return the absolute cosines between two models' components, in all blocks together."""
    total = np.zeros([len(side.weights) for side in pairs[0]])
    known = [pair for pair in pairs if any(f is not None for f in pair[0].factors[1:])] or pairs
    for pair, ours, theirs in zip(known, *_shares(known)):
        between = congruence(*(directions(_as_tensor(side)) for side in pair))
        total += np.outer(ours, theirs) * np.abs(between)
    return total


def sizes(pairs: list[Pair]) -> list[Array]:
    """Return the norms of each model's components, in each weighted block: (n_blocks, rank)."""
    scales = [ours.scale or theirs.scale or 1.0 for ours, theirs in pairs]
    return [
        np.array([scale * _norms(side) for scale, side in zip(scales, sides)])
        for sides in zip(*pairs)
    ]


def mode_factors(pairs: list[Pair]) -> list[Factors]:
    """List each model's factors, with the shared one once and any profiles stacked."""
    result = []
    for sides in zip(*pairs):
        own = [_with_positive_scores(side) for side in sides]
        every = [own[0][0], *(factor for factors in own for factor in factors[1:])]
        result.append([np.vstack(f) if isinstance(f, list) else f for f in every if f is not None])
    dtype = np.result_type(*result[0], *result[1])
    return [[factor.astype(dtype) for factor in factors] for factors in result]


def directions(factors: Factors) -> Factors:
    """Return unit columns, whatever the columns' magnitudes."""
    peaks = [np.abs(factor).max(axis=0) for factor in factors]
    return [unit_columns(f / np.where(peak > 0, peak, 1)) for f, peak in zip(factors, peaks)]


def _sides(given: Any) -> dict[str, Side]:
    if is_estimator(given):
        return {
            part.name: Side(
                part.weights.astype(float),
                [
                    list(part.profiles)
                    if mode == 1 and part.profiles
                    else f.astype(double(f.dtype))
                    for mode, f in enumerate(part.units)
                ],
                part.labels,
                part.scale,
            )
            for part in as_model(given).parts
        }
    if isinstance(given, Mapping) and not is_dataset(given) and not hasattr(given, "factors"):
        return {name: _bare(each) for name, each in given.items()}
    return {"": _bare(given)}


def _bare(given: Any) -> Side:
    """Read factors of which some may be None, and the second a list of profiles."""
    if hasattr(given, "projections"):  # TensorLy's Parafac2Tensor
        scores, common, loadings = given.factors
        given = given.weights, [scores, [own @ common for own in given.projections], loadings]
    if not isinstance(given, list | tuple):
        weights, whole = unpack(given)
        return Side(weights, whole, Labels(*fitted_labels(given, len(whole))))
    is_listed = len(given) == 2 and isinstance(given[1], list | tuple)
    is_pair = is_listed and (given[0] is None or np.ndim(given[0]) == 1)
    is_pair = is_pair and all(f is None or np.ndim(f[0]) > 0 for f in given[1])
    factors: list[Any]
    stated, factors = (given[0], list(given[1])) if is_pair else (None, list(given))
    known = [mode for mode, factor in enumerate(factors) if factor is not None]
    if not known or len(factors) < 2:
        raise ValueError("A CP model needs two modes or more, and a factor for one of them.")
    profiles: Any = factors[1] if 1 in known and np.ndim(factors[1][0]) == 2 else ()
    matrices = [np.vstack(profiles) if m == 1 and len(profiles) else factors[m] for m in known]
    weights, checked = unpack((stated, matrices * (1 + (len(known) == 1))))
    labels = Labels(*fitted_labels(given, len(factors)))
    coords = [np.empty(0) if f is None else row_labels(f) for f in factors]
    for mode, factor in zip(known, checked):
        factors[mode] = factor
    if len(profiles):
        factors[1] = np.split(factors[1], np.cumsum([*map(len, profiles)])[:-1])
    return Side(weights, factors, Labels(labels.names, coords))


def _skipped(first: Any, second: Any, sides: dict[str, Side], skip: Any) -> tuple[str, int | None]:
    """Return the block and the number of the mode to leave out."""
    if skip is None:
        return "", None
    if is_estimator(first) or ("" not in sides and is_estimator(first := second)):
        part, mode = find_mode(as_model(first), skip, "skip_mode")
        return part.name, mode
    name, side = next(iter(sides.items()))
    if side.has_profiles and skip in ROLES:
        return name, ROLES.index(skip)
    return name, check.mode(skip, "skip_mode", len(side.factors), side.labels.names)


def _in_order(side: Side, labels: Labels) -> Side:
    """Reorder a model's modes and rows, wherever it has these names and labels in another order."""
    names, own = list(labels.names), list(side.labels.names)
    if len(own) != len(names):
        return side
    modes = [own.index(name) for name in names] if {*names} == {*own} else range(len(names))
    places = [find(wanted, side.labels.coords[mode]) for wanted, mode in zip(labels.coords, modes)]
    factors = [side.factors[mode] for mode in modes]
    for mode, (factor, at) in enumerate(zip(factors, places)):
        at = places[0] if isinstance(factor, list) else at
        if factor is not None and at is not None and len(at):
            factors[mode] = [factor[i] for i in at] if isinstance(factor, list) else factor[at]
    return replace(side, factors=factors)


def _with_profiles_like(side: Side, other: Side) -> Side:
    """Give each sample of a CP model the second factor as its profiles, if the other has any."""
    if side.has_profiles or not other.has_profiles:
        return side
    scores, shared, *others = side.factors
    return replace(side, factors=[scores, [shared] * len(other.factors[1]), *others])


def _shape(side: Side) -> tuple[Any, ...]:
    known = (factor for factor in side.factors if factor is not None)
    return tuple([*map(len, f)] if isinstance(f, list) else len(f) for f in known)


def _different(ours: Side, theirs: Side) -> ValueError:
    return ValueError(f"The models are of different shapes, {_shape(ours)} and {_shape(theirs)}.")


def _with_positive_scores(side: Side) -> list[Any]:
    """Move the signs of the scores into any profiles, since the data cannot tell the two apart."""
    scores, profiles, *others = side.factors
    if not side.has_profiles or scores is None:
        return side.factors
    turned = [own * np.where(row < 0, -1, 1) for own, row in zip(profiles, scores)]
    return [np.abs(scores), turned, *others]


def _as_tensor(side: Side) -> Factors:
    """Return the factors that are known. Profiles and their scores together make one."""
    scores, profiles, *others = side.factors
    if side.has_profiles:
        amounts = np.ones(len(profiles)) if scores is None else scores
        scores, profiles = None, np.vstack([own * row for own, row in zip(profiles, amounts)])
    return [factor for factor in (scores, profiles, *others) if factor is not None]


def _norms(side: Side) -> Array:
    return np.abs(side.weights) * np.prod([*map(column_sizes, _as_tensor(side))], axis=0)


def _shares(pairs: list[Pair]) -> Sequence[Array]:
    """Return each block's part of each model's components, as columns of unit norm."""
    if len(pairs) == 1:
        return [np.ones((1, len(side.weights))) for side in pairs[0]]
    return directions(sizes(pairs))
