"""The estimators find planted factors, and the known optima of real data."""

import numpy as np
import pytest
from oracles import dense, low_rank, model_fit
from sklearn import config_context
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from tensorly.datasets import load_indian_pines
from tensorly.decomposition import parafac

from sk_corap import CoRAPCPD
from sk_corap.datasets import make_noisy_cp
from sk_corap.exceptions import WeakComponentWarning
from sk_corap.metrics import mean_relative_error

tolerate_degeneracy = pytest.mark.filterwarnings("ignore::sk_corap.exceptions.DegeneracyWarning")


def error_ratio(X, truth, model):
    """Compare with TensorLy's ALS started from the true factors."""
    weights, factors = truth
    start = (np.ones(len(weights)), [factors[0] * weights, *(f.copy() for f in factors[1:])])
    best = parafac(X, len(weights), init=start, n_iter_max=3000, tol=1e-14)
    return mean_relative_error(truth, model) / mean_relative_error(truth, best)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["auto", "als", "nls"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(30, 25, 20), (18, 17, 16, 15), (16, 6, 7, 5, 8)])
def test_exact_tensors(Estimator, shape, dtype, solver):
    X, factors = low_rank(shape, 4, dtype=dtype)
    model = Estimator(4, solver=solver, random_state=0).fit(X)
    assert 1 - model_fit(X, model) < 1e-10
    assert mean_relative_error(factors, model) < 1e-16
    assert min(model.relative_fit_, model.score(X)) > 1 - 1e-10


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("sketch", ["sequential", "independent"])
def test_exact_tensors_on_the_paths_of_large_ones(dtype, sketch, as_if_large, small_blocks):
    X, _ = low_rank((40, 35, 45), 5, dtype=dtype)
    assert 1 - model_fit(X, CoRAPCPD(5, sketch=sketch, random_state=0).fit(X)) < 1e-10


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((6000, 8, 8), 5),
        ((8, 6000, 8), 5),
        ((3, 30, 30), 8),
        ((30, 30, 2), 6),
        ((30, 5, 6), 8),
        ((6, 6, 6), 7),
        ((1, 20, 20), 3),
        ((20, 1, 20, 1, 20), 3),
        ((50, 40), 5),
        ((4,) * 7, 3),
        ((1, 1, 1), 1),
        ((1, 9), 2),
    ],
)
@tolerate_degeneracy
def test_odd_shapes(Estimator, shape, rank):
    X, _ = low_rank(shape, rank)
    assert 1 - model_fit(X, Estimator(rank, random_state=0).fit(X)) < 1e-8


def test_a_matrix_gives_the_truncated_svd(Estimator):
    X, _ = low_rank((60, 40), 3, noise=0.3)
    model = Estimator(3, random_state=0).fit(X)
    np.testing.assert_allclose(model.weights_, np.linalg.svd(X)[1][:3], rtol=1e-3)


@pytest.mark.parametrize(
    ("rank", "settings"),
    [
        (10, {"noise": 1.58}),
        (30, {"noise": 0.5}),
        (5, {"noise": 4.0}),
        (5, {"noise": 0.05, "collinearity": 0.9}),
        (5, {"noise": 0.05, "weights": np.geomspace(1, 0.01, 5)}),
    ],
)
def test_noisy_tensors_reach_the_best_error(rank, settings, as_if_large):
    for seed in range(3):
        X, truth = make_noisy_cp((60, 60, 60), rank, random_state=seed, **settings)
        assert error_ratio(X, truth, CoRAPCPD(rank, random_state=seed).fit(X)) < 1.05


def test_a_component_that_lives_in_two_samples(as_if_large):
    _, factors = low_rank((80, 60, 60), 6)
    factors[0][:, 0] = 0
    factors[0][[10, 11], 0] = 1
    X = dense(np.ones(6), factors) + np.random.default_rng(1).standard_normal((80, 60, 60))
    assert error_ratio(X, (np.ones(6), factors), CoRAPCPD(6, random_state=0).fit(X)) < 1.05


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_weights_beyond_single_precision_gram_matrices(dtype, as_if_large):
    X, truth = make_noisy_cp((40, 40, 40), 3, weights=[1, 1e-2, 1e-4], dtype=dtype, random_state=0)
    assert mean_relative_error(truth, CoRAPCPD(3, random_state=0).fit(X)) < 1e-5


@pytest.mark.parametrize("cosine", [0.9, 0.99])
def test_exact_and_nearly_collinear(Estimator, cosine):
    X, truth = make_noisy_cp((25, 25, 25), 4, collinearity=cosine, random_state=0)
    assert mean_relative_error(truth, Estimator(4, random_state=0).fit(X)) < 1e-10


def test_two_components_with_one_column_in_common(Estimator):
    _, factors = low_rank((20, 21, 22), 3)
    for mode in range(3):
        tied = [f[:, [0, 0, 2]] if m == mode else f for m, f in enumerate(factors)]
        X = dense(np.ones(3), tied)
        assert 1 - model_fit(X, Estimator(3, random_state=0).fit(X)) < 1e-8


def test_a_projection_too_large_for_memory_joins_more_modes(monkeypatch, as_if_large):
    monkeypatch.setattr("sk_corap._memory.MIB", 2**11)  # the budget's floor becomes 64 KiB
    X, truth = make_noisy_cp((70, 70, 70), 4, noise=1.0, random_state=0)
    with config_context(working_memory=32):
        model = CoRAPCPD(4, random_state=0).fit(X)
    assert error_ratio(X, truth, model) < 1.05


def test_a_surplus_component_in_noise_is_named():
    X, _ = low_rank((30, 30, 30), 3, noise=0.5)
    with pytest.warns(WeakComponentWarning, match="select_rank"):
        CoRAPCPD(4, random_state=0).fit(X)


def test_refine_caps_the_sweeps_and_a_smaller_tol_adds_to_them(rng):
    X = np.abs(rng.standard_normal((40, 40, 40))).cumsum(0).cumsum(1).cumsum(2) ** 0.3
    fits = [
        CoRAPCPD(3, 1, 0, refine=n, tol=1e-9, max_iter=2000, random_state=0).fit(X)
        for n in (0, 1, 2)
    ]
    assert [len(model.fit_curve_) for model in fits] == [0, 1, 2]
    assert fits[0].relative_fit_ < fits[1].relative_fit_ < fits[2].relative_fit_


@tolerate_degeneracy
@pytest.mark.filterwarnings("ignore::sk_corap.exceptions.WeakComponentWarning")
def test_more_starts_never_fit_worse(rng):
    X = rng.standard_normal((8, 8, 8))
    one, many = (CoRAPCPD(9, n_init=n, random_state=0).fit(X).relative_fit_ for n in (1, 8))
    assert many > one


@tolerate_degeneracy
@pytest.mark.parametrize(("rank", "least"), [(10, 0.9226), (30, 0.9471)])
@pytest.mark.slow
def test_indian_pines(rank, least):
    X = np.asarray(load_indian_pines().tensor)
    model = CoRAPCPD(rank, random_state=0).fit(X)
    assert model.relative_fit_ >= least
    assert model.score(X) == pytest.approx(model_fit(X, model), abs=1e-8)


def mixtures():
    """Fluorescence of five mixtures of three dyes with overlapping, bell-shaped spectra."""
    rng, peaks = np.random.default_rng(0), np.array([0.3, 0.45, 0.6])
    y = rng.random((5, 3))
    spectra = [np.exp(-40 * (np.linspace(0, 1, n)[:, None] - peaks) ** 2) for n in (100, 40)]
    return {"X": dense(np.ones(3), [y, *spectra]) * rng.normal(1, 0.02, (5, 100, 40)), "y": y}


@pytest.mark.parametrize("name", ["amino", "generated"])
def test_scores_of_fluorescence_are_concentrations(name, real_data):
    data = mixtures() if name == "generated" else real_data(name)
    model = CoRAPCPD(3, random_state=0)
    scores = model.fit_transform(data["X"])
    assert model.score(data["X"]) >= 0.9749
    assert np.abs(np.corrcoef(scores.T, data["y"].T)[:3, 3:]).max(axis=1).min() > 0.997


@tolerate_degeneracy
def test_faces(real_data):
    data = real_data("orl_faces")
    pipeline = make_pipeline(CoRAPCPD(40, random_state=0), LinearDiscriminantAnalysis())
    assert cross_val_score(pipeline, data["X"], data["y"], cv=StratifiedKFold(5)).mean() >= 0.965


@tolerate_degeneracy
@pytest.mark.parametrize("name", ["mri_kspace", "spectra of images"])
@pytest.mark.slow
def test_complex_k_space(name, real_data):
    if name == "mri_kspace":
        X = real_data(name)["X"]
    else:
        X = np.fft.fft2(load_indian_pines().tensor.T[::25, ::3, ::3]).astype(np.complex64)
    model = CoRAPCPD(10, random_state=0).fit(X)
    assert model.factors_[0].dtype == np.complex64
    assert model.relative_fit_ == pytest.approx(model_fit(X, model), abs=1e-4)
    theirs = parafac(X.astype(complex), 10, init="random", random_state=0, n_iter_max=30)
    assert model.relative_fit_ > 1 - np.linalg.norm(X - dense(*theirs)) / np.linalg.norm(X) - 2e-3
