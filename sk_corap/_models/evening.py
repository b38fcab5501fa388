"""Move what the entries' weights say of whole slices into the data.

A slice whose weights are all a hundredth is the same problem as a slice a tenth the size, and a
loading a tenth the size. In that form the starts, the ridge and the checks do not depend on the
slices' units. A constraint on the shape of a column does, so such a mode is left as it is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._algebra.matrices import TINY, column_norms
from .._families import Family
from .._fitting.result import Result
from .._penalties import FREE, Penalties
from .._problem import Problem
from .._typing import Array, Factors
from .samples import Samples


def evened(
    samples: Samples, families: Sequence[Family], penalties: Penalties
) -> tuple[Samples, dict[int, Array]]:
    """Even out weighted samples, and return the scales of the slices by factor."""
    blocks, slices, before = [], dict[int, Array](), 0
    for block, family in zip(samples.blocks, families):
        order = len(block.labels.names)
        # Named blocks share their scores, and cannot each scale them.
        factors = {mode: before + mode if mode else 0 for mode in range(bool(block.name), order)}
        modes = [mode for mode, at in factors.items() if penalties.get(at, FREE).allows_scaled_rows]
        if family.is_quadratic or family.is_robust:
            tensor, scales = block.tensor.evened(modes)
            block = replace(block, tensor=tensor)
            slices |= {factors[mode]: own for mode, own in scales.items()}
        blocks.append(block)
        before += order - 1
    return replace(samples, blocks=blocks), slices


def in_scaled_slices(penalties: Penalties, slices: Mapping[int, Array]) -> Penalties:
    """Return the same penalties for factors whose rows have been multiplied."""
    return {
        at: kind.with_scaled_rows(slices[at]) if at in slices else kind
        for at, kind in penalties.items()
    }


def in_given_slices(
    problem: Problem, factors: Factors, slices: Mapping[int, Array]
) -> tuple[Problem, Factors]:
    """Return the penalties and the model of the data as they were given.

    The loadings keep their norms, and the scores of a single term take up the change.
    """
    inverse = {at: 1 / own for at, own in slices.items()}
    plain = [f * inverse[at][:, None] if at in inverse else f for at, f in enumerate(factors)]
    for at in (at for at in inverse if at and len(problem.terms) == 1):
        change = column_norms(plain[at]) / (column_norms(factors[at]) + TINY)
        plain[0], plain[at] = plain[0] * change, plain[at] / np.where(change > 0, change, 1)
    return replace(problem, penalties=in_scaled_slices(problem.penalties, inverse)), plain


def in_given_order(result: Result, slices: Mapping[int, Array]) -> Result:
    """Sort the components of one tensor by the norms that they have in the data as given."""
    problem, samples = result.problem, result.samples
    if not slices or len(problem.terms) > 1 or problem.keeps_places:
        return result
    sizes = column_norms(in_given_slices(problem, samples.factors, slices)[1][0])
    return replace(result, samples=samples.sorted(np.argsort(-sizes, kind="stable")))
