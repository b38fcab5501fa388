"""Tensors with missing values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import design, low_rank, model_fit, punch
from scipy.optimize import nnls
from tensorly.datasets import load_IL2data

from sk_corap import CoRAPCPD
from sk_corap.datasets import make_noisy_cp
from sk_corap.exceptions import MissingDataWarning
from sk_corap.metrics import mean_relative_error


def hidden_error(X, holed, model):
    hidden = np.isnan(holed)
    rebuilt = model.inverse_transform(model.transform(holed))
    return np.linalg.norm((rebuilt - X)[hidden]) / np.linalg.norm(X[hidden])


@pytest.mark.parametrize("seed", range(3))
def test_seventy_per_cent_missing(seed):
    X, _ = low_rank((100, 100, 100), 5, seed=seed)
    holed = punch(X, 0.7, seed)
    assert hidden_error(X, holed, CoRAPCPD(5, random_state=seed).fit(holed)) < 1e-8


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("pattern", ["band", "fibres", "corner"])
def test_structured_holes(Estimator, pattern, dtype, rng):
    X, _ = low_rank((20, 30, 25), 3, dtype=dtype)
    j, k = np.ogrid[:30, :25]
    holes = {
        "band": abs(j - k) < 4,
        "fibres": (rng.random((20, 30)) < 0.4)[:, :, None],
        "corner": j < k - 5,
    }[pattern]
    holed = np.where(holes, np.nan, X)
    assert hidden_error(X, holed, Estimator(3, random_state=0).fit(holed)) < 1e-8


@pytest.mark.parametrize("noise", [0, 0.01, 0.5])
def test_imputation_agrees_with_exact_equations(noise, monkeypatch, small_blocks):
    monkeypatch.setattr("sk_corap._policy.CHEAP_SWEEP", 0)
    monkeypatch.setattr("sk_corap._policy.FEW_OPTIMA_RANK", 0.01)  # A search would hide the sweeps.
    X, truth = make_noisy_cp((30, 30, 30), 9, noise, random_state=0)
    holed = punch(X, 0.1)
    exact = CoRAPCPD(9, random_state=0).fit(holed)
    monkeypatch.setattr("sk_corap._policy.EXACT_MASK_COST", 0)
    imputed = CoRAPCPD(9, random_state=0)
    assert_allclose(imputed.fit_transform(holed), imputed.transform(holed), atol=1e-8)
    assert imputed.relative_fit_ == pytest.approx(model_fit(holed, imputed), abs=1e-9)
    assert mean_relative_error(truth, imputed) < 1.05 * mean_relative_error(truth, exact) + 1e-16


@pytest.mark.parametrize("holes", [0, 0.3])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_each_sample_is_solved_on_its_observed_entries(Estimator, nonnegative, holes):
    X = punch(make_noisy_cp((25, 20, 15), 3, 0.3, nonnegative=True, random_state=0)[0], holes)
    model = Estimator(3, nonnegative=nonnegative, alpha=0.0, random_state=0)
    scores, matrix = model.fit_transform(X), design(model.factors_[1:])
    solve = nnls if nonnegative else lambda a, b: np.linalg.lstsq(a, b, rcond=None)
    expected = [solve(matrix[~np.isnan(x)], x[~np.isnan(x)])[0] for x in X.reshape(25, -1)]
    assert_allclose(scores, expected, atol=1e-8)
    assert_allclose(model.transform(X), expected, atol=1e-8)
    assert_allclose([model.relative_fit_, model.score(X)], model_fit(X, model), atol=1e-9)


def test_a_new_sample_with_nothing_observed():
    X, _ = low_rank((10, 9, 8), 2)
    model = CoRAPCPD(2, alpha=0.0).fit(X)
    X[1] = np.nan
    with pytest.warns(MissingDataWarning, match=r"sample\(s\) 1"):
        assert not model.transform(X)[1].any()


@pytest.mark.filterwarnings("ignore::sk_corap.exceptions.DegeneracyWarning")
@pytest.mark.parametrize(
    ("name", "rank", "nonnegative", "reference"),
    [
        pytest.param("sugar", 4, False, 0.9687, marks=pytest.mark.slow),
        pytest.param("sugar", 4, True, 0.9576, marks=pytest.mark.slow),
        ("dorrit", 4, False, 0.7050),
        ("dorrit", 4, True, 0.6778),
        ("IL-2", 3, False, 0.7636),
        ("IL-2", 3, True, 0.7501),
    ],
)
def test_laboratory_data_reach_tensorlys_best_fits(name, rank, nonnegative, reference, real_data):
    X = np.asarray(load_IL2data().tensor) if name == "IL-2" else real_data(name)["X"]
    for seed in range(3):
        model = CoRAPCPD(rank, nonnegative=nonnegative, random_state=seed).fit(X)
        assert model_fit(X, model) > reference - 1e-3
