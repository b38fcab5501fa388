"""Read a model in any form that a user may give."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .. import _validation as check
from .._estimators.block_inputs import distinct_names
from .._estimators.weights import sample_weights, tensor_block
from .._kinds import open_array
from .._labels import aligned, fitted_labels, labels_of, sample_index
from .._labels.naming import Labels
from .._models import Model, Part, Plan, Samples
from .._tensorly import unpack
from .._typing import Array, Factors, Shape

T = TypeVar("T")
#: What the modes of a model with profiles are called, whatever names the data give them.
ROLES = ("scores", "profiles", "loadings")


def is_estimator(given: Any) -> bool:
    """Tell a decomposition of this package from bare factors."""
    return hasattr(given, "_model")


def as_model(given: Any) -> Model:
    """Return the model of a fitted estimator, or that of bare factors under least squares."""
    if is_estimator(given):
        return given._model()
    weights, factors = unpack(given)
    names, coords = fitted_labels(given, len(factors))
    factors = [factors[0] * weights, *factors[1:]]
    norms = [column_sizes(factor) for factor in factors]
    units = [factor / np.where(norm > 0, norm, 1) for factor, norm in zip(factors, norms)]

    def read(X: Any, sample_weight: Any = None, entry_weight: Any = None) -> Samples:
        passed, X = X, aligned(X, names, coords)
        tensor, index = open_array(X), sample_index(X)
        if tensor.shape[1:] != tuple(len(factor) for factor in factors[1:]):
            raise other_shape(factors, tensor.shape)
        labels, count = Labels(*labels_of(X, len(names))), tensor.shape[0]
        block = replace(
            tensor_block("", X, tensor, labels, entry_weight, passed), loadings=units[1:]
        )
        counts = sample_weights(sample_weight, count, labels)
        return Samples([block], count, tensor.dtype, index, labels, None, counts)

    sizes = np.prod(norms, axis=0)
    return Model([Part("", sizes, units, labels=Labels(names, coords))], sizes, read=read)


def column_sizes(factor: Array) -> Array:
    """Return the columns' norms, even where their squares would overflow."""
    return np.hypot.reduce(np.abs(factor), axis=0)


def block_shares(model: Model) -> Array:
    """Return each component's size in each weighted block, as columns of norm 1, or of zeros."""
    sizes = np.array([model.per_score(part) * part.scale for part in model.parts])
    return sizes / np.where(sizes.any(axis=0), column_sizes(sizes), 1)


def other_shape(factors: Factors, shape: Shape) -> ValueError:
    """Return the error for data that the model does not describe."""
    own = tuple(len(factor) for factor in factors)
    return ValueError(f"The model is of shape {own}, but X has shape {shape}.")


def in_one_list(by_part: Sequence[Sequence[T]]) -> list[T]:
    """List what belongs to the samples once, and then what belongs to each part's own modes."""
    return [by_part[0][0], *(each for own in by_part for each in own[1:])]


def mode_names(model: Model) -> list[str]:
    """Return a distinct name for each mode of all parts."""
    names = {part.name: list(part.labels.names) for part in model.parts}
    return in_one_list([*(distinct_names(names) if model.parts[0].name else names).values()])


def find_mode(model: Model, mode: Any, what: str) -> tuple[Part, int]:
    """Find a mode by its name or its number among those of all parts, or as (block, mode)."""
    by_name = {part.name: part for part in model.parts if part.name}
    if by_name and isinstance(mode, tuple) and len(mode) == 2:
        part = by_name[check.choice(mode[0], f"The block in {what}", by_name)]
        return part, _own_mode(part, mode[1], what)
    if len(model.parts) == 1:
        return model.parts[0], _own_mode(model.parts[0], mode, what)
    places = in_one_list([[(part, at) for at in range(len(part.units))] for part in model.parts])
    return places[check.mode(mode, what, len(places), mode_names(model))]


def _own_mode(part: Part, mode: Any, what: str) -> int:
    if part.profiles and mode in ROLES and mode not in part.labels.names:
        return ROLES.index(mode)
    return check.mode(mode, what, len(part.units), part.labels.names)


def plan_for(estimator: Any, samples: Samples) -> Plan:
    """Return how a fitted estimator would fit samples that were opened for its model."""
    about = {"mode_names_": samples.labels.names, "mode_coords_": samples.labels.coords}
    return estimator._plan(replace(samples, described=samples.described or about))


def known_factors(given: Any, samples: Samples) -> list[int]:
    """Return the factors that the user has fixed, by their places among those of all blocks."""
    if getattr(given, "init", None) is None:
        return []
    try:
        return [at for at, kind in plan_for(given, samples).penalties.items() if kind.is_known]
    except ValueError:  # The scores were fixed, and so no other samples can be fitted.
        return [0]
