"""A file of 4 GB, in each format, against the same tensor in memory. The file is cached."""

import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import h5py
import numpy as np
import zarr

from sk_corap import CoRAPCPD
from sk_corap.metrics import mean_relative_error

from ..harness.isolation import GB, isolated, with_own_memory
from ..harness.records import collect, show
from ..harness.reference import seconds_of
from .cases import planted

_OPEN = {
    "memory": lambda folder: np.load(folder / "X.npy"),
    "memmap": lambda folder: np.load(folder / "X.npy", mmap_mode="r"),
    "HDF5": lambda folder: h5py.File(folder / "X.h5")["X"],
    "HDF5, chunked": lambda folder: h5py.File(folder / "X.h5")["X"],
    "Zarr": lambda folder: zarr.open_array(folder / "X.zarr", mode="r"),
}


def study(run):
    job = {"length": 40, "rank": 3} if run.small else {"length": 800, "rank": 50}
    table = collect(run.output / "disk.csv", [job], _measure)
    table["time / in memory"] = table["seconds"] / table["seconds"].iloc[0]
    show(table)


def _measure(length, rank):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truth = isolated(_plant, folder, length, rank)
        for source in _OPEN:
            isolated(_convert, folder, source)
            yield {"source": source, **isolated(_time, folder, source, truth)}


def _plant(folder, length, rank):
    X, truth = planted((length,) * 3, rank)
    np.save(folder / "X.npy", X)
    return tuple(truth)


def _convert(folder, source):
    """Write the tensor in a source's format, uncompressed: noise does not compress."""
    X = _OPEN["memmap"](folder)
    chunks = tuple(-(-length // 8) for length in X.shape)
    (folder / "X.h5").unlink(missing_ok=True)
    if source.startswith("HDF5"):
        with h5py.File(folder / "X.h5", "w") as file:
            file.create_dataset("X", data=X, chunks=chunks if "chunked" in source else None)
    elif source == "Zarr":
        settings = {"shape": X.shape, "chunks": chunks, "dtype": X.dtype, "compressors": None}
        stored = zarr.create_array(folder / "X.zarr", **settings)
        for at in range(0, len(X), chunks[0]):
            stored[at : at + chunks[0]] = X[at : at + chunks[0]]


def _time(folder, source, truth):
    X, model = _OPEN[source](folder), CoRAPCPD(len(truth[0]), random_state=1)
    _, memory = with_own_memory(partial(model.fit, X))
    return {
        "tensor GB": X.size * X.dtype.itemsize / GB,
        "seconds": median(seconds_of(partial(model.fit, X)) for _ in range(3)),
        "reads": model.n_passes_,
        "own GB": memory / GB,
        "error": mean_relative_error(truth, model),
    }
