"""Check on held-out samples that the blocks of a coupled model tell about each other."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.matrices import TINY
from .._data import open_data
from .._fitting import driver
from .._fitting.result import finish
from .._models import Model, Plan, Samples
from .._typing import Array
from .matching import loadings, partners


@dataclass(frozen=True)
class BlockValidation:
    """What `cross_validate_blocks` returns. It prints as a table.

    Attributes
    ----------
    q2 : dict of float
        For each block, the share of its variation between held-out samples that the other blocks
        predict. It is at most 1, and about 0 or less if they tell nothing about it.
    agreement : dict of ndarray of shape (rank,)
        For each block and component, the correlation between the held-out samples' scores from
        that block alone and from the others. The components are in the order of a fit to all
        the samples.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap.model_selection import BlockValidation
    >>> print(BlockValidation({"assays": 0.5}, {"assays": np.array([0.9, -0.1])}))
     block    q2  agreement 0  agreement 1
    assays  0.50         0.90        -0.10
    """

    q2: dict[str, float]
    agreement: dict[str, Array]

    def __str__(self) -> str:
        rank = len(next(iter(self.agreement.values())))
        rows = [["block", "q2", *(f"agreement {r}" for r in range(rank))]]
        for name, own in self.agreement.items():
            rows.append([name, *(f"{value:.2f}" for value in (self.q2[name], *own))])
        widths = [max(map(len, column)) for column in zip(*rows)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def cross_validate(
    samples: Samples, plan: Plan, reference: Model, n_folds: int, rng: np.random.Generator
) -> BlockValidation:
    """Fit all samples but a fold, and predict each block of the fold from its other blocks."""
    names, has = [block.name for block in samples.blocks], _presence(samples, plan)
    is_judged = has & (has.sum(axis=0) > 1)
    for name, count in zip(names, is_judged.sum(axis=1)):
        if count < 2 * n_folds:
            raise ValueError(
                f"Block {name!r} has {count} sample(s) in common with the others, and each of the "
                f"{n_folds} folds needs 2. Lower n_folds."
            )
    # Samples that have the same blocks are dealt in turn, so that each fold gets its share of them.
    folds = np.empty(samples.count, int)
    folds[np.lexsort([rng.random(samples.count), *has])] = np.arange(samples.count) % n_folds
    deviances, moments = np.zeros((len(names), 2)), np.zeros((len(names), 3, plan.rank))
    for fold in range(n_folds):
        model = _fitted(samples, plan, (folds != fold) & has.any(axis=0), rng)
        order = partners(loadings(reference), loadings(model))[0]
        for at, judged in enumerate(is_judged):
            if (held := judged & (folds == fold)).any():
                found = _Prediction(samples, model, has, at, judged & ~held, held)
                deviances[at] += found.deviances()
                moments[at] += found.moments()[:, order]
    q2 = 1 - deviances[:, 0] / (deviances[:, 1] + TINY)
    agreement = moments[:, 0] / (np.sqrt(moments[:, 1] * moments[:, 2]) + TINY)
    return BlockValidation(dict(zip(names, q2.tolist())), dict(zip(names, agreement)))


class _Prediction:
    """One block of some `held` samples, as the other blocks predict it.

    A component that the others lack gets wild scores from them. So their scores are calibrated, by
    regressing the scores from all blocks on them in the `training` samples.
    """

    def __init__(
        self, samples: Samples, model: Model, has: Array, at: int, training: Array, held: Array
    ) -> None:
        self._samples, self._model, self._has = samples, model, has
        self._own, self._training, self._held = np.arange(len(has)) == at, training, held
        weights = samples.sample_weights
        self._weights = np.ones(samples.count) if weights is None else weights / weights.max()
        self._from_others = self._scores(~self._own, training), self._scores(~self._own, held)

    def deviances(self) -> Array:
        """Return the block's deviance from the prediction, and from the mean training sample."""
        weights, (known, new) = self._weights[self._training], self._from_others
        targets = self._scores(np.ones_like(self._own), self._training)
        mean, centre = (np.average(each, 0, weights) for each in (targets, known))
        root = np.sqrt(weights)[:, None]
        sizes = np.linalg.norm(root * (known - centre), axis=0) + TINY
        slopes = np.linalg.lstsq(root * (known - centre) / sizes, root * (targets - mean), 1e-6)[0]
        predictions = mean + (new - centre) / sizes @ slopes, np.tile(mean, (len(new), 1))
        return np.array([self._deviance(scores) for scores in predictions])

    def moments(self) -> Array:
        """Return the sums of products of both kinds of scores, and of their squares: (3, rank)."""
        weights = self._weights[self._held]
        ours, theirs = (
            (scores - np.average(scores, 0, weights)) / (known.std(axis=0) + TINY)
            for known, scores in (
                [self._scores(self._own, each) for each in (self._training, self._held)],
                self._from_others,
            )
        )
        pairs = (ours, theirs), (ours, ours), (theirs, theirs)
        return np.array([weights @ (first * second.conj()).real for first, second in pairs])

    def _scores(self, blocks: Array, chosen: Array) -> Array:
        fitted, unit, _ = self._model.fit_samples(
            self._opened(blocks, chosen).without_sample_weights()
        )
        return unit.to_user(fitted.scores, fitted.scores.dtype)

    def _deviance(self, scores: Array) -> float:
        """Return the block's deviance for some scores, in a unit that is the same in all folds."""
        opened = self._opened(self._own, self._held)
        fitted, unit, _ = self._model.fit_samples(opened)
        (term,) = fitted.problem.terms
        scales, weights = term.data.tensor.sample_scales, self._weights[self._held]
        scores = unit.from_user(scores if scales is None else scores * scales[:, None])
        deviance = term.deviance([scores, *fitted.factors[1:]])
        # The weights have been given a unit of their own, and the data a scale.
        share = 1.0 if scales is None else weights.sum() / (scales @ scales)
        return share * term.data.to_user(deviance**0.5) ** 2

    def _opened(self, blocks: Array, chosen: Array) -> Samples:
        """Open some blocks of some samples for the model, but for blocks that all of them lack."""
        kept = np.flatnonzero(blocks & self._has[:, chosen].any(axis=1))
        samples, parts = self._samples, self._model.parts
        some = [replace(samples.blocks[at], loadings=parts[at].units[1:]) for at in kept]
        return replace(samples, blocks=some).take(np.flatnonzero(chosen))


def _presence(samples: Samples, plan: Plan) -> Array:
    """Tell which samples have weight and an observed entry in each block: (n_blocks, n_samples)."""
    has = np.zeros((len(samples.blocks), samples.count), bool)
    blocks = samples.without_sample_weights().weighted(plan.families).blocks
    for row, block, family in zip(has, blocks, plan.families):
        places = np.arange(samples.count) if block.rows is None else block.rows
        row[np.delete(places, open_data(block.tensor, family).empty_slices.get(0, []))] = True
    return has if samples.sample_weights is None else has & (samples.sample_weights > 0)


def _fitted(samples: Samples, plan: Plan, chosen: Array, rng: np.random.Generator) -> Model:
    """Fit some samples, without the warnings that the fit to all of them has given."""
    if (given := plan.options.given) is not None:
        given = given.of_samples(np.flatnonzero(chosen), None)
        plan = replace(plan, options=replace(plan.options, given=given))
    some = samples.take(np.flatnonzero(chosen)).weighted(plan.families)
    job, unit, scales = plan.job(some, rng)
    return Model.of(finish(job, driver.fit(job)), some, unit, scales)
