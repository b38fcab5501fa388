"""Weights follow their data through every alignment, and do not depend on the slices' units."""

import warnings
from copy import deepcopy

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from numpy.testing import assert_allclose
from oracles import dense, low_rank
from scipy.sparse import csr_array
from sklearn.model_selection import GridSearchCV

from sk_corap import CompressedCPD, CoRAPCPD, CoupledCPD, DirectCPD
from sk_corap.exceptions import MissingDataWarning, TooLargeError

ROWS, COLUMNS = [*"abcdef"], [*"uvwxyz"]


def model_of(kind=CoRAPCPD, **settings):
    return kind(2, random_state=0, **settings)


def rebuilt(model):
    return dense(model.weights_, model.factors_)


@pytest.fixture(scope="module")
def case():
    """Return labelled data with square samples, weights, their model, and its scores."""
    X, _ = low_rank((8, 6, 6), 2, noise=0.3)
    weights = np.random.default_rng(1).lognormal(0, 1, X.shape)
    array = xr.DataArray(X, {"row": ROWS, "column": COLUMNS}, ["sample", "row", "column"])
    model = model_of()
    return array, array.copy(data=weights), model, model.fit_transform(array, entry_weight=weights)


@pytest.mark.parametrize("form", ["plain", "labelled", "labelled as before", "unlabelled", "dask"])
def test_weights_follow_transposed_and_reordered_data(case, form):
    X, weights, model, scores = case
    turned, own = (a.isel(row=[3, 1, 0, 5, 4, 2]).transpose(*X.dims[::-1]) for a in (X, weights))
    given = {
        "plain": own.values,
        "labelled": own,
        "labelled as before": weights,
        "unlabelled": xr.DataArray(own.values, dims=own.dims).transpose("row", ...),
        "dask": da.from_array(own.values),
    }[form]
    assert_allclose(model.transform(turned, entry_weight=given), scores, atol=1e-8)


def test_weights_that_broadcast_follow_transposed_data(case):
    X, _, model, _ = case
    by_row, turned = np.arange(1.0, 7) ** 3, X.transpose("sample", "column", "row")
    expected = model.transform(X, entry_weight=by_row[:, None])
    assert_allclose(model.transform(turned, entry_weight=by_row), expected)
    assert not np.allclose(model.transform(X, entry_weight=by_row), expected, atol=0.01)


@pytest.mark.parametrize("form", ["arrays", "one array", "frames", "frames as before", "labelled"])
def test_weights_follow_each_frame_of_a_list(case, rng, form):
    X, weights, model, scores = case
    places = [(np.arange(6),) * 2, *((rng.permutation(6), rng.permutation(6)) for _ in range(7))]
    frames, own = ([a.to_pandas().iloc[at] for a, at in zip(each, places)] for each in (X, weights))
    given = {
        "arrays": [frame.to_numpy() for frame in own],
        "one array": np.array(own),
        "frames": own,
        "frames as before": [each.to_pandas() for each in weights],
        "labelled": weights.rename(sample="mode 0"),
    }[form]
    assert_allclose(model.transform(frames, entry_weight=given), scores, atol=1e-8)
    assert_allclose(model_of().fit_transform(frames, entry_weight=given), scores, atol=1e-8)


def test_weights_follow_a_frame_that_lacks_a_row(case):
    X, weights, model, _ = case
    frames, own = ([a[0].to_pandas(), a[1].to_pandas()[1:]] for a in (X, weights))
    masked = weights[:2].values.copy()
    masked[1, 0] = 0
    with pytest.warns(MissingDataWarning):
        found = model.transform(frames, entry_weight=[frame.to_numpy() for frame in own])
    assert_allclose(found, model.transform(X[:2], entry_weight=masked))


def test_weights_follow_the_columns_of_flat_rows(case, rng):
    X, weights, _, scores = case
    frame = pd.DataFrame(X.values.reshape(8, -1), columns=10 * np.arange(36))
    flat, turn = weights.values.reshape(8, -1), rng.permutation(36)
    model = model_of(sample_shape=(6, 6)).fit(frame, entry_weight=flat)
    assert_allclose(model.transform(frame.iloc[:, turn], entry_weight=flat[:, turn]), scores, 1e-6)


def test_a_numbered_series_of_weights_goes_by_position_in_folds(case):
    X, counts = case[0].assign_coords(sample=np.arange(101, 109)), np.arange(8) % 3 + 1.0
    scores = [
        GridSearchCV(model_of(), {}, cv=2, error_score="raise")
        .fit(X, sample_weight=each)
        .best_score_
        for each in (pd.Series(counts), counts)
    ]
    assert scores[0] == scores[1]


@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.parametrize("extra", ["nothing", "weights", "holes", "huber", "fixed", "listed"])
def test_weights_that_undo_units_give_the_same_model_and_ridge(rng, mode, extra, monkeypatch):
    monkeypatch.setattr("sk_corap._sparse.listed.DENSE_SHARE", 2.0)
    X, factors = low_rank((12, 9, 7), 2, noise=0.2)
    scales = np.logspace(0, 6, X.shape[mode])
    units = scales.reshape(-1, *[1] * (2 - mode))
    weights = rng.lognormal(0, 1, X.shape) if extra == "weights" else 1.0
    if extra in ("holes", "listed"):
        X[rng.random(X.shape) < 0.2] = np.nan

    def fitted(X, known, weights):
        settings = {"huber": {"loss": "huber"}, "fixed": {"constraints": {mode: "fixed"}}}
        init = [known if at == mode else None for at in range(3)] if extra == "fixed" else None
        X = sparse.COO.from_numpy(X, fill_value=np.nan) if extra == "listed" else X
        with warnings.catch_warnings(action="error"):
            model = model_of(alpha=0.01, init=init, **settings.get(extra, {}))
            return model.fit(X, entry_weight=weights)

    plain = fitted(X, factors[mode], weights)
    scaled = fitted(X * units, factors[mode] * scales[:, None], weights * units**-2)
    assert_allclose(rebuilt(scaled) / units, rebuilt(plain), atol=1e-3)
    assert scaled.relative_fit_ == pytest.approx(plain.relative_fit_, abs=1e-6)
    assert_allclose([np.linalg.norm(factor, axis=0) for factor in scaled.factors_], 1)


@pytest.mark.parametrize("form", ["by slice", "dense", "sparse", "mask"])
def test_a_sparse_tensor_takes_weights_as_its_array_does(rng, form):
    X = np.maximum(low_rank((12, 9, 7), 2, noise=0.2)[0], 0)
    weights = rng.lognormal(0, 1, (9, 1) if form == "by slice" else X.shape)
    weights = {"sparse": 1 + 5 * X, "mask": 1.0 * (weights > 0.5)}.get(form, weights)
    given = (
        sparse.COO.from_numpy(weights, fill_value=1.0) if form in ("sparse", "mask") else weights
    )
    ours, theirs = model_of(alpha=0.0), model_of(alpha=0.0).fit(X, entry_weight=weights)
    scores = ours.fit_transform(sparse.COO(X), entry_weight=given)
    assert_allclose(rebuilt(ours), rebuilt(theirs), atol=1e-2)
    assert_allclose(ours.transform(sparse.COO(X), entry_weight=given), scores, atol=1e-8)
    assert ours.score(sparse.COO(X), entry_weight=given) == pytest.approx(
        theirs.relative_fit_, 1e-5
    )


@pytest.mark.parametrize("form", [sparse.COO, csr_array])
def test_sparse_weights_serve_for_dense_data(rng, form):
    X, seen = low_rank((12, 9), 2, noise=0.1)[0], rng.random((12, 9)) > 0.1
    model = model_of().fit(np.where(seen, X, 999), entry_weight=form(1.0 * seen))
    assert_allclose(rebuilt(model), rebuilt(model_of().fit(np.where(seen, X, np.nan))), atol=1e-6)


def test_a_stream_remembers_how_often_the_samples_of_a_fit_counted():
    X, other = low_rank((10, 6, 5), 2, noise=0.05)[0], low_rank((8, 6, 5), 2, seed=1)[0]
    counts = np.arange(10) % 3 * 20
    models = model_of().fit(X, sample_weight=counts), model_of().fit(X.repeat(counts, axis=0))
    ours, theirs, once = (
        m.partial_fit(other * 2 * X.std() / other.std()).score(X)
        for m in (*models, model_of().fit(X))
    )
    assert ours == pytest.approx(theirs, abs=0.01)
    assert once < theirs - 0.1


def test_a_model_that_had_weights_notices_that_they_are_gone(case):
    X, _, model, _ = case
    for method in (model.transform, model.score, deepcopy(model).partial_fit):
        with pytest.warns(UserWarning, match="fitted with entry_weight, but"):
            method(X)
    blocks = {"a": X.values, "b": X.values[:, 0]}
    coupled = model_of(CoupledCPD).fit(blocks, entry_weight={"a": 2.0})
    with pytest.warns(UserWarning, match=r"none for the block\(s\) 'a'"):
        coupled.transform(blocks, entry_weight={"b": 1})
    with warnings.catch_warnings(action="error"):
        model.transform(X, entry_weight=1)
        model_of().fit(X, entry_weight=2).fit(X).transform(X)


@pytest.mark.parametrize(
    ("kind", "settings", "form"),
    [
        (CoRAPCPD, {"sketch": "independent"}, sparse.COO),
        (CoRAPCPD, {"fusion": "core"}, sparse.COO),
        (CoRAPCPD, {"solver": "nls"}, sparse.COO),
        (CompressedCPD, {"oversample": 3}, sparse.COO),
        (DirectCPD, {"solver": "nls"}, lambda X: np.where(X.max() == X, np.nan, X)),
    ],
)
def test_a_parameter_without_effect_is_named(case, kind, settings, form):
    X, (name, value) = case[0].values, *settings.items()
    with pytest.warns(UserWarning, match=f"{name}={value!r} has no effect"):
        model_of(kind, **settings).fit(form(X))
    with warnings.catch_warnings(action="error"):
        model_of(kind, **settings).fit(X)
        model_of(kind).fit(form(X))


def test_the_equations_of_a_long_list_are_counted(monkeypatch):
    monkeypatch.setattr("sk_corap._memory._machine_limit", lambda: 2**32)
    X = sparse.COO(np.tile(np.arange(3), (3, 1)), np.ones(3), (10**5, 99, 99), fill_value=np.nan)
    with pytest.raises(TooLargeError, match="equations of mode 0 of length 100000"):
        CoRAPCPD(60).fit(X)
