"""Centring and scaling."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import draw, low_rank, punch
from sklearn import config_context
from sklearn.pipeline import make_pipeline

from sk_corap import Blocks, CoRAPCPD, LazyTensor
from sk_corap.preprocessing import MultiwayScaler


@pytest.fixture
def labelled():
    X = low_rank((12, 5, 4), 2, noise=0.1)[0] * np.arange(1, 5) + 3
    coords = {"who": [f"s{n}" for n in range(12)], "time": np.arange(5.0), "gene": list("abcd")}
    return xr.DataArray(X, coords, name="X")


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("mode", [1, 2])
def test_the_scaler_centres_scales_and_inverts(mode, scale, rng):
    X = punch(draw(rng, (30, 5, 4)) * np.arange(1, 5) + 7, 0.1) * scale
    scaler = MultiwayScaler(scale_mode=mode)
    scaled = scaler.fit_transform(X)
    assert_array_equal(np.isnan(scaled), np.isnan(X))
    assert_allclose(np.nanmean(scaled, axis=0), 0, atol=1e-12)
    assert_allclose(np.nanmean(scaled**2, axis=(0, 3 - mode)), 1)
    assert_allclose(scaler.inverse_transform(scaled), X)


def test_the_scaler_keeps_the_rank_and_the_labels():
    X, _ = low_rank((12, 9, 8), 2)
    X[:, 3] = 0
    scaled = MultiwayScaler().fit_transform(xr.DataArray(X, dims=list("abc")))
    assert scaled.dims == tuple("abc")
    assert CoRAPCPD(2).fit(scaled).relative_fit_ > 1 - 1e-9
    assert_allclose(MultiwayScaler(center=False, scale_mode=None).fit_transform(X), X)
    with pytest.raises(ValueError, match="cannot be 0"):
        MultiwayScaler(scale_mode=0).fit(X)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128, np.int16])
@pytest.mark.parametrize("center", [True, False])
def test_statistics_from_many_blocks(center, dtype, rng, small_blocks):
    X = (100 * draw(rng, (40, 9, 8, 3), np.result_type(dtype, float)) + 50).astype(dtype)
    wide = X.astype(np.result_type(dtype, float))
    mean = wide.mean(axis=0) * center
    scaler = MultiwayScaler(center, 2).fit(X)
    assert_allclose(scaler.mean_, mean, atol=1e-10)
    assert_allclose(scaler.scale_, np.sqrt((np.abs(wide - mean) ** 2).mean(axis=(0, 1, 3))))
    assert scaler.transform(X).dtype == (np.float64 if dtype == np.int16 else dtype)


def test_constant_unobserved_and_far_apart_slices(rng):
    X = draw(rng, (5000, 4, 3))
    X[:, 0], X[:, 1] = [0.1, 0.7, 1 / 3], np.nan
    X[:, 2:] *= [[1e-250], [1e250]]
    assert_allclose(MultiwayScaler().fit(X).scale_, [1, 1, 1e-250, 1e250], rtol=0.05)


def test_flat_rows(labelled):
    X = labelled.values
    expected = MultiwayScaler(scale_mode=2).fit_transform(X)
    rows = pd.DataFrame(X.reshape(12, -1), labelled.who.values).add_prefix("c")
    scaler = MultiwayScaler(scale_mode=2, sample_shape=(5, 4)).fit(rows)
    assert_allclose(scaler.transform(rows), expected.reshape(12, -1))
    assert_allclose(scaler.transform(X), expected)
    assert_allclose(scaler.inverse_transform(expected.reshape(12, -1)), rows)
    frame = scaler.set_output(transform="pandas").transform(rows)
    assert frame.index.equals(rows.index)
    assert frame.columns.equals(rows.columns)
    for lazy in (da.from_array(rows.to_numpy(), (5, 7)), LazyTensor(rows.to_numpy())):
        scaled = MultiwayScaler(scale_mode=2, sample_shape=(5, 4)).fit_transform(lazy)
        assert type(scaled) is type(lazy)
        assert_allclose(np.asarray(scaled), frame)
    with pytest.raises(ValueError, match="sample_shape"):
        MultiwayScaler(sample_shape=(5, 5)).fit(rows)


def test_modes_by_name_and_labels_at_transform(labelled):
    scaler = MultiwayScaler(scale_mode="gene").fit(labelled)
    expected = labelled.copy(data=MultiwayScaler(scale_mode=2).fit_transform(labelled.values))
    shuffled = labelled.isel(gene=[2, 0, 3, 1]).transpose("gene", "who", "time")
    xr.testing.assert_allclose(scaler.transform(shuffled), expected)
    xr.testing.assert_allclose(scaler.inverse_transform(expected[:, ::-1]), labelled)
    frames = [sample.to_pandas().iloc[:, ::-1] for sample in labelled]
    assert_allclose(scaler.transform(frames), expected)
    with pytest.raises(ValueError, match=r"'gene'.*unknown: 'z'"):
        scaler.transform(labelled.assign_coords(gene=list("abcz")))
    with pytest.raises(ValueError, match="'gene'"):
        MultiwayScaler(scale_mode="protein").fit(labelled)


@pytest.mark.parametrize("kind", ["xarray", "dask", "file", "series", "multi-index", "numpy"])
def test_a_pipeline_ends_in_a_frame_with_the_samples_labels(kind, labelled, tmp_path):
    labelled.to_netcdf(tmp_path / "X.nc")
    index, frames = labelled.indexes["who"], [sample.to_pandas() for sample in labelled]
    if kind == "multi-index":
        index = pd.MultiIndex.from_product([range(3), list("wxyz")])
    elif kind == "numpy":
        index = pd.RangeIndex(12)
    X = {
        "xarray": labelled,
        "dask": labelled.chunk(who=5),
        "file": xr.open_dataarray(tmp_path / "X.nc"),
        "numpy": labelled.values,
    }.get(kind, pd.Series(frames, index))
    pipeline = make_pipeline(MultiwayScaler(), CoRAPCPD(2, random_state=0))
    expected = pipeline.fit_transform(labelled.values)
    pipeline.set_output(transform="pandas")
    for frame in (pipeline.fit_transform(X), pipeline.transform(X)):
        assert list(frame.index) == list(index)
        assert_allclose(frame, expected, atol=1e-6)


def test_a_memory_map_stays_lazy_beyond_working_memory(tmp_path, rng):
    np.save(tmp_path / "X.npy", draw(rng, (50, 40, 30)))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    loaded = MultiwayScaler().fit_transform(mapped)
    with config_context(working_memory=0.25):
        lazy = MultiwayScaler().fit_transform(mapped)
    assert (type(loaded), type(lazy)) == (np.ndarray, LazyTensor)
    assert_allclose(np.asarray(lazy), loaded)


@pytest.mark.parametrize("opened", ["lazy", "loaded", "dask"])
def test_scaled_values_survive_a_packed_files_encoding(opened, labelled, tmp_path):
    packing = {"dtype": "u2", "scale_factor": 0.01, "add_offset": 900.0, "_FillValue": 65535}
    original = (labelled + 1000).assign_attrs(valid_min=900, long_name="level")
    original.to_netcdf(tmp_path / "X.nc", encoding={"X": packing})
    X = xr.open_dataarray(tmp_path / "X.nc", chunks={"who": 5} if opened == "dask" else None)
    scaled = MultiwayScaler().fit_transform(X.load() if opened == "loaded" else X)
    expected = MultiwayScaler().fit_transform(X.values)
    assert_allclose(scaled[1:9:3, -1, ::-1], expected[1:9:3, -1, ::-1])
    assert_allclose(scaled.copy()[[4, 2], :0], expected[[4, 2], :0])
    scaled.to_netcdf(tmp_path / "scaled.nc")
    assert_allclose(xr.load_dataarray(tmp_path / "scaled.nc"), expected)
    assert scaled.attrs == {"long_name": "level"}
    assert X.encoding["scale_factor"] == 0.01


def test_a_newer_format_is_refused(labelled):
    scaler = MultiwayScaler().fit(labelled)
    scaler.format_version_ += 1
    with pytest.raises(ValueError, match="Upgrade sk_corap"):
        pickle.loads(pickle.dumps(scaler))


def batches(rng, lengths=(7, 9, 12)):
    rows = [pd.Index(np.arange(n) / 2 + n, name="time") for n in lengths]
    return [pd.DataFrame(rng.normal(5, [1, 10, 100], (len(at), 3)), at, [*"abc"]) for at in rows]


def test_ragged_samples_are_scaled_by_column_and_keep_their_labels(rng):
    X = batches(rng)
    X[1].iloc[2, 1] = np.nan
    scaler, table = MultiwayScaler().fit(X), pd.concat(X)
    new = batches(rng, [20])[0]
    (scaled,) = scaler.transform([new[[*"cab"]]])
    pd.testing.assert_frame_equal(scaled, (new - table.mean()) / table.std(ddof=0))
    pd.testing.assert_frame_equal(scaler.inverse_transform([scaled])[0], new)
    with pytest.raises(ValueError, match="rows of its own"):
        MultiwayScaler(scale_mode=1).fit(X)


def test_samples_of_one_length_are_ragged_on_request(rng):
    X, new = rng.random((4, 6, 3)), [rng.random((n, 3)) for n in (5, 8)]
    with pytest.raises(ValueError, match="ragged=True"):
        MultiwayScaler().fit(X).transform(new)
    scaler = MultiwayScaler(ragged=True).fit(X)
    assert_allclose(scaler.transform(new)[1], (new[1] - X.mean((0, 1))) / X.std((0, 1)))
    assert_allclose(scaler.transform(X).std((0, 1)), 1)


@pytest.mark.parametrize("kind", ["dense", "listed", "ragged"])
def test_weights_give_weighted_moments(kind, rng):
    X, weights, counts = rng.normal(3, 1, (200, 10, 6)), rng.random((200, 10, 6)), rng.random(200)
    holes = rng.random(X.shape) < (0.992 if kind == "listed" else 0.1)
    given, total = np.where(holes, np.nan, X), weights * ~holes * counts[:, None, None]
    if kind == "listed":
        given = sparse.COO.from_numpy(given, fill_value=np.nan)
    scaler = MultiwayScaler(scale_mode=2, ragged=kind == "ragged")
    scaled = scaler.fit_transform(given, sample_weight=counts, entry_weight=weights)
    axes = (0, 1) if kind == "ragged" else 0
    mean = (X * total).sum(axes) / np.maximum(total.sum(axes), 1e-300)
    scale = np.sqrt(np.average((X - mean) ** 2, (0, 1), total))
    scaled = scaled.todense() if kind == "listed" else scaled
    assert_allclose(scaled, np.where(holes, np.nan, (X - mean) / scale), atol=1e-9)


def test_sparse_data_are_scaled_but_not_centred(rng):
    X = rng.poisson(0.3, (20, 6, 5))
    scaled = MultiwayScaler(center=False).fit_transform(sparse.COO.from_numpy(X))
    assert_allclose(scaled.todense(), X / np.sqrt((X**2).mean((0, 2), keepdims=True)))
    with pytest.raises(ValueError, match="center=True cannot be combined"):
        MultiwayScaler().fit(sparse.COO.from_numpy(X))


def test_blocks_are_scaled_one_by_one_and_stay_joined(rng):
    cube = xr.DataArray(rng.random((6, 4, 3)), {"id": [*"abcdef"]}, ["id", "nm", "t"])
    table = pd.DataFrame(rng.random((4, 2)), [*"fdba"], ["ph", "age"])
    X = Blocks({"cube": cube, "table": table})
    scaler = MultiwayScaler(scale_mode={"cube": "t"}).fit(X)
    scaled = pickle.loads(pickle.dumps(scaler)).transform(X)
    assert list(scaled.index) == list(X.index)
    pd.testing.assert_frame_equal(scaled["table"], (table - table.mean()) / table.std(ddof=0))
    assert_allclose(scaled["cube"], MultiwayScaler(scale_mode=2).fit_transform(cube))
    assert_allclose(scaler.inverse_transform(scaled)["cube"], cube)
