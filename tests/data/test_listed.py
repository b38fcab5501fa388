"""Lists of observed entries, and the model's values at others."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sparse
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense, low_rank

from sk_corap import CoRAPCPD, PoissonCPD
from sk_corap.exceptions import MissingDataWarning, UndeterminedWarning
from sk_corap.preprocessing import from_table


@pytest.fixture
def as_list(monkeypatch):
    """Keep even a small tensor as a list."""
    monkeypatch.setattr("sk_corap._sparse.listed.DENSE_SHARE", 2)


def listed(X):
    return sparse.COO.from_numpy(X, fill_value=np.nan)


def holed(dtype=float):
    X, _ = low_rank((20, 15, 6), 2, noise=0.05, dtype=dtype)
    X[np.random.default_rng(0).random(X.shape) < 0.5] = np.nan
    X[2, 3, 4] = 0  # a zero that is listed is an observation
    return X


@pytest.mark.parametrize(
    ("dtype", "settings", "is_weighted"),
    [
        (np.float32, {}, False),
        (np.complex128, {}, False),
        (float, {"constraints": {1: "orthogonal"}}, True),
        (float, {"loss": "huber"}, True),
    ],
)
def test_a_list_gives_the_model_of_an_array_with_holes(as_list, dtype, settings, is_weighted):
    X, weights, own = holed(dtype), {}, {}
    if is_weighted:
        entry = np.where(np.isnan(X), np.nan, np.random.default_rng(1).integers(0, 9, X.shape))
        weights = {"sample_weight": np.arange(20) % 4, "entry_weight": entry}
        own = weights | {"entry_weight": listed(entry) if "loss" in settings else entry}
    model, expected = (CoRAPCPD(2, random_state=0, **settings) for _ in range(2))
    scores = model.fit_transform(listed(X), **own)
    assert scores.dtype == dtype
    assert_allclose(scores, expected.fit_transform(X, **weights), atol=3e-3 * np.abs(scores).max())
    assert_allclose(model.explained_variance_ratio_, expected.explained_variance_ratio_, atol=2e-3)
    assert model.relative_fit_ == pytest.approx(expected.relative_fit_, abs=1e-4)
    rounding = max(
        1e-6, 30 * float(np.finfo(dtype).eps)
    )  # The array's products are in its own precision.
    assert model.score(listed(X), **own) == pytest.approx(model.score(X, **weights), abs=rounding)


def test_a_tensor_far_too_large_for_an_array_is_completed():
    rng = np.random.default_rng(0)
    shape = (150, 150, 150, 150, 150)
    factors = [1 + 0.5 * rng.standard_normal((n, 2)) for n in shape]
    coords = np.array(np.unravel_index(rng.choice(150**5, 21000, replace=False), shape))
    truth = np.prod([f[at] for f, at in zip(factors, coords)], axis=0).sum(axis=1)
    values = truth + 0.05 * rng.standard_normal(len(truth))
    X = sparse.COO(coords[:, 1000:], values[1000:], shape, fill_value=np.nan)
    model = CoRAPCPD(2, random_state=0).fit(X)
    assert np.std(model.predict_entries(coords[:, :1000]) - truth[:1000]) < 0.025


def test_a_list_is_checked_like_holes(as_list):
    X = holed()
    X[:, 7] = np.nan
    with pytest.warns(MissingDataWarning, match="7"):
        assert not CoRAPCPD(2, random_state=0).fit(listed(X)).factors_[1][7].any()
    X, _ = low_rank((20, 14, 6), 1, noise=0.05)
    X[:10, :7] = X[10:, 7:] = np.nan
    with pytest.warns(UndeterminedWarning, match="2 groups"):
        CoRAPCPD(1, random_state=0).fit(listed(X))
    X[0, 9, 1] = np.inf
    with pytest.raises(ValueError, match=r"infinity \(inf\) at position \(0, 9, 1\)"):
        CoRAPCPD(1).fit(listed(X))


def test_a_list_may_be_a_batch_or_lie_in_dask(as_list):
    X = holed()
    expected, batch = (CoRAPCPD(2, random_state=0).partial_fit(each) for each in (X, listed(X)))
    assert_allclose(batch.transform(X), expected.transform(X))
    chunks = da.from_array(X, (10, -1, -1)).map_blocks(listed, meta=listed(X[:0, :0, :0]))
    assert_allclose(expected.transform(chunks), expected.transform(X), atol=1e-8)


def test_the_samples_of_a_list_must_agree_on_what_is_absent(as_list):
    with pytest.raises(ValueError, match="must all be zeros, or all be missing"):
        CoRAPCPD().fit([listed(holed()[0]), sparse.COO(np.ones((15, 6)))])


def ratings():
    rows = [(u, i, u * (1 + n)) for u in (1, 2, 3, 0) for n, i in enumerate("zyx")]
    return pd.DataFrame(rows, columns=["user", "item", "stars"])


def test_a_table_becomes_a_list_and_its_other_rows_are_predicted(as_list):
    table = ratings()
    known, modes = table.drop(index=[1, 5]), ["user", "item"]
    X = from_table(known, modes, "stars", sparse=True)
    assert X.data.nnz == 10
    assert_array_equal(X.as_numpy(), from_table(known, modes, "stars"))
    assert isinstance(from_table(known, modes, "stars", fill=0).data, sparse.COO)
    assert isinstance(from_table(known, modes, "stars", fill=0, sparse=False).data, np.ndarray)
    with pytest.raises(ValueError, match="needs fill=0 or fill=nan"):
        from_table(known, modes, "stars", fill=1, sparse=True)

    model = CoRAPCPD(1, random_state=0).fit(X)
    categories = table.astype({"item": "category", "user": "Int64"})
    for rows in (table, table.set_index(modes), categories, pl.DataFrame(table.to_dict("list"))):
        assert_allclose(model.predict_entries(rows), table["stars"], atol=1e-6)
    with pytest.warns(MissingDataWarning, match="lacks 1 of the 3 labels"):
        scores = model.transform(from_table(table[:2], modes, "stars", sparse=True))
    assert_allclose(model.inverse_transform(scores), [[3, 2, 1]], atol=1e-6)
    with pytest.raises(ValueError, match="mode 'item' did not have in the fit: 'w'"):
        model.predict_entries(table.replace("x", "w"))
    with pytest.raises(ValueError, match="no column 'user'"):
        model.predict_entries(table[["item"]])


@pytest.mark.parametrize("model", [CoRAPCPD(1, features="orthonormal"), PoissonCPD(1)])
def test_predicted_entries_are_those_of_the_whole_model(model, rng):
    model.fit(rng.poisson(5, (6, 5, 4)))
    coords = rng.integers(4, size=(3, 5000))
    assert_allclose(model.predict_entries(coords), dense(*model.cp_tensor_)[tuple(coords)])
    for bad, message in [(coords.T, "shape"), (coords - 1, "from -1"), (coords / 2, "integer")]:
        with pytest.raises((ValueError, TypeError), match=message):
            model.predict_entries(bad)
