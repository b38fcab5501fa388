"""What a fit says of its components is checked against other seeds, and not against itself."""

import warnings

import numpy as np
import pytest
from oracles import dense, low_rank
from tensorly.datasets import load_covid19_serology

from sk_corap import PARAFAC2, CoRAPCPD, CoupledCPD, PoissonCPD
from sk_corap.datasets import make_noisy_cp
from sk_corap.exceptions import (
    DegeneracyWarning,
    OutlierWarning,
    UndeterminedWarning,
    UnstableWarning,
)


def recurrence(first, second):
    cosines = np.prod([a.T @ b for a, b in zip(first.factors_, second.factors_)], axis=0)
    return np.abs(cosines).max(axis=1)


def one_strong_and_many_alike(rng):
    """Return orthogonal terms, of which a model of lower rank may take any but must take one."""
    factors = [np.linalg.qr(rng.standard_normal((16, 15)))[0] for _ in range(3)]
    return dense(np.array([5.0] + [1] * 14), factors)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("settings", [{}, {"n_init": 2}])
def test_components_that_other_seeds_do_not_find_are_named(settings, rng):
    X = one_strong_and_many_alike(rng)
    with pytest.warns(UnstableWarning, match=r"Component\(s\) [12]"):
        model = CoRAPCPD(3, random_state=0, **settings).fit(X)
    assert model.stability_[0] > 0.99 > 0.9 > model.stability_[1:].min()
    np.testing.assert_array_equal(model.to_xarray()["stability"], model.stability_)


def test_components_that_are_called_stable_recur():
    X = load_covid19_serology().tensor
    with warnings.catch_warnings(action="error"):
        first, second = (CoRAPCPD(4, random_state=seed).fit(X) for seed in range(2))
    assert first.stability_.min() > 0.95
    assert recurrence(first, second).min() > 0.99


def test_white_noise_gives_one_and_no_search_gives_nan():
    X, _ = low_rank((30, 30, 30), 3, noise=0.1)
    model = CoRAPCPD(3, random_state=0).fit(X)
    assert model.stability_.tolist() == [1, 1, 1]
    for settings in ({"init": model}, {"refine": 0}, {"features": "orthonormal"}):
        assert np.isnan(CoRAPCPD(3, random_state=0, **settings).fit(X).stability_).all()


def test_every_estimator_that_searches_compares_two_attempts(rng):
    factors = [rng.gamma(0.7, 1, (n, 2)) for n in (12, 10, 8)]
    X = rng.poisson(dense(np.full(2, 30.0), factors)).astype(float)
    for model, data in [
        (PoissonCPD(2), X),
        (PARAFAC2(2), X),
        (CoupledCPD(2), {"a": X, "b": X[:, 0]}),
    ]:
        model.set_params(random_state=0).fit(data)
        assert model.trace_[-2]["stage"] == "compare"
        assert model.to_xarray()["stability"].min() > 0.9


def test_a_spike_along_one_fibre_is_an_outlier(rng):
    X = dense(np.ones(2), [rng.random((n, 2)) for n in (20, 60, 10)])
    X += 0.01 * rng.standard_normal(X.shape)
    X[3, 20:28, 4] += 10
    with pytest.warns(OutlierWarning, match="peaks at"):
        CoRAPCPD(3, random_state=0).fit(X)


@pytest.mark.parametrize("is_dark", [True, False])
def test_two_grids_need_to_share_a_wavelength_where_each_compound_shows(is_dark, rng):
    spectra = np.exp(-(((np.linspace(0, 1, 41)[:, None] - [0.35, 0.55]) / 0.15) ** 2))
    X = dense(np.ones(2), [rng.gamma(3, 1, (20, 2)), spectra, rng.random((8, 2))])
    X += 0.01 * rng.standard_normal(X.shape)
    shared = X[:, (at := 0 if is_dark else 18)].copy()
    X[:10, ::2] = X[10:, 1::2] = np.nan
    X[:, at] = shared
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = CoRAPCPD(2, random_state=0).fit(X)
    assert model.undetermined_[0].tolist() in (
        [[*range(10)], [*range(10, 20)]] if is_dark else [[]]
    )
    heard = [str(each.message) for each in caught if each.category is UndeterminedWarning]
    assert any("2 groups that overlap" in each for each in heard) == is_dark


def test_large_opposed_components_are_named_even_at_rest(rng):
    factors = [rng.standard_normal((20, 1)) + 0.15 * rng.standard_normal((20, 2)) for _ in range(3)]
    others = dense(np.full(5, 0.005), [rng.standard_normal((20, 5)) for _ in range(3)])
    with pytest.warns(DegeneracyWarning, match="cancel"):
        model = CoRAPCPD(2, alpha=0.0, random_state=0).fit(
            dense(np.array([1.0, -1]), factors) + others
        )
    assert model.converged_


def test_a_given_start_is_compared_only_with_the_attempts_that_n_init_asks_for():
    X, truth = make_noisy_cp((20, 18, 16), 3, 0.3, random_state=0)
    alone, rivalled = (CoRAPCPD(3, init=truth, n_init=n, random_state=0).fit(X) for n in (1, 2))
    assert np.isnan(alone.stability_).all()
    assert rivalled.stability_.min() > 0.99
