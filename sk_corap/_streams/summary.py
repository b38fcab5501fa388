"""What a stream keeps of its samples, and its stored form."""

from dataclasses import dataclass, fields, replace
from math import prod
from typing import Any, Self

import numpy as np

from .._algebra.dense import reconstruct
from .._algebra.matrices import double, gaussian, orthonormalize
from .._memory import require
from .._models import Plan
from .._sources.decoding import times_power_of_two
from .._sources.tensor import projected_shape
from .._typing import Array, Factors, Shape
from .condensing import condense
from .policy import MOST_SUMMARY_ENTRIES, WIDTH_PER_COMPONENT


@dataclass(frozen=True)
class Summary:
    """A few combinations of the samples, whose best model is nearly that of them all.

    Attributes
    ----------
    rows : ndarray of shape (n_rows, J', K', ...)
        The combinations, in double precision, and in the coordinates of `bases`. Until there are
        too many, they are the samples themselves. NaN marks what no sample of a row has shown.
    bases : dict
        An orthonormal basis for each mode that is compressed.
    n_free : int
        How many of the first rows combine samples with both signs.
    exponent : int
        `rows` has been multiplied by two to this power, to keep its norm near 1.
    unsearched : float
        The share of the sum of squares that has arrived since the last search from new starts.
    weight : float
        The number of samples, each discounted by its age.
    dropped : float
        The sum of squares that combining has left out, discounted likewise.
    """

    rows: Array
    bases: dict[int, Array]
    n_free: int = 0
    exponent: int = 0
    unsearched: float = 0.0
    weight: float = 0.0
    dropped: float = 0.0

    @classmethod
    def empty(cls, sample_shape: Shape, plan: Plan, rng: np.random.Generator) -> Self:
        """Return the summary of no samples."""
        shape, real = (0, *sample_shape), np.dtype(float)
        lengths = _compressed_lengths(shape, plan)
        bases = {m: orthonormalize(gaussian(rng, (shape[m], n), real)) for m, n in lengths.items()}
        return cls(np.empty(projected_shape(shape, bases)), bases)

    @classmethod
    def of_model(cls, weights: Array, units: Factors, plan: Plan, rng: np.random.Generator) -> Self:
        """Summarise the samples as a model rebuilds them. They keep their full weight."""
        exponent = -int(np.frexp(weights.max())[1])
        units = [unit.astype(double(unit.dtype)) for unit in units]
        scores = units[0] * times_power_of_two(weights.astype(float), exponent)
        summary = cls(scores[:0], {})
        for at in range(0, len(scores), step := run_length(scores.shape[1:], plan)):
            summary = summary.extended(scores[at : at + step]).condensed(plan)

        spare = cls.empty(tuple(len(unit) for unit in units[1:]), plan, rng).bases
        rank = len(weights)
        bases = {m: orthonormalize(np.hstack([units[m], b[:, rank:]])) for m, b in spare.items()}
        reduced = [bases[m].conj().T @ u if m in bases else u for m, u in enumerate(units)]
        rows = reconstruct([summary.rows, *reduced[1:]])
        return cls(rows, bases, summary.n_free, exponent, weight=len(scores))

    def extended(self, samples: Array, weights: Array | float = 1.0) -> Self:
        """Append samples, in the coordinates of `rows`. `weights` brings each to their scale."""
        n_old, dtype = len(self.rows), np.result_type(self.rows, samples)
        rows = np.empty((n_old + len(samples), *samples.shape[1:]), dtype)
        rows[:n_old] = self.rows
        np.multiply(samples.T, weights, out=rows[n_old:].T, dtype=dtype)
        return replace(self, rows=rows)

    def condensed(self, plan: Plan) -> Self:
        """Combine the rows if they are too many. They must have no holes."""
        rows, n_free, loss = condense(self.rows, self.n_free, *row_counts(plan))
        return replace(self, rows=rows, n_free=n_free, dropped=self.dropped + max(loss, 0.0))

    def to_state(self, plan: Plan) -> dict[str, Any]:
        """Return plain arrays and numbers, whose size is the same from the first batch on."""
        rows = np.zeros((sum(row_counts(plan)), *self.rows.shape[1:]), self.rows.dtype)
        rows[: len(self.rows)] = self.rows
        state = {field.name: getattr(self, field.name) for field in fields(self)[2:]}
        state |= {f"basis {mode}": basis for mode, basis in self.bases.items()}
        return state | {"rows": rows, "n_rows": len(self.rows)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `to_state`. The arrays are shared, and never written."""
        rows = state["rows"][: state["n_rows"]]
        bases = {m: state[f"basis {m}"] for m in range(rows.ndim) if f"basis {m}" in state}
        return cls(rows, bases, *(state[field.name] for field in fields(cls)[2:]))


def row_counts(plan: Plan) -> tuple[int, int]:
    """Return how many free rows a summary has, and how many groups for non-negative scores."""
    width = WIDTH_PER_COMPONENT * plan.rank + plan.compressor.oversample
    return width, width if 0 in plan.penalties else 0


def run_length(row_shape: Shape, plan: Plan) -> int:
    """Return how many samples to add at a time: as many as the summary has rows, or more."""
    width, n_groups = row_counts(plan)
    size = prod(row_shape)
    # Rows that are short beside their number are combined through the Gram matrix of their columns,
    # whose cost for each row does not grow with the run.
    longest = MOST_SUMMARY_ENTRIES // size
    return longest if not n_groups and size <= min(width**2, longest) else width + n_groups


def _compressed_lengths(shape: Shape, plan: Plan) -> dict[int, int]:
    """Choose the modes to compress, if the samples are too large to keep whole."""
    n_rows = sum(row_counts(plan))
    if n_rows * prod(shape[1:]) <= MOST_SUMMARY_ENTRIES:
        return {}

    def entries(longest: int) -> int:
        return n_rows * prod(min(length, longest) for length in shape[1:])

    longest = min(WIDTH_PER_COMPONENT * (plan.compressor.width), max(shape))
    while longest > plan.rank + 1 and entries(longest) > MOST_SUMMARY_ENTRIES:
        longest -= 1
    n_bytes = 4 * 16 * entries(longest)  # The old rows, a run of samples, and a copy of both.
    require(n_bytes, f"A stream's summary at rank={plan.rank}", "Lower the rank, or use fit.")
    return {mode: longest for mode, length in enumerate(shape) if mode and length > longest}
