"""Weights of samples and of entries."""

import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import sklearn
import sparse
import xarray as xr
from numpy.testing import assert_allclose
from oracles import dense, design, low_rank
from scipy.optimize import least_squares
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from sk_corap import CoRAPCPD, LazyTensor
from sk_corap.exceptions import MissingDataWarning, UndeterminedWarning
from sk_corap.metrics import factor_match_score


def uneven(shape=(14, 9, 7), dtype=float):
    rng = np.random.default_rng(1)
    X, factors = low_rank(shape, 2, dtype=dtype)
    sigma = 0.1 * X.std() * rng.lognormal(0, 1.5, shape)
    return X + (sigma * rng.standard_normal(shape)).astype(X.dtype), factors, sigma**-2


def fitted(X, **weights):
    return CoRAPCPD(2, random_state=0).fit(X, **weights)


def assert_same(first, second, tol=1e-3):
    first, second = dense(*first.cp_tensor_), dense(*second.cp_tensor_)
    assert_allclose(first, second, atol=tol * np.abs(second).max())


def test_a_weighted_fit_is_the_optimum_of_an_independent_solver(Estimator):
    X, factors, weights = uneven()
    X[0, :3] = np.nan
    seen = ~np.isnan(X)

    def residual(flat):
        model = np.einsum("ir,jr,kr->ijk", *np.split(flat.reshape(-1, 2), [14, 23]))
        return ((X - model) * weights**0.5)[seen]

    best = least_squares(residual, np.vstack(factors).ravel(), xtol=1e-12, ftol=1e-12)
    model = Estimator(2, random_state=0).fit(X, entry_weight=weights)
    ours = ((X - dense(*model.cp_tensor_)) * weights**0.5)[seen]
    assert_allclose(ours, best.fun, atol=1e-2)
    fit = 1 - np.linalg.norm(best.fun) / np.linalg.norm((X * weights**0.5)[seen])
    assert model.relative_fit_ == pytest.approx(fit, abs=1e-7)
    assert model.score(X, entry_weight=weights) == pytest.approx(fit, abs=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_scores_are_weighted_least_squares(dtype):
    X, _, weights = uneven(dtype=dtype)
    model = CoRAPCPD(2, random_state=0)
    scores = model.fit_transform(X, entry_weight=weights)
    assert scores.dtype == dtype
    for sample, roots, own in zip(X, weights.reshape(14, -1) ** 0.5, scores):
        matrix = design(model.factors_[1:]) * roots[:, None]
        assert_allclose(own, np.linalg.lstsq(matrix, sample.ravel() * roots)[0], atol=1e-3)
    tiny = weights * np.logspace(-40, 0, 14)[:, None, None]
    assert_allclose(model.transform(X, entry_weight=tiny), scores, atol=1e-3)


@pytest.mark.parametrize(
    ("settings", "convert"),
    [
        ({}, np.asarray),
        ({"alpha": 0.05}, np.asarray),
        ({"nonnegative": [0]}, lambda X: np.where(X * 1e4 % 1 < 0.1, np.nan, X)),
        ({"loss": "huber"}, np.asarray),
        ({"init": (None, [None, np.eye(20, 2) + 1, np.eye(15, 2) + 1])}, sparse.COO),
    ],
)
def test_integer_sample_weights_equal_repeated_samples(settings, convert):
    rng = np.random.default_rng(2)
    X = dense(np.ones(2), [rng.random((n, 2)) ** 3 for n in (12, 20, 15)])
    X += 0.02 * rng.standard_normal(X.shape) * np.arange(1, 13)[:, None, None] / 6
    counts = np.array([0, 1, 5, 2, 0, 1, 1, 3, 1, 1, 9, 1])
    X[0] += 100
    model, repeated = (CoRAPCPD(2, random_state=0, **settings) for _ in range(2))
    X, longer = convert(X), convert(np.repeat(X, counts, axis=0))
    scores = model.fit_transform(X, sample_weight=counts)
    repeated.fit(longer)
    for ours, theirs in zip(model.factors_[1:], repeated.factors_[1:]):
        assert_allclose(ours, theirs, atol=1e-3)
    assert_allclose(scores, model.transform(X), atol=1e-9)
    assert_allclose(model.explained_variance_ratio_, repeated.explained_variance_ratio_, atol=1e-3)
    assert model.relative_fit_ == pytest.approx(repeated.relative_fit_, abs=1e-4)
    assert model.score(X, sample_weight=counts) == pytest.approx(model.score(longer), abs=1e-5)


def test_both_kinds_of_weight_multiply():
    X, _, weights = uneven()
    own = np.arange(14.0)
    both = fitted(X, sample_weight=own, entry_weight=weights)
    with pytest.warns(MissingDataWarning):
        product = fitted(X, entry_weight=weights * own[:, None, None])
    assert_allclose(dense(*both.cp_tensor_)[1:], dense(*product.cp_tensor_)[1:], atol=1e-4)


def test_a_weight_of_zero_is_a_hole():
    X, _ = low_rank((14, 9, 7), 2, noise=0.1)
    kept = np.random.default_rng(0).random((9, 7)) > 0.2
    holed = np.where(kept, X, np.nan)
    assert_same(fitted(np.where(kept, X, np.inf), entry_weight=kept), fitted(holed))
    assert_same(fitted(holed, entry_weight=np.where(kept, 3, np.nan)), fitted(holed))


def test_weights_of_zero_or_nearly_so_are_checked_like_holes():
    X, _ = low_rank((14, 10, 7), 2, noise=0.1)
    apart = ((np.arange(14) < 7)[:, None] == (np.arange(10) < 5))[:, :, None]
    with pytest.warns(UndeterminedWarning, match="2 groups"):
        CoRAPCPD(2, random_state=0, alpha=1e-3).fit(X, entry_weight=apart)
    weights = np.ones(X.shape)
    weights[3].flat[1:] = 1e-9
    with pytest.warns(UndeterminedWarning, match=r"sample\(s\) 3 "):
        fitted(X, entry_weight=weights, sample_weight=np.arange(14) > 0)


@pytest.mark.parametrize("loss", ["squared", "cauchy"])
@pytest.mark.slow
def test_data_and_weights_may_lie_in_files_and_in_dask(tmp_path, request, monkeypatch, loss):
    X, _, weights = uneven((16, 12, 8))
    weights[2, 3], own = 0, np.arange(16) % 3
    model = CoRAPCPD(2, loss=loss, random_state=0)
    model.set_params(init=model.fit(X, sample_weight=own, entry_weight=weights).cp_tensor_)
    expected = model.fit_transform(X, sample_weight=own, entry_weight=weights)
    request.getfixturevalue("small_blocks")
    monkeypatch.setattr("sk_corap._estimators.weights.working_memory", lambda: 0)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["X"], file["weights"] = X[::-1], weights
        stored = LazyTensor(file["X"])[::-1]
        scores = model.fit_transform(stored, sample_weight=own, entry_weight=file["weights"])
        assert_allclose(scores, expected, atol=1e-3)
    X, weights = da.from_array(X, (8, 12, 8)), da.from_array(weights, (16, 6, 8))
    assert_allclose(model.transform(X, entry_weight=weights), scores, atol=1e-8)


def test_weights_that_broadcast_are_not_expanded(monkeypatch):
    monkeypatch.setattr("sk_corap._policy.LOADED_ENTRIES", 2**16)
    monkeypatch.setattr("sk_corap._sources.local._MEMORY_BLOCK", 2**15)
    X, factors = low_rank((100, 100, 100), 2, noise=0.1)
    weights = np.broadcast_to(np.random.default_rng(0).random((100, 100)), X.shape)
    model = CoRAPCPD(2, init=(None, [f + 0.3 for f in factors]))  # a sketch has its own memory
    tracemalloc.start()
    model.fit(X, entry_weight=weights, sample_weight=np.arange(1, 101))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * X.nbytes
    assert factor_match_score(model, (None, factors)) > 0.999


def test_labelled_weights_are_aligned_by_name():
    X, _, weights = uneven()
    coords = {"run": list("abcdefghijklmn"), "dye": np.arange(9) * 10, "time": np.arange(7)}
    labelled, own = xr.DataArray(X, coords), np.arange(1.0, 15)
    partly = xr.DataArray(weights[:, :, 0], {name: coords[name] for name in ("run", "dye")})
    expected = fitted(X, sample_weight=own, entry_weight=weights[:, :, :1])
    shuffled = partly.T.isel(run=slice(None, None, -1), dye=np.roll(np.arange(9), 4))
    model = fitted(
        labelled, sample_weight=pd.Series(own, coords["run"])[::-1], entry_weight=shuffled
    )
    assert_same(model, expected, 1e-9)
    new = labelled.isel(run=[5, 2], dye=slice(None, None, -1)).transpose("time", "run", "dye")
    scores = expected.transform(X, entry_weight=weights[:, :, :1])[[5, 2]]
    assert_allclose(model.transform(new, entry_weight=shuffled), scores)
    with pytest.raises(ValueError, match="labels of mode 'dye' in entry_weight"):
        fitted(labelled, entry_weight=partly.isel(dye=slice(1, None)))
    with pytest.raises(ValueError, match="entry_weight has the modes"):
        fitted(labelled, entry_weight=partly.rename(dye="colour"))


def test_flat_rows_take_flat_weights():
    X, _, weights = uneven()
    flat = CoRAPCPD(2, sample_shape=(9, 7), random_state=0)
    for own in (weights[0], weights[0].ravel()):
        assert_same(
            flat.fit(X.reshape(14, -1), entry_weight=own), fitted(X, entry_weight=weights[0])
        )


@pytest.mark.skipif(
    sklearn.__version__.startswith("1.6."), reason="it routes no weights to a Pipeline's score"
)
def test_weights_are_routed_through_a_pipeline_and_a_search():
    X, factors, weights = uneven((30, 9, 7))
    y, own = factors[0][:, 0], np.arange(30) % 3 + 1
    with sklearn.config_context(enable_metadata_routing=True):
        step = CoRAPCPD(random_state=0).set_fit_request(entry_weight=True, sample_weight=True)
        last = LinearRegression().set_fit_request(sample_weight=False)
        last.set_score_request(sample_weight=True)
        pipeline = make_pipeline(step.set_transform_request(entry_weight=True), last)
        search = GridSearchCV(pipeline, {"corapcpd__rank": [1, 2]}, cv=2)
        search.fit(X, y, entry_weight=weights, sample_weight=own)
    assert search.best_score_ > 0.999
    assert_same(search.best_estimator_[0], fitted(X, entry_weight=weights, sample_weight=own), 1e-9)


@pytest.mark.parametrize("name", ["sample_weight", "entry_weight"])
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1, 1], "must not be negative"),
        ([1, np.inf, 1, 1], "contains infinity"),
        ([0, 0, 0, 0], "must have at least one weight that is not zero"),
        ([1, np.nan, 1, 1], "(is|contains) NaN"),
        ([1, 1, 1], "has shape"),
        (np.ones((4, 1, 1, 1)), "has shape"),
        ([1j, 1, 1, 1], "must be an array of real numbers"),
        ("equal", "must be an array of real numbers"),
    ],
)
def test_bad_weights_are_named(name, weights, message):
    with pytest.raises((ValueError, TypeError), match=f"{name} {message}"):
        fitted(np.ones((4, 3, 4)), **{name: weights})


def test_what_is_left_out_is_refused_by_name():
    X, own = np.ones((4, 3, 4)), np.ones(4)
    with pytest.raises(ValueError, match="entry_weight cannot be combined with refine=0"):
        CoRAPCPD(refine=0).fit(X, entry_weight=own)
    with pytest.raises(ValueError, match="sample_weight cannot be combined with 'unimodal'"):
        CoRAPCPD(constraints={0: "unimodal"}).fit(X, sample_weight=own)


def test_the_trace_of_a_weighted_fit_estimates_its_start(rng):
    X, _ = low_rank((20, 15, 10), 2, noise=0.3)
    model = CoRAPCPD(2, random_state=0).fit(X, entry_weight=rng.lognormal(0, 1, X.shape))
    assert model.trace_[0]["fit"] == pytest.approx(model.relative_fit_, abs=0.03)
