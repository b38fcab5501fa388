"""New data may lack labels, or have new ones, in any container."""

import warnings
from datetime import date, time

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import low_rank
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from sk_corap import CoRAPCPD, LazyTensor, PoissonCPD, metrics
from sk_corap.exceptions import MissingDataWarning
from sk_corap.preprocessing import MultiwayScaler, drop_unknown, from_table

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "error::sk_corap.exceptions.MissingDataWarning"
)

RATES = np.abs(low_rank((8, 5, 6), 2)[0])
X = np.random.default_rng(0).poisson(4 * RATES / RATES.mean()).astype(float)
A = xr.DataArray(X, {"run": np.arange(8), "nm": np.linspace(0.3, 0.7, 5), "dye": [*"abcdef"]})
PART = A.isel(nm=[0, 1, 3, 4], dye=[5, 0, 3, 1])
KEPT = (A.nm.isin(PART.nm) & A.dye.isin(PART.dye)).values
HOLES, ZEROS = np.where(KEPT, X, np.nan), np.where(KEPT, X, 0)
WIDER = xr.concat([A.isel(dye=[0]).assign_coords(dye=["new"]), A], "dye")


def as_sparse(array):
    return array.copy(data=sparse.COO(array.values))


def as_chunks(array):
    return array.copy(data=da.from_array(array.values, 3).map_blocks(sparse.COO))


def frames(array):
    return [sample.to_pandas() for sample in array]


DENSE = {
    "array": lambda a: a,
    "transposed": lambda a: a.transpose("dye", "run", "nm"),
    "rounded": lambda a: a.assign_coords(nm=a.nm.astype("f4")),
    "integers": lambda a: a.astype(int),
    "dask": lambda a: a.chunk(run=3, dye=2),
    "view": lambda a: LazyTensor(a.isel(run=slice(None, None, -1)))[::-1],
    "list": list,
    "frames": frames,
}
SPARSE = {
    "array": as_sparse,
    "transposed": lambda a: as_sparse(a.transpose("dye", "run", "nm")),
    "dask": as_chunks,
    "view": lambda a: LazyTensor(as_sparse(a))[np.arange(8)],
    "list": lambda a: [as_sparse(sample) for sample in a],
}


@pytest.fixture(scope="module", params=[CoRAPCPD, PoissonCPD])
def model(request):
    return request.param(2, refine=20, random_state=0).fit(A)


def warns_of_absent():
    return pytest.warns(MissingDataWarning, match="1 of the 5.*'nm'.*0.5|2 of the 6.*'c', 'e'")


@pytest.mark.parametrize("form", DENSE)
def test_absent_labels_are_missing_in_dense_data(model, form):
    with warns_of_absent():
        assert_allclose(model.transform(DENSE[form](PART)), model.transform(HOLES), rtol=1e-3)
    with warns_of_absent():
        assert model.score(DENSE[form](PART)) == pytest.approx(model.score(HOLES))


@pytest.mark.parametrize("form", SPARSE)
def test_absent_labels_are_zeros_in_sparse_data(model, form):
    assert_allclose(model.transform(SPARSE[form](PART)), model.transform(ZEROS), rtol=1e-6)
    assert model.score(SPARSE[form](PART)) == pytest.approx(model.score(ZEROS))


def test_the_scores_are_those_of_least_squares_on_the_slices_that_are_there():
    model = CoRAPCPD(2, refine=5, alpha=0.0, random_state=0).fit(A)
    expected, residuals = np.linalg.lstsq(model.components_[:, KEPT].T, X[:, KEPT].T)[:2]
    with warns_of_absent():
        assert_allclose(model.transform(PART), expected.T)
    with warns_of_absent():
        assert_allclose(metrics.sample_residuals(PART, model), residuals)


def test_each_sample_may_lack_its_own_labels(model):
    samples = [frame.drop(columns=frame.columns[n % 6]) for n, frame in enumerate(frames(A))]
    samples[2] = pl.DataFrame(samples[2].to_dict("list"))
    holes = X.copy()
    holes[np.arange(8), :, np.arange(8) % 6] = np.nan
    with pytest.warns(MissingDataWarning, match="Some samples lack") as caught:
        assert_allclose(model.transform(samples), model.transform(holes))
    assert len(caught) == 1


def test_a_shorter_frame_without_labels_is_refused():
    samples = [pd.DataFrame(sample) for sample in X]
    model = CoRAPCPD(1, refine=1).fit(samples)
    with pytest.raises(ValueError, match=r"fitted on samples of shape \(5, 6\)"):
        model.transform([sample[:4] for sample in samples])


@pytest.mark.parametrize("sample_shape", [None, (5, 6)])
def test_numbered_columns_may_be_absent_or_new(sample_shape):
    frame = pd.DataFrame(X.reshape(8, 30), columns=np.arange(400, 430))
    model = CoRAPCPD(2, refine=5, sample_shape=sample_shape, random_state=0).fit(frame)
    moved = frame.rename(columns={405: 500})
    holes = frame.copy()
    holes[405] = np.nan
    with pytest.raises(ValueError, match=r"unknown: 500.*drop_unknown"):
        model.transform(moved)
    with pytest.warns(MissingDataWarning, match="405"):
        assert_allclose(model.transform(drop_unknown(moved, model)), model.transform(holes))


@pytest.mark.parametrize(
    ("form", "plain"), [(DENSE["array"], HOLES), (frames, HOLES), (as_sparse, ZEROS)]
)
def test_a_batch_may_lack_labels(form, plain):
    stream, twin = (CoRAPCPD(2, random_state=0).partial_fit(A) for _ in range(2))
    with warns_of_absent() if plain is HOLES else warnings.catch_warnings():
        stream.partial_fit(form(PART))
    assert_allclose(stream.factors_[2], twin.partial_fit(plain).factors_[2], atol=1e-8)
    assert stream.mode_coords_[2].tolist() == [*"abcdef"]


def test_the_scaler_fills_absent_slices_and_leaves_a_file_unread(tmp_path):
    pipeline = make_pipeline(MultiwayScaler(), CoRAPCPD(2, refine=5, random_state=0)).fit(A)
    PART.to_netcdf(tmp_path / "part.nc")
    with xr.open_dataarray(tmp_path / "part.nc") as stored:
        for data in (PART.chunk(run=3), PART, stored):
            with warns_of_absent():
                scaled = pipeline[0].transform(data)
            assert scaled.variable._in_memory == (data is PART)
            assert_allclose(pipeline[1].transform(scaled), pipeline.transform(HOLES))
            xr.testing.assert_allclose(scaled, pipeline[0].transform(A.copy(data=HOLES)))
        assert not stored.variable._in_memory


@pytest.mark.parametrize(
    "form", [*DENSE.values(), *SPARSE.values()], ids=[*DENSE, *(f"sparse {n}" for n in SPARSE)]
)
def test_the_advice_for_unknown_labels_works(model, form):
    with pytest.raises(ValueError, match=r"unknown: 'new'.*drop_unknown\(X, model\)"):
        model.transform(form(WIDER))
    assert_allclose(model.transform(drop_unknown(form(WIDER), model)), model.transform(X), 1e-6)


def test_the_other_advice_on_labels_works(model):
    renamed = A.assign_coords(dye=[*"uvwxyz"])
    with pytest.raises(ValueError, match="plain arrays"):
        model.transform(renamed)
    with pytest.raises(ValueError, match="None of the labels of mode 'dye'"):
        drop_unknown(renamed, model)
    with pytest.raises(TypeError, match="first step"):
        drop_unknown(WIDER, (model.weights_, model.factors_))
    assert_allclose(model.transform(renamed.values), model.transform(A))
    assert_allclose(model.transform(A[0].expand_dims("run")), model.transform(A)[:1], 1e-3)
    restart = clone(model).set_params(init=model, refine=1)
    with pytest.raises(ValueError, match=r"not those of init.*drop_unknown\(X, init\)"):
        restart.fit(WIDER)
    assert restart.fit(drop_unknown(WIDER, model.to_xarray())).score(A) > 0.99 * model.score(A)


@pytest.mark.parametrize("fill", [np.nan, 0])
@pytest.mark.parametrize(
    "labels",
    [
        pd.cut(np.arange(6) * 7.5, 6),
        [time(hour) for hour in range(7, 13)],
        [date(2021, 1, day) for day in range(1, 7)],
        pd.date_range("2021-03-26", periods=6, tz="Europe/Oslo"),
        pd.period_range("2021-01", periods=6, freq="M"),
    ],
    ids=["cut", "time", "date", "zone", "period"],
)
def test_a_new_table_is_aligned_whatever_its_labels(labels, fill):
    table = A.to_dataframe("n").reset_index()
    table["slot"] = pd.Series(labels).take(np.tile(range(6), 40)).reset_index(drop=True)
    old, new = (
        from_table(table[table["dye"] != left_out], ["run", "nm", "slot"], "n", fill=fill)
        for left_out in "fb"
    )
    model = CoRAPCPD(2, refine=5, random_state=0).fit(old)
    expected = X[..., :5].copy()
    expected[..., 1] = fill
    with pytest.warns(MissingDataWarning) if fill else warnings.catch_warnings():
        assert_allclose(model.transform(drop_unknown(new, model)), model.transform(expected))


@pytest.mark.filterwarnings("ignore:.*a few outlying entries")
def test_a_huge_sparse_tensor_is_aligned_by_its_entries(rng):
    table = pd.DataFrame(rng.integers(10**9, size=(3000, 3)), columns=["user", "from", "to"])
    whole = from_table(table, list(table), fill=0)
    model = CoRAPCPD(1, refine=0, random_state=0).fit(whole)
    scores = model.transform(whole)[:, 0]
    users = whole["user"].values[np.sort(np.argsort(-np.abs(scores))[:5])]
    few = from_table(table[table["user"].isin(users)], list(table), fill=0)
    assert few.shape == (5, 5, 5)
    assert_allclose(model.transform(few)[:, 0], scores[whole["user"].isin(users)], atol=1e-12)
    assert model.transform(few).any()


@pytest.mark.parametrize("step", [5, 2])
@pytest.mark.parametrize(
    "index", [pd.date_range("2022-01-01", periods=40), np.arange(40) / 4, range(40)], ids=type
)
def test_windows_may_come_one_at_a_time(index, step):
    long = pd.DataFrame(X.reshape(40, 6), index, [*"abcdef"])
    stream, twin = (CoRAPCPD(2, random_state=0) for _ in range(2))
    for at in range(0, 3 * step, step):
        window = long.iloc[at : at + 5]
        if at:
            assert_allclose(stream.transform([window]), twin.transform([window.values]))
        stream.partial_fit([window.iloc[:, ::-1] if at else window])
        twin.partial_fit([window.values])
    assert_allclose(stream.factors_[2], twin.factors_[2])
    assert [len(labels) for labels in stream.mode_coords_] == [0, 0, 6]


def test_one_sample_still_fixes_its_columns():
    first, second = frames(A[:2].transpose("run", "dye", "nm"))
    stream = CoRAPCPD(1).partial_fit([first])
    with pytest.raises(ValueError, match="mode 'nm'"):
        stream.partial_fit([second.rename(columns=lambda nm: nm + 1)])
    with pytest.raises(ValueError, match="mode 'dye'"):
        stream.partial_fit([second.rename(index={"a": "z"})])


def boxed(samples):
    result = np.empty(len(samples), object)
    for number, sample in enumerate(samples):
        result[number] = sample
    return result


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csr_matrix, sparse.COO])
@pytest.mark.parametrize(
    "collect",
    [
        lambda samples: pd.Series(boxed(samples), [*"stuvwxyz"]),
        boxed,
        lambda samples: [X[0], X[1].tolist(), pd.DataFrame(X[2]), np.ma.array(X[3]), *samples[4:]],
        lambda samples: pd.Series(boxed([*samples[:7], A[7]])),
    ],
)
def test_sparse_samples_come_in_any_collection(model, kind, collect):
    samples = collect([kind(sample) for sample in X])
    assert_allclose(model.transform(samples), model.transform(X), 1e-6)
    ours, theirs = (clone(model).set_params(refine=1).fit(x) for x in (samples, sparse.COO(X)))
    assert_array_equal(ours.factors_[1], theirs.factors_[1])
    with pytest.raises(TypeError, match="center=True cannot be combined with a sparse X"):
        MultiwayScaler().fit(samples)


def test_a_masked_entry_among_sparse_samples_is_no_zero(model):
    masked = np.ma.array(X[0], mask=np.eye(5, 6))
    with pytest.raises(ValueError, match="cannot have missing entries"):
        model.transform([masked, sparse.COO(X[1])])


def test_the_advice_on_names_and_lists_works(model):
    renamed = A.rename(dye="stain")
    with pytest.raises(ValueError, match="If 'stain' stands for 'dye', rename it"):
        model.transform(renamed)
    assert_allclose(model.transform(renamed.rename(stain="dye")), model.transform(X))
    samples = [A[0].drop_sel(dye="c"), *A[1:]]
    with pytest.raises(ValueError, match=r"first sample.*Give all the samples the same labels"):
        CoRAPCPD(1, refine=1).fit(samples)
    assert CoRAPCPD(1, refine=1).fit(xr.align(*samples, join="outer")).relative_fit_ > 0
