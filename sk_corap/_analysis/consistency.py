"""Core consistency: how little a model's components interact.

The least-squares Tucker core of the factors is the model's own diagonal core, plus that of the
residual. Holes have no residual, which is the same as to fill them from the model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from .._algebra.dense import reconstruct, sq_norm
from .._algebra.matrices import unit_columns
from .._algebra.models import component_weights
from .._data.entries import Entries, entries_of
from .._memory import require
from .._problem import Problem
from .._refusals import Need
from .._sources.rows import Rows
from .._sources.threads import borrowed_threads
from .._typing import Array, Factors
from .measures import Measures
from .samples import SampleFits


@dataclass(frozen=True)
class _Block:
    """A block's model is that of `factors` times `shares`, in units of `scale` times its entries.

    `rows` tells which of the stacked profiles are each sample's, if it has any.
    """

    entries: Entries
    measures: Measures
    factors: Factors
    shares: Array
    scale: float
    is_weighted: bool
    rows: Rows | None
    sample_weights: Array | None = None


def of_samples(fits: SampleFits, norms: Sequence[Array] | None = None) -> float:
    """Return the consistency in per cent. The loadings have unit columns, or else these `norms`."""
    model, blocks = fits.model, []
    sizes = np.sqrt(model.gram.diagonal().real)
    for fit in fits.blocks:
        own, (scores, first, *others) = model.per_score(fit.part) * fit.part.scale, fit.factors
        factors = [scores * sizes, first * fit.scale / np.where(own, own, 1), *others]
        shares = own / np.where(sizes, sizes, 1)
        if norms is not None:
            factors = [scores / np.prod(norms, axis=0), *map(np.multiply, factors[1:], norms)]
        weights = fits.weights if fit.block.rows is None else fits.weights[fit.block.rows]
        rows = getattr(fit.block.tensor, "rows", None)
        is_weighted = fit.block.entry_weights is not None
        blocks.append(
            _Block(
                fit.entries, fit.measures, factors, shares, fit.scale, is_weighted, rows, weights
            )
        )
    return _consistency(blocks)


def of_problem(problem: Problem, factors: Factors, profiles: Array | None = None) -> float:
    """Return the consistency of a model in a problem's units, with any stacked `profiles`.

    It is NaN for counts and for sparse data with weights, whose terms do not keep the entries.
    """
    if any(
        Need.EVERY_ENTRY in t.data.tensor.lacks and not t.data.is_complete for t in problem.terms
    ):
        return np.nan
    parts = [term.part(factors) for term in problem.terms]
    norms = np.array([component_weights(part[1:]) for part in parts])
    sizes, blocks = np.hypot.reduce(norms, axis=0), []
    for term, (scores, *others), norm in zip(problem.terms, parts, norms):
        tensor, units = term.data.tensor, [*map(unit_columns, others)]
        scores = (scores if term.rows is None else scores[term.rows]) * sizes
        size = float(np.abs(scores).max()) / term.scale / prod(map(len, units)) ** 0.5
        block = _Block(
            entries_of(tensor, term.data.exponent),
            Measures(term.family, size or 1.0),
            [scores, units[0] if profiles is None else profiles, *units[1:]],
            norm / np.where(sizes, sizes, 1),
            term.scale,
            term.data.has_weights,
            getattr(tensor, "rows", None),
        )
        blocks.append(block)
    return _consistency(blocks)


def _consistency(blocks: list[_Block]) -> float:
    # The loadings of a matrix take up any interaction, so it tests nothing.
    tested = [block for block in blocks if len(block.factors) > 2] or blocks
    with borrowed_threads():
        return 100 * (1 - sum(map(_sq_deviation, tested)) / len(blocks[0].shares))


def _sq_deviation(block: _Block) -> float:
    """Return the squared distance of a block's Tucker core from its diagonal one."""
    factors, order, rank = block.factors, len(block.factors), len(block.shares)
    require(48 * rank**order, f"A core of shape {(rank,) * order}", "Use a model of lower rank.")
    model = [factors[0], factors[1] * (block.shares / block.scale), *factors[2:]]
    weights, counts = _slice_weights(block, model), [np.ones(len(f)) for f in factors]
    counts[0] = counts[0] if block.sample_weights is None else block.sample_weights
    bases = [_dual(*each) for each in zip(factors, weights, counts)]
    # A factor with dependent columns cannot give back the whole of the diagonal.
    own = [basis.conj().T @ (f * w[:, None]) for basis, f, w in zip(bases, factors, weights)]
    if block.rows is not None:  # Each sample is projected on its own profiles.
        bases[1] = np.vstack([np.linalg.pinv(each).T for each in block.rows.split(factors[1])])
    core = reconstruct([own[0] * block.shares, *own[1:]])
    core = core + block.scale * block.entries.projected(block.measures.pull, model, bases)
    core[(np.arange(rank),) * order] -= block.shares
    return sq_norm(core)


def _slice_weights(block: _Block, model: Factors) -> list[Array]:
    """Return weights for each mode's slices, whose products are about those of the entries."""
    measures, weights = block.measures, [np.ones(len(factor)) for factor in model]
    if not block.is_weighted and measures.family.is_homogeneous:
        return weights
    modes = [mode for mode in range(len(model)) if block.rows is None or mode != 1]
    for mode in modes:
        sums, counts = (
            block.entries.sums(each, model, (mode,))
            for each in (measures.sensitivity, measures.count)
        )
        mean = sums.sum() / counts.sum()
        weights[mode] = np.where(sums > 0, sums / np.maximum(counts, 1) / mean, 1)
    return [weights[0] * mean, *weights[1:]]


def _dual(factor: Array, weights: Array, counts: Array) -> Array:
    """Return the basis that gives weighted least-squares coefficients from weighted values."""
    roots = np.sqrt(weights * counts)[:, None]
    return np.linalg.pinv(factor * roots, 1e-14).conj().T * np.sqrt(counts / weights)[:, None]
