"""Check the constraints and the start of PARAFAC2, and store those that bind new samples."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _validation as check
from .._labels.dataset import LabelledModel, is_dataset
from .._labels.naming import Labels
from .._models import Samples
from .._penalties import Penalties, Penalty, named_penalties
from .._penalties.naming import OnComponents, Wanted
from .._refusals import Declared, Need, refuse_conflicts
from .._sources.rows import triangle
from .._starts.given import Given
from .._typing import Array
from .parameters import priors_of, read_init, wanted_penalties

ROLES = ("scores", "profiles", "loadings")
_ON_PROFILES = ("nonnegative", "unimodal", "orthogonal")
_PROFILES = Declared("the profiles of PARAFAC2", lacks=(Need.ONE_FACTOR,))
#: For each mode that has any, the names of each component's constraints.
Stored = dict[int, list[list[str]]]


def profile_priors(estimator: Any, samples: Samples, rank: int) -> tuple[Given | None, Penalties]:
    """Return the known factors, or None if none is, and the penalties."""
    names, coords = samples.labels.names, samples.labels.coords
    signs, constraints = estimator.nonnegative, estimator.constraints
    if isinstance(signs, list | tuple | set):
        signs = [_mode(each, names) for each in signs]
    if isinstance(constraints, Mapping):
        constraints = {_mode(key, names): each for key, each in constraints.items()}
    wanted = wanted_penalties(signs, constraints, names)
    for request in wanted.get(1, ()):
        kind = request.kind if isinstance(request, OnComponents) else request
        if (name := getattr(kind, "name", kind)) not in _ON_PROFILES:
            refuse_conflicts(Declared(repr(name), (Need.ONE_FACTOR,)), _PROFILES)
    shape, given = (
        (samples.count, rank, samples.blocks[0].tensor.shape[1]),
        Given(np.ones(rank), [None] * 3),
    )
    if estimator.init is not None:
        about = {"mode_names_": list(names), "mode_coords_": [coords[0], np.empty(0), coords[2]]}
        model, is_fixed = _as_cp_model(estimator.init, names), "fixed" in wanted.get(0, ())
        given = read_init(model, shape, samples.dtype, rank, about, is_fixed)
    if 2 in given.unknown or given.partial:  # The search then finds the profiles anew.
        given.factors[1] = None
    return priors_of(wanted, given, shape, rank, Labels(ROLES, [coords[0], np.empty(0), coords[2]]))


def stored_constraints(penalties: Penalties, rank: int) -> Stored:
    """Name what binds a new sample: the shape of its profiles, and the signs of all modes."""
    stored: Stored = {}
    for mode, penalty in penalties.items():
        by_component = {r: _names(kind, mode) for own, kind in penalty.in_groups(rank) for r in own}
        if any(by_component.values()):
            stored[mode] = [by_component[r] for r in range(rank)]
    return stored


def constraints_of(stored: Stored, rank: int) -> Penalties:
    """Undo `stored_constraints`."""
    wanted: Wanted = {mode: set() for mode in stored}
    for mode, names in stored.items():
        for name in {name for own in names for name in own}:
            bound = frozenset(r for r, own in enumerate(names) if name in own)
            wanted[mode].add(name if len(bound) == rank else OnComponents(name, bound))
    return named_penalties(wanted, [None] * 3, (rank,) * 3, rank, ROLES, {})


def _names(kind: Penalty, mode: int) -> list[str]:
    return ["nonnegative"] * kind.nonnegative + ["unimodal"] * (
        mode == 1 and kind.name == "unimodal"
    )


def _mode(key: Any, names: Sequence[str]) -> Any:
    """Turn the name of a role into its mode, unless the data use that name themselves."""
    return ROLES.index(key) if isinstance(key, str) and key in ROLES and key not in names else key


def _as_cp_model(init: Any, names: Sequence[str]) -> LabelledModel:
    """Return a model in any form with one square matrix in the place of all the profiles."""
    weights, coords = None, [np.empty(0)] * 3
    if is_dataset(init):
        by_mode = {each.attrs.get("mode"): each for each in init.data_vars.values()}
        if "weights" not in init or not by_mode.keys() >= {0, 1, 2}:
            raise ValueError("A Dataset as init needs the variables of PARAFAC2.to_xarray().")
        weights, factors = init["weights"].values, [by_mode[mode] for mode in range(3)]
    elif hasattr(init, "fit"):
        if not hasattr(init, "profiles_"):
            raise ValueError(f"init is a {type(init).__name__} with no fitted profiles_.")
        factors, coords = [init.scores_, init.profiles_, init.loadings_], init.mode_coords_
    elif hasattr(init, "projections"):  # TensorLy's Parafac2Tensor
        weights, factors = init.weights, list(init.factors)
    elif isinstance(init, Mapping):
        by_mode = {check.mode(_mode(k, names), "Each key of init", 3, names): init[k] for k in init}
        factors = [by_mode.get(mode) for mode in range(3)]
    else:
        raise check.WrongType(
            "init must be a fitted PARAFAC2, its to_xarray(), a Parafac2Tensor or a dict such as "
            f"{{'loadings': spectra}}, got a {type(init).__name__}."
        )
    factors[1] = None if factors[1] is None else _common_factor(factors[1])
    return LabelledModel(weights, factors, list(names), [coords[0], np.empty(0), coords[2]])  # type: ignore[arg-type]


def _common_factor(profiles: Any) -> Array:
    """Return a square matrix with the mean Gram matrix of one or more samples' profiles."""
    try:
        parts = [np.asarray(each, float) for each in profiles]
        return triangle(np.nan_to_num(np.vstack(parts)))
    except (TypeError, ValueError, np.linalg.LinAlgError):
        raise check.WrongType(
            "The profiles in init must be a matrix with a column for each component, or a list of "
            "such matrices."
        ) from None
