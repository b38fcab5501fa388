"""Leave out of new data what a model has never seen."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._estimators.block_inputs import require_names
from .._estimators.blocks import Blocks
from .._labels import default_labels, fitted_labels
from .._labels.aligning import without_unknown
from .._labels.matching import plain
from .._models.samples import in_block
from .containers import with_blocks


def drop_unknown(X: Any, model: Any) -> Any:
    """Leave out the slices whose labels a model was not fitted on, such as new words.

    A model has no loadings for them, so `transform` and `score` refuse them. Samples that have
    rows of their own, as in PARAFAC2, keep them all. Labelled weights need no change.

    Parameters
    ----------
    X : labelled array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
        A ``DataArray``, a frame, or a list of labelled samples. It is not changed.
    model : fitted estimator, MultiwayScaler or xarray.Dataset
        What has the known labels. For a pipeline, give its first step.

    Returns
    -------
    known : array-like of shape (n_samples, J', K', ...)
        All the samples, in the same kind of array: sparse data stay sparse, and files unread.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> from sk_corap import CoRAPCPD
    >>> from sk_corap.preprocessing import drop_unknown
    >>> X = xr.DataArray(np.ones((2, 3)), {"run": [1, 2], "dye": ["a", "b", "c"]})
    >>> model = CoRAPCPD(1).fit(X.sel(dye=["a", "c"]))
    >>> drop_unknown(X, model)["dye"].values.tolist()
    ['a', 'c']
    """
    if hasattr(model, "fit"):
        check_is_fitted(model)
    names: Any
    coords: Any
    names, coords = fitted_labels(model, 0)
    if not names:
        raise TypeError(
            f"A {type(model).__name__} has no labels. Give a fitted estimator or scaler of this "
            "package, such as a pipeline's first step, or the Dataset of to_xarray()."
        )
    if isinstance(names, dict):
        blocks, arrays = Blocks(X), {}
        require_names(blocks.keys(), names, "X")
        for name in names:
            with in_block(name):
                arrays[name] = without_unknown(blocks[name], names[name], coords[name])
        return with_blocks(X, arrays)
    if hasattr(model, "_model") and model._model().parts[0].profiles:
        coords = [coords[0], np.empty(0), coords[2]]
    flat = getattr(model, "_flat_labels", None)
    if flat is None and len(names) > 2:
        flat = getattr(model, "feature_names_in_", None)
    if flat is not None and len(getattr(X, "shape", ())) == 2:  # rows under `sample_shape`
        names, coords = default_labels(2)[0], [np.empty(0), plain(flat)]
    return without_unknown(X, names, coords)
