"""What a fit costs in time, reads and memory, by the tensor's shape, type and holes."""

import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from tensorly import cp_to_tensor

from sk_corap import CoRAPCPD
from sk_corap.metrics import mean_relative_error

from ..harness.isolation import isolated, with_extra_memory
from ..harness.records import collect, keep, rough, show
from ..harness.reference import best_factors, one_product, seconds_of
from .cases import planted, with_holes
from .race import warm_up

# The shape, the rank, and what is special.
_CASES = {
    "500³": ((500,) * 3, 50, {}),
    "300³": ((300,) * 3, 30, {}),
    "300³, float32": ((300,) * 3, 30, {"dtype": np.float32}),
    "50000x32x32": ((50_000, 32, 32), 20, {}),
    "80⁴": ((80,) * 4, 20, {}),
    "300³, non-negative": ((300,) * 3, 30, {"nonnegative": True}),
    "300³, 0.3% holes": ((300,) * 3, 30, {}),
    "300³, 10% holes": ((300,) * 3, 30, {}),
    "tiny": ((30, 20, 25), 3, {}),
}
_HOLES = {"300³, 0.3% holes": 0.003, "300³, 10% holes": 0.1}


def study(run):
    jobs = [{"tensor": name} for name in _CASES if (name == "tiny") == run.small]
    table = collect(run.output / "cost.csv", jobs, _measure)
    keep(run, "cost", table)
    show(table.drop(columns=["seconds", "seconds of transform"]))
    seconds = table.set_index("tensor")["seconds"]
    for name in (name for name in _HOLES if {name, "300³"} <= {*seconds.index}):
        print(f"- {name}: {rough(seconds[name] / seconds['300³'])} times the complete fit.")


def _measure(tensor):
    shape, rank, settings = _CASES[tensor]
    X, truth = planted(shape, rank, **settings)
    X = with_holes(X, _HOLES[tensor]) if tensor in _HOLES else X
    best = mean_relative_error(truth, _best(X, truth))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "X.npy")
        np.save(path, X)
        del X
        row = isolated(_time, path, tuple(truth), "nonnegative" in settings)
    error = row.pop("error")
    yield {"rank": rank, **row, "error / best": error / best}


def _best(X, truth):
    """Run ALS from the true factors. Holes are filled from the model before each sweep."""
    if not (holes := np.isnan(X)).any():
        return best_factors(X, truth, tol=1e-2)
    model = truth
    for _ in range(5):  # Each takes off nine tenths of the way that is left.
        filled = np.where(holes, cp_to_tensor(model), X)
        model = np.ones(len(truth[0])), best_factors(filled, model, most=1)
    return model[1]


def _time(path, truth, nonnegative):
    """Time products before and after the fits, so that both see the same machine."""
    X, rank = np.load(path), len(truth[0])
    CoRAPCPD(2, nonnegative=nonnegative).fit(warm_up(X))
    models = [CoRAPCPD(rank, nonnegative=nonnegative, random_state=seed) for seed in range(1, 4)]
    _, memory = with_extra_memory(partial(models[0].fit, X))
    product = one_product(X, rank + 10)
    products = [seconds_of(product) for _ in range(4)]
    time.sleep(0.3)  # BLAS's threads spin for a moment after a product
    seconds = median(seconds_of(partial(model.fit, X)) for model in models)
    transform = seconds_of(partial(models[0].transform, X))
    products += [seconds_of(product) for _ in range(4)]
    return {
        "seconds": seconds,
        "products": round(seconds / median(products), 1),
        "most reads": max(model.n_passes_ for model in models),
        "extra memory / tensor": round(memory / X.nbytes, 3),
        "seconds of transform": transform,
        "error": max(mean_relative_error(truth, model) for model in models),
    }
