import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, draw, low_rank
from tensorly.decomposition import parafac

from sk_corap._algebra.models import contributions, pruned, removal_costs
from sk_corap._data import Dense
from sk_corap._problem import Problem, Term
from sk_corap._solvers import Stop
from sk_corap._solvers import choice as solvers
from sk_corap._solvers.als import als_sweep
from sk_corap._solvers.nls import Linearization
from sk_corap._sources.tensor import Tensor
from sk_corap._starts.algebraic import extend, gevd_start
from sk_corap.datasets import make_noisy_cp
from sk_corap.metrics import mean_relative_error


def problem_of(X):
    return Problem.of(Dense(Tensor.of(X)))


def solve(X, start, solver, max_iter, tol, **more):
    return solvers.solve(problem_of(X), start, Stop(max_iter, tol, **more), solver)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(9, 8, 7), (2, 8, 9), (7, 6, 5, 4), (3, 3, 3, 3, 3)])
def test_gevd_is_exact_without_noise(shape, dtype, rng):
    X, factors = low_rank(shape, 5, dtype=dtype)
    assert mean_relative_error(factors, gevd_start(X, 5, rng)) < 1e-14


@pytest.mark.parametrize("dtype", [float, complex])
def test_rank_one_extension_is_exact_without_noise(dtype):
    X, factors = low_rank((3, 4, 5, 8), 6, dtype=dtype)
    assert_allclose(dense(np.ones(6), extend(Tensor.of(X), factors[-1], 3)), X, atol=1e-8)


def test_plain_als_follows_tensorly(rng):
    X, _ = low_rank((9, 8, 7), 3, noise=0.3)
    start = [draw(rng, (n, 3)) for n in X.shape]
    theirs = parafac(X, 3, n_iter_max=5, tol=0, init=(np.ones(3), [f.copy() for f in start]))
    for _ in range(5):
        start = (step := als_sweep(problem_of(X), start, range(3))).factors
    assert_allclose(dense(np.ones(3), step.factors), dense(*theirs), atol=1e-8)
    assert_allclose(step.deviance, np.sum((X - dense(*theirs)) ** 2))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shapes", [[(4, 3, 5)], [(4, 3, 5), (2, 3, 2, 5), (6, 5)]])
def test_gradient_and_gramian_match_finite_differences(shapes, dtype, rng):
    arrays = [draw(rng, shape, dtype) for shape in shapes]
    problem = Problem.coupling([Term(Dense(Tensor.of(array))) for array in arrays], -1)
    local = Linearization(problem, [draw(rng, (length, 2), dtype) for length in problem.shape])

    def residual(point):
        models = problem.parts(local.split(point))
        return np.concatenate([(dense(np.ones(2), m) - X).ravel() for m, X in zip(models, arrays)])

    nudges = 1e-6 * np.eye(local.point.size).reshape(-1, *local.point.shape)
    jacobian = np.stack(
        [(residual(local.point + h) - residual(local.point - h)) / 2e-6 for h in nudges], axis=1
    )
    assert_allclose(-local.descent.ravel(), jacobian.conj().T @ residual(local.point), atol=1e-5)
    direction = draw(rng, local.point.shape, dtype)
    expected = jacobian.conj().T @ jacobian @ direction.ravel()
    assert_allclose(local.gramian(direction).ravel(), expected, atol=1e-5)


def test_nls_needs_far_fewer_iterations_on_collinear_factors(rng):
    X, truth = make_noisy_cp((15, 15, 15), 4, collinearity=0.9, random_state=0)
    start = [factor + 0.3 * draw(rng, factor.shape) for factor in truth.factors]
    nls, als = (solve(X, start, s, 5000, 1e-9) for s in ("nls", "als"))
    assert mean_relative_error(truth, nls.factors) < 1e-12
    assert len(nls.history) < 50
    assert len(als.history) > 5 * len(nls.history)


@pytest.mark.parametrize("solver", ["als", "nls"])
def test_the_residual_never_rises(solver, rng):
    X = draw(rng, (8, 7, 6))
    start = [draw(rng, (n, 4)) for n in X.shape]
    history = solve(X, start, solver, 80, 0.0).history
    assert len(history) == 80
    assert np.all(np.diff(history) <= 1e-10)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_removal_cost_is_the_cost_of_dropping_a_component(dtype):
    X, (A, B, C) = low_rank((6, 5, 4), 3, dtype=dtype)
    rest = np.einsum("jr,kr->jkr", B[:, 1:], C[:, 1:]).reshape(20, 2)
    assert_allclose(
        removal_costs([A, B, C])[0, 0], np.linalg.lstsq(rest, X.reshape(6, 20).T)[1].sum()
    )


def test_three_components_in_two_dimensions_have_one_to_spare(rng):
    factors = [draw(rng, (10, 2)) @ draw(rng, (2, 3)) for _ in range(3)]
    assert contributions(factors).min() < 1e-6 * removal_costs(factors).min()


@pytest.mark.parametrize("dtype", [float, complex])
def test_pruning_lets_the_others_take_over_a_components_share(dtype):
    X, (A, B, C) = low_rank((6, 5, 4), 3, dtype=dtype)
    split = [np.c_[A[:, :2], A[:, 2] - A[:, 0], A[:, 0]], B[:, [0, 1, 2, 2]], C[:, [0, 1, 2, 2]]]
    assert_allclose(dense(np.ones(3), pruned(split, 3)), X, atol=1e-7)


def test_momentum_settles_collinear_components_where_plain_sweeps_crawl(rng):
    X, truth = make_noisy_cp((15, 15, 15), 3, 0.01, collinearity=0.9, random_state=0)
    start = [factor + 0.1 * draw(rng, factor.shape) for factor in truth.factors]
    solution = solve(X, start, "als", 3000, 1e-3, movement=1e-4)
    assert solution.stop_reason == "settled"
    plain = parafac(X, 3, n_iter_max=len(solution.history), tol=0, init=(np.ones(3), start))
    assert np.sum((X - dense(*plain)) ** 2) > solution.loss
    assert mean_relative_error(solution.factors, plain) > 1e-6


def test_a_crawl_does_not_pass_for_rest_when_a_run_begins_in_it(rng):
    X, truth = make_noisy_cp((15, 15, 15), 3, 1e-3, collinearity=0.995, random_state=0)
    start = [truth.factors[0] * truth.weights, *truth.factors[1:]]
    best = solve(X, start, "nls", 500, 1e-12)
    valley = solve(X, [f + 0.03 * draw(rng, f.shape) * f.std() for f in best.factors], "als", 30, 0)
    solution = solve(X, valley.factors, "als", 10_000, 1.0, movement=1e-4)
    assert mean_relative_error(best.factors, solution.factors) < 0.1 * mean_relative_error(
        best.factors, valley.factors
    )
