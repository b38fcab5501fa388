"""The checks of a coupled model."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._fitting.noise import noise_level
from .._fitting.result import Result
from .._labels.naming import Labels
from .._penalties import Fixed
from .._problem import Problem, of_modes
from .._typing import Array
from .._warnings import listed, warn
from ..exceptions import UndeterminedWarning, WeakComponentWarning
from .support import check_support
from .verdict import Checks, Judged


class CoupledChecks(Checks):
    """A component may be absent from some blocks, and is judged only where it is clear."""

    def before_fit(self, problem: Problem, names: Sequence[str]) -> None:
        """Refuse blocks that no sample ties to the others."""
        seen = np.array([term.observed(term.modes.index(0)) for term in problem.terms], float)
        if seen.all(axis=0).any():
            return
        n_groups, groups = connected_components(seen @ seen.T, directed=False)
        if n_groups > 1:
            apart = [name for name, group in zip(names, groups) if group != groups[0]]
            raise ValueError(
                f"The block(s) {listed(apart)} have no sample in common with {names[0]!r}, so they "
                "cannot be coupled. Check that the samples have the same labels in every block."
            )

    def support(self, result: Result, judged: Sequence[Judged], labels: Sequence[Labels]) -> None:
        """Check each block's loadings, and name the components that only matrices hold."""
        problem, is_clear = result.problem, _clear(result, judged)
        for term, each, clear, own in zip(problem.terms, judged, is_clear, labels):
            # What a component fits of the noise, in a block that lacks it, needs no support.
            if clear.any():
                factors = [factor[:, clear] for factor in each.factors]
                held = {**of_modes(problem.penalties, term.modes), 0: Fixed(factors[0])}
                outliers = not term.family.is_robust
                check_support(
                    each.data, factors, each.sq_residual, None, held, own, outliers=outliers
                )
        is_tensor = [sum(n > 1 for n in term.shape) > 2 for term in problem.terms]
        is_real = is_clear.any(axis=0)
        loose = np.flatnonzero(is_real & ~is_clear[is_tensor].any(axis=0))
        if len(loose) and is_real.sum() > 1 and not problem.penalties:
            warn(
                f"Component(s) {listed(loose)} occur only in matrices, which do not determine "
                "them: their scores can be mixed with the others' at no cost in fit. Do not "
                "interpret these scores, or the matrices' loadings. Lower the rank, or try "
                "nonnegative.",
                UndeterminedWarning,
            )

    def warn_if_weak(self, result: Result, judged: Sequence[Judged]) -> bool:
        """Name the components that are clear in no block, and tell whether there are any."""
        is_weak = ~_clear(result, judged).any(axis=0) & result.samples.scores.any(axis=0)
        if is_weak.any():
            warn(
                f"Component(s) {listed(np.flatnonzero(is_weak))} explain no more than noise would, "
                "in any block. The rank is probably too high. If it is right, a weak component was "
                "missed: raise n_init.",
                WeakComponentWarning,
            )
        return bool(is_weak.any())

    def noise(self, result: Result) -> float:
        """Return the noise of the noisiest block. An exact fit gets a little, for checks."""
        pairs = zip(result.problem.terms, result.samples.deviances)
        variances = (max(left, 1e-9 * t.sq_norm) / t.data.tensor.n_observed for t, left in pairs)
        return float(max(variances)) ** 0.5


def _clear(result: Result, judged: Sequence[Judged]) -> Array:
    """Tell which components stand above each block's noise, as shape (n_blocks, rank)."""
    costs, rank = result.samples.removal_costs, result.samples.scores.shape[1]
    levels = [
        term.scale**2 * noise_level(each.data.tensor, rank, each.sq_residual)
        for term, each in zip(result.problem.terms, judged)
    ]
    return costs > np.array(levels)[:, None]
