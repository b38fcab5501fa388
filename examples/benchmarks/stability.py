"""Whether the components that `stability_` calls stable are found again by other seeds."""

from itertools import permutations

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from sk_corap import CoRAPCPD

from ..harness.records import collect, keep, show
from .cases import available, label, real, timed_fit

_ALIKE = 0.9
_CASES = {
    "tuned on": [
        ("COVID-19", 9),
        ("taxi", 14),
        ("spikes", 6),
        ("spikes", 12),
        ("ORL faces", 16),
        ("digit images", 12),
    ],
    # These had no part in the tuning of the fit. Keep it so, or they will show nothing.
    "set aside": [
        ("video", 8),
        ("video", 14),
        ("ORL faces", 12),
        ("sugar", 7),
        ("Indian Pines", 9),
        ("taxi", 18),
    ],
}


def study(run):
    cases = {"tuned on": [("COVID-19", 2)]} if run.small else _CASES
    found = available(run, [data for group in cases.values() for data, _ in group])
    keys = {label(*case): case for group in cases.values() for case in group if case[0] in found}

    def measure(case, group, runs):
        (data, rank), rows = keys[case], []
        X, models = real(data, run.data), [CoRAPCPD(rank, random_state=s) for s in range(runs)]
        fits = [timed_fit(model, X) for model in models]
        for seed, other in permutations(range(runs), 2):
            stable = models[seed].stability_ >= _ALIKE
            recurs = _matches(models[seed], models[other]) >= _ALIKE
            counts = {"stable": stable, "recur": recurs, "both": stable & recurs}
            rows.append(fits[seed] | {key: each.mean() for key, each in counts.items()})
        return rows

    jobs = [
        {"case": label(*case), "group": group, "runs": run.count(5)}
        for group in cases
        for case in cases[group]
        if label(*case) in keys
    ]
    pairs = collect(run.output / "stability.csv", jobs, measure)
    columns = ["stable", "recur", "both", "converged", "warned", "seconds"]
    by_case = pairs.groupby(["group", "case"], sort=False)[columns].mean()
    keep(run, "stability", by_case, index=True)
    sums = by_case.groupby("group", sort=False).sum()
    table = {
        "cases": by_case.groupby("group", sort=False).size(),
        "called stable, and recur": (sums["both"] / sums["stable"]).map("{:.0%}".format),
        "recur, and called stable": (sums["both"] / sums["recur"]).map("{:.0%}".format),
    }
    show(pd.DataFrame(table), index=True)


def _matches(first, second):
    cosines = np.abs(np.prod([a.T @ b for a, b in zip(first.factors_, second.factors_)], axis=0))
    return cosines[linear_sum_assignment(-cosines)]
