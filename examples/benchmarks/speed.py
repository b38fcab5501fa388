"""Time, memory, fit and factor error beside the peers."""

import json

import numpy as np
from matplotlib.figure import Figure

from ..harness.records import collect, show
from .cases import speed_cases
from .peers import PLAIN
from .race import race, time_to_our_fit

_PLOTTED = ("500^3", "Indian Pines 30", "ORL faces", "30x20x25")


def study(run):
    cases = speed_cases(run)
    jobs = [{"case": name} for name in cases]
    table = collect(run.output / "speed.csv", jobs, lambda case: race(cases[case], PLAIN))
    table["error / best"] = table["error"] / table["best_error"]
    table["memory / tensor"] = table["extra_gb"] / table["tensor_gb"]
    table["seconds to ours"] = table.apply(time_to_our_fit, axis=1)
    ours, peers = (table[(table["method"] == "sk_corap") == own] for own in (True, False))

    quality = ["fit", "error / best"]
    show(
        ours[
            [
                "case",
                "rank",
                "seconds",
                "passes",
                "reads",
                "memory / tensor",
                "lowest_fit",
                *quality,
            ]
        ]
    )
    show(ours[["case", "transform_gb_per_s", "transform_passes"]])
    show(peers[["case", "method", "seconds", "extra_gb", *quality, "seconds to ours", "soonest"]])
    our_seconds = peers["case"].map(ours.set_index("case")["seconds"])
    for label, column in (("at the median", "seconds_to_ours"), ("with some seed", "soonest")):
        lost = peers[peers[column] < our_seconds]
        print(f"Sooner than we, {label}:", list(zip(lost["case"], lost["method"])) or "none")
    _plot(table[table["case"].isin(_PLOTTED)]).savefig(run.output / "speed.png", dpi=90)


def _plot(table):
    cases = table.groupby("case", sort=False)
    figure = Figure((4 * len(cases) + 1.5, 3.6), layout="constrained")
    for panel, (case, rows) in zip(figure.subplots(1, len(cases), squeeze=False)[0], cases):
        ours, peers = rows.iloc[0], rows.dropna(subset="trace")
        traces = [np.array(json.loads(trace)) for trace in peers["trace"]]
        for name, trace in zip(peers["method"], traces):
            panel.plot(trace[:, 0], 1 - trace[:, 1], label=name, marker="o", markevery=[-1])
        least = 1 - ours["fit"]
        panel.plot(ours["seconds"], least, "k*", markersize=14, label="sk_corap")
        panel.axhline(least, color="gray", linewidth=0.5)
        panel.set(title=case, xscale="log", xlabel="seconds", ylim=(0.99 * least, 1.12 * least))
    figure.axes[0].set_ylabel("relative error, 1 - fit")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure
