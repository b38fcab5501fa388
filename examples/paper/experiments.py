"""Each experiment's grid. Every one writes its runs, a summary and a figure."""

from functools import partial

from ..harness.records import collect, show
from .figures import draw
from .methods import ablated, compared, one_run

_PAPER_RUNS = 200


def against_snr(run):
    length, rank = (30, 4) if run.small else (500, 50)
    table = _runs(run, "large", compared, [2], length, [rank], [-6, -2, 2, 6, 10])
    _report(run, "snr", table, along="snr", panels="rank")


def against_m(run):
    length, rank = (25, 3) if run.small else (200, 20)
    table = _runs(run, "m", compared, [1, 2, 3, 4, 5], length, [rank], [-2, 10])
    _report(run, "m", table, along="M", panels="snr")


def against_rank(run):
    length, ranks = (30, [2, 4]) if run.small else (500, [10, 20, 30, 40, 50])
    table = _runs(run, "large", compared, [2], length, ranks, [-2, 6])
    _report(run, "rank", table, along="rank", panels="snr")


def ablation(run):
    length, rank = (25, 3) if run.small else (200, 20)
    table = _runs(run, "ablation", ablated, [2], length, [rank], [-6, -2, 10])
    table = table.assign(ratio=table["error"] / table["best_error"])
    summary = table.groupby(["snr", "method"], sort=False).agg(
        mean_ratio=("ratio", "mean"),
        median_ratio=("ratio", "median"),
        seconds=("seconds", "median"),
    )
    summary.to_csv(run.output / "ablation.csv")
    show(summary.rename_axis(["snr", "switched off"]), index=True)


def _runs(run, name, methods, m_values, length, ranks, snrs):
    """Go through the grid once for each seed, so that an interrupted study is still balanced."""
    jobs = [
        {"length": length, "rank": rank, "snr": snr, "seed": seed}
        for seed in range(run.count(_PAPER_RUNS))
        for rank in ranks
        for snr in snrs
    ]
    return collect(run.output / f"runs_{name}.csv", jobs, partial(one_run, methods, m_values))


def _report(run, name, table, along, panels):
    summary = table.groupby([panels, along, "method"], sort=False).agg(
        runs=("error", "size"),
        mean_error=("error", "mean"),
        median_error=("error", "median"),
        best_error=("best_error", "mean"),
        mean_cpu_seconds=("cpu_seconds", "mean"),
        median_cpu_seconds=("cpu_seconds", "median"),
        median_seconds=("seconds", "median"),
        mean_m_opt=("m_opt", "mean"),
    )
    summary.to_csv(run.output / f"{name}.csv")
    show(summary, index=True)
    draw(summary.reset_index(), along, panels).savefig(run.output / f"{name}.png", dpi=80)
