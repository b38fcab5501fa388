"""Find the scores and loadings that a slice's observed entries do not determine."""

from contextlib import suppress

import numpy as np

from .._algebra.matrices import TINY, diagonal_of
from .._labels.naming import Labels
from .._typing import Array
from .._warnings import listed, warn
from ..exceptions import UndeterminedWarning

# Holes are to blame for an error only if they multiply its variance by more than this.
VARIANCE_INFLATION = 100


def find_undetermined(factor: Array, grams: Array, complete: Array, noise: Array) -> Array:
    """Mark the entries of a factor where, owing to holes, a typical value would drown in noise.

    Parameters
    ----------
    factor : ndarray of shape (length, rank)
        The scores, or the loadings of another mode.
    grams : ndarray of shape (length, rank, rank)
        The Gram matrix of each row's normal equations.
    complete : ndarray of shape (rank, rank)
        What they would be with no holes.
    noise : ndarray of shape (length,)
        The sum of squares that a component could explain of each slice's noise. It is zero for
        slices with no observed entry, which have a warning of their own.
    """
    scales = 1 / np.sqrt(complete.diagonal().real + TINY)
    scaling, rounding = np.outer(scales, scales), 1e-12 * np.eye(len(scales))
    inverse = np.linalg.inv(complete * scaling + rounding)
    # The leverage of a row's holes bounds the inflation, so most rows need no inverse.
    kept = grams.reshape(len(grams), -1) @ (inverse.T * scaling).ravel()
    is_suspect = len(scales) - kept.real > 1 - 1 / VARIANCE_INFLATION
    # It does not if some entries weigh more than 1, which makes up for holes in that sum.
    is_suspect |= (diagonal_of(grams).real * scales**2).max(initial=0) > 1.001
    is_suspect &= noise > 0
    with suppress(np.linalg.LinAlgError):  # A far quicker test, which most of the others pass.
        np.linalg.cholesky((grams[is_suspect] - complete / VARIANCE_INFLATION) * scaling)
        return np.zeros(factor.shape, bool)

    least = np.abs(inverse.diagonal())
    variances = np.tile(least, (len(factor), 1))  # in units of the noise's
    inverses = np.linalg.inv(grams[is_suspect] * scaling + rounding)
    variances[is_suspect] = np.abs(inverses.diagonal(axis1=1, axis2=2))
    # Undetermined entries can be huge, so each counts by its precision.
    typical = np.average(np.abs(factor / scales) ** 2, axis=0, weights=1 / variances)
    is_inflated = variances > VARIANCE_INFLATION * least
    return is_inflated & (typical / variances < noise[:, None]) & (typical > 0)


def warn_of_undetermined(undetermined: Array, mode: int, labels: Labels) -> None:
    """Name the slices and the components that have such entries."""
    slices, components = (np.flatnonzero(undetermined.any(axis=axis)) for axis in (1, 0))
    what, rows = ("loadings", "slices") if mode else ("scores", "samples")
    advice = "" if mode else " sk_corap.metrics.score_errors gives each score's standard error."
    warn(
        f"The observed entries of {labels.slices(mode, slices)} do not determine their {what} on "
        f"component(s) {listed(components)}: too much is missing to tell typical {what} from "
        "noise. Do not interpret them, or what the model fills into their holes. Leave those "
        f"{rows} out, measure more of their entries, or lower the rank.{advice}",
        UndeterminedWarning,
    )
