"""Time this library and its peers on one tensor, each in a process of its own."""

import json
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from sk_corap import CoRAPCPD
from sk_corap.metrics import mean_relative_error

from ..harness.isolation import GB, FailedError, isolated, with_extra_memory
from ..harness.reference import best_factors, dense_fit, one_pass, seconds_of
from .peers import PEERS, true_trace

_PEER_CAP = 300  # seconds
_SLACK = 1e-6  # a peer has reached our fit when it is this close: pyttb prints seven digits
_PATIENCE = 30  # a peer may run past its own stopping rule for this many times our time


def race(case, peers, **settings):
    """Yield one row for this library, and one for each peer.

    Figures are medians over seeds, from each method's quickest round.
    """
    rounds = [list(_round(case, peers, settings)) for _ in range(case.n_rounds)]
    for rows in zip(*rounds):
        yield min(
            rows, key=lambda row: [row.get(k, np.inf) for k in ("seconds_to_ours", "seconds")]
        )


def _round(case, peers, settings):
    X, truth = case.make()
    best = np.nan if truth is None else mean_relative_error(truth, best_factors(X, truth))
    truth = None if truth is None else tuple(truth)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "X.npy")
        np.save(path, X)
        shared = {"rank": case.rank, "tensor_gb": X.nbytes / GB, "best_error": best}
        del X
        ours = isolated(time_ours, path, truth, case.rank, max(case.n_seeds, 7), settings)
        yield {"method": "sk_corap", **shared, **ours}
        for name in peers:
            try:
                arguments = name, path, truth, case.rank, case.n_seeds, ours
                row = isolated(_time_peer, *arguments, seconds=_PEER_CAP)
            except FailedError as error:
                row = {"failure": str(error)}
            yield {"method": name, **shared, **row}


def time_ours(path, truth, rank, n_seeds, settings):
    """Time passes before and after the fits, so that both see the same machine."""
    X = np.load(path)
    CoRAPCPD(2, **settings).fit(_corner(X))
    models = [CoRAPCPD(rank, random_state=seed + 1, **settings) for seed in range(n_seeds)]
    _, memory = with_extra_memory(partial(models[0].fit, X))
    product = one_pass(X, rank + 10)
    passes = [seconds_of(product) for _ in range(4)]
    time.sleep(0.3)  # BLAS's threads spin for a moment after a product
    fits = [seconds_of(partial(model.fit, X)) for model in models]
    transform = median(seconds_of(partial(model.transform, X)) for model in models)
    passes += [seconds_of(product) for _ in range(4)]
    return {
        "seconds": median(fits),
        "seconds_to_ours": median(fits),
        "extra_gb": memory / GB,
        "passes": median(fits) / median(passes),
        "reads": max(model.n_passes_ for model in models),
        "transform_gb_per_s": X.nbytes / GB / transform,
        "transform_passes": transform / median(passes),
        **_quality(X, truth, [tuple(model.cp_tensor_) for model in models]),
    }


def _time_peer(name, path, truth, rank, n_seeds, ours):
    X, peer = np.load(path), PEERS[name]
    peer.run(peer.prepare(_corner(X)), 2, 0, 3)
    data, runs = peer.prepare(X), []
    for seed in range(n_seeds):
        (model, trace), memory = with_extra_memory(partial(peer.run, data, rank, seed, None))
        n_iter, step = len(trace), (trace[-1][0] - trace[0][0]) / max(len(trace) - 1, 1)
        trace = longer = true_trace(X, model, trace)
        spare = max(_PATIENCE * ours["seconds"], 0.2) - trace[-1, 0]
        if _reached(trace, ours["fit"]) == np.inf and spare > step > 0:
            longer = true_trace(X, *peer.run(data, rank, seed, n_iter + int(spare / step)))
        runs.append((model, memory, trace, longer))
    models, memories, traces, longer = zip(*runs)
    times = [_reached(trace, ours["fit"]) for trace in longer]
    return {
        "seconds": median(trace[-1, 0] for trace in traces),
        "seconds_to_ours": median(times),
        "soonest": min(times),
        "watched": median(trace[-1, 0] for trace in longer),
        "extra_gb": max(memories) / GB,
        **_quality(X, truth, models),
        "trace": json.dumps(longer[0].tolist()),
    }


def _quality(X, truth, models):
    fits = [dense_fit(X, model) for model in models]
    errors = [np.nan if truth is None else mean_relative_error(truth, model) for model in models]
    return {"fit": median(fits), "lowest_fit": min(fits), "error": median(errors)}


def _reached(trace, fit):
    return min(trace[trace[:, 1] >= fit - _SLACK, 0], default=np.inf)


def _corner(X):
    """Return a tiny tensor, on which a library loads its code before it is timed."""
    return np.random.default_rng(0).uniform(1, 9, (6,) * X.ndim).astype(X.dtype)


def time_to_our_fit(row):
    """Describe when a peer reached our fit, or how long it was watched in vain."""
    if isinstance(row.get("failure"), str):
        return row["failure"]
    if row["seconds_to_ours"] == np.inf:
        return f"not in {row['watched']:.3g}"
    return f"{row['seconds_to_ours']:.3g}"
