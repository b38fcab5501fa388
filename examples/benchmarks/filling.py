"""The error in the holes of Birmingham's car parks, beside TensorLy and the published figures."""

import numpy as np
from tensorly import cp_to_tensor
from tensorly.decomposition import parafac

from sk_corap import CoRAPCPD

from ..harness.records import collect, keep, rough, show
from .cases import available, real, timed_fit

# By whether whole days are missing: the error of BGCP, in X. Chen's transdim.
_PUBLISHED = {True: 74.3, False: 25.6}


def with_missing(X, whole_days):
    """Hide 40% as the published table does. A zero is no count, and so is missing too."""
    rng = np.random.RandomState(1000)
    is_kept = (rng.rand(*X.shape[:2], 1) if whole_days else rng.rand(*X.shape)) > 0.4
    return np.where(is_kept & (X > 0), X, np.nan)


def study(run):
    name = "digit images" if run.small else "car parks"
    if not available(run, [name]):
        return
    truth = real(name, run.data).astype(float)

    def measure(whole_days, rank, runs):
        X = with_missing(truth, whole_days)
        seen, tested = ~np.isnan(X), np.isnan(X) & (truth > 0)

        def error(filled):
            return np.sqrt(np.mean((filled - truth)[tested] ** 2))

        values = np.nan_to_num(X)
        mean = values.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True).clip(1)
        for seed in range(runs):
            model = CoRAPCPD(rank, random_state=seed)
            seconds = timed_fit(model, X)["seconds"]
            theirs = parafac(values, rank, mask=seen * 1.0, init="random", random_state=seed)
            errors = {"ours": cp_to_tensor(model.cp_tensor_), "TensorLy": cp_to_tensor(theirs)}
            yield {"seconds": seconds, "mean": error(mean)} | {
                k: error(v) for k, v in errors.items()
            }

    cases = [(True, 3)] if run.small else [(True, 10), (True, 20), (False, 20)]
    jobs = [{"whole_days": days, "rank": rank, "runs": run.count(5)} for days, rank in cases]
    fits = collect(run.output / "filling.csv", jobs, measure)
    keep(run, "filling", fits)
    by_case = fits.groupby(["whole_days", "rank"], sort=False)
    table = by_case[["ours", "TensorLy"]].agg(
        lambda errors: f"{errors.min():.1f} to {errors.max():.1f}"
    )
    table["mean of the other days"] = by_case["mean"].max().round()
    table["published"] = [_PUBLISHED[days] for days, _ in table.index]
    table["our seconds"] = by_case["seconds"].median().map(rough)
    table = table.rename(index={True: "whole days", False: "at random"}, level=0)
    show(table.rename_axis(["40% missing", "rank"]), index=True)
