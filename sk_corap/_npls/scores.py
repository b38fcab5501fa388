"""The scores of samples. Each component describes what the earlier ones have left of a sample."""

from typing import NamedTuple

import numpy as np

from .._algebra.models import gram, hadamard, unpack_grams
from .._labels.naming import Labels
from .._sources.tensor import Tensor
from .._typing import Array, Factors
from .._warnings import listed, warn
from ..exceptions import UndeterminedWarning

#: Observed entries with less than this share of a component's squared weights cannot give its
#: score. Dividing by their share would magnify their noise, so the score is shrunk instead.
LEAST_SHARE = 0.1


class Scores(NamedTuple):
    """The `values`, and the `shares` of each component's squared weights that each sample has."""

    values: Array
    shares: Array


def read_scores(tensor: Tensor, mean: Array, loadings: Factors) -> Scores:
    """Score samples on their observed entries, in one read. `mean` is NaN where none counts."""
    whole = seen_gram(mean, loadings)
    products, holes = tensor.centred_products(mean, loadings)
    grams = whole if holes is None else _gram(loadings) - unpack_grams(holes, len(whole))
    sq_norms, known = whole.diagonal(), grams.diagonal(axis1=-2, axis2=-1)
    shares = np.divide(known, sq_norms, out=np.ones(products.shape), where=sq_norms > 0)
    return Scores(deflated(products, grams, LEAST_SHARE * sq_norms), shares)


def deflated(products: Array, grams: Array, least: Array | float = 0.0) -> Array:
    """Turn the samples' products with the components into scores, by forward substitution.

    That gives what taking each component out of X would. `grams` holds the components' inner
    products over the observed entries: (rank, rank), or one such matrix for each sample.
    """
    scores = np.zeros(products.shape)
    sq_norms = np.maximum(grams.diagonal(axis1=-2, axis2=-1), least)
    sq_norms = np.where(sq_norms > 0, sq_norms, 1.0)
    for at in range(products.shape[1]):
        earlier = np.sum(scores[:, :at] * grams[..., at, :at], axis=1)
        scores[:, at] = (products[:, at] - earlier) / sq_norms[..., at]
    return scores


def seen_gram(mean: Array, loadings: Factors) -> Array:
    """Return the components' inner products over the entries that have a mean."""
    if not np.isnan(mean).any():
        return _gram(loadings)
    holes = Tensor.of(mean[None]).scan_samples(loadings)["holes"]
    return _gram(loadings) - unpack_grams(holes[0], loadings[0].shape[1])


def warn_if_shrunk(shares: Array, labels: Labels) -> None:
    """Name the samples that lack nearly all the entries of some component."""
    if (is_shrunk := shares < LEAST_SHARE).any():
        samples, components = (np.flatnonzero(is_shrunk.any(axis=axis)) for axis in (1, 0))
        warn(
            f"The observed entries of {labels.slices(0, samples)} hold less than {LEAST_SHARE:.0%} "
            f"of the squared weights of component(s) {listed(components)}. Those scores are shrunk "
            "towards the mean sample's, so do not trust them or the predictions from them.",
            UndeterminedWarning,
        )


def _gram(loadings: Factors) -> Array:
    return hadamard([gram(factor) for factor in loadings])
