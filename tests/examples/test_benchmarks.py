"""The studies run in small mode, measure what they say, and write only where they are told to."""

import os
import re
import subprocess
import sys
from itertools import islice
from math import inf
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import fit_of, low_rank, punch
from tensorly.decomposition import parafac

from examples.benchmarks import __main__ as benchmarks
from examples.benchmarks.cases import real
from examples.benchmarks.clock import Clock
from examples.benchmarks.peers import PEERS, library
from examples.benchmarks.race import follow
from examples.benchmarks.settled import most_alike
from examples.benchmarks.speed import standings
from examples.harness.command import Run, run_studies
from examples.harness.publishing import publish, regions
from examples.harness.records import collect
from examples.harness.reference import best_factors, dense_fit, observed_sweeps
from examples.paper import __main__ as paper
from examples.paper.verdicts import judge
from sk_corap.metrics import mean_relative_error

ROOT = Path(__file__).parents[2]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")


def command(name, *arguments, cwd):
    # pygenten's idle threads spin, which slows it a hundredfold on a busy machine.
    env = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    line = [sys.executable, "-m", f"examples.{name}", "--small", "--output", ".", *arguments]
    return subprocess.run(line, cwd=cwd, env=env, capture_output=True, text=True)


def documents():
    paths = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("docs/figures/*")]
    return {path: path.read_bytes() for path in paths}


@pytest.mark.slow
def test_the_papers_experiments(tmp_path):
    done = command("paper", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for name in ("snr", "m", "rank"):
        table = pd.read_csv(tmp_path / f"{name}.csv")
        assert table["method"].nunique() == 6
        assert table["median_error"][table["snr"] > 0].between(1e-8, 1e-2).all()
        assert (tmp_path / "figures" / f"paper_{name}.png").exists()
    assert pd.read_csv(tmp_path / "ablation.csv")["method"].nunique() == 8

    tables = {name: pd.read_csv(tmp_path / f"{name}.csv") for name in ("snr", "rank", "size", "m")}
    for error, holds in ((1e-12, True), (1e3, False)):
        for table in tables.values():
            table.loc[table["method"].str.startswith("CoRAP"), "mean_error"] = error
        assert [verdict[-1] for verdict in islice(judge(**tables), 3)] == [holds] * 3


@pytest.mark.slow
@linux_only
def test_the_benchmarks(tmp_path):
    before = documents()
    done = command("benchmarks", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert documents() == before
    for name in benchmarks.STUDIES:
        assert re.search(r"\d|!\[", (tmp_path / f"{name}.md").read_text("utf-8")), name
    races = pd.read_csv(tmp_path / "speed.csv")
    assert races["case"].nunique() == 3
    assert races["fit"].notna().all()
    for _, runs in races.groupby("case"):
        ours = runs["fit"][runs["method"] == "sk_corap"]
        assert ours.median() == pytest.approx(runs["fit"].max(), abs=1e-5)
    assert "pyttb" in (tmp_path / "full" / "speed.md").read_text("utf-8")
    assert pd.read_csv(tmp_path / "cluster.csv")["error"].item() < 0.01
    assert np.ptp(pd.read_csv(tmp_path / "disk.csv")["error"]) < 1e-8
    assert pd.read_csv(tmp_path / "optima_checks.csv")[["match", "swept"]].min(axis=None) > 0.99
    assert (tmp_path / "figures" / "speed.png").exists()


@pytest.mark.slow
def test_small_results_are_never_published(tmp_path):
    done = command("paper", "--publish", cwd=tmp_path)
    assert done.returncode == 2
    assert "not allowed with" in done.stderr


@pytest.mark.parametrize("module", [benchmarks, paper], ids=["benchmarks", "paper"])
def test_every_region_has_a_study(module):
    assert {"machine"} < regions(module.PAGES) <= {*module.STUDIES, "machine"}


def test_publishing_replaces_one_region_and_copies_its_figure(tmp_path):
    page, output = tmp_path / "docs" / "page.md", tmp_path / "output"
    for folder in (page.parent, output):
        (folder / "figures").mkdir(parents=True)
    (output / "figures" / "a.png").write_bytes(b"picture")
    rest = "<!-- end -->\nprose\n<!-- table: b -->\nkept\n<!-- end -->\n<!-- table: open -->\n"
    page.write_text(f"<!-- table: open -->\n<!-- table: a -->\nold\n{rest}")
    text = r"new \1 ![a](figures/a.png)"
    for _ in range(2):
        publish("a", text, output, ["docs/page.md"], tmp_path)
        assert page.read_text() == f"<!-- table: open -->\n<!-- table: a -->\n{text}\n{rest}"
    assert (page.parent / "figures" / "a.png").read_bytes() == b"picture"
    with pytest.raises(LookupError, match="table: open"):
        publish("open", "text", output, ["docs/page.md"], tmp_path)


def test_a_failed_study_does_not_stop_the_others(tmp_path):
    studies = {"bad": (lambda run: 1 / 0, 1), "good": (lambda run: print("a table"), 1)}
    assert run_studies(studies, Run(tmp_path, small=True)) == ["bad"]
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"good.md": "a table\n"}


def test_a_failed_case_is_reported_and_the_others_are_kept(tmp_path):
    def study(run):
        jobs = [{"n": n} for n in (1, 0, 4)]
        print(list(collect(run.output / "runs.csv", jobs, lambda n: [{"y": 1 / n}])["y"]))

    assert run_studies({"mixed": (study, 1)}, Run(tmp_path, small=True)) == ["mixed"]
    text = (tmp_path / "mixed.md").read_text()
    assert "n=0 (ZeroDivisionError" in text
    assert "[1.0, 0.25]" in text


def test_an_interrupted_study_resumes(tmp_path):
    calls, jobs = [], [{"n": n} for n in range(4)]

    def measure(n):
        calls.append(n)
        if calls == [0, 1, 2]:
            raise KeyboardInterrupt
        yield {"square": n**2}

    with pytest.raises(KeyboardInterrupt):
        collect(tmp_path / "runs.csv", jobs, measure)
    assert list(collect(tmp_path / "runs.csv", jobs, measure)["square"]) == [0, 1, 4, 9]
    assert calls == [0, 1, 2, 2, 3]


@pytest.mark.parametrize("shape", [(12, 11, 10), (7, 6, 5, 8)])
def test_the_yardsticks_agree_with_tensorly(shape):
    X, factors = low_rank(shape, 3, noise=0.5)
    truth = (np.ones(3), factors)
    best = parafac(X, 3, init=(np.ones(3), [f.copy() for f in factors]), tol=1e-15)
    assert mean_relative_error(best, best_factors(X, truth)) < 1e-7
    assert mean_relative_error(best, next(islice(observed_sweeps(X, factors), 99, None))[0]) < 1e-7
    assert dense_fit(punch(X, 0.2), truth) == pytest.approx(fit_of(punch(X, 0.2), *truth))


@pytest.mark.parametrize("name", [name for name in PEERS if library(name) != "pygenten"])
def test_a_peers_trace_ends_at_the_fit_of_its_model(name):
    X = abs(low_rank((12, 11, 10), 3, noise=0.5)[0]) * 100
    X = punch(X, 0.2) if name in ("pyttb, gcp_opt", "TensorLy, random line search") else X
    peer, clock = PEERS[name], Clock()
    model = next(peer.attempts(peer.prepare(X), 2, 0, clock))
    assert clock.trace[0][1] < clock.trace[-1][1] == pytest.approx(fit_of(X, *model), abs=2e-6)


@pytest.mark.parametrize("name", ["TensorLy", "pyttb"])
def test_a_peers_trace_holds_the_fit_of_each_iteration(name):
    X, _ = low_rank((12, 11, 10), 3, noise=0.5)
    peer, clock = PEERS[name], Clock()
    most = {"maxiters" if name == "pyttb" else "n_iter_max": 3}
    early = next(peer.attempts(peer.prepare(X), 3, 0, Clock(), **most))
    next(peer.attempts(peer.prepare(X), 3, 0, clock))
    assert clock.trace[2][1] == pytest.approx(fit_of(X, *early), abs=1e-6)


def test_a_tuned_peer_restarts_until_it_reaches_the_target():
    X = np.einsum("r,ri,rj,rk->ijk", np.linspace(1, 1.2, 6), *[np.eye(6)] * 3)  # an optimum a pair
    peer = PEERS["TensorLy, random line search"]
    data = peer.prepare(X)
    fits = [fit_of(X, *model) for model in islice(peer.attempts(data, 2, 1, Clock()), 8)]
    target = max(fits) - 1e-5
    assert fits[0] < target
    trace, _ = follow(peer, data, 2, 1, target, inf)
    assert trace[-2, 1] < target <= trace[-1, 1]


def test_the_standings_name_the_quickest_peer_and_our_losses():
    def runs(case, method, times, **more):
        rows = [{"seconds": min(t, 4), "to_target": t, "cut": t == inf} for t in times]
        same = {"case": case, "method": method, "fit": 0.9, "seed": 0, "reads": 3, "extra_gb": 0}
        return pd.DataFrame(rows).assign(**same | more)

    ours = {"limit": 4, "warned": [False, False, True], "converged": True, "to_target": np.nan}
    table = standings(
        pd.concat(
            [
                *(runs(case, "sk_corap", [1, 1, 1], **ours) for case in ("won", "lost", "alone")),
                runs("won", "TensorLy, line search", [0.5, inf, inf]),
                runs("won", "pyttb, nvecs", [2, 3, inf]),
                runs("won", "TensorLy", [inf], fit=np.nan),
                runs("lost", "pyttb, nvecs", [0.5, 0.5, 2]),
                runs("lost", "TensorLy", [2], fit=0.95, converged=True),
                runs("alone", "pyttb, nvecs", [inf, inf], fit=0.7),
                runs("alone", "TensorLy", [7], seconds=8, converged=False),
            ]
        )
    )
    assert table["Our default"][0] == "1.0 s, fit 0.9000, converged, 33% warn"
    assert list(table["TensorLy's default"]) == [
        "over 15 s",
        "2.0 s, fit 0.9500, converged",
        "8.0 s, fit 0.9000, not converged",
    ]
    assert list(table["Speed-up"]) == ["over 15", "2.0", "8.0"]
    assert table["Best peer, to our fit"][0] == "3.0 s (pyttb, nvecs)"
    assert list(table["Speed-up over it"]) == ["3.0", "0.50", "over 4.0"]
    assert list(table["lost"]) == list(table["better"]) == [False, True, False]
    assert list(table["lucky"]) == [True, True, False]


def test_seeds_are_alike_only_if_every_two_match():
    def turned(angle):
        return [np.array([[np.cos(angle)], [np.sin(angle)]]), np.ones((2, 1)), np.ones((2, 1))]

    # The cosine is 0.95 at an angle of 0.318, so the ends of the chain do not match.
    assert most_alike([turned(angle) for angle in (0, 0.2, 0.25, 0.45, 1.5)]) == 3
    assert most_alike([turned(0), turned(1)]) == 1


def test_recordings_are_padded_with_zeros(tmp_path):
    np.savez(tmp_path / "spoken_digits.npz", frames=np.arange(1, 7)[:, None], lengths=[1, 3, 2])
    assert real("spoken digits", tmp_path)[..., 0].tolist() == [[1, 0, 0], [2, 3, 4], [5, 6, 0]]


def test_scatter_is_cut_from_fluorescence(tmp_path):
    emission, excitation = np.arange(200, 751, dtype="u2"), np.arange(200, 320, 5, dtype="u2")
    X = np.broadcast_to(1000.0 * emission[:, None] + excitation, (2, 551, 24))
    np.savez(tmp_path / "dorrit.npz", X=X, emission=emission, excitation=excitation)
    cut = real("dorrit without scatter", tmp_path)
    assert cut.shape == (2, 59, 18)
    assert np.isin([250_240, 458_230, 470_230, 482_315], cut).all()
    assert not np.isin([250_245, 254_300, 462_230, 466_230], cut).any()
