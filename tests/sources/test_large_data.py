"""Tensors on disk and in Dask, and what happens when reading them fails."""

import os
import pickle
import tracemalloc

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from oracles import assert_same_model, low_rank, punch
from sklearn import config_context
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline

from sk_corap import CoRAPCPD, LazyTensor


@pytest.fixture
def store(tmp_path):
    """Return a function that writes an array, and opens it read-only."""
    files = []

    def write(kind, X):
        path, chunks = tmp_path / f"{kind}{len(list(tmp_path.iterdir()))}", (7, 9, 11)[: X.ndim]
        if kind in ("memmap", "fortran"):
            np.save(f"{path}.npy", np.asfortranarray(X) if kind == "fortran" else X)
            return np.load(f"{path}.npy", mmap_mode="r")
        if kind in ("hdf5", "contiguous"):
            with h5py.File(path, "w") as file:
                file.create_dataset("X", data=X, chunks=chunks if kind == "hdf5" else None)
            files.append(h5py.File(path, "r"))
            return files[-1]["X"]
        if kind == "zarr":
            zarr.open_array(str(path), mode="w", shape=X.shape, chunks=chunks, dtype=X.dtype)[:] = X
            return zarr.open_array(str(path), mode="r")
        if kind == "xarray":
            xr.DataArray(X).to_dataset(name="X").to_zarr(path, consolidated=False)
            return xr.open_zarr(path, chunks=None, consolidated=False)["X"]
        uneven = da.from_array(X, [(3, 0, n // 2, n - 3 - n // 2) for n in X.shape])
        return xr.DataArray(uneven) if kind == "xarray-dask" else uneven

    yield write
    for file in files:
        file.close()


KINDS = ["memmap", "fortran", "hdf5", "contiguous", "zarr", "xarray", "dask", "xarray-dask"]


@pytest.fixture
def medium_blocks(monkeypatch):
    monkeypatch.setattr("sk_corap._sources.local._STORED_BLOCK", 8000)
    monkeypatch.setattr("sk_corap._sources.local._MEMORY_BLOCK", 8000)


@pytest.mark.parametrize("holes", [0, 0.1])
@pytest.mark.parametrize("kind", KINDS)
def test_every_source_gives_the_in_memory_model(kind, holes, store, as_if_large, medium_blocks):
    X = punch(low_rank((30, 28, 32), 3, noise=0.5)[0], holes)
    expected, stored = CoRAPCPD(3, random_state=0).fit(X), store(kind, X)
    model = CoRAPCPD(3, random_state=0).fit(stored)
    assert_same_model(model, expected)
    assert model.n_passes_ == expected.n_passes_
    assert_allclose(np.asarray(model.transform(stored)), expected.transform(X), atol=1e-4)
    assert model.score(stored) == pytest.approx(expected.score(X), abs=1e-6)


@pytest.mark.parametrize("kind", ["hdf5", "dask"])
def test_every_estimator_reads_every_source(Estimator, kind, store, medium_blocks):
    X, _ = low_rank((30, 28, 32), 3, noise=0.5)
    assert_same_model(*(Estimator(3, random_state=0).fit(data) for data in (X, store(kind, X))))


@pytest.mark.parametrize("kind", ["memmap", "zarr", "dask"])
def test_sample_shape_and_shuffled_rows(kind, store, as_if_large, medium_blocks):
    X, _ = low_rank((40, 18, 16), 3, noise=0.5)
    rows = np.random.default_rng(0).integers(0, 40, 35)  # with repeats, as a bootstrap has
    view = LazyTensor(store(kind, X.reshape(40, -1)))[rows]
    model = CoRAPCPD(3, sample_shape=(18, 16), random_state=0).fit(view)
    assert_same_model(model, CoRAPCPD(3, random_state=0).fit(X[rows]))


class Watched:
    """An on-disk array that notes each read, and can fail at one row."""

    def __init__(self, array, fault=None):
        self.array, self.fault, self.reads = array, fault, []
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, (5, 10, 10)
        self.ndim = array.ndim

    def __getitem__(self, place):
        if self.fault and place[0].start <= 22 < place[0].stop:
            raise self.fault
        self.reads.append(place)
        return self.array[place]


def test_passes_are_counted_and_blocks_follow_chunks_within_working_memory():
    X, _ = low_rank((100, 100, 100), 3, noise=0.5)
    watched = Watched(X)
    with config_context(working_memory=4):
        model = CoRAPCPD(3, random_state=0).fit(watched)
    sizes = [X[place].size for place in watched.reads]
    assert sum(sizes) == model.n_passes_ * X.size == 3 * X.size
    assert max(sizes) * X.itemsize < 2**20
    assert all(s.start % n == 0 for place in watched.reads for s, n in zip(place, watched.chunks))


@pytest.mark.parametrize(
    ("fault", "raised", "wrap"),
    [
        (RuntimeError("bad sector"), OSError, lambda watched: watched),
        (KeyboardInterrupt(), KeyboardInterrupt, lambda watched: watched),
        (OSError("bad sector"), OSError, lambda w: da.from_array(w, (5, 30, 30), meta=w.array)),
    ],
)
def test_a_failed_read_says_where_and_keeps_the_model(fault, raised, wrap, monkeypatch):
    monkeypatch.setattr("sk_corap._sources.local._STORED_BLOCK", 4500)
    X, _ = low_rank((30, 30, 30), 2)
    model = CoRAPCPD(2).fit(X)
    before = pickle.dumps(model)
    with pytest.raises(raised, match=r"X\[20:25, 0:30, 0:30\] in read 1"):
        model.fit(wrap(Watched(X, fault)))
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("kind", ["memmap", "contiguous"])
def test_a_file_truncated_after_opening(kind, store, tmp_path):
    stored = store(kind, low_rank((30, 30, 30), 2)[0])
    os.truncate(next(tmp_path.iterdir()), 100_000)
    with pytest.raises(OSError, match=r"Could not read X\[.*truncated"):
        CoRAPCPD(2).fit(stored)


@pytest.mark.parametrize("kind", ["memmap", "zarr", "dask"])
def test_inf_in_the_last_block(kind, store, tmp_path, medium_blocks):
    X, _ = low_rank((30, 28, 32), 2)
    X[-1, -1, -1] = np.inf
    stored = store(kind, X)
    files = sorted(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match=r"\(29, 27, 31\)"):
        CoRAPCPD(2).fit(stored)
    assert sorted(tmp_path.rglob("*")) == files


def test_transform_of_a_dask_array_is_lazy():
    X, _ = low_rank((30, 20, 20), 2)
    model, watched = CoRAPCPD(2).fit(X), Watched(X)
    scores = model.transform(da.from_array(watched, (10, 7, 20), meta=X))
    assert isinstance(scores, da.Array)
    assert not watched.reads
    assert_allclose(scores[10:20].compute(), model.transform(X[10:20]))
    assert {place[0].start for place in watched.reads} == {10}


@pytest.mark.parametrize(
    "kind",
    [
        "memmap",
        pytest.param("hdf5", marks=pytest.mark.slow),
        pytest.param("zarr", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_lazy_tensors_cross_validate_in_worker_processes(kind, store):
    X, factors = low_rank((40, 20, 20), 2, noise=0.3)
    lazy, y = LazyTensor(store(kind, X)), factors[0][:, 0]
    assert len(pickle.dumps(lazy[::2])) < X.nbytes / 20
    pipeline = make_pipeline(CoRAPCPD(2, random_state=0), LinearRegression())
    splits = ShuffleSplit(2, test_size=0.3, random_state=0)
    scores = cross_val_score(pipeline, lazy, y, cv=splits, n_jobs=2, error_score="raise")
    assert_allclose(scores, cross_val_score(pipeline, X, y, cv=splits), atol=1e-8)


@pytest.mark.slow
def test_a_grid_search_never_holds_a_fold(tmp_path):
    X, factors = low_rank((1200, 120, 120), 2, noise=0.3)
    array = zarr.open_array(
        str(tmp_path), mode="w", shape=X.shape, chunks=(10, 120, 120), dtype="f8"
    )
    array[:] = X
    pipeline = make_pipeline(CoRAPCPD(2, random_state=0), LinearRegression())
    splits = ShuffleSplit(1, test_size=0.5, random_state=0)
    search = GridSearchCV(pipeline, {"corapcpd__M": [1, 2]}, cv=splits, error_score="raise")
    tracemalloc.start()
    with config_context(working_memory=16):
        search.fit(LazyTensor(array), factors[0][:, 0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert search.best_score_ > 0.99
    assert peak < 0.6 * (X.nbytes / 2)


def test_lazy_indexing(store):
    X, _ = low_rank((12, 9, 11), 2)
    lazy = LazyTensor(store("memmap", X)[2:, ::2])
    for key in (slice(1, 8, 3), [4, -1, 4], np.arange(10) % 3 == 0, ([3, 1], ...), 5):
        assert_array_equal(np.asarray(pickle.loads(pickle.dumps(lazy))[key]), X[2:, ::2][key])
    assert_array_equal(np.asarray(lazy[[5, 3, 1]][[2, 0]]), X[[3, 7], ::2])
    with pytest.raises(IndexError, match="axis 0"):
        lazy[:, 0]


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_model(tmp_path):
    X, _ = low_rank((40, 36, 32), 3, noise=0.5)
    reads, marker = tmp_path / "reads", tmp_path / "ended"
    reads.mkdir()

    def read(chunk, block_id=None):
        seen = reads / "-".join(map(str, block_id))
        if block_id == (1, 1, 0) and seen.exists() and not marker.exists():
            marker.write_text(str(os.getpid()))
            os._exit(1)  # this worker process ends itself, in the second pass
        seen.touch()
        return chunk

    chunked = da.from_array(X, (15, 20, 18)).map_blocks(read, meta=X[:0])
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        LocalCluster(n_workers=2, processes=True, **settings) as cluster,
        Client(cluster),
    ):
        model = CoRAPCPD(3, random_state=0).fit(chunked)
    assert int(marker.read_text()) != os.getpid()
    assert_same_model(model, CoRAPCPD(3, random_state=0).fit(X))
