"""Grid searches of pipelines beside PCA's, and N-PLS beside TensorLy's."""

import time
import tracemalloc
from functools import partial

import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from tensorly.regression import CP_PLSR

from sk_corap import CoRAPCPD, NPLSClassifier, NPLSRegressor
from sk_corap.preprocessing import MultiwayScaler

from ..harness.records import collect, keep, rough, show
from .cases import available, classes, label, planted, real

_DATA = ("spikes", "ORL faces", "spoken digits")
_RANKS = (5, 10, 20, 40)
_SETTINGS = {"features__M": [1, 2, 4], "features__oversample": [2, 10, 25]}


def study(run):
    """Choose the rank by three-fold cross-validation, as the guide does."""
    ranks = (2, 3) if run.small else _RANKS

    def measure(data, method):
        X, y = _labelled(run, data)
        pipeline, grid = _pipeline(method, X.shape[1:]), {_rank_of(method): ranks}
        found, seconds = _searched(pipeline, grid, X, y)
        for rank, accuracy, fit in zip(ranks, found["mean_test_score"], found["mean_fit_time"]):
            yield {"rank": rank, "accuracy": accuracy, "fit seconds": fit, "seconds": seconds}

    jobs = [{"data": data, "method": m} for data in _names(run) for m in ("PCA", "CP", "N-PLS")]
    runs = collect(run.output / "features.csv", jobs, measure)
    keep(run, "features", runs)
    runs["cell"] = [f"{a:.2f}, {rough(s)} s" for a, s in zip(runs["accuracy"], runs["fit seconds"])]
    cells = runs.set_index(["data", "method", "rank"])["cell"].unstack(sort=False)
    cells = cells.rename(columns="rank {}".format)
    cells["grid seconds"] = runs.groupby(["data", "method"])["seconds"].first()
    show(cells, index=True)


def settings(run):
    """Compare what `M` and `oversample` do to the accuracy with what the seed does."""
    rank = 2 if run.small else 20

    def measure(data, seed):
        X, y = _labelled(run, data)
        pipeline = _pipeline("CP", X.shape[1:])
        pipeline.set_params(features__rank=rank, features__random_state=seed)
        found, _ = _searched(pipeline, _SETTINGS, X, y)
        for chosen, accuracy in zip(found["params"], found["mean_test_score"]):
            yield {name.partition("__")[2]: n for name, n in chosen.items()} | {
                "accuracy": accuracy
            }

    names = _names(run, _DATA[:2])
    jobs = [{"data": data, "seed": seed} for data in names for seed in range(run.count(3))]
    runs = collect(run.output / "features_settings.csv", jobs, measure)
    spread = runs.groupby(["data", "M", "oversample"], sort=False)["accuracy"].agg(["mean", "std"])
    keep(run, "features_settings", spread.reset_index())
    for data, own in spread.groupby("data", sort=False):
        print(
            f"- {label(data, rank)}: mean accuracies from {own['mean'].min():.3f} to "
            f"{own['mean'].max():.3f}, and a deviation of {own['std'].mean():.3f} between seeds."
        )


def npls(run):
    """Fit one target, which is whether a sample is of the first class."""
    rank = 2 if run.small else 10

    def measure(data):
        if data == "planted, four modes":
            X, truth = planted((20, 5, 4, 3) if run.small else (200, 30, 30, 30), rank)
            y = truth.factors[0][:, 0]
        else:
            X, y = _labelled(run, data)
            y = (y == y[0]).astype(float)
        ours, theirs = NPLSRegressor(rank), CP_PLSR(rank)
        (seconds, memory), (slower, more) = (_cost(model, X, y) for model in (ours, theirs))
        gap = np.abs(ours.predict(X) - theirs.predict(X).ravel()).max() / y.std()
        yield {
            "seconds": seconds,
            "TensorLy's seconds": slower,
            "memory over X's": memory,
            "TensorLy's memory": more,
            "largest difference over y's deviation": gap,
        }

    jobs = [{"data": data} for data in (*_names(run), "planted, four modes")]
    runs = collect(run.output / "npls.csv", jobs, measure).set_index("data")
    show(runs.map(lambda value: f"{value:.2g}"), index=True)


def _names(run, names=_DATA):
    found = set() if run.small else available(run, names)
    return [name for name in names if name in found] or ["digit images"]


def _labelled(run, data):
    if data == "digit images":
        digits, count = load_digits(), 150 if run.small else None
        return digits.images[:count], digits.target[:count]
    return real(data, run.data).astype(float), classes(data, run.data)


def _pipeline(method, shape):
    """All take flat rows. PCA and N-PLS centre the data themselves."""
    centre = MultiwayScaler(scale_mode=None) if method == "CP" else "passthrough"
    features = {
        "PCA": partial(PCA, random_state=0),
        "CP": partial(CoRAPCPD, features="orthonormal", sample_shape=shape, random_state=0),
        "N-PLS": partial(NPLSClassifier, sample_shape=shape),
    }[method]()
    learner = [("scale", StandardScaler()), ("learner", LogisticRegression(max_iter=300))]
    return Pipeline([("centre", centre), ("features", features), *learner])


def _rank_of(method):
    return "features__n_components" if method == "PCA" else "features__rank"


def _searched(pipeline, grid, X, y):
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, grid, cv=folds, refit=False, error_score="raise")
    start = time.perf_counter()
    search.fit(X.reshape(len(X), -1), y)
    return search.cv_results_, time.perf_counter() - start


def _cost(model, X, y):
    """Return the seconds of a fit, and the peak memory of an earlier one as a share of X's."""
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.perf_counter()
    model.fit(X, y)
    return time.perf_counter() - start, peak / X.nbytes
