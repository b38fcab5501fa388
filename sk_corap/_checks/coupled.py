"""The checks of a coupled model."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._algebra.matrices import TINY
from .._fitting.noise import noise_level
from .._fitting.result import Result
from .._labels.naming import Labels
from .._penalties import Fixed
from .._problem import Problem, of_modes
from .._typing import Array
from .._warnings import listed, warn
from ..exceptions import UndeterminedWarning, WeakComponentWarning
from .coupling import free_to_mix, noise_directions, weakly_linked
from .support import check_support
from .verdict import Checks, Judged, Undetermined


class CoupledChecks(Checks):
    """A component may be absent from some blocks, and is judged only where it is clear."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        self.names = names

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

    def support(
        self, result: Result, judged: Sequence[Judged], labels: Sequence[Labels]
    ) -> Undetermined:
        """Check each block's loadings, and name the components that only matrices hold."""
        problem, is_clear = result.problem, _clear(result, judged)
        found: Undetermined = [{} for _ in problem.terms]
        for term, each, clear, own, by_mode in zip(problem.terms, judged, is_clear, labels, found):
            # What a component fits of the noise, in a block that lacks it, needs no support.
            if clear.any():
                factors = [factor[:, clear] for factor in each.factors]
                held = {**of_modes(problem.penalties, term.modes), 0: Fixed(factors[0])}
                outliers = not term.family.is_robust
                by_mode |= check_support(
                    each.data, factors, each.sq_residual, None, held, own, outliers=outliers
                )
        is_tensor = [sum(n > 1 for n in term.shape) > 2 for term in problem.terms]
        is_real = np.asarray(is_clear.any(axis=0))
        loose = np.flatnonzero(is_real & ~is_clear[is_tensor].any(axis=0))
        factors, variances = result.samples.factors, _variances(result, judged)
        if len(loose := free_to_mix(problem, factors, loose, is_real, variances)):
            cure = "fix some known loadings" if problem.penalties else "try nonnegative"
            warn(
                f"Component(s) {listed(loose)} occur only in matrices, which do not determine "
                "them: their scores can be mixed with the others' at no cost in fit. Do not "
                f"interpret these scores, or the matrices' loadings. Lower the rank, or {cure}.",
                UndeterminedWarning,
            )
        if not all(term.observed(0).all() for term in problem.terms):
            self._check_links(result, variances, is_clear)
        return found

    def _check_links(self, result: Result, variances: Array, is_clear: Array) -> None:
        """Warn where too few samples have a block together with another."""
        factors = result.samples.factors
        terms = result.problem.bound(factors).terms
        grams = [term.equations(term.part(factors), 0)[1] for term in terms]
        weak, block = weakly_linked(grams, factors[0], variances, is_clear)
        if weak.any():
            seen = np.array([term.observed(0) for term in terms])
            count = np.count_nonzero(seen[block] & (seen.sum(axis=0) > 1))
            warn(
                f"Block {self.names[block]!r} has {count} sample(s) in common with the others, "
                f"which do not determine how it shares the component(s) "
                f"{listed(np.flatnonzero(weak))} with them. Do not compare those scores between "
                "samples with different blocks, or trust the estimates of absent blocks. Measure "
                "more samples in several blocks.",
                UndeterminedWarning,
            )

    def warn_if_weak(self, result: Result, judged: Sequence[Judged]) -> bool:
        """Name the components that are clear in no block, and tell whether there are any."""
        is_weak = ~_clear(result, judged).any(axis=0) & result.samples.scores.any(axis=0)
        if is_weak.any():
            warn(
                f"Component(s) {listed(np.flatnonzero(is_weak))} explain no more than noise would, "
                "in any block. The rank is probably too high. If it is right, a weak component was "
                'missed: raise n_init, or try block_weights="noise" if some block is noisy.',
                WeakComponentWarning,
            )
            return True
        problem, samples = result.problem, result.samples
        is_weak, blocks = noise_directions(problem, samples.factors, _levels(result, judged))
        if is_weak.any():
            names = [name for name, is_named in zip(self.names, blocks) if is_named]
            warn(
                f"Component(s) {listed(np.flatnonzero(is_weak))} fit the noise"
                + (f" of the block(s) {listed(names)}" if names else "")
                + ", which may have taken the place of a true component. Do not interpret them. "
                'Give a noisy block less weight, as block_weights="noise" does, or lower the rank.',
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
    return result.samples.removal_costs > _levels(result, judged)[:, None]


def _levels(result: Result, judged: Sequence[Judged]) -> Array:
    """Return the most that a component could gain from each block's noise."""
    rank, pairs = result.samples.scores.shape[1], zip(result.problem.terms, judged)
    return np.array(
        [t.scale**2 * noise_level(j.data.tensor, rank, j.sq_residual) for t, j in pairs]
    )


def _variances(result: Result, judged: Sequence[Judged]) -> Array:
    """Return each block's mean squared residual. An exact fit gets a little, for checks."""
    pairs = zip(result.problem.terms, judged)
    left = [max(t.scale**2 * j.sq_residual, 1e-9 * t.sq_norm, TINY) for t, j in pairs]
    return np.divide(left, [each.data.tensor.n_observed for each in judged])
