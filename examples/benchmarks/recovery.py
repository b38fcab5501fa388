"""How often a run ends near the error of ALS started from the true factors."""

import warnings

import numpy as np
from tensorly import cp_to_tensor

from sk_corap import CoRAPCPD
from sk_corap.datasets import make_noisy_cp
from sk_corap.metrics import mean_relative_error

from ..harness.isolation import isolated
from ..harness.records import collect, show
from ..harness.reference import best_factors
from .peers import PEERS, PLAIN

_BATCH = 20  # runs in one process


def _cube(length, rank, noise, **settings):
    return lambda seed: make_noisy_cp((length,) * 3, rank, noise, random_state=seed, **settings)


def _rare(length, rank, noise):
    """Three components live in three samples each."""

    def make(seed):
        rng = np.random.default_rng(seed)
        factors = [rng.standard_normal((length, rank)) for _ in range(3)]
        for component in range(3):
            factors[0][:, component] = 0
            factors[0][rng.choice(length, 3, replace=False), component] = rng.choice([-1, 1], 3)
        X, extra = cp_to_tensor((np.ones(rank), factors)), rng.standard_normal((length,) * 3)
        return X + noise * np.linalg.norm(X) / np.linalg.norm(extra) * extra, (
            np.ones(rank),
            factors,
        )

    return make


_SPREAD = np.geomspace(1, 0.01, 10)
# Each setting has its maker, its number of runs, and whether the peers run too.
SETTINGS = {
    "200^3, rank 20, noise 1.58": (_cube(200, 20, 1.58), 200, False),
    "500^3, rank 50, noise 1.58": (_cube(500, 50, 1.58), 20, False),
    "200^3, rank 20, noise 6.3": (_cube(200, 20, 6.3), 100, False),
    "noise 0.1": (_cube(100, 10, 0.1), 20, True),
    "noise 1.58": (_cube(100, 10, 1.58), 20, True),
    "noise 6.3": (_cube(100, 10, 6.3), 20, True),
    "rank 40, noise 1.58": (_cube(100, 40, 1.58), 20, True),
    "cosine 0.9, noise 0.1": (_cube(100, 10, 0.1, collinearity=0.9), 20, True),
    "cosine 0.9, noise 0.5": (_cube(100, 10, 0.5, collinearity=0.9), 20, True),
    "weights 100:1, noise 0.1": (_cube(100, 10, 0.1, weights=_SPREAD), 20, True),
    "weights 100:1, noise 0.4": (_cube(100, 10, 0.4, weights=_SPREAD), 20, True),
    "3 rare components, noise 0.5": (_rare(100, 10, 0.5), 20, True),
    "3 rare components, noise 1.58": (_rare(100, 10, 1.58), 20, True),
    "3 rare components, noise 3": (_rare(100, 10, 3.0), 20, True),
    "small": (_rare(20, 4, 0.1), 2, True),
}


def study(run):
    jobs = [
        {"setting": name, "first": first, "last": min(first + _BATCH, run.count(usual))}
        for name, (_, usual, _) in SETTINGS.items()
        if (name == "small") == run.small
        for first in range(0, run.count(usual), _BATCH)
    ]
    table = collect(
        run.output / "recovery.csv", jobs, lambda **job: isolated(_batch, *job.values())
    )
    counts = (table["ratio"] <= 1.05).groupby([table["setting"], table["method"]], sort=False).sum()
    counts = counts.unstack(sort=False).astype(float)
    ours = table[table["method"] == "sk_corap"]
    missed = ours["ratio"] > 1.05
    counts.insert(0, "runs", ours.groupby("setting").size())
    counts["ours within 1.1"] = (ours["ratio"] <= 1.1).groupby(ours["setting"]).sum()
    counts["our misses that warned"] = (missed & ours["warned"]).groupby(ours["setting"]).sum()
    counts["our other warnings"] = (~missed & ours["warned"]).groupby(ours["setting"]).sum()
    show(counts, index=True)
    lost = counts.index[counts[PLAIN].max(axis=1) > counts["sk_corap"]]
    print("A peer recovers more often:", list(lost) or "nowhere")


def _batch(setting, first, last):
    make, _, with_peers = SETTINGS[setting]
    rows = []
    for seed in range(first, last):
        X, truth = make(seed)
        rank, best = len(truth[0]), mean_relative_error(truth, best_factors(X, truth))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            # Not the data's seed, or the first draws of a method would be the true factors.
            models = {"sk_corap": CoRAPCPD(rank, random_state=seed + 1000).fit(X)}
        for name in PLAIN if with_peers else ():
            models[name] = PEERS[name].run(PEERS[name].prepare(X), rank, seed + 1000, None)[0]
        for name, model in models.items():
            ratio = mean_relative_error(truth, model) / best
            warned = name == "sk_corap" and bool(caught)
            rows.append({"seed": seed, "method": name, "ratio": ratio, "warned": warned})
    return rows
