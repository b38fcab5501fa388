"""Sparse tensors and counts beside pyttb and pygenten, and how the cost grows with the entries.

The peers run once, at their defaults, on input that is converted before the clock starts. Ours is
the first fit of a new process, with the building of its index. Every fit is measured here, by the
same code. The real tensors are read from --data; without them, generated counts stand in.
"""

import time
from functools import reduce
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from sk_corap import CoRAPCPD, PoissonCPD

from ..harness.isolation import GB, FailedError, isolated, with_extra_memory
from ..harness.records import collect, keep, outcome, rough, show
from .cases import timed_fit

OURS = "sk_corap"
_CAP = 25.0  # seconds, after which cp_apr returns what it has
FILES = {"flights": "flights.csv.gz", "speeches": "speeches.npz"}
# pyttb's cp_als takes ten times as long as pygenten's, so it runs only where that is absent.
_LEAST_SQUARES = "pygenten cp_als" if find_spec("pygenten") else "pyttb cp_als"


def study(run):
    if run.small or not all(run.data and (run.data / file).exists() for file in FILES.values()):
        name = "generated 3000" if run.small else "generated 300000"
        races = [(name, 3, "least squares"), (name, 3, "Poisson")]
    else:
        races = [
            ("flights", 10, "least squares"),
            ("speeches", 20, "least squares"),
            ("flights", 10, "Poisson"),
        ]
    jobs = [{"data": name, "rank": rank, "loss": loss} for name, rank, loss in races]
    runs = collect(run.output / "sparse.csv", jobs, lambda **job: _race(run, **job))
    columns = ["Tensor, rank", "Our default", "The peer's default", "Speed-up"]
    show(pd.DataFrame(standings(runs), columns=columns))
    keep(run, "sparse", runs)
    if not run.small:
        jobs = [{"entries": n} for n in (500_000, 5_000_000)]
        keep(run, "sparse_scaling", collect(run.output / "sparse_scaling.csv", jobs, _scaling))


def standings(runs):
    """Yield for each race its name, our median run, the peer's run, and the ratio of the times."""
    races = runs.groupby(["data", "rank", "loss"], sort=False) if len(runs) else ()
    for (data, rank, loss), rows in races:
        ours, peer = rows[rows["method"] == OURS], rows.iloc[-1]
        seconds, shares = ours["seconds"].median(), ours[["converged", "warned"]].eq(True).mean()
        if pd.isna(peer["fit"]):
            theirs, speed_up = peer["failure"], ""
        elif peer["cut"]:
            theirs = f"over {peer['cap']:.0f} s, fit {peer['fit']:.4f} by then"
            speed_up = f"over {rough(peer['cap'] / seconds)}"
        else:
            theirs = outcome(peer["seconds"], peer["fit"], peer["converged"])
            speed_up = rough(peer["seconds"] / seconds)
        case = f"{data}, {rank}" + ", Poisson" * (loss == "Poisson")
        cell = outcome(seconds, ours["fit"].median(), *shares)
        yield case, cell, f"{peer['method']}: {theirs}", speed_up


def load(name, folder):
    if name == "speeches":
        stored = np.load(folder / FILES[name])
        return coo_array((stored["values"], tuple(stored["coords"])), tuple(stored["shape"]))
    if name == "flights":
        table = pd.read_csv(folder / FILES[name])
        coords = tuple(pd.factorize(table[mode], sort=True)[0] for mode in table.columns[:-1])
        return coo_array((table["flights"].to_numpy(), coords))
    n_events = int(name.split()[1])
    return events((20, 30, 40) if n_events < 10**4 else (200, 3000, 3000), 3, n_events)


def events(shape, rank, n_events):
    """Draw counts from a CP model whose columns have a few heavy entries, as those of words do."""
    rng = np.random.default_rng(0)
    coords = [
        np.concatenate([rng.choice(n, n_events // rank, p=p / p.sum()) for p in columns])
        for n in shape
        for columns in [rng.gamma(0.2, size=(rank, n))]
    ]
    X = coo_array((np.ones(len(coords[0])), tuple(coords)), shape)
    X.sum_duplicates()
    return X


def quality(X, weights, factors, loss):
    """Return the relative fit, or the share of the Poisson deviance that is explained."""
    counts = X.data.astype(float)
    rates = sum(
        weight * reduce(np.multiply, (f[at, r] for f, at in zip(factors, X.coords)))
        for r, weight in enumerate(weights)
    )
    if loss == "Poisson":
        expected = weights @ reduce(np.multiply, (f.sum(axis=0) for f in factors))
        own = counts @ np.log(counts / np.maximum(rates, 1e-300)) - counts.sum() + expected
        return 1 - own / (counts @ np.log(counts * np.prod(X.shape, dtype=float) / counts.sum()))
    sq_model = weights @ reduce(np.multiply, (f.T @ f for f in factors)) @ weights
    return 1 - np.sqrt(max(1 + (sq_model - 2 * counts @ rates) / (counts @ counts), 0))


def _race(run, data, rank, loss):
    case = data, run.data, rank, loss
    for seed in range(run.count(3)):
        yield {"method": OURS} | isolated(our_fit, *case, seed)
    peer = "pyttb cp_apr" if loss == "Poisson" else _LEAST_SQUARES
    try:
        yield {"method": peer} | isolated(_peer, peer, *case, 1.0 if run.small else _CAP)
    except FailedError as fault:
        yield {"method": peer, "failure": str(fault)}


def our_fit(data, folder, rank, loss, seed):
    X, Estimator = load(data, folder), PoissonCPD if loss == "Poisson" else CoRAPCPD
    model = Estimator(rank, random_state=seed)
    row, memory = with_extra_memory(lambda: timed_fit(model, X))
    return row | {"fit": quality(X, model.weights_, model.factors_, loss), "extra GB": memory / GB}


def _peer(peer, data, folder, rank, loss, cap):
    import pyttb

    X = load(data, folder)
    tensor = pyttb.sptensor(np.transpose(X.coords).astype(int), X.data[:, None] * 1.0, X.shape)
    tensor.subs = np.ascontiguousarray(tensor.subs) if "pygenten" in peer else tensor.subs
    np.random.seed(0)  # noqa: NPY002 - pyttb draws its start from the global generator
    if "pygenten" in peer:
        import pygenten
    start = time.perf_counter()
    if "pygenten" in peer:
        model, _, history = pygenten.cp_als(tensor, rank=rank, seed=1, printitn=0)
        converged = history.size() < 100  # its default limit on iterations
    elif loss == "Poisson":
        model, _, report = pyttb.cp_apr(tensor, rank, stoptime=cap, printitn=0)
        converged = report["kktViolations"][-1] < report["params"]["stoptol"]
    else:
        model, _, report = pyttb.cp_als(tensor, rank, printitn=0)
        converged = report["iters"] + 1 < report["params"]["maxiters"]
    seconds = time.perf_counter() - start
    return {
        "seconds": seconds,
        "fit": quality(X, model.weights, model.factor_matrices, loss),
        "converged": bool(converged),
        "cut": loss == "Poisson" and seconds > cap,
        "cap": cap,
    }


def _scaling(entries):
    yield isolated(_cost, entries)


def _cost(n_events):
    X, model = events((200, 8000, 8000), 10, n_events), CoRAPCPD(10, random_state=0)
    row, memory = with_extra_memory(lambda: timed_fit(model, X))
    return {"distinct": X.nnz, **row, "extra GB": memory / GB, "reads": model.n_passes_}
