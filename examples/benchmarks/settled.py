"""Whether the default settles on real tensors, with the same components for every seed."""

from functools import lru_cache
from itertools import combinations

import pandas as pd

from sk_corap import CoRAPCPD
from sk_corap.metrics import factor_match_score

from ..harness.records import collect, keep, show
from .cases import available, label, real, timed_fit

_ALIKE = 0.95  # the factor match score from which two runs have the same components
# The data, the rank, whether the factors are non-negative, and the number of seeds.
_LARGE = [
    *(
        (data, rank, nonnegative, n_seeds)
        for data, rank, n_seeds in [
            ("Indian Pines", 5, 10),
            ("Indian Pines", 8, 10),
            ("ORL faces", 7, 10),
            ("ORL faces", 10, 10),
            ("spoken digits", 6, 5),
        ]
        for nonnegative in (False, True)
    ),
    ("Indian Pines", 10, False, 3),
    ("spoken digits", 10, False, 3),
    ("sugar", 6, True, 10),
    ("Indian Pines", 30, False, 2),
    ("ORL faces", 40, False, 2),
]
# These cases had no part in the tuning of the fit. Keep it so, or they will show nothing.
_SET_ASIDE = [
    ("kinetic", 3, False, 5),
    ("kinetic", 4, True, 5),
    ("digit images", 5, False, 5),
    ("digit images", 8, True, 5),
    ("tea", 4, False, 5),
    ("Indian Pines", 6, False, 5),
    ("Indian Pines", 12, False, 5),
    ("ORL faces", 5, False, 5),
    ("ORL faces", 8, False, 5),
    ("taxi", 7, False, 5),
]
_SMALL = [("COVID-19", 2, False, 2)]

_tensor = lru_cache(1)(real)


def study(run):
    _report(run, "settled", _LARGE)


def set_aside(run):
    _report(run, "set_aside", _SET_ASIDE)


def most_alike(models):
    """Return the size of the largest group of models in which every two match."""
    pairs = combinations(range(len(models)), 2)
    alike = {(a, b) for a, b in pairs if factor_match_score(models[a], models[b]) >= _ALIKE}
    return next(
        size
        for size in range(len(models), 0, -1)
        for group in combinations(range(len(models)), size)
        if alike.issuperset(combinations(group, 2))
    )


def _report(run, name, cases):
    cases = _SMALL if run.small else cases
    found = available(run, [data for data, *_ in cases])
    keys = {label(*case[:3]): case for case in cases if case[0] in found}

    def measure(case, runs):
        data, rank, nonnegative, _ = keys[case]
        X, rows = _tensor(data, run.data), []
        models = [CoRAPCPD(rank, nonnegative=nonnegative, random_state=s) for s in range(runs)]
        for seed, model in enumerate(models):
            row = {"seed": seed} | timed_fit(model, X)
            rows.append(row | {"fit": model.relative_fit_, "alpha": model.alpha_})
        alike = most_alike(models)
        return [row | {"alike": alike} for row in rows]

    jobs = [{"case": case, "runs": run.count(key[-1])} for case, key in keys.items()]
    fits = collect(run.output / f"{name}.csv", jobs, measure)
    keep(run, name, fits)
    by_case = fits.groupby("case", sort=False)
    table = {
        "seeds": by_case.size(),
        "fit": by_case["fit"].median(),
        "converged": by_case["converged"].sum(),
        "warned": by_case["warned"].sum(),
        "alike": by_case["alike"].max(),
        "`alpha_`": by_case["alpha"].agg(_span),
        "seconds": by_case["seconds"].median(),
    }
    show(pd.DataFrame(table).rename_axis("tensor, rank"), index=True)


def _span(values):
    return " to ".join(dict.fromkeys(f"{value:.2g}" for value in (values.min(), values.max())))
