"""Write a CP model as an xarray Dataset, and read it back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array, Factors
from .matching import plain
from .outputs import labels_extra
from .reading import default_labels, is_a


class LabelledModel(NamedTuple):
    """The parts of a model, with a name and plain labels for each mode."""

    weights: Array
    factors: Factors
    names: list[str]
    coords: list[Array]


def model_dataset(
    by_component: dict[str, Array], factors: Factors, names: Sequence[str], coords: Sequence[Array]
) -> Any:
    """Return copies of a model's arrays as an xarray Dataset."""
    xarray = labels_extra("xarray", "to_xarray")
    taken = {*names}

    def free(name: str) -> str:
        return free(f"{name}_") if name in taken else name

    component = free("component")
    variables: dict[str, Any] = {free(k): (component, v) for k, v in by_component.items()}
    # Each factor notes its mode's number, since Zarr does not keep the order of variables.
    for mode, (name, factor) in enumerate(zip(names, factors)):
        variables[free(f"{name}_factor")] = ((name, component), factor, {"mode": mode})
    labels = {name: at for name, at in zip(names, coords) if len(at)}
    labels[component] = np.arange(factors[0].shape[1])
    return xarray.Dataset(variables, labels).copy(deep=True)


def is_dataset(model: Any) -> bool:
    """Tell whether a model is an xarray Dataset."""
    return is_a(model, "xarray", "Dataset")


def read_dataset(dataset: Any) -> LabelledModel:
    """Undo `model_dataset`. Components or labels may have been selected since."""
    variables = {str(name).rstrip("_"): values for name, values in dataset.data_vars.items()}
    weights = variables.get("weights")
    factors = [values for name, values in variables.items() if name.endswith("_factor")]
    if (
        weights is None
        or weights.ndim != 1
        or len(factors) < 2
        or any(factor.ndim != 2 or weights.dims[0] not in factor.dims for factor in factors)
    ):
        found = {name: values.dims for name, values in dataset.data_vars.items()}
        raise ValueError(
            "A Dataset that stands for a model needs the variables of to_xarray(): 'weights' along "
            f"the components, and a matrix '<mode>_factor' for each mode. This one has {found}. "
            "Select with lists, as in sel(component=[0]), to keep the dimensions."
        )
    if all("mode" in factor.attrs for factor in factors):
        factors.sort(key=lambda factor: factor.attrs["mode"])
    factors = [factor.transpose(..., weights.dims[0]) for factor in factors]
    modes = [factor.dims[0] for factor in factors]
    return LabelledModel(
        weights.values,
        [factor.values for factor in factors],
        [str(mode) for mode in modes],
        [plain(dataset.indexes.get(mode, ())) for mode in modes],
    )


def fitted_labels(model: Any, order: int) -> tuple[list[str], list[Array]]:
    """Return the names and labels of a CP model in any form. Bare factors have none."""
    if is_dataset(model):
        return read_dataset(model)[2:]
    if isinstance(model, LabelledModel):
        return model[2:]
    if hasattr(model, "mode_names_"):
        return model.mode_names_, model.mode_coords_
    return default_labels(order)
