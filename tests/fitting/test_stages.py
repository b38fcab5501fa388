"""Each stage of the fit does a job that no other stage makes up for."""

import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose
from oracles import dense, draw, low_rank, model_fit, punch
from scipy.optimize import nnls
from scipy.sparse import coo_array
from sklearn.datasets import load_digits
from tensorly.datasets import load_indian_pines

from examples.harness.reference import best_factors
from sk_corap import CoRAPCPD, PoissonCPD
from sk_corap._algebra.matrices import solve_damped
from sk_corap._data import open_data
from sk_corap._families import POISSON
from sk_corap._fitting.job import Start
from sk_corap._fitting.optima import Finalists
from sk_corap._fitting.ridge import refine_best
from sk_corap._fitting.search import Search
from sk_corap._penalties import NONNEGATIVE, Equations
from sk_corap._problem import Problem, Reduced, Term
from sk_corap._solvers import Stop, solve
from sk_corap._sources.tensor import Tensor
from sk_corap._strategies import CountStrategy
from sk_corap._strategies import cores as core_strategy
from sk_corap.datasets import make_noisy_cp
from sk_corap.metrics import factor_match_score, mean_relative_error


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_terms_that_the_pencil_has_lost_are_usually_swapped_in():
    matches = []
    for seed in range(10):
        X, truth = make_noisy_cp((10,) * 5, 8, noise=1.0, random_state=seed)
        matches.append(factor_match_score(CoRAPCPD(8, refine=0, random_state=seed).fit(X), truth))
    assert np.sum(np.array(matches) > 0.98) >= 8


def test_a_component_that_no_core_holds_is_recovered_from_the_residual(monkeypatch):
    monkeypatch.setattr("sk_corap._policy.CHEAP_SWEEP", 0)
    _, factors = low_rank((60, 60, 60), 4)
    X = dense(np.array([1, 1, 1, 0.08]), factors) + draw(np.random.default_rng(1), (60, 60, 60))
    for seed in range(3):
        model = CoRAPCPD(4, 1, 2, 0, random_state=seed).fit(X)
        assert factor_match_score(model, factors) > 0.95


def test_a_start_makes_up_for_the_zeros_in_its_holes():
    X, _ = low_rank((40, 40, 40), 2)
    assert model_fit(X, CoRAPCPD(2, refine=0, random_state=0).fit(punch(X, 0.5))) > 0.85


def test_the_constraint_is_solved_on_the_core_and_not_merely_clipped():
    _, factors = low_rank((30, 30, 30), 3)
    X = dense(np.ones(3), [factor + 0.7 for factor in factors])
    quick, full = (CoRAPCPD(3, nonnegative=True, refine=n, random_state=0) for n in (0, "auto"))
    assert quick.fit(X).relative_fit_ > full.fit(X).relative_fit_ - 1e-3


@pytest.mark.parametrize("holes", [0.1, 0.5])
def test_holes_do_not_make_white_noise_look_like_structure(holes):
    X = punch(low_rank((60, 30, 25), 5, noise=0.05)[0], holes)
    model = CoRAPCPD(5, random_state=0).fit(X)
    assert "search" not in [record["stage"] for record in model.trace_]
    assert model.converged_
    assert model.n_passes_ <= 15


def test_the_first_projection_is_kept_within_the_memory_budget(monkeypatch, as_if_large):
    monkeypatch.setattr("sk_corap._compression.sequential.reduced_budget", lambda: 2**16)
    monkeypatch.setattr("sk_corap._policy.LOADED_ENTRIES", 0)
    sizes, project = [], Tensor.project
    monkeypatch.setattr(Tensor, "project", lambda *a: sizes.append((r := project(*a)).size) or r)
    X, truth = make_noisy_cp((70, 70, 70), 4, noise=0.5, random_state=0)
    assert factor_match_score(CoRAPCPD(4, random_state=0).fit(X), truth) > 0.999
    assert max(sizes) < 14 * 70 * 70 / 4


def test_a_sketch_of_the_first_projection_finds_the_same_model(monkeypatch, as_if_large):
    X, _ = make_noisy_cp((80, 80, 80), 5, noise=1.0, random_state=0)
    expected, sizes, gram = CoRAPCPD(5, random_state=0).fit(X), [], Tensor.gram
    monkeypatch.setattr("sk_corap._policy.MOST_SKETCH_ENTRIES", 80 * 80)
    monkeypatch.setattr(Tensor, "gram", lambda *a: sizes.append(a[0].size) or gram(*a))
    assert factor_match_score(CoRAPCPD(5, random_state=0).fit(X), expected) > 0.9999
    assert max(sizes) < 80 * 80 * 15


def test_the_update_on_the_first_projection_saves_reads():
    X, truth = make_noisy_cp((100, 100, 100), 5, noise=2.0, random_state=0)
    model, best = (CoRAPCPD(5, refine=r, random_state=0).fit(X) for r in (1, "converge"))
    assert model.n_passes_ == 3
    assert mean_relative_error(truth, model) < 1.05 * mean_relative_error(truth, best)


def test_imputed_sweeps_spare_the_mask(monkeypatch):
    monkeypatch.setattr("sk_corap._policy.LOADED_ENTRIES", 0)
    X, truth = make_noisy_cp((60, 60, 60), 9, 1.0, random_state=0)
    exact = CoRAPCPD(9, random_state=0).fit(punch(X, 0.05))
    monkeypatch.setattr("sk_corap._policy.EXACT_MASK_COST", 0)
    monkeypatch.setattr("sk_corap._data.holes.pair_products", None)  # exact sweeps fail
    imputed = CoRAPCPD(9, random_state=0).fit(punch(X, 0.05))
    assert mean_relative_error(truth, imputed) < 1.05 * mean_relative_error(truth, exact)


@pytest.mark.parametrize("dtype", [float, complex])
def test_many_small_systems_at_once(dtype, rng):
    roots, x = draw(rng, (150, 4, 9), dtype), draw(rng, (150, 4), dtype)
    grams = roots @ roots.conj().swapaxes(-1, -2)
    assert_allclose(solve_damped(np.einsum("ir,irs->is", x, grams), grams, 0), x)


@pytest.mark.parametrize("rank", [3, 12])
@pytest.mark.parametrize("per_row", [False, True])
def test_non_negative_updates_lead_to_the_nnls_solution(rank, per_row, rng):
    design, targets = rng.random((40, rank)), draw(rng, (15, 40)) + 1
    gram, factor = design.T @ design, rng.random((15, rank))
    for _ in range(200):
        grams = np.tile(gram, (15, 1, 1)) if per_row else gram
        factor = NONNEGATIVE.minimize(factor, Equations(targets @ design, grams))
    assert_allclose(factor, [nnls(design, row)[0] for row in targets], atol=1e-6)


def test_a_pencil_that_loses_a_component_is_mended_on_the_core(monkeypatch):
    factors = [np.linalg.qr(factor)[0] for factor in low_rank((25, 25, 25), 4)[1]]
    X, pencil = dense(np.ones(4), factors), core_strategy.gevd_start
    monkeypatch.setattr(
        core_strategy, "gevd_start", lambda *a: [f[:, [0, 0, 2, 3]] for f in pencil(*a)]
    )
    assert factor_match_score(CoRAPCPD(4, refine=0, random_state=0).fit(X), factors) > 0.999


@pytest.mark.parametrize(
    "settings", [{"noise": 5.0}, {"noise": 0.15, "weights": np.geomspace(1, 0.01, 5)}]
)
def test_sweeps_in_noise_go_on_until_the_weakest_component_is_right(
    settings, monkeypatch, as_if_large
):
    monkeypatch.setattr("sk_corap._policy.CHEAP_SWEEP", 0)
    for seed in range(3):
        X, truth = make_noisy_cp((70, 70, 70), 5, random_state=seed, **settings)
        model = CoRAPCPD(5, random_state=seed + 100).fit(X)
        best = mean_relative_error(truth, best_factors(X, truth))
        assert mean_relative_error(truth, model) < 1.03 * best


def test_a_faint_component_gets_the_further_sweep_that_it_needs(monkeypatch):
    monkeypatch.setattr("sk_corap._policy.CHEAP_SWEEP", 0)
    monkeypatch.setattr("sk_corap._policy.FEWEST_SKETCH_ENTRIES", 0)
    for rng in map(np.random.default_rng, range(3)):
        truth = np.array([1 / 30] + [1] * 9), list(rng.normal(size=(3, 100, 10)))
        X = dense(*truth)
        X += 0.1 * X.std() * rng.normal(size=X.shape)
        model = CoRAPCPD(10, random_state=1).fit(X)
        best = mean_relative_error(truth, best_factors(X, truth))
        assert mean_relative_error(truth, model) < 1.02 * best


def test_one_read_ends_a_fit_in_noise_if_the_first_projection_held_the_components(as_if_large):
    X, _ = make_noisy_cp((150, 150, 150), 10, noise=1.58, random_state=0)
    assert CoRAPCPD(10, random_state=1).fit(X).n_passes_ == 3


def test_a_small_gain_does_not_end_a_fit_of_collinear_components(monkeypatch):
    monkeypatch.setattr("sk_corap._policy.CHEAP_SWEEP", 0)
    X, truth = make_noisy_cp((40, 40, 40), 4, 0.1, collinearity=0.95, random_state=0)
    model = CoRAPCPD(4, random_state=1).fit(X)
    assert factor_match_score(model, best_factors(X, truth, tol=1e-4)) > 0.9999


def match_of_uneven_sources(seed, **settings):
    rng, shape, sizes = np.random.default_rng(seed), (40, 150, 150), np.geomspace(8000, 1000, 8)
    truth = [rng.dirichlet(np.full(length, 0.03), len(sizes)).T for length in shape]
    X = coo_array(rng.poisson(dense(sizes, truth)))
    return factor_match_score(CoRAPCPD(8, random_state=seed, **settings).fit(X), truth)


@pytest.mark.filterwarnings("ignore::sk_corap.exceptions.WeakComponentWarning")
def test_a_sparse_start_usually_finds_weak_sources_among_strong_ones():
    assert sum(match_of_uneven_sources(seed, refine=0) > 0.95 for seed in range(10)) >= 8


@pytest.mark.parametrize("seed", [2, 13])
def test_the_search_brings_back_the_sources_that_a_sparse_start_has_lost(seed):
    assert match_of_uneven_sources(seed) > 0.99


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_sparse_start_gains_by_pruning_a_wider_model():
    X = coo_array(load_digits().images[:300])
    fits = [PoissonCPD(10, refine=5, random_state=seed).fit(X).relative_fit_ for seed in range(4)]
    assert np.mean(fits) > 0.83  # Starts of the right width reach about 0.825.


def test_cores_that_span_the_round_before_settle_in_few_rounds(monkeypatch):
    monkeypatch.setattr("sk_corap._policy.CHEAP_SWEEP", 0)
    X, rng = np.asarray(load_indian_pines().tensor)[::2, ::2, ::2], np.random.default_rng(1)
    model = CoRAPCPD(8, alpha=1e-4, init=[rng.random((n, 8)) for n in X.shape]).fit(X)
    assert model.converged_
    assert sum(record["stage"] == "recompress" for record in model.trace_) < 18  # It is 27 without.


def job_for(X, rank):
    model = CoRAPCPD(rank)
    samples = model._open(X)
    return model._plan(samples).job(samples, np.random.default_rng(0))[0]


def test_unfinished_trials_that_head_for_one_optimum_count_as_one(rng):
    X, truth = make_noisy_cp((12, 12, 12), 3, 0.01, collinearity=0.8, random_state=0)
    job = job_for(X, 3)
    search = Search(job.problem, job.strategy, 3, job.budget.search, rng)
    for spread in (0.05, 0.2):
        start = [f + spread * rng.standard_normal(f.shape) * f.std() for f in truth.factors]
        search.add(solve(job.problem, start, Stop(2, 0)), "early")
    assert len(search.optima) == 2
    search.settle(2, 2000)
    assert [optimum.votes for optimum in search.optima] == [2]


def test_a_component_that_the_searchs_ridge_switched_off_comes_back():
    X, factors = low_rank((12, 11, 10), 3, noise=0.01)
    job = job_for(X, 3)
    start = Start("ridged", [factor * [1, 1, 0] for factor in factors], job.problem.sq_norm / 3)
    found = refine_best(job, Finalists([start], Reduced(job.problem.terms)))
    assert factor_match_score(found.refined.factors, factors) > 0.999


def test_a_very_sparse_list_needs_its_spectral_start(rng):
    shape, factors = (200,) * 3, [rng.standard_normal((200, 2)) for _ in range(3)]
    at = np.unravel_index(rng.choice(200**3, 17000, replace=False), shape)
    values = np.prod([factor[along] for factor, along in zip(factors, at)], axis=0).sum(axis=1)
    values += 0.03 * rng.standard_normal(len(values))
    model = CoRAPCPD(2, random_state=0).fit(sparse.COO(at, values, shape, fill_value=np.nan))
    assert factor_match_score(model, factors) > 0.99


def test_new_cores_never_raise_the_loss_of_a_constrained_model_with_holes(monkeypatch):
    monkeypatch.setattr("sk_corap._policy.CHEAP_SWEEP", 0)
    X = np.asarray(load_indian_pines().tensor[::4, ::4, ::4], float)
    X[:12, :, :10] = np.nan
    model = CoRAPCPD(4, nonnegative=True, alpha=0.0, random_state=0).fit(X)
    stages = [record["stage"] for record in model.trace_]
    first = model.trace_[: stages.index("refine")]
    fits = [record["fit"] for record in first if record["stage"] == "recompress"]
    assert model.converged_
    assert len(fits) > 1
    assert np.diff(fits).min() > -1e-9


def test_a_start_on_a_subtensor_knows_its_fit_on_the_whole():
    X = punch(np.asarray(load_indian_pines().tensor[::3, ::3, ::4], float), 0.1)
    model = CoRAPCPD(3, random_state=0).fit(X)
    second = [record["fit"] for record in model.trace_ if record["stage"] == "start"][1]
    assert second == pytest.approx(model.relative_fit_, abs=0.02)


def test_regular_rows_get_their_non_negative_solution_together(monkeypatch, rng):
    design, targets = rng.normal(size=(40, 6)), rng.normal(size=(200, 40))
    monkeypatch.setattr("sk_corap._penalties.nonnegative.nnls", None)
    rows = NONNEGATIVE.solve(targets @ design, design.T @ design, 1e-12)
    assert_allclose(rows, [nnls(design, target)[0] for target in targets], atol=1e-12)


def test_slices_of_counts_that_hold_each_other_in_the_wrong_component_are_freed(rng):
    factors = [np.kron(np.eye(2), np.ones((length, 1))) for length in (4, 3, 3)]
    counts = rng.poisson(20 * dense(np.ones(2), factors)).astype(float)
    problem, wrong = Problem((Term(open_data(Tensor.of(counts), POISSON), POISSON),)), []
    for factor in factors:
        wrong.append(factor + 0.0)
        wrong[-1][0] = [0, 1]
    wrong[0] += 1e-3
    stuck, best = (solve(problem, start, Stop(5, 0)) for start in (wrong, factors))
    freed = CountStrategy().with_lost_terms(problem, stuck, rng)
    assert stuck.loss > 2 * best.loss
    assert problem.deviance(freed) == pytest.approx(best.loss, rel=1e-3)


def test_a_trial_on_counts_pools_what_two_models_have_found(rng):
    factors = [np.kron(np.eye(4), np.ones((length, 1))) for length in (3, 2, 2)]
    counts = rng.poisson(20 * dense(np.ones(4), factors)).astype(float)
    problem = Problem((Term(open_data(Tensor.of(counts), POISSON), POISSON),))
    search, best = (
        Search(problem, CountStrategy(), 4, 1e12, rng),
        solve(problem, factors, Stop(5, 0)),
    )
    for kept, other in ([0, 1], [2, 3]), ([2, 3], [0, 1]):
        halves = [np.c_[f[:, kept], np.tile(f[:, other].sum(axis=1), (2, 1)).T] for f in factors]
        search.add(solve(problem, halves, Stop(5, 0)), "random")
    assert search.optima[0].solution.loss > 2 * best.loss
    search.optima.sort(key=lambda optimum: optimum.solution is search._last)
    found, _ = search._trial((1, 0))
    assert found.start == "crossed"
    assert found.solution.loss == pytest.approx(best.loss, rel=1e-3)
