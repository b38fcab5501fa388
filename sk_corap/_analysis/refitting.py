"""Fit an estimator again, to some of its samples."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .. import _validation as check
from .._estimators.parameters import unknown_columns
from .._labels import aligned
from .._memory import working_memory
from .._sources.lazy import LazyTensor
from .._sources.opening import as_array
from .._sparse.reading import sparse_part
from .._typing import Array, Factors
from ..exceptions import MissingDataWarning, OutlierWarning, UndeterminedWarning


class Refitter:
    """The training data of a fitted estimator, without labels, and its settings for such data.

    The samples' factor must not be fixed, since that ties the model to all of its samples.
    """

    def __init__(self, X: Any, model: Any) -> None:
        names = model.mode_names_
        self.samples = _indexable(aligned(X, names, model.mode_coords_))
        self._weights, self._factors = model.weights_, model.factors_
        bare = copy(model)
        bare.init = None
        self._estimator = clone(bare).set_params(verbose=0)
        if hasattr(model, "constraints"):
            self._estimator.set_params(
                constraints=_numbered_constraints(model),
                nonnegative=check.modes(model.nonnegative, "nonnegative", names),
                alpha=getattr(model, "alpha_", model.alpha),
            )
        self._fixed, self._learnt = _held_modes(model), _learnt_columns(model)

    def _take(self, rows: Array) -> Any:
        """Return some samples, which may repeat."""
        samples = self.samples
        return [samples[row] for row in rows] if isinstance(samples, list) else samples[rows]

    def resumed(self, rows: Array, seed: int) -> Any:
        """Fit some samples, going on from the model."""
        init = (self._weights, [self._factors[0][rows], *self._known(self._factors)[1:]])
        # A set number of sweeps would stop near the start, whatever these samples say.
        refine = self._estimator.refine if isinstance(self._estimator.refine, str) else "auto"
        return self._fit(rows, init=init, n_init=1, refine=refine, random_state=seed)

    def afresh(self, rows: Array, seed: int) -> Any:
        """Fit some samples, and take nothing from the model but its fixed factors."""
        fixed = [
            f if mode in self._fixed else None for mode, f in enumerate(self._known(self._factors))
        ]
        init = (None, fixed) if self._fixed else None
        return self._fit(rows, init=init, random_state=seed)

    def _known(self, factors: Factors) -> Factors:
        """Blank the columns of fixed modes that the model has learnt, so that each refit does."""
        return [np.where(self._learnt.get(m, False), np.nan, f) for m, f in enumerate(factors)]

    def _fit(self, rows: Array, **settings: Any) -> Any:
        with quietly():
            return clone(self._estimator).set_params(**settings).fit(self._take(rows))


def fixed_modes(model: Any) -> list[int]:
    """Return the modes whose whole factors the user has fixed, for a model in any form."""
    return [mode for mode in _held_modes(model) if mode not in _learnt_columns(model)]


def _held_modes(model: Any) -> list[int]:
    return [mode for mode, kinds in _numbered_constraints(model).items() if "fixed" in kinds]


def _learnt_columns(model: Any) -> dict[int, Array]:
    """Mark the columns that were not known, in each fixed mode that had any."""
    if not (modes := _held_modes(model)):
        return {}
    unknown = unknown_columns(model.init, model.mode_names_)
    return {mode: unknown[mode] for mode in modes if mode in unknown}


def _numbered_constraints(model: Any) -> dict[int, list[str]]:
    numbered: dict[int, list[str]] = {}
    for key, kinds in (getattr(model, "constraints", None) or {}).items():
        mode = check.mode(key, "Each key of constraints", len(model.factors_), model.mode_names_)
        numbered.setdefault(mode, []).extend([kinds] if isinstance(kinds, str) else kinds)
    return numbered


@contextmanager
def quietly() -> Iterator[None]:
    """Hide the warnings about a model that the user never sees."""
    with warnings.catch_warnings():
        for kind in (ConvergenceWarning, MissingDataWarning, OutlierWarning, UndeterminedWarning):
            warnings.simplefilter("ignore", kind)
        yield


def _indexable(X: Any) -> Any:
    """Return data whose samples can be chosen by position. Only a small array is then copied."""
    if isinstance(X, LazyTensor):
        if not hasattr(X._array, "dims"):
            return X
        whole = LazyTensor(_indexable(X._array))  # without its labels, which would repeat
        return whole if X._rows is None else whole[X._rows]
    array = as_array(X) if (sparse := sparse_part(X)) is None else sparse
    is_small = type(array) is np.ndarray and array.nbytes <= working_memory() // 8
    return array if is_small or isinstance(array, list) else LazyTensor(array)
