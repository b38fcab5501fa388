"""PoissonCPD with a dispersion, a prior, and exposures."""

import pickle

import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose
from oracles import dense, design, punch, unfold
from scipy.optimize import minimize
from scipy.stats import nbinom

from sk_corap import PoissonCPD
from sk_corap.exceptions import TooLargeError
from sk_corap.metrics import factor_match_score, screen_samples

pytestmark = pytest.mark.filterwarnings("error")


def planted(rng, dispersion=0.0, shape=(20, 15, 6), exposure=1.0, level=5.0):
    factors = [rng.gamma(0.7, 1, (length, 2)) for length in shape]
    means = level * exposure * dense(np.ones(2), factors)
    bursts = rng.gamma(1 / dispersion, dispersion, shape) if dispersion else 1
    return rng.poisson(means * bursts).astype(float), factors


def surprise(counts, means, dispersion):
    return -np.nansum(nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * means + 1e-14)))


@pytest.mark.parametrize(("dispersion", "level"), [(0, 5), (0.05, 500), (1, 1)])
def test_the_dispersion_is_estimated(dispersion, level, rng):
    X, _ = planted(rng, dispersion, (30, 25, 6), level=level)
    model = PoissonCPD(2, dispersion="auto", random_state=0).fit(X)
    assert model.dispersion_ == pytest.approx(dispersion, rel=0.25, abs=0.002)
    assert model.score(X) == pytest.approx(model.relative_fit_)
    assert model.set_params(dispersion=0).fit(X).dispersion_ == 0


@pytest.mark.parametrize("has_exposure", [False, True])
def test_fit_transform_and_score_follow_the_negative_binomial_likelihood(has_exposure, rng):
    depth = rng.lognormal(1, 1, (20, 1, 6)) if has_exposure else np.ones((20, 1, 6))
    X, known = (
        punch(planted(rng, 0.5, exposure=depth)[0], 0.1),
        {"exposure": depth} if has_exposure else {},
    )
    model = PoissonCPD(2, dispersion=0.5, random_state=0).fit(X, **known)
    model, means = pickle.loads(pickle.dumps(model)), depth * dense(*model.cp_tensor_)
    slopes = np.nan_to_num((X - means) / (1 + 0.5 * means) / (means + 1e-12) * depth)
    for mode, factor in enumerate(model.factors_):
        others = design([each for m, each in enumerate(model.factors_) if m != mode])
        assert np.abs(unfold(slopes, mode) @ others * factor * model.weights_).max() < 0.05

    def of_first(scores):
        return surprise(X[0].ravel(), (depth[0] * (rows @ scores).reshape(15, 6)).ravel(), 0.5)

    rows, scores = design(model.factors_[1:]), model.transform(X, **known)
    wanted = minimize(of_first, np.ones(2), method="Nelder-Mead", bounds=[(0, None)] * 2, tol=1e-10)
    assert_allclose(scores[0], wanted.x, rtol=1e-4, atol=1e-5)
    constant = depth * np.nansum(X) / np.sum(depth * np.isfinite(X))
    best, ours, null = (surprise(X, each, 0.5) for each in (X, means, constant))
    assert model.score(X, **known) == pytest.approx((null - ours) / (null - best))


@pytest.mark.slow
def test_a_sample_weight_is_a_repeated_sample_under_a_dispersion(rng):
    (X, _), repeats = planted(rng, 1.0), rng.integers(0, 4, 20)
    model = PoissonCPD(2, dispersion="auto", random_state=0)
    weighted = model.fit(X, sample_weight=repeats).dispersion_, model.factors_[1:]
    model.fit(X.repeat(repeats, axis=0))
    assert weighted[0] == pytest.approx(model.dispersion_, rel=0.05)
    assert factor_match_score(weighted[1], model.factors_[1:]) > 0.9999


def test_sparse_counts_are_taken_unless_their_cells_would_not_fit(rng):
    X, model = planted(rng, 1.0)[0], PoissonCPD(2, dispersion=1.0, random_state=0)
    assert_allclose(model.fit_transform(sparse.COO(X)), model.fit_transform(X), atol=1e-6)
    with pytest.raises(TooLargeError, match="dispersion takes a value for each cell"):
        model.fit(sparse.zeros((10**5,) * 3))


def test_the_prior_is_a_count_in_every_slice(rng):
    X, _ = planted(rng, level=0.3)
    X[:, 4] = 0
    assert not PoissonCPD(2, random_state=0).fit(X).factors_[1][4].any()
    model = PoissonCPD(2, alpha=0.5, tol=1e-7, random_state=0).fit(sparse.COO(X))
    scores, loadings, last = model.factors_[0] * model.weights_, *model.factors_[1:]
    ratios = X / np.maximum(dense(*model.cp_tensor_), 1e-300)
    shares = loadings * np.einsum("ijk,ir,kr->jr", ratios, scores, last) + 0.5
    assert_allclose(loadings / loadings.sum(axis=0), shares / shares.sum(axis=0), rtol=1e-3)
    assert model.alpha_ == 0.5


@pytest.mark.parametrize(
    "form", [np.asarray, sparse.COO, lambda X: sparse.COO.from_numpy(X, np.nan)]
)
def test_exposures_are_taken_out_of_the_factors(form, rng):
    depth = rng.lognormal(0, 1.5, (20, 1, 6))
    depth[3, 0, 2] = 0
    X, true = planted(rng, exposure=depth)
    model = PoissonCPD(2, random_state=0)
    scores = model.fit_transform(form(X), exposure=depth)
    assert factor_match_score(true, model.factors_) > 0.99
    assert np.sum(depth * model.inverse_transform(scores)) == pytest.approx(X.sum(), rel=1e-4)
    assert_allclose(model.transform(form(X), exposure=2 * depth), scores / 2, atol=1e-7)
    kept = np.arange(15)[:, None] > 2
    both = model.transform(form(X), kept, exposure=depth)
    assert_allclose(both, model.transform(np.where(kept, X, np.nan), exposure=depth), atol=1e-7)
    with pytest.warns(UserWarning, match="fitted with entry_weight or exposure"):
        model.transform(X)


@pytest.mark.parametrize(
    ("settings", "exposure", "message"),
    [
        ({}, -1.0, "exposure must not be negative"),
        ({}, [1, 0, 1], r"count 2 at position \(0, 0, 1\), where the exposure is zero"),
        ({}, [1, 1], "exposure has shape"),
        ({}, [1, np.nan, 1], "NaN"),
        ({"dispersion": -1}, None, "dispersion must be"),
        ({"alpha": "auto"}, None, "alpha must be"),
    ],
)
def test_bad_input_is_refused(settings, exposure, message):
    with pytest.raises(ValueError, match=message):
        PoissonCPD(1, **settings).fit(np.full((4, 5, 3), 2), exposure=exposure)


@pytest.mark.slow
def test_a_refit_keeps_the_prior_and_the_dispersion(rng):
    X, true = planted(rng, 0.5)
    model = PoissonCPD(2, dispersion="auto", alpha=0.1, random_state=0).fit(X)
    assert factor_match_score(true, model.factors_) > 0.95
    assert screen_samples(X, model).flagged.sum() <= 2
