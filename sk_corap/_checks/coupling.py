"""Find the parts of a coupled model that its blocks leave open.

Evidence is a rise of the squared error, in units of the noise's variance.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from .._algebra.matrices import TINY, column_norms, diagonal_of
from .._algebra.models import gram, hadamard
from .._problem import Problem
from .._sources.rows import triangle
from .._typing import Array, Factors

EVIDENCE = 25  # five standard errors
_MIXING = 0.2  # the share of one component that another must not be free to take on


def noise_directions(problem: Problem, factors: Factors, levels: Array) -> tuple[Array, Array]:
    """Mark the components whose scores span a direction that mostly fits noise, and its blocks.

    `levels` are the most that a component could gain from each block's noise. Such a direction
    need not be one component: several can share a true one, and fit noise by differing.
    """
    alive = np.flatnonzero(factors[0].any(axis=0))
    scores, found = factors[0][:, alive], np.zeros(factors[0].shape[1], bool)
    if not 0 < len(alive) < len(scores):
        return found, np.zeros(len(levels), bool)
    root, parts = triangle(scores), []
    for term in problem.terms:
        loadings = hadamard([gram(factors[at][:, alive]) for at in term.modes if at])
        parts.append(root @ loadings @ root.conj().T * term.mean_weight)
    values, vectors = np.linalg.eigh(np.sum(parts, axis=0))
    gains = np.einsum("rd,brs,sd->bd", vectors.conj(), parts, vectors).real
    # Loadings alone fit a little noise in any block. Scores that have turned to it fit far more.
    of_noise = gains * ((gains < levels[:, None]) & (gains > levels[:, None] / 10))
    is_noise = of_noise.sum(axis=0) > np.abs(values) / 2
    if is_noise.any():
        sizes = column_norms(scores)[:, None]
        mixing = np.abs(sizes * (np.linalg.pinv(root) @ vectors[:, is_noise]))
        found[alive] = (mixing > mixing.max(axis=0) / 2).any(axis=1)
    return found, (of_noise[:, is_noise] > values[is_noise] / 2).any(axis=1)


def weakly_linked(
    grams: Sequence[Array], scores: Array, variances: Array, is_clear: Array
) -> tuple[Array, int]:
    """Mark the components that some block shares by too few samples, and tell which block.

    Only samples with this block and another show which of their components belong together, and at
    what scale. `grams` are those of each block's equations for the scores.
    """
    precisions = np.array(
        [np.broadcast_to(diagonal_of(g).real / v, scores.shape) for g, v in zip(grams, variances)]
    )
    for block, own in enumerate(precisions):
        others = np.delete(precisions, block, axis=0).sum(axis=0)
        shared = is_clear[block] & np.delete(is_clear, block, axis=0).any(axis=0)
        evidence = _link_evidence(scores, own, others, is_clear[block])
        # Where the blocks have most samples in common, weak evidence is only a weak component.
        are_few = 3 * np.count_nonzero((own * others).any(axis=1)) < len(scores)
        if are_few and (weak := shared & (evidence < EVIDENCE)).any():
            return weak, block
    return np.zeros(scores.shape[1], bool), 0


def _link_evidence(scores: Array, first: Array, second: Array, rivals: Array) -> Array:
    """Return for each component the least evidence against another partner, or against none."""
    weights = first * second / (first + second + TINY)
    inner = np.abs(np.einsum("ir,ir,is->rs", weights, scores.conj(), scores)) ** 2
    sq_norms = weights.T @ np.abs(scores) ** 2
    explained = inner / (sq_norms + TINY) * (rivals & ~np.eye(len(rivals), dtype=bool))
    return sq_norms.diagonal() - explained.max(axis=1)


def free_to_mix(
    problem: Problem, factors: Factors, loose: Array, real: Array, noise: Array
) -> Array:
    """Return those `loose` components, of matrices alone, that the penalties do not pin down.

    One may take on some of a `real` component's scores, if that gives up as much of its loadings.
    The model stays the same, unless a penalty then forbids it or has a cost.
    """
    matrices = [
        (max(term.modes[1:], key=problem.shape.__getitem__), variance)
        for term, variance in zip(problem.terms, noise)
        if sum(n > 1 for n in term.shape) <= 2
    ]
    sq_sizes = column_norms(factors[0]) ** 2
    holds = sum((column_norms(factors[at]) ** 2 / v for at, v in matrices), 0 * sq_sizes)
    norms = sum((column_norms(factors[at]) ** 2 for at, _ in matrices), TINY + 0 * sq_sizes) ** 0.5

    def evidence(at: int, changed: int, added: int, share: float, strengths: Array) -> float:
        """Add a share of one column of a factor to another, and measure what the penalty says."""
        kind, own = problem.penalty(at), np.arange(len(real))
        own = np.array([changed]) if kind.by_row and not kind.keeps_places else own
        before = factors[at][:, own]
        after = before + share * factors[at][:, [added]] * (own == changed)
        allowed = kind.project(after)
        cost = kind.value(allowed) - kind.value(before)
        return float((column_norms(after - allowed) ** 2 + cost) @ strengths[own])

    def is_free(r: int, s: int, sign: int) -> bool:
        share = sign * _MIXING * min((sq_sizes[r] / sq_sizes[s]) ** 0.5, norms[s] / norms[r])
        in_loadings = (evidence(at, s, r, -share, sq_sizes / v) for at, v in matrices)
        return evidence(0, r, s, share, holds) + sum(in_loadings) < EVIDENCE

    pairs = list(product(np.flatnonzero(real).tolist(), (1, -1)))
    found = [r for r in loose if any(is_free(r, s, sign) for s, sign in pairs if s != r)]
    return np.array(found, int)
