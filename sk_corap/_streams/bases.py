"""Keep the bases of large samples' modes on the directions that the stream has shown most."""

from dataclasses import replace

import numpy as np

from .._algebra.dense import mode_gram, mode_product
from .._algebra.matrices import gaussian, leading_eigenpairs, orthonormalize, unit_columns
from .._algebra.models import gram, hadamard
from .._data import as_data
from .._models import Plan
from .._problem import Problem
from .._solvers.als import als_sweep
from .._sources.tensor import Tensor
from .._typing import Array, Factors
from .summary import Summary


def sketch(batch: Tensor, known: Factors | None, plan: Plan, rng: np.random.Generator) -> Factors:
    """Model a complete batch roughly, with the `known` components and random ones for what is new.

    Sweeps of ALS act as power iterations do, and need only what a sparse tensor can do too.
    """
    width = plan.compressor.width
    start = [unit_columns(gaussian(rng, (length, width), batch.dtype)) for length in batch.shape]
    for factor, old in zip(start[1:], known or ()):
        factor[:, : plan.rank] = np.where(old.any(axis=0), old, factor[:, : plan.rank])
    problem = Problem.of(as_data(batch))
    for _ in range(1 + plan.compressor.n_power_iter):
        start = als_sweep(problem, start, range(len(start))).factors  # The samples come first.
    return start


def with_updated_bases(summary: Summary, model: Factors) -> Summary:
    """Move each basis to the leading directions of the summary and of a batch's model together."""
    rows, bases, grams = summary.rows, {}, [gram(factor) for factor in model]
    for mode, basis in summary.bases.items():
        both = orthonormalize(np.hstack([basis, unit_columns(model[mode])]))
        old, new = both.conj().T @ basis, both.conj().T @ model[mode]
        scatter = new @ hadamard(grams, mode) @ new.conj().T
        if len(rows):
            scatter = scatter + old @ mode_gram(summary.rows, mode) @ old.conj().T
        leading: Array = leading_eigenpairs(scatter, basis.shape[1])[1]
        bases[mode] = both @ leading
        rows = mode_product(rows, leading.conj().T @ old, mode) if len(rows) else rows
    return replace(summary, rows=rows, bases=bases)
