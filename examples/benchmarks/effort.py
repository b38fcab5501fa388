"""The time that a robust loss, counts and a list of entries take."""

from statistics import median

import numpy as np
import pandas as pd

from sk_corap import CoRAPCPD, PoissonCPD

from ..harness.isolation import isolated
from ..harness.records import collect, show
from .cases import available, planted, ratings, real, timed_fit
from .sparse import FILES, load

SAME = 1e-4  # a seed is at the best if it explains at most this much less of the deviance


def study(run):
    has_video = not run.small and available(run, ["video"])
    jobs = [{"tensor": "video" if has_video else "planted"}]
    show(collect(run.output / "effort_huber.csv", jobs, lambda tensor: _huber(run, tensor)))

    has_flights = not run.small and run.data and (run.data / FILES["flights"]).exists()
    jobs = [{"counts": "flights" if has_flights else "generated 3000", "rank": r} for r in (3, 6)]
    show(collect(run.output / "effort_counts.csv", jobs, lambda **job: _counts(run, **job)))

    jobs = [{"entries": n} for n in ([20_000] if run.small else [300_000, 3_000_000])]
    show(
        collect(run.output / "effort_listed.csv", jobs, lambda entries: [isolated(listed, entries)])
    )


def _huber(run, tensor):
    shape, rank = ((20,) * 3, 2) if run.small else ((150,) * 3, 10)
    X = real(tensor, run.data).astype(float) if tensor == "video" else planted(shape, rank)[0]
    for seed in range(run.count(3)):
        plain, robust = (
            timed_fit(CoRAPCPD(rank, loss=loss, random_state=seed), X)
            for loss in ("squared", "huber")
        )
        ratio = round(robust["seconds"] / plain["seconds"], 1)
        row = {"seed": seed, "seconds": robust["seconds"], "converged": robust["converged"]}
        yield row | {"times least squares": ratio}


def _counts(run, counts, rank):
    X = load(counts, run.data)
    models = [PoissonCPD(rank, random_state=seed) for seed in range(run.count(10))]
    runs = pd.DataFrame([timed_fit(model, X) for model in models])
    fits = np.array([model.relative_fit_ for model in models])
    yield {
        "seconds": runs["seconds"].median(),
        "converged": runs["converged"].sum(),
        "best fit": fits.max(),
        "worst fit": fits.min(),
        "seeds at the best": f"{np.sum(fits >= fits.max() - SAME)} of {len(fits)}",
        "reads": median(model.n_passes_ for model in models),
    }


def listed(entries):
    """Time the completion of ratings, and measure its error on others in units of the noise."""
    X, (coords, values), noise = ratings(entries)
    model = CoRAPCPD(10, random_state=0)
    row = timed_fit(model, X)
    error = np.sqrt(np.mean((model.predict_entries(coords) - values) ** 2)) / noise
    return {"seconds": row["seconds"], "converged": row["converged"], "error over noise": error}
