"""Whole default fits beside TensorLy's, and the time that the best peer needs for our fit."""

from math import inf

import pandas as pd

from ..harness.records import collect, keep, outcome, rough, show
from .cases import available, label, planted, real, with_holes
from .peers import HOLED, LARGE, NONNEGATIVE, PEERS, SMALL
from .race import DEFAULT_CAP, OURS, SLACK, Rules, race

_PLANTED = {
    "planted 500³": lambda: planted((500,) * 3, 50)[0],
    "planted 200³": lambda: planted((200,) * 3, 20)[0],
    "planted 60x30x25": lambda: planted((60, 30, 25), 5, noise=0.5)[0],
    "planted 100³ with 30% holes": lambda: with_holes(planted((100,) * 3, 10, 0.5)[0], 0.3),
    "tiny": lambda: planted((20, 15, 10), 3, noise=0.5)[0],
    "tiny and positive": lambda: planted((20, 15, 10), 3, noise=0.1, nonnegative=True)[0],
    "tiny with holes": lambda: with_holes(planted((20, 15, 10), 3, noise=0.5)[0], 0.2),
}
# The tensor, the rules and the peers.
RACES = [
    ("planted 500³", Rules(50, 8), ["TensorLy", "TensorLy, Tucker first"]),
    ("planted 200³", Rules(20, 2), LARGE),
    ("Indian Pines", Rules(10, 2), LARGE),
    ("Indian Pines", Rules(30, 2), LARGE),
    ("ORL faces", Rules(40, 2), LARGE),
    ("planted 60x30x25", Rules(5, 0.1, 9, forks=False), SMALL),
    ("amino", Rules(3, 0.4, 7, forks=False), SMALL),
    ("COVID-19", Rules(4, 0.4, 5, forks=False), SMALL),
    ("Indian Pines", Rules(10, 3, nonnegative=True), NONNEGATIVE),
    ("ORL faces", Rules(40, 3, nonnegative=True), NONNEGATIVE),
    ("planted 100³ with 30% holes", Rules(10, 1.5), HOLED[:-1]),
    ("dorrit without scatter", Rules(4, 1, forks=False), HOLED),
    ("IL-2", Rules(3, 0.5, forks=False), HOLED),
]
_TINY_RACES = [
    ("tiny", Rules(3, 0.2, 2), SMALL),
    ("tiny and positive", Rules(3, 0.2, 2, nonnegative=True), NONNEGATIVE),
    ("tiny with holes", Rules(3, 0.2, 2), HOLED),
]
COLUMNS = [
    *("Tensor, rank", "Our default", "TensorLy's default", "Speed-up"),
    *("Best peer, to our fit", "Speed-up over it"),
]


def measured(run, name, races):
    """Return the runs of those races whose data are at hand, or of tiny ones in a small run."""
    races = _TINY_RACES if run.small else races
    found = available(run, [data for data, *_ in races])
    cases = {label(d, r.rank, r.nonnegative): (d, r, peers) for d, r, peers in races if d in found}

    def measure(case):
        data, rules, peers = cases[case]
        return race(_PLANTED[data]() if data in _PLANTED else real(data, run.data), rules, peers)

    return collect(run.output / f"{name}.csv", [{"case": case} for case in cases], measure)


def study(run):
    runs = measured(run, "speed", RACES)
    keep(run, "speed", _every_set_up(runs))
    table = standings(runs)
    show(table[[*COLUMNS, "Limit"]])
    losses = {
        "**Cases that we lose**, where a peer reaches our fit sooner at the median": table["lost"],
        "Further cases where a peer's luckiest seed is sooner": table["lucky"] & ~table["lost"],
        "Cases where a peer's default ends more than 1e-4 above our fit": table["better"],
    }
    for words, chosen in losses.items():
        print(f"- {words}: {'; '.join(table['Tensor, rank'][chosen]) or 'none'}.")
    again = runs.reindex(columns=["case", "again"]).dropna().groupby("case", sort=False)["again"]
    if listed := "; ".join(f"{case}: {rough(times.median())} s" for case, times in again):
        print(f"- Where our first call is under 0.2 s, a second in that process takes: {listed}.")


def summarize(runs):
    """Return the medians over seeds, with a row for each case and method."""
    runs = runs.reindex(
        columns=runs.columns.union(["failure", "to_target", "cut", "again"], sort=False)
    )
    return runs.groupby(["case", "method"], sort=False).agg(
        runs=("seed", "count"),
        seconds=("seconds", "median"),
        again=("again", "median"),
        fit=("fit", "median"),
        lowest=("fit", "min"),
        converged=("converged", _share),
        warned=("warned", _share),
        limit=("limit", "max"),
        reads=("reads", "max"),
        extra_gb=("extra_gb", "max"),
        to_target=("to_target", lambda times: times.sort_values().iloc[(len(times) - 1) // 2]),
        soonest=("to_target", "min"),
        cut=("cut", lambda cuts: _share(cuts) > 0.5),
        failure=("failure", "first"),
    )


def _share(flags):
    return flags.eq(True).mean()


def standings(runs):
    """Return a row for each case: our default against TensorLy's, and against the best peer."""
    rows = []
    for case, methods in summarize(runs).groupby("case", sort=False):
        methods = methods.droplevel("case")
        ours, peers = methods.loc[OURS], methods.drop(OURS).dropna(subset="fit")
        usual = methods.loc["TensorLy, non-negative" if case.endswith("+") else "TensorLy"]
        cells = [case, outcome(*ours[["seconds", "fit", "converged", "warned"]])]
        cells += [*_against_default(ours, usual), *_against_best(ours, peers)]
        defaults = [name for name in peers.index if not PEERS[name].tuned]
        row = dict(zip(COLUMNS, cells)) | {"Limit": f"{rough(ours['limit'])} s"}
        row["lost"] = peers["to_target"].min() < ours["seconds"]
        row["lucky"] = peers["soonest"].min() < ours["seconds"]
        row["better"] = peers["fit"][defaults].max() > ours["fit"] + 10 * SLACK
        rows.append(row)
    return pd.DataFrame(rows)


def _against_default(ours, theirs):
    if isinstance(theirs["failure"], str):
        return "failed", ""
    if theirs["cut"]:
        return f"over {DEFAULT_CAP:.0f} s", f"over {rough(DEFAULT_CAP / ours['seconds'])}"
    cell = outcome(*theirs[["seconds", "fit", "converged"]])
    return cell, rough(theirs["seconds"] / ours["seconds"])


def _against_best(ours, peers):
    """A peer counts only within the limit, since those that were cut off might have beaten it."""
    if not any(PEERS[name].tuned for name in peers.index):
        return "failed", ""
    name, seconds = peers["to_target"].idxmin(), peers["to_target"].min()
    if seconds > ours["limit"]:
        return f"over {rough(ours['limit'])} s", f"over {rough(ours['limit'] / ours['seconds'])}"
    return f"{rough(seconds)} s ({name})", rough(seconds / ours["seconds"])


def _every_set_up(runs):
    summary = summarize(runs).reset_index()
    columns = {
        "tensor, rank": summary["case"].mask(summary["case"].duplicated(), ""),
        "set-up": summary["method"],
        "runs": summary["runs"],
        "seconds": summary["seconds"],
        "seconds of a second call": summary["again"],
        "fit": summary["fit"],
        "lowest fit": summary["lowest"],
        "seconds to our fit": summary.apply(_to_our_fit, axis=1),
        "most reads": summary["reads"],
        "extra MB": (1000 * summary["extra_gb"]).round(),
    }
    return pd.DataFrame(columns)


def _to_our_fit(row):
    if isinstance(row["failure"], str):
        return f"failed: {row['failure']}"
    if row["method"] == OURS:
        return ""
    if row["to_target"] < inf:
        return rough(row["to_target"])
    return "out of time" if row["cut"] else "stops short"
