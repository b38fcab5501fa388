"""Turn the parameters `loss`, `constraints` and `init` into parts, and check them on the data."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from .. import _validation as check
from .._algebra.matrices import double
from .._families import FAMILIES, Family
from .._labels import fitted_labels
from .._labels.dataset import is_dataset, read_dataset
from .._labels.factors import matching_modes, matching_rows, row_labels
from .._labels.naming import Labels
from .._labels.reading import mode_title
from .._penalties import FREE, Penalties, Penalty, named_penalties, penalty_named
from .._penalties.naming import KINDS, Wanted
from .._sources.tensor import Tensor
from .._starts.given import Given
from .._typing import Array, Shape
from .constraints import read_constraint

ConstraintNames: TypeAlias = Mapping[Any, Any]  # by a mode's number or name
_FORMS = (
    "a CPTensor, a pair (weights, factors), a fitted estimator or the Dataset of its to_xarray()"
)


def read_priors(
    wanted: Wanted, init: Any, tensor: Tensor, rank: int, described: dict[str, Any]
) -> tuple[Given | None, Penalties]:
    """Return the known factors in the data's order, or None if none is, and the penalties."""
    names = described["mode_names_"]
    given = Given(np.ones(rank), [None] * len(names))
    if init is not None:
        given = read_init(
            init, tensor.shape, tensor.dtype, rank, described, "fixed" in wanted.get(0, ())
        )
    return priors_of(wanted, given, tensor.shape, rank, Labels(names, described["mode_coords_"]))


def priors_of(
    wanted: Wanted, given: Given, shape: Shape, rank: int, labels: Labels
) -> tuple[Given | None, Penalties]:
    """Do the same for factors of these lengths and labels, given what is known of them."""
    titles = [mode_title(name) for name in labels.names]
    penalties = named_penalties(
        wanted, given.factors, shape, rank, titles, given.partial, labels.coords
    )
    return given if len(given.unknown) < len(shape) else None, penalties


#: The losses of measurements, by the user's names. Other data have estimators of their own.
LOSSES = {name: FAMILIES[name] for name in ("squared", "huber", "cauchy")}


def read_family(loss: Any, name: str = "loss", known: Mapping[str, Family] = LOSSES) -> Family:
    """Return the family that the user has named or given."""
    return loss if isinstance(loss, Family) else known[check.choice(loss, name, list(known))]


def stored_name(part: Any) -> Any:
    """Return the name under which a family or a penalty is stored, or itself if it has none."""
    known: Any = {**FAMILIES, **KINDS, "": FREE}.get(part.name)
    return part.name if type(known) is type(part) else getattr(part, "stored", None) or part


def stored_family(stored: str | Family) -> Family:
    """Undo `stored_name`."""
    return FAMILIES[stored] if isinstance(stored, str) else stored


def stored_penalties(stored: Mapping[int, str | Penalty]) -> Penalties:
    """Undo `stored_name` for each mode, and leave out those that are free."""
    return {mode: penalty_named(each) for mode, each in stored.items() if each}


def wanted_penalties(nonnegative: Any, constraints: Any, names: Sequence[str]) -> Wanted:
    """Gather each mode's constraints from both parameters."""
    wanted: Wanted = {
        mode: {"nonnegative"} for mode in check.modes(nonnegative, "nonnegative", names)
    }
    if constraints is not None and not isinstance(constraints, Mapping):
        raise check.WrongType(
            f"constraints must be a dict such as {{1: 'unimodal'}}, or None, got {constraints!r}."
        )
    for key, value in (constraints or {}).items():
        mode = check.mode(key, "Each key of constraints", len(names), names)
        kinds = value if isinstance(value, list | tuple | set | frozenset) else [value]
        what = f"Each of the constraints of {mode_title(names[mode])}"
        wanted.setdefault(mode, set()).update(read_constraint(kind, what) for kind in kinds)
    return wanted


def read_init(
    init: Any,
    shape: Shape,
    dtype: np.dtype,
    rank: int,
    described: dict[str, Any],
    samples_fixed: bool,
) -> Given:
    """Return the user's model, with its modes and rows in the order of the data."""
    names, coords = described["mode_names_"], described["mode_coords_"]
    weights, factors = _parts(init)
    if len(factors) != len(names):
        raise ValueError(
            f"init has {len(factors)} factors, but X has {len(names)} modes. Give None for a "
            "factor that is not known."
        )
    own_names, own_coords = fitted_labels(init, len(names))
    own_coords = [at if len(at) else row_labels(f) for at, f in zip(own_coords, factors)]
    _check_flat_columns(init, described)

    given: list[Array | None] = []
    for mode, own in enumerate(matching_modes(own_names, names)):
        if factors[own] is None:
            given.append(None)
            continue
        what = f"The factor of {mode_title(names[mode])} in init"
        factor = _numbers(factors[own], what, dtype, has_columns=True)
        if factor.ndim != 2 or factor.shape[1] != rank:
            raise ValueError(
                f"{what} has shape {factor.shape}, but rank={rank} needs {(shape[mode], rank)}."
            )
        try:
            if len(own_coords[own]) and len(coords[mode]):
                factor = factor[matching_rows(own_coords[own], coords[mode], names[mode])]
            if len(factor) != shape[mode]:
                raise ValueError(
                    f"{what} has {len(factor)} rows, but that mode of X has length {shape[mode]}."
                )
        except ValueError:
            if mode or samples_fixed or all(f is None for f in factors[1:]):
                raise
            given.append(None)  # a model of other samples, whose other modes still serve
        else:
            given.append(None if np.isnan(factor).all() else factor)
    weights = _numbers(np.ones(rank) if weights is None else weights, "The weights in init", dtype)
    if weights.shape != (rank,):
        raise ValueError(f"The weights in init have shape {weights.shape}, but rank={rank}.")
    return _scaled(weights, given)


def _parts(init: Any) -> tuple[Any, list[Any]]:
    """Return the weights and factors of a model in any form, as they are."""
    if is_dataset(init):
        return read_dataset(init)[:2]
    if hasattr(init, "fit") and isinstance(getattr(init, "factors_", None), Mapping):
        raise ValueError("init has several blocks. Give one of its cp_tensors_.")
    if hasattr(init, "fit"):
        if not hasattr(init, "factors_"):
            raise ValueError(
                f"init is a {type(init).__name__} with no fitted factors_. Fit it first. A search "
                "unfits the estimators in its grid: list model.cp_tensor_ or "
                "sklearn.frozen.FrozenEstimator(model) there."
            )
        return init.weights_, list(init.factors_)
    for attribute in ("factors", "factor_matrices"):  # TensorLy's name, and pyttb's
        if hasattr(init, attribute) and hasattr(init, "weights"):
            return init.weights, list(getattr(init, attribute))
    if not isinstance(init, list | tuple):
        shown = repr(init) if isinstance(init, str) else f"a {type(init).__name__}"
        raise check.WrongType(f"init must be {_FORMS}, got {shown}.")
    # A list of two factors differs from a pair in that its second entry holds only numbers.
    is_pair = len(init) == 2 and isinstance(init[1], list | tuple)
    if is_pair and all(factor is None or np.iterable(factor) for factor in init[1]):
        return init[0], list(init[1])
    return None, list(init)


def _numbers(value: Any, what: str, dtype: np.dtype, has_columns: bool = False) -> Array:
    """Copy finite numbers to double precision, in the data's field. Whole columns may be NaN."""
    try:
        array = np.ma.filled(np.ma.asarray(value).astype(complex), np.nan)
    except (TypeError, ValueError):
        raise check.WrongType(f"{what} must be an array of numbers.") from None
    unknown = has_columns and array.ndim == 2 and np.isnan(array).all(axis=0)
    if not (np.isfinite(array) | unknown).all():
        allowed = " A column that is not known must be NaN throughout." * has_columns
        raise ValueError(f"{what} must be finite, with no NaN or masked entry.{allowed}")
    if dtype.kind != "c" and array.imag.any():
        raise ValueError(f"{what} must be real, as X is.")
    return np.array(array if dtype.kind == "c" else array.real, double(dtype), order="C")


def _scaled(weights: Array, factors: list[Array | None]) -> Given:
    """Bring all entries within 1, so that a model in any units can be squared."""
    scaled, partial = [], {}
    for mode, factor in enumerate(factors):
        if factor is not None:
            if (unknown := np.isnan(factor[0])).any():
                factor, partial[mode] = np.where(unknown, 0, factor), unknown
            peaks = np.abs(factor).max(axis=0)
            peaks = np.where(unknown, peaks.max(), peaks)
            weights = weights / (np.abs(weights).max() or 1) * peaks
            factor = factor / np.where(peaks > 0, peaks, 1)
        scaled.append(factor)
    return Given(weights / (np.abs(weights).max() or 1), scaled, partial)


def _check_flat_columns(init: Any, described: dict[str, Any]) -> None:
    """Under `sample_shape`, columns in another order are another tensor, and no mode can tell."""
    theirs, ours = getattr(init, "feature_names_in_", None), described.get("feature_names_in_")
    flat = len(described["mode_names_"]) > 2
    if flat and theirs is not None and ours is not None and not np.array_equal(theirs, ours):
        raise ValueError("The columns of X are not those that init was fitted on, in that order.")
