"""Start each tensor of a coupled decomposition from a known shared factor."""

from collections.abc import Sequence

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import column_norms, solve_damped, unit_columns
from .._algebra.models import gram
from .._data import Data
from .._problem import Problem
from .._typing import Array, Factors
from .algebraic import extend

_SAME_SPAN = 1e-6  # a column whose squared sine to the chosen ones is smaller adds nothing
_SAFE_INFLATION = 10.0  # of the noise's variance by the shared factor's pseudo-inverse


def extend_or_keep(data: Data, guess: Factors, shared_mode: int) -> Factors:
    """Find a tensor's own factors from the shared one, by the paper's rank-1 approximations.

    They need a shared factor of full column rank, and magnify noise where it barely has one. There
    the `guess`, a model with the same shared factor, is kept if it fits better.
    """
    shared = guess[shared_mode]
    extended = extend(data.tensor, shared, shared_mode % len(guess))
    cosines = gram(unit_columns(shared))
    inflation = solve_damped(np.eye(len(cosines), dtype=shared.dtype), cosines, 1e-12).diagonal()
    if inflation.real.max() < _SAFE_INFLATION and data.is_complete:
        return extended
    return min(extended, guess, key=Problem.of(data).quick_deviance)


def pooled_factor(found: Sequence[Array], spare: Array) -> Array:
    """Choose distinct columns from the shared factors of models that each lack some.

    The result has the shape of `spare`, whose columns serve where the models have too few. Any that
    are still wanted then are zero.
    """
    columns = unit_columns(np.hstack([*found, spare]))
    n_own, chosen = columns.shape[1] - spare.shape[1], list[int]()
    for _ in range(spare.shape[1]):
        basis = np.linalg.qr(columns[:, chosen])[0]
        sq_sines = column_norms(columns) ** 2 - column_norms(basis.conj().T @ columns) ** 2
        is_new = sq_sines[:n_own].max() > 1 - policy.SIMILAR**2
        if (sq_sines := sq_sines[: n_own if is_new else None]).max() > _SAME_SPAN:
            chosen.append(int(sq_sines.argmax()))
    return np.pad(columns[:, chosen], ((0, 0), (0, spare.shape[1] - len(chosen))))
