"""Factors with orthogonal columns, by orthogonal Procrustes rotation."""

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import TINY, diagonal_of, times_gram
from .._typing import Array
from .base import Equations, Penalty


class Orthogonal(Penalty):
    """The columns are at right angles to each other, and have any lengths."""

    name = "orthogonal"
    by_row = False
    any_sign = by_gram = True

    def minimize(self, factor: Array, equations: Equations) -> Array:
        """Rotate, and then solve for the lengths.

        Procrustes needs one Gram matrix for all rows. With holes, one that bounds them all stands
        in, and each round minimises a function that touches the loss from above.
        """
        rhs, gram = equations[:2]
        if gram.ndim <= factor.ndim:
            return _nearest(factor, rhs, diagonal_of(gram).real[..., None, :])
        bound = _upper_bound(gram)
        slack, diagonal = bound[..., None, :, :] - gram, diagonal_of(bound).real[..., None, :]
        for _ in range(policy.PROCRUSTES_ROUNDS):
            factor = _nearest(factor, rhs + times_gram(factor, slack), diagonal)
        return factor

    def project(self, factor: Array) -> Array:
        """Make the columns orthogonal, turning the long ones least."""
        return _nearest(factor, factor, np.ones(1))

    def published(self, units: Array, weights: Array) -> Array:
        """Put the columns of weight zero at right angles to the others."""
        return units if weights.all() else _polar(units * (weights > 0))


def _nearest(factor: Array, rhs: Array, diagonal: Array) -> Array:
    """Improve on `factor`. Among orthogonal ones, the loss sees only the Gram matrix's diagonal."""
    directions = _polar(rhs * np.linalg.norm(factor, axis=-2, keepdims=True))
    return directions * (
        np.sum(directions.conj() * rhs, axis=-2, keepdims=True) / (diagonal + TINY)
    )


def _polar(matrix: Array) -> Array:
    """Return the nearest orthonormal columns."""
    # A start that has blown up must lose its search, and not end it.
    left, _, right = np.linalg.svd(np.where(np.isfinite(matrix), matrix, 0), full_matrices=False)
    nearest = left @ right
    # A row with nothing observed costs nothing, so rounding errors there would grow until they
    # alone made the columns orthogonal.
    return np.where(matrix.any(axis=-1, keepdims=True) | (np.abs(nearest) > 1e-10), nearest, 0)


def _upper_bound(grams: Array) -> Array:
    """Return a multiple of the rows' mean Gram matrix that is no less than any of them."""
    mean = grams.mean(axis=-3)
    mean = np.where(np.isfinite(mean), mean, 0)
    diagonal_of(mean)[...] += 1e-9 * diagonal_of(mean) + TINY
    whiten = np.linalg.inv(np.linalg.cholesky(mean))[..., None, :, :]
    whitened = whiten @ grams @ whiten.conj().swapaxes(-1, -2)
    # Gershgorin's bound on the eigenvalues is close, as these are near multiples of the identity.
    return mean * np.abs(whitened).sum(axis=-1).max(axis=(-2, -1))[..., None, None]


ORTHOGONAL = Orthogonal()
