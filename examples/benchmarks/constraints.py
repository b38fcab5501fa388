"""Missing values and non-negativity: their cost on a large tensor, and laboratory data."""

from functools import partial
from statistics import median

import numpy as np

from sk_corap import CoRAPCPD
from sk_corap.metrics import mean_relative_error

from ..harness.isolation import isolated
from ..harness.records import collect, show
from ..harness.reference import best_factors, seconds_of
from .cases import laboratory_cases, planted
from .race import race, time_to_our_fit


def study(run):
    size = (30, 3) if run.small else (500, 50)
    jobs = [{"kind": "10% missing"}, {"kind": "non-negative"}]
    show(collect(run.output / "constraints.csv", jobs, lambda kind: [isolated(_cost, kind, *size)]))

    cases = laboratory_cases(run)

    def measure(case, nonnegative):
        peer = "TensorLy non-negative" if nonnegative else "TensorLy"
        return race(cases[case], [peer, f"{peer} random"], nonnegative=nonnegative)

    jobs = [{"case": name, "nonnegative": flag} for name in cases for flag in (False, True)]
    table = collect(run.output / "laboratory.csv", jobs, measure)
    table["seconds to ours"] = table.apply(time_to_our_fit, axis=1)
    columns = ["case", "nonnegative", "method", "seconds", "fit", "lowest_fit", "seconds to ours"]
    show(table[[*columns, "soonest"]])


def _cost(kind, length, rank):
    """Time the fit against a plain fit of the same tensor without holes or constraints."""
    nonnegative = kind == "non-negative"
    X, truth = planted((length,) * 3, rank, nonnegative=nonnegative)
    best = mean_relative_error(truth, best_factors(X, truth))
    given = (
        X if nonnegative else np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    )
    plain, times, errors = [], [], []
    for seed in range(1, 6):
        plain.append(seconds_of(partial(CoRAPCPD(rank, random_state=seed).fit, X)))
        model = CoRAPCPD(rank, nonnegative=nonnegative, random_state=seed)
        times.append(seconds_of(partial(model.fit, given)))
        errors.append(mean_relative_error(truth, model))
    return {
        "seconds": median(times),
        "plain seconds": median(plain),
        "ratio": median(times) / median(plain),
        "reads": model.n_passes_,
        "largest error": max(errors),
        "best plain error": best,
    }
