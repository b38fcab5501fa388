"""Choose the signs of PARAFAC2's scores, which the steps themselves seldom change."""

import numpy as np

from .._algebra.matrices import solve_damped
from .._algebra.models import gram
from .._penalties import Penalty
from .._typing import Array
from .profile_steps import GLANCE, Batch, settled

#: Other signs must gain this many times the variance of a sample's residual: five standard errors.
SIGN_EVIDENCE = 25


def usual_signs(scores: Array) -> Array:
    """Return a sign for each component, such that most samples' scores are all alike."""
    signs = np.sign(scores)
    leading = np.linalg.eigh(signs.T @ signs)[1][:, -1]
    return np.where(leading * np.sum(signs @ leading) < 0, -1, 1)


def sample_signs(scores: Array, penalty: Penalty) -> Array:
    """Return a column of signs that give each sample's scores a positive sum, if they may."""
    return np.where(penalty.any_sign & (scores.sum(axis=1, keepdims=True) < 0), -1, 1)


def with_best_signs(cores: Batch, scores: Array, sq_norms: Array, n_observed: Array) -> Array:
    """Change the signs of a sample's scores for as long as that fits it clearly better."""
    scores, explained, rank = scores.copy(), cores.explained(scores), scores.shape[1]
    is_open = np.full(len(scores), rank > 1)
    # The signs that make a sample's own correlations most like the model's are one candidate.
    left = solve_damped(cores.products, cores.cosines, 1e-6).reshape(len(scores), -1, rank)
    agreement = gram(left) * gram(cores.common) * (1 - np.eye(rank))
    likely = np.where(np.linalg.eigh(agreement)[1][..., -1] < 0, -1, 1)
    flips = list(1 - 2 * np.eye(rank))[: 1 if rank == 2 else rank]
    for flips_now in ([likely * np.sign(scores), *flips], *[flips] * rank):
        changed = np.zeros(len(scores), bool)
        for flip in flips_now:
            flip = np.broadcast_to(flip, scores.shape)
            tried = is_open & (np.ptp(flip, axis=1) > 0)
            if not tried.any():
                continue
            part = cores[tried]
            trial = settled(part, (scores * flip)[tried], part.products, GLANCE)[0]
            value, at = part.explained(trial), np.flatnonzero(tried)
            variance = np.maximum(sq_norms[at] - value, 0) / n_observed[at]
            better = value - explained[at] > SIGN_EVIDENCE * variance + 1e-12
            at = at[better]
            scores[at], explained[at], changed[at] = trial[better], value[better], True
        is_open = changed
    return scores
