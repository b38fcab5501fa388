"""Scores from the same read that checks the data and finds their holes."""

from typing import Any

import numpy as np

from .._algebra.matrices import least_eigenvalue
from .._algebra.models import gram, hadamard, unpack_grams
from .._data import Data, as_data, open_data
from .._families import Family
from .._penalties import Penalty
from .._sources.decoding import in_units_of_data
from .._sources.protocol import Outputs
from .._sources.samples import empty_samples
from .._sources.tensor import Tensor
from .._sparse.counts import poisson_scores
from .._sparse.weighted_counts import is_weighted
from .._typing import Array, Factors
from .._warnings import warn_of_empty_slices
from .prior import MEAN_SCORES, Pull, ScorePrior, even_sized, expected_scores


def open_with_equations(
    tensor: Tensor, family: Family, loadings: Factors
) -> tuple[Data, tuple[Array, Array] | None]:
    """Scan new samples. Also return the equations of their scores, if the same read gives them."""
    if not _takes_one_read(tensor, family):
        return open_data(tensor, family).in_double(), None
    equations = _equations(tensor.scan_samples(loadings), loadings)
    return as_data(tensor), equations


def streamed_scores(
    tensor: Tensor,
    family: Family,
    loadings: Factors,
    penalty: Penalty,
    labels: Any,
    dtype: np.dtype,
    prior: ScorePrior | None = None,
) -> Any:
    """Return scores with no scan, and lazily where the data are lazy, or None if they need one."""
    if family.gives_rates and not family.learnt and not is_weighted(tensor):
        return poisson_scores(tensor, loadings).astype(dtype)
    if not _takes_one_read(tensor, family):
        return None
    return tensor.map_samples(loadings, _Finish(loadings, penalty, dtype, labels, prior))


def _takes_one_read(tensor: Tensor, family: Family) -> bool:
    return family.is_quadratic and tensor.scores_in_one_read and tensor.weights is None


class _Finish:
    """Turns some samples' sums into scores. It holds no data, so it can travel to a worker."""

    def __init__(
        self,
        loadings: Factors,
        penalty: Penalty,
        dtype: np.dtype,
        labels: Any,
        prior: ScorePrior | None,
    ) -> None:
        self._prior = prior
        self._loadings, self._penalty, self._dtype, self._labels = loadings, penalty, dtype, labels

    def __call__(self, sums: Outputs) -> Array:
        rhs, grams = _equations(sums, self._loadings)
        if "holes" in sums and len(empty := empty_samples(sums, self._loadings)):
            value = "zero" if self._prior is None else MEAN_SCORES
            warn_of_empty_slices({0: empty}, coords=[np.asarray(self._labels)], value=value)
        cutoff = least_eigenvalue(rhs.shape[1], float(np.finfo(self._dtype).eps))
        with np.errstate(over="ignore", invalid="ignore"):
            rhs = in_units_of_data(rhs, 0, rhs.dtype)

            def best(pull: Pull) -> Array:
                return self._penalty.solve(*even_sized(*pull.added_to(rhs, grams)), cutoff)

            if self._prior is None or not ("holes" in sums or np.any(self._prior.unseen)):
                scores = self._penalty.solve(rhs, grams, cutoff)
            else:
                prior = Pull(self._prior.mean, self._prior.precision)
                holes = unpack_grams(sums["holes"], rhs.shape[1]) if "holes" in sums else 0
                scores = expected_scores(best, prior, np.add(holes, self._prior.unseen))
            return in_units_of_data(scores, 0, self._dtype)


def _equations(sums: Outputs, loadings: Factors) -> tuple[Array, Array]:
    grams = hadamard([gram(factor) for factor in loadings])
    if "holes" in sums:
        grams = grams - unpack_grams(sums["holes"], len(grams))
    return sums["products"].astype(grams.dtype), grams
