"""Race SPLATT's command line, where it is installed. Its times are those that it prints.

``splatt`` is looked for on the path. Its branch ``sc16`` can also complete a tensor, and may be
there as ``splatt-sc16``. Reading the file is not counted.
"""

import os
import re
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_info

from ..harness.isolation import TIME_CAP, isolated
from ..harness.records import collect, show
from .cases import ratings
from .effort import listed
from .sparse import FILES, load, our_fit

RIDGES = (0.1, 1.0, 10.0)  # Its completion runs with each, and all are shown.


def study(run):
    if not program("cpd"):
        print("Skipped 2 races, since `splatt` is not on the path.")
        return
    has_data = not run.small and run.data and (run.data / FILES["speeches"]).exists()
    data = "speeches" if has_data else f"generated {3000 if run.small else 300_000}"
    show(collect(run.output / "splatt.csv", [{"data": data}], partial(_decompositions, run)))
    if not program("complete"):
        print("Skipped 1 race, since no `splatt` on the path can complete a tensor.")
        return
    jobs = [{"entries": 20_000 if run.small else 3_000_000}]
    show(collect(run.output / "splatt_listed.csv", jobs, _completions))


def _decompositions(run, data):
    """Compare the defaults: the median time and fit of a few seeds."""
    ranks, seeds = (3,) if run.small else (10, 20), range(1, 1 + run.count(3))
    theirs = pd.DataFrame(decompose(load(data, run.data), ranks, seeds)).groupby("rank").median()
    for rank, (seconds, fit) in theirs.iterrows():
        runs = [isolated(our_fit, data, run.data, rank, "least squares", seed) for seed in seeds]
        ours = pd.DataFrame(runs)[["seconds", "fit"]].median()
        yield {
            "rank": rank,
            **{"our seconds": ours["seconds"], "our fit": ours["fit"]},
            **{"SPLATT's seconds": seconds, "SPLATT's fit": fit},
            "speed-up": round(seconds / ours["seconds"], 1),
        }


def _completions(entries):
    X, unseen, noise = ratings(entries)
    ours = isolated(listed, entries)
    yield {"method": "sk_corap", **{name: ours[name] for name in ("seconds", "error over noise")}}
    for found in complete((X.coords, X.data), unseen, 10, RIDGES, max(2 * ours["seconds"], 1)):
        method, error = f"SPLATT, --reg {found.pop('reg')}", found.pop("error")
        yield {"method": method, "error over noise": error / noise, **found}


def program(command):
    """Return a SPLATT that has this command, or None."""
    for name in filter(shutil.which, ("splatt", "splatt-sc16")):
        listed = subprocess.run([name, "--help"], capture_output=True, text=True).stdout
        if re.search(rf"^\s+{command}\s", listed, re.MULTILINE):
            return name
    return None


def write(path, coords, values):
    """Write entries as text, with positions that begin at 1."""
    table = pd.DataFrame(dict(enumerate(np.asarray(coords) + 1))).assign(value=values)
    table.to_csv(path, sep=" ", header=False, index=False, float_format="%.6g")


def decompose(X, ranks, seeds):
    """Yield the time and the fit of its default, for each rank and seed."""
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "X.tns"), X.coords, X.data)
        for rank in ranks:
            for seed in seeds:
                printed = _run("cpd", path, "--rank", rank, "--seed", seed, "--verbose")
                seconds = {name: float(t) for name, t in re.findall(r"(\w+) +([\d.]+)s\n", printed)}
                fit = float(re.search(r"Final fit: (\S+)", printed)[1])
                yield {"rank": rank, "seconds": seconds["TOTAL"] - seconds["IO"], "fit": fit}


def complete(seen, unseen, rank, ridges, most_seconds):
    """Yield for each ridge the least error of its ALS on the `unseen` entries, and when that was.

    Both are pairs of coordinates and values. Building its index is not counted.
    """
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("seen.tns", "unseen.tns")]
        for path, entries in zip(paths, (seen, unseen)):
            write(path, *entries)
        for ridge in ridges:
            settings = "--alg", "als", "--rank", rank, "--reg", ridge, "--time", most_seconds
            printed = _run("complete", *paths, *settings, "--seed", 1)
            course = np.array(re.findall(r"RMSE-vl: (\S+) +time: ([\d.]+)s", printed), float)
            error, seconds = course[np.argmax(course[:, 0] <= 1.01 * np.nanmin(course[:, 0]))]
            sweep = course[-1, 1] / max(len(course) - 1, 1)
            yield {"reg": ridge, "error": error, "seconds": seconds, "seconds a sweep": sweep}


def _run(command, *arguments):
    """Give it as many threads as BLAS has here, and its own BLAS one, so that none compete."""
    threads = max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
    line = [program(command), command, *arguments, "--nowrite", "--threads", threads]
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    settings = {"capture_output": True, "text": True, "check": True, "timeout": TIME_CAP}
    return subprocess.run(list(map(str, line)), env=env, **settings).stdout
