"""The compiled step of PARAFAC2 against SciPy, and against the same sweeps in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import polar

from sk_corap._data.ragged import SampleCores
from sk_corap._penalties import NONNEGATIVE
from sk_corap._problem import Problem
from sk_corap._solvers import Stop, compiled
from sk_corap._solvers.als import als_steps
from sk_corap._solvers.base import iterate
from sk_corap._sources.ragged import Ragged
from sk_corap._sources.rows import Rows

dense = pytest.importorskip("sk_corap._kernels.dense")


@pytest.mark.parametrize("width", [1, 2, 7])
def test_polar_factors_are_scipys(rng, width):
    rows = Rows([7, 8, 50, 7])
    stacked = rng.normal(size=(72, width)) * np.geomspace(1, 1e-5, width)
    expected = np.concatenate([polar(block)[0] for block in rows.split(stacked)])
    assert_allclose(dense.polar_factors(stacked, rows.starts), expected, atol=1e-9)
    assert_allclose(rows.polar_by_svd(stacked), expected, atol=1e-9)
    with pytest.raises(ValueError, match="do not divide"):
        dense.polar_factors(stacked[:-1], rows.starts)


def test_a_block_that_lacks_directions_still_gets_orthonormal_columns(rng):
    stacked = np.vstack([np.ones((4, 3)), rng.normal(size=(5, 3)), np.zeros((3, 3))])
    rows = Rows([4, 5, 3])
    for block in rows.split(rows.polar(stacked)):
        assert_allclose(block.T @ block, np.eye(3), atol=1e-12)


@pytest.mark.parametrize("is_constrained", [False, True])
def test_compiled_sweeps_are_those_of_numpy(rng, is_constrained):
    basis = np.linalg.qr(rng.random((9, 6)))[0] if is_constrained else None
    data = SampleCores(Ragged.of(rng.normal(size=(5, 6, 6))), basis)
    problem = Problem.of(data, dict.fromkeys((0, 2) * is_constrained, NONNEGATIVE), ridge=0.01)
    start, stop = [rng.random((n, 3)) for n in (5, 3, problem.shape[2])], Stop(8, 0.0)
    ours = compiled.COMPILED_ALS.run(problem, start, stop)
    reference = iterate(problem, start, stop, als_steps(problem, start))
    assert_allclose(ours.history, reference.history, rtol=1e-7)
    assert ours.history[-1] < ours.history[0]
    assert data.sq_residual(ours.factors) == pytest.approx(ours.history[-1], rel=1e-2)
