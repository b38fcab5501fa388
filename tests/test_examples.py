"""The examples, the studies in small mode, and the code in the README and the docs all run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import fit_of, low_rank, punch
from tensorly.decomposition import parafac

from examples.benchmarks.peers import PEERS, true_trace
from examples.harness.records import collect
from examples.harness.reference import best_factors, dense_fit
from sk_corap.metrics import mean_relative_error

ROOT = Path(__file__).parents[1]
EXPECTED = {
    "quickstart": r"free: fit 0\.92[2-9]",
    "classify_crops": r"held-out patches of the same fields: 0\.[6-9]",
    "il2_signalling": r"observed entries: 0\.750",
    "covid_serology": r"ROC curve 0\.9",
    "large_data": r"model from disk 1\.0000",
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python(*arguments, cwd):
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_example(script, tmp_path):
    printed = python(script, cwd=tmp_path)
    assert re.search(EXPECTED[script.stem], printed), printed
    assert ("output/" in printed) == any(tmp_path.glob("output/*.png"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda p: p.stem
)
def test_code_on_a_page(page, tmp_path, monkeypatch):
    """A page's blocks run in order. A ``print(...)  # text`` line must print that text."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    checked = re.sub(r"print\((.*)\)  # (.*)", r"assert str(\1) == '\2', \1", code)
    assert checked != code
    exec(checked, {})


def test_the_papers_experiments(tmp_path):
    python("-m", "examples.paper", "--small", "--output", ".", cwd=tmp_path)
    for name in ("snr", "m", "rank"):
        table = pd.read_csv(tmp_path / f"{name}.csv")
        assert table["method"].nunique() == 5
        assert table["median_error"][table["snr"] > 0].between(1e-8, 1e-2).all()
        assert (tmp_path / f"{name}.png").exists()
    assert pd.read_csv(tmp_path / "ablation.csv")["method"].nunique() == 8


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read memory from /proc")
def test_the_benchmarks(tmp_path):
    python("-m", "examples.benchmarks", "--small", "--output", ".", cwd=tmp_path)
    speed = pd.read_csv(tmp_path / "speed.csv").set_index("method")
    assert speed["fit"].notna().all()
    assert speed.loc["sk_corap", "fit"] == pytest.approx(speed["fit"].max(), abs=1e-5)
    assert pd.read_csv(tmp_path / "cluster.csv")["error"].item() < 0.01
    assert np.ptp(pd.read_csv(tmp_path / "disk.csv")["error"]) < 1e-8
    assert len(list(tmp_path.glob("*.csv"))) == 9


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
    assert dense_fit(punch(X, 0.2), truth) == pytest.approx(fit_of(punch(X, 0.2), *truth))


@pytest.mark.parametrize("name", ["TensorLy", "TensorLy random", "pyttb"])
def test_a_peers_trace_holds_the_fit_of_each_iteration(name):
    X, _ = low_rank((12, 11, 10), 3, noise=0.5)
    peer = PEERS[name]
    early = peer.run(peer.prepare(X), 3, 0, 3)[0]
    trace = true_trace(X, *peer.run(peer.prepare(X), 3, 0, 6))
    assert len(trace) == 6
    assert trace[2, 1] == pytest.approx(fit_of(X, *early), abs=1e-6)
