"""The checks of a PARAFAC2 model."""

from collections.abc import Sequence

import numpy as np

from .._algebra.models import gram
from .._fitting.noise import weight_level
from .._fitting.result import Result
from .._labels.naming import Labels
from .._sources.rows import triangle
from .._warnings import listed, warn
from ..exceptions import UndeterminedWarning, WeakComponentWarning
from .verdict import Checks, Judged, Undetermined


class ProfileChecks(Checks):
    """Each sample has profiles of its own, and only their Gram matrix ties the samples together."""

    def support(
        self, result: Result, judged: Sequence[Judged], labels: Sequence[Labels]
    ) -> Undetermined:
        """Warn where the samples' Gram matrices hold fewer numbers than a free model has to fix."""
        problem, (n_samples, rank) = result.problem, result.samples.scores.shape
        # Three samples give as many equations as there are unknowns, which have several solutions.
        needed = 3 if problem.penalties else 4
        if not problem.binds_profiles and rank > 1 and n_samples < needed:
            warn(
                f"{n_samples} sample(s) do not determine {rank} components: quite different ones "
                "fit about as well. Use more samples, or nonnegative=True.",
                UndeterminedWarning,
            )
        own, joint = result.samples.deviances[0], result.fit.refined.deviance
        if not problem.penalty(1).by_row and own > 1.2 * joint + 1e-6 * problem.sq_norm:
            warn(
                f"Fitted one by one, the samples reach a fit of {problem.relative_fit(own):.3f}, "
                f"and not the {problem.relative_fit(joint):.3f} of the joint fit. Their peaks have "
                "several possible places, so the scores are doubtful. Cut the samples to a window "
                "with fewer peaks, or raise the rank.",
                UndeterminedWarning,
            )
        return [{}]

    def warn_if_weak(self, result: Result, judged: Sequence[Judged]) -> bool:
        """Compare the singular values of the stacked model with the largest that noise would give.

        A surplus component need not be small: it may share a true one, and fit noise by differing.
        """
        data, (scores, common, loadings), sq_residual, _ = judged[0]
        rank, root = len(common), triangle(loadings)
        values, vectors = np.linalg.eigh(root @ (gram(scores) * gram(common)) @ root.T)
        level = weight_level(data.tensor, [scores], sq_residual)
        count = int(np.sum(values <= max(level, 1e-14 * values[-1])))
        if not count or values[-1] <= 0:
            return False
        # These are the components whose loadings, or whose parts of the samples, are redundant.
        mixing = np.abs(np.linalg.pinv(root) @ vectors[:, :count]).max(axis=1)
        involved = np.flatnonzero((mixing > mixing.max() / 2) | ~loadings.any(axis=0))
        warn(
            f"Component(s) {listed(involved)} explain no more than noise would, or cannot be told "
            f"apart. The rank is probably too high: the data show {rank - count} component(s). "
            "See also sk_corap.model_selection.split_half.",
            WeakComponentWarning,
        )
        return True
