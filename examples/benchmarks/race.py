"""Time this library and its peers on one tensor, each library in a process of its own."""

import json
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from math import inf
from pathlib import Path
from statistics import median

import numpy as np

from sk_corap import CoRAPCPD

from ..harness.isolation import GB, FailedError, OutOfTimeError, isolated, with_extra_memory
from ..harness.reference import dense_fit, seconds_of
from .cases import timed_fit
from .clock import Clock, Enough
from .peers import PEERS, library

OURS = "sk_corap"
SLACK = 1e-5  # two fits that are this close count as the same
DEFAULT_CAP = 15.0  # seconds that a peer's default may take
_TO_LOAD = 4.0  # further seconds in which its process loads the tensor, and measures the fit
_TENSORLY_ITERATIONS = 100  # its default stops here if it has not converged


@dataclass(frozen=True)
class Rules:
    """A tuned peer has `cap` seconds a seed, or twice our time if that is more.

    Our process may be a fork, unless the fit is so short that it would mostly show a fork's cost.
    """

    rank: int
    cap: float
    n_seeds: int = 3
    nonnegative: bool = False
    forks: bool = True


def race(X, rules, peers):
    """Yield a row for each run. The peers' target is the median fit of our default."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "X.npy")
        np.save(path, X)
        seeds = range(1, 1 + rules.n_seeds)
        ours = [isolated(_time_ours, path, rules, seed, forks=rules.forks) for seed in seeds]
        target = median(row["fit"] for row in ours) - SLACK
        rules = replace(rules, cap=max(rules.cap, 2 * median(row["seconds"] for row in ours)))
        yield from (row | {"limit": rules.cap} for row in ours)
        for (_, tuned), group in groupby(peers, lambda name: (library(name), PEERS[name].tuned)):
            names = list(group)
            # The clock can stop a peer only between iterations, and a start can take minutes.
            limit = {} if tuned else {"seconds": DEFAULT_CAP + _TO_LOAD}
            try:
                yield from isolated(_time_peers, names, path, rules, target, **limit)
            except FailedError as error:
                row = {"failure": str(error)}
                if isinstance(error, OutOfTimeError) and not tuned:
                    row = {"seed": 1, "seconds": DEFAULT_CAP, "to_target": inf, "cut": True}
                yield from ({"method": name} | row for name in names)


def warm_up(X):
    """Return a small tensor of the same kind, on which a library loads its code before timing."""
    sample = np.random.default_rng(0).uniform(1, 9, (12,) * X.ndim).astype(X.dtype)
    if X.dtype.kind == "f" and np.isnan(X).any():
        sample.flat[::7] = np.nan
    return sample


def _time_ours(path, rules, seed):
    """Time the first fit of a new process, with no warm-up. A quick fit is then timed again."""
    X, model = np.load(path), CoRAPCPD(rules.rank, nonnegative=rules.nonnegative, random_state=seed)
    row, memory = with_extra_memory(partial(timed_fit, model, X))
    if row["seconds"] < 0.2:
        row["again"] = seconds_of(partial(model.fit, X))
    row |= {"method": OURS, "seed": seed, "extra_gb": memory / GB, "reads": model.n_passes_}
    return row | {"fit": dense_fit(X, model.cp_tensor_)}


def _time_peers(names, path, rules, target):
    X, rows = np.load(path), []
    for name in names:
        peer, runs = PEERS[name], []
        follow(peer, peer.prepare(warm_up(X)), 2, 0, inf, 0.05)
        data = peer.prepare(X)
        for seed in range(1, rules.n_seeds + 1):
            cap = rules.cap if peer.tuned else DEFAULT_CAP
            run = partial(follow, peer, data, rules.rank, seed, target, cap)
            (trace, model), memory = with_extra_memory(run)
            row = {"method": name, "seed": seed, "seconds": trace[-1, 0], "extra_gb": memory / GB}
            row["fit"] = trace[-1, 1] if model is None else dense_fit(X, model)
            row["to_target"] = min(trace[trace[:, 1] >= target, 0], default=inf)
            row["cut"] = model is None and not (peer.tuned and row["to_target"] < inf)
            if library(name) == "TensorLy" and not peer.tuned:
                row["converged"] = model is not None and len(trace) < _TENSORLY_ITERATIONS
            runs.append(row | {"trace": json.dumps(_thinned(trace).tolist())})
            if _is_decided(peer, runs, rules):
                break
        rows += runs
        del data
    return rows


def follow(peer, data, rank, seed, target, cap):
    """Return the rows of (time, best fit), and the model of a default that has run to its end."""
    clock, model = Clock(target if peer.tuned else inf, cap), None
    with suppress(Enough):
        attempts = peer.attempts(data, rank, seed, clock)
        while peer.tuned:
            next(attempts)
        model = next(attempts)
    return np.array(clock.trace), model


def _is_decided(peer, runs, rules):
    """Spare the seeds that cannot move a tuned peer's median, and the repeats of a slow default."""
    if peer.tuned:
        return sum(run["to_target"] == inf for run in runs) > rules.n_seeds / 2
    return sum(run["seconds"] for run in runs) > min(rules.cap * rules.n_seeds / 6, 0.5)


def _thinned(trace):
    return trace[np.unique(np.geomspace(1, len(trace), 60).round().astype(int)) - 1]
