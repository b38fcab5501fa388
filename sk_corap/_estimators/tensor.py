"""The decompositions of one tensor, whatever their loss."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._algebra.dense import reconstruct
from .._algebra.entries import values_at
from .._algebra.models import gram, hadamard
from .._families import Family
from .._fitting.result import Result
from .._labels import aligned, model_dataset, sample_index
from .._labels.entries import entry_positions
from .._labels.matching import plain
from .._labels.naming import Labels
from .._models import Model, Part, Samples, Unit
from .._penalties import FREE, Penalty
from .._typing import Array, Factors, Shape
from .base import Decomposition
from .inputs import describe_input, open_like, open_tensor
from .parameters import stored_family, stored_name, stored_penalties
from .weights import sample_weights, tensor_block

if TYPE_CHECKING:
    from tensorly.cp_tensor import CPTensor
    from xarray import Dataset


class TensorDecomposition(Decomposition):
    """Opens one tensor, and stores, scores and rebuilds its CP model."""

    sample_shape: Shape | None
    weights_: Array
    factors_: list[Array]
    mode_names_: list[str]
    mode_coords_: list[Array]
    _input_shape: list[int]
    _score_constraint: str | Penalty
    #: The loss of the scores. A model stores its own only if that is not its class's.
    _score_loss: str | Family = "squared"

    def inverse_transform(self, X: Any) -> Array:
        """Rebuild samples from their scores, with the model's values in any holes.

        Parameters
        ----------
        X : array-like of shape (n_samples, rank)
            What `transform` gives.

        Returns
        -------
        samples : ndarray of shape (n_samples, J, K, ...)
            In the form of the input to `fit`: flat rows if that had flat rows.
        """
        (samples,) = self._rebuilt(X)
        return samples.reshape(len(samples), *self._input_shape)

    def predict_entries(self, coords: Any) -> Array:
        """Return the model's values at some entries of the training tensor, observed or not.

        Parameters
        ----------
        coords : array of int of shape (order, n_entries), or pandas or polars DataFrame
            The entries' positions, like the ``coords`` of a ``sparse.COO``. Or a table with a row
            of labels for each, and a column named as each of `mode_names_`. Other columns are
            ignored. A mode that had no labels takes positions.

        Returns
        -------
        values : ndarray of shape (n_entries,)
            For `PoissonCPD`, expected counts.

        Examples
        --------
        >>> import numpy as np
        >>> from sk_corap import CoRAPCPD
        >>> X = np.outer([1.0, 2, 3], [1, 2, 4])
        >>> X[2, 1] = np.nan
        >>> CoRAPCPD(1, random_state=0).fit(X).predict_entries([[2, 0], [1, 2]]).round(2)
        array([6., 4.])
        """
        check_is_fitted(self)
        shape = tuple(len(factor) for factor in self.factors_)
        positions = entry_positions(coords, shape, self.mode_names_, self.mode_coords_)
        values = values_at([self.factors_[0] * self.weights_, *self.factors_[1:]], positions)
        return self._model().parts[0].family.mean(values)

    def to_xarray(self) -> "Dataset":
        """Return a copy of the model with the data's labels. It needs the ``labels`` extra.

        Returns
        -------
        model : xarray.Dataset
            ``weights``, ``explained_variance_ratio`` and ``stability`` along the dimension
            ``component``, and for each mode ``<name>_factor``, of dimensions (name, component).

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> from sk_corap import CoRAPCPD
        >>> X = xr.DataArray(np.ones((3, 4)), {"run": [1, 2, 3], "dye": list("abcd")})
        >>> CoRAPCPD(1).fit(X).to_xarray()["dye_factor"].sel(dye="b").values.round(2)
        array([0.5])
        """
        check_is_fitted(self)
        sizes = {
            "weights": self.weights_,
            "explained_variance_ratio": self.explained_variance_ratio_,
            "stability": self.stability_,
        }
        return model_dataset(sizes, self.factors_, self.mode_names_, self.mode_coords_)

    @property
    def cp_tensor_(self) -> "CPTensor":
        """A copy of `weights_` and `factors_` as a TensorLy ``CPTensor``."""
        from .._tensorly import as_cp_tensor

        check_is_fitted(self)
        return as_cp_tensor(self.weights_, self.factors_)

    @property
    def components_(self) -> Array:
        """Each component as a sample of unit norm, of shape (rank, J, K, ...). Built on demand."""
        model = self._model()
        model.require_room(scores := np.eye(model.rank, dtype=self.weights_.dtype))
        return reconstruct([scores, *self.factors_[1:]])

    def _open(self, X: Any, sample_weight: Any = None, entry_weight: Any = None) -> Samples:
        tensor = open_tensor(X, self.sample_shape)
        described = describe_input(X, tensor)
        labels, count = Labels(described["mode_names_"], described["mode_coords_"]), tensor.shape[0]
        block = tensor_block("", aligned(X), tensor, labels, entry_weight, X)
        weights = sample_weights(sample_weight, count, labels)
        return Samples([block], count, tensor.dtype, sample_index(X), labels, described, weights)

    def _open_like(self, X: Any, sample_weight: Any = None, entry_weight: Any = None) -> Samples:
        opened = open_like(self, X)
        tensor, index, count = opened.tensor, opened.index, opened.tensor.shape[0]
        labels = Labels(
            self.mode_names_, [plain(() if index is None else index), *opened.coords[1:]]
        )
        block = tensor_block("", opened.array, tensor, labels, entry_weight, X)
        weights = sample_weights(sample_weight, count, labels)
        block = replace(block, loadings=opened.factors[1:])
        return Samples([block], count, tensor.dtype, index, labels, None, weights)

    def _store(self, model: Model, samples: Samples, result: Result, unit: Unit) -> None:
        self._store_model(model, samples.described)

    def _store_model(self, model: Model, described: dict[str, Any]) -> None:
        """Set the model, and the attributes that describe its input."""
        (part,), state = model.parts, self.__dict__
        for name in (
            *(f"{each}_" for each in stored_family(self._score_loss).learnt),
            "_score_loss",
        ):
            state.pop(name, None)
        state.update(
            described, **{f"{name}_": getattr(part.family, name) for name in part.family.learnt}
        )
        if stored_name(part.family) != self._score_loss:
            self._score_loss = stored_name(part.family)
        self.weights_, self.factors_ = part.weights, part.units
        self._score_constraint = stored_name(model.penalties.get(0, FREE))

    def _stored_model(self) -> Model:
        family = stored_family(self._score_loss)
        family = family.with_learnt({name: getattr(self, f"{name}_") for name in family.learnt})
        penalties = stored_penalties({0: self._score_constraint})
        part = Part("", self.weights_, self.factors_, family)
        return Model([part], self.weights_, penalties, self._open_like)

    def _upgraded(self, state: dict[str, Any]) -> dict[str, Any]:
        state = super()._upgraded(state)
        if "weights_" in state and "explained_variance_ratio_" not in state:
            shares = _shares_from_fit(state["weights_"], state["factors_"], state["relative_fit_"])
            state |= {"explained_variance_ratio_": shares, "_flat_labels": None}
        if "_constrained" in state:  # Formats 1 and 2 listed the non-negative modes.
            state["_score_constraint"] = "nonnegative" if 0 in state.pop("_constrained") else ""
        return state

    def __dir__(self) -> list[str]:
        # Notebooks, and scikit-learn's own `__dir__`, fetch every attribute that is listed here.
        listed = (name for name in object.__dir__(self) if name != "components_")
        return [name for name in listed if hasattr(self, name)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _shares_from_fit(weights: Array, units: Factors, relative_fit: float) -> Array:
    """Return each component's share from a model alone, as at an optimum of complete data."""
    weights = weights.astype(float) / (weights.max() or 1.0)
    sq_norm = weights @ hadamard([gram(unit) for unit in units]).real @ weights
    return weights**2 / (sq_norm or 1.0) * max(1 - (1 - relative_fit) ** 2, 0)
