"""How often `select_rank` finds a planted rank."""

import numpy as np

from sk_corap.datasets import make_noisy_cp
from sk_corap.model_selection import select_rank

from ..harness.records import collect, show


def study(run):
    table = collect(run.output / "rank.csv", [{"seed": n} for n in range(run.count(100))], _measure)
    table["tensors"] = 1
    table["found"] = table["choice of 12"] == table["rank"]
    table["same choice of 16"] = table["choice of 12"] == table["choice of 16"]
    show(table.groupby("noise")[["tensors", "found", "same choice of 16"]].sum(), index=True)


def _measure(seed):
    rank, noise = 2 + seed % 9, (0.05, 0.2, 0.5, 1.0)[seed % 4]
    shape = tuple(np.random.default_rng(seed).integers(20, 51, 3))
    X, _ = make_noisy_cp(shape, rank, noise, random_state=seed)
    choices = {
        f"choice of {most}": select_rank(X, range(1, most + 1), random_state=seed + 1000).rank
        for most in (12, 16)
    }
    yield {"rank": rank, "noise": noise, **choices}
