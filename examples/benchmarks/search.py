"""What `M` and `oversample` buy on real tensors that have many optima."""

from sk_corap import CoRAPCPD

from ..harness.records import collect, keep, rough, show
from .cases import available, label, real, timed_fit

_CLOSE = 1e-4  # a run that is this close to the best fit has reached it
_CASES = [("dorrit", 5, True), ("taxi", 10, True)]
_SETTINGS = {
    "default": {},
    "`M=1`": {"M": 1},
    "`M=5`": {"M": 5},
    "`oversample=2`": {"oversample": 2},
    "`oversample=25`": {"oversample": 25},
}


def study(run):
    keys = [("COVID-19", 2, False)] if run.small else _CASES
    found = available(run, [data for data, *_ in keys])
    cases = {label(*key): key for key in keys if key[0] in found}
    if not cases:
        return

    def measure(case, setting, runs):
        data, rank, nonnegative = cases[case]
        X = real(data, run.data)
        for seed in range(runs):
            model = CoRAPCPD(rank, nonnegative=nonnegative, random_state=seed, **_SETTINGS[setting])
            yield timed_fit(model, X) | {"fit": model.relative_fit_}

    jobs = [{"case": c, "setting": s, "runs": run.count(10)} for c in cases for s in _SETTINGS]
    fits = collect(run.output / "search.csv", jobs, measure)
    keep(run, "search", fits)
    fits["reached"] = fits["fit"] >= fits.groupby("case")["fit"].transform("max") - _CLOSE
    cells = fits.groupby(["case", "setting"], sort=False)[["reached", "seconds"]].apply(_cell)
    show(cells.unstack(sort=False).rename_axis("tensor, rank"), index=True)


def _cell(fits):
    return f"{fits['reached'].sum()} of {len(fits)}, {rough(fits['seconds'].median())} s"
