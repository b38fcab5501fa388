import gc
import os
from pathlib import Path

# Both must be set before SciPy and Matplotlib are imported.
os.environ.setdefault("SCIPY_ARRAY_API", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Idle BLAS threads then sleep at once, and leave their core to the other test workers.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from sk_corap import RAPCPD, CompressedCPD, CoRAPCPD, DirectCPD

DATA = Path(os.environ.get("SK_CORAP_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_collection_finish():
    """Spare every later garbage collection the objects of all the libraries and tests."""
    gc.freeze()


@pytest.fixture(params=[CoRAPCPD, RAPCPD, CompressedCPD, DirectCPD])
def Estimator(request):
    return request.param


@pytest.fixture
def one_thread():
    """Keep an oracle's many small products from waking BLAS's pool."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def real_data():
    def load(name):
        path = DATA / f"{name}.npz"
        if not path.exists():
            pytest.skip(f"{name}.npz is not part of the project; set SK_CORAP_DATA to its folder")
        return np.load(path)

    return load


@pytest.fixture
def small_blocks(monkeypatch):
    """Send even small tensors through the threads, in many blocks."""
    monkeypatch.setattr("sk_corap._sources.local._MEMORY_BLOCK", 1000)
    monkeypatch.setattr("sk_corap._sources.local._STORED_BLOCK", 1000)


@pytest.fixture
def as_if_large(monkeypatch):
    """Take the paths of large tensors: a real CountSketch, in single precision."""
    monkeypatch.setattr("sk_corap._policy.FEWEST_SKETCH_ENTRIES", 1)
    monkeypatch.setattr("sk_corap._policy.SINGLE_PRECISION_ENTRIES", 1)
