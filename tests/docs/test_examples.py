"""The quickstart, and the code in the README and the docs, all run.

Building the docs runs the gallery, whose examples check their own results. Here they are given
wrong models, to see that those checks can fail.
"""

import os
import re
import runpy
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from sk_corap import CoRAPCPD
from sk_corap._fitting.job import Start
from sk_corap._fitting.refinement import refine
from sk_corap._penalties import make_feasible

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
def test_the_quickstart(tmp_path):
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / "quickstart.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "ConvergenceWarning" not in done.stderr
    assert re.search(r"fit 0\.964\d, converged: True", done.stdout), done.stdout
    assert plt.imread(tmp_path / "output" / "quickstart.png").std() > 0


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page.name == "README.md" else pytest.mark.slow)
        for page in PAGES
        if "```python" in page.read_text("utf-8")
    ],
    ids=lambda page: page.stem,
)
def test_code_on_a_page(page, tmp_path, monkeypatch):
    """A page's blocks run in order. A ``print(...)  # text`` line must print that text."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    checked = re.sub(r"print\((.*)\)  # (.*)", r"assert str(\1) == '\2', \1", code)
    assert checked != code
    exec(checked, {})
    plt.close("all")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.stem)
def test_the_files_that_a_page_names_exist(page):
    text = page.read_text("utf-8")
    linked = [page.parent / path for path in re.findall(r"\]\((?!http)([^)#]+)", text)]
    named = [ROOT / path for path in re.findall(r"`(examples/[\w/]+\.py)", text)]
    assert not [path for path in linked + named if not path.exists()]


def random_fit(job, *args, **kwargs):
    """Take the place of a fit's search and refinement, and return a random model."""
    job.budget = replace(job.budget, sweeps=0)
    factors = make_feasible(
        job.strategy.draw(job.problem, job.options.rank, job.rng), job.problem.penalties
    )
    return refine(job, job.problem, Start("random", factors, job.problem.sq_norm))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples" / "gallery").glob("*.py")), ids=lambda path: path.stem
)
def test_a_gallery_example_fails_if_its_models_are_wrong(script, tmp_path, monkeypatch):
    assert script.name.startswith("plot_")  # sphinx-gallery runs no others
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sk_corap._fitting.driver.attempt", random_fit)
    monkeypatch.setattr(CoRAPCPD, "partial_fit", CoRAPCPD.fit)
    with pytest.raises(AssertionError):
        runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
