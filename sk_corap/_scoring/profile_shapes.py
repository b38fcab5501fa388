"""Give the profiles of PARAFAC2's samples an allowed shape, such as a single peak."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from .._algebra.matrices import TINY, times_gram
from .._penalties import Penalty
from .._solvers.admm import allowed_profiles
from .._typing import Array
from .profile_steps import GLANCE, Batch, settled


def shaped(batch: Batch, scores: Array, profiles: Array) -> tuple[Array, Array, Array]:
    """Go on from free profiles to those of an allowed shape.

    A peak seldom leaves the place where it began. So each sample takes the best of several starts.
    """
    rows, shape = batch.rows, cast(Penalty, batch.shape)
    first = allowed_profiles(shape, rows, profiles)
    *best, explained = _shaped_from(batch, scores, first)
    tried = [first, best[1].copy()]
    for left in () if shape.by_row else _peeled(batch, first * rows.spread(np.abs(scores))):
        norms = np.sqrt(rows.sums(left**2))
        start = left / (rows.spread(norms) + TINY)
        is_new = np.all([rows.sums(start * old).min(axis=1) < 0.9 for old in tried], axis=0)
        tried.append(start)
        if not is_new.any():
            continue
        own, at = scores if batch.penalty.is_known else norms, rows.spread(is_new)
        *found, gained = _shaped_from(batch[is_new], own[is_new], start[at])
        is_better = is_new.copy()
        is_better[is_new] = gained > explained[is_new]
        for whole, part, new, better in zip(
            [*best, explained],
            [*found, gained],
            [is_new, at, is_new, is_new],
            [is_better, rows.spread(is_better), is_better, is_better],
        ):
            whole[better] = part[better[new]]
    return best[0], best[1], best[2]


def _shaped_from(batch: Batch, scores: Array, profiles: Array) -> list[Array]:
    """Return the scores, the profiles, which samples are not at rest, and what is explained."""
    rows, (scores, profiles, unsettled) = batch.rows, settled(batch, scores, profiles)
    profiles = allowed_profiles(cast(Penalty, batch.shape), rows, profiles)
    profiles /= rows.spread(np.sqrt(rows.sums(profiles**2))) + TINY
    left = profiles * rows.spread(scores)
    slope = batch.products + batch.filled(scores, profiles) - left @ batch.cosines
    return [scores, profiles, unsettled, rows.sums(left * slope).sum(axis=1)]


def _peeled(batch: Batch, first: Array) -> Iterator[Array]:
    """Yield scaled profiles of an allowed shape, fitted one at a time and with any Gram matrix.

    They begin at `first`, and then at zero with each component in turn as the first to choose.
    """
    rank, shape = first.shape[1], cast(Penalty, batch.shape)
    kinds = [shape.of_components(own) for own in np.eye(rank, dtype=bool)]
    grams = batch.cosines if batch.missing is None else batch.cosines - batch.missing
    for number in range(rank + 1):
        left = first * (number == rank)
        for r in np.tile(np.roll(np.arange(rank), -number), GLANCE):
            wanted = left[:, [r]] + (batch.products - times_gram(left, grams))[:, [r]]
            left[:, [r]] = allowed_profiles(kinds[r], batch.rows, wanted)
        yield left
