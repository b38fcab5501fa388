"""Weights and constraints on counts, against the likelihood's own conditions for an optimum."""

import dask.array as da
import numpy as np
import pytest
import sparse
from oracles import dense
from scipy.special import kl_div

from sk_corap import PoissonCPD
from sk_corap.metrics import factor_match_score


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    peaks = np.exp(-(((np.arange(15)[:, None] - [4, 9]) / 3) ** 2)) + 0.01
    factors = [rng.gamma(2, 1, (14, 2)), peaks, rng.gamma(1, 1, (6, 2))]
    return rng.poisson(dense(np.ones(2), factors)).astype(float), factors


def fitted(X, constraints=None, init=None, **weights):
    return PoissonCPD(2, constraints=constraints, init=init, random_state=0).fit(X, **weights)


def rates(model):
    return dense(model.weights_, model.factors_)


def worst_slope(X, model, weights, modes=(0, 1, 2)):
    """Return how far the weighted likelihood is from stationary in the logs of the factors."""
    pull, worst = weights * (np.nan_to_num(X) / (rates(model) + 1e-300) - 1) * (X == X), 0.0
    for r, mode in np.ndindex(2, 3):
        part = dense(model.weights_[[r]], [f[:, [r]] for f in model.factors_])
        others = tuple(m for m in range(3) if m != mode)
        worst = max(worst, (mode in modes) * np.abs((pull * part).sum(axis=others)).max())
    return worst / np.nansum(weights * X) * len(X)


@pytest.mark.parametrize("shape", [(14, 15, 6), (14, 1, 6), (6,)])
@pytest.mark.parametrize("form", ["dense", "holes", "sparse", "listed", "dask"])
def test_entry_weights_multiply_the_deviance(counts, rng, shape, form):
    X, weights = counts[0].copy(), rng.lognormal(0, 1.5, shape)
    if form in ("holes", "listed", "dask"):
        X[rng.random(X.shape) < 0.2] = np.nan
    given = {
        "sparse": lambda: sparse.COO(X),
        "listed": lambda: sparse.COO.from_numpy(X, fill_value=np.nan),
        "dask": lambda: da.from_array(X, (5, 8, 6)),
    }.get(form, lambda: X)()
    model = PoissonCPD(2, refine=300, random_state=0).fit(given, entry_weight=weights)
    assert worst_slope(X, model, weights) < 1e-3 < worst_slope(X, model, 1.0)
    mean = np.nansum(weights * X) / np.sum(weights * (X == X))
    left, null = (np.nansum(weights * kl_div(X, each)) for each in (rates(model), mean))
    assert model.relative_fit_ == pytest.approx(1 - left / null, abs=1e-6)
    assert model.score(given, entry_weight=weights) == pytest.approx(1 - left / null, abs=1e-6)


def test_a_long_list_of_counts_is_the_array_with_holes(counts, rng, monkeypatch):
    monkeypatch.setattr("sk_corap._sparse.listed.DENSE_SHARE", 2.0)
    X = np.where(rng.random(counts[0].shape) < 0.5, np.nan, counts[0])
    listed, holed = fitted(sparse.COO.from_numpy(X, fill_value=np.nan)), fitted(X)
    assert factor_match_score(listed, holed) > 0.9999
    assert listed.relative_fit_ == pytest.approx(holed.relative_fit_, abs=1e-6)


@pytest.mark.parametrize(
    "form", [np.asarray, sparse.COO, lambda X: da.from_array(X, 8).map_blocks(sparse.COO)]
)
def test_sample_weights_repeat_samples(counts, rng, form):
    X, repeats = counts[0], rng.integers(form is not np.asarray, 4, 14)
    ours, theirs = fitted(form(X), sample_weight=repeats), fitted(np.repeat(X, repeats, axis=0))
    np.testing.assert_allclose(ours.transform(X), theirs.transform(X), rtol=1e-2, atol=1e-2)
    assert ours.relative_fit_ == pytest.approx(theirs.relative_fit_, abs=1e-6)


def test_unimodal_rates_are_no_less_likely_than_the_truth(counts):
    X, factors = counts
    model, free = fitted(X, {1: "unimodal"}), fitted(X)

    def turns(factor):
        return max(np.count_nonzero(np.diff(np.sign(s[abs(s) > 1e-12]))) for s in np.diff(factor.T))

    assert turns(model.factors_[1]) == 1 < turns(free.factors_[1])
    assert model.converged_
    assert worst_slope(X, model, 1.0, modes=(0, 2)) < 1e-3
    left = [kl_div(X, each).sum() for each in (rates(model), dense(np.ones(2), factors))]
    assert kl_div(X, rates(free)).sum() < left[0] < left[1]


@pytest.mark.parametrize("n_known", [1, 2])
def test_fixed_columns_stay_and_the_rest_is_most_likely(counts, n_known):
    X, factors = counts
    known = np.where(np.arange(2) < n_known, factors[1], np.nan)
    model = fitted(X, {1: "fixed"}, [None, known, None])
    units = factors[1] / np.linalg.norm(factors[1], axis=0)
    np.testing.assert_allclose(model.factors_[1][:, :n_known], units[:, :n_known], atol=1e-12)
    assert worst_slope(X, model, 1.0, modes=(0, 2)) < 1e-3
    assert factor_match_score(model, (None, factors)) > 0.97


def test_counts_cannot_be_orthogonal(counts):
    with pytest.raises(ValueError, match="'orthogonal'"):
        fitted(counts[0], {1: "orthogonal"})
