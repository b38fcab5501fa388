"""The compiled sweeps over several arrays, against NumPy's and against the definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, drawn

from sk_corap._compression.cores import Projection
from sk_corap._data import Core, Dense, as_data
from sk_corap._penalties import NONNEGATIVE
from sk_corap._problem import Problem, Term
from sk_corap._solvers import Stop, compiled
from sk_corap._solvers.als import als_steps, als_sweep
from sk_corap._solvers.base import iterate
from sk_corap._sources.tensor import Tensor


def data_of(array):
    tensor = Tensor.of(array)
    tensor.scan()
    return as_data(tensor)


def mixed(rng, holes):
    """Return a problem with blocks of every kind, and the scaled arrays that they stand for."""
    cube, matrix, part = rng.random((9, 4, 5)), rng.random((9, 6)), rng.random((6, 3, 2, 4))
    basis, core = np.linalg.qr(rng.random((9, 4)))[0], rng.random((4, 3, 5))
    rows, placed = [7, 0, 3, 2, 8, 5], np.full((9, 3, 2, 4), np.nan)
    placed[rows] = part
    cube[(rng.random(cube.shape) < 0.2) & holes] = np.nan
    terms = [
        Term(data_of(cube), scale=2.0),
        Term(data_of(part), scale=0.5, rows=np.array(rows), n_samples=9),
        Term(Core(Projection.core(core, {0: basis})), scale=1.0),
        Term(data_of(matrix), scale=3.0),
    ]
    return Problem.coupling(terms), [2 * cube, placed / 2, np.tensordot(basis, core, 1), 3 * matrix]


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("ridge", [0, 0.3])
@pytest.mark.parametrize("constrained", [(), (0, 2, 4)])
def test_a_sweep_is_that_of_numpy(rng, holes, ridge, constrained):
    plain, arrays = mixed(rng, holes)
    problem = Problem(plain.terms, dict.fromkeys(constrained, NONNEGATIVE), ridge)
    start = drawn(problem, 3, rng)
    ours = compiled.COMPILED_ALS.run(problem, start, Stop(1, 0)).step
    theirs = als_sweep(problem, start, range(len(start)))
    for found, wanted in zip(ours.factors, problem.balanced(theirs.factors)):
        assert_allclose(found, wanted, atol=1e-7)
    models = (dense(np.ones(3), part) for part in problem.parts(ours.factors))
    residual = sum(np.nansum((X - model) ** 2) for X, model in zip(arrays, models))
    assert_allclose([ours.deviance, ours.cost], [residual, theirs.cost], atol=1e-9)


@pytest.mark.parametrize("mode", [1, -1])
def test_any_mode_may_be_the_shared_one(rng, mode):
    arrays = [np.moveaxis(rng.random(shape), 0, mode) for shape in [(7, 3, 4), (7, 5, 2)]]
    problem = Problem.coupling([Term(Dense(Tensor.of(X))) for X in arrays], mode)
    start = drawn(problem, 2, rng)
    wanted = problem.deviance(als_sweep(problem, start, range(5)).factors)
    assert compiled.COMPILED_ALS.run(problem, start, Stop(1, 0)).loss == pytest.approx(wanted)


@pytest.mark.parametrize("is_compiled", [True, False])
def test_a_component_that_a_ridge_took_from_one_block_comes_back(rng, is_compiled):
    def run(problem, start):
        if is_compiled:
            return compiled.COMPILED_ALS.run(problem, start, Stop(60, 0))
        return iterate(problem, start, Stop(60, 0), als_steps(problem, start))

    truth = [rng.normal(size=(length, 2)) for length in (8, 5, 4, 6, 3)]
    truth[3][:, 1] *= 1e-3
    arrays = [dense(np.ones(2), [truth[0], *truth[at : at + 2]]) for at in (1, 3)]
    problem = Problem.coupling([Term(data_of(X)) for X in arrays])
    ridged = run(Problem(problem.terms, ridge=0.1), truth).factors
    assert np.abs(ridged[3][:, 1]).max() < 1e-9
    assert run(problem, ridged).loss < 1e-14 * problem.sq_norm
