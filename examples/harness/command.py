"""The command line of a set of studies."""

import argparse
import platform
import warnings
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_info


@dataclass(frozen=True)
class Run:
    output: Path
    small: bool
    runs: int | None = None
    data: Path | None = None

    def count(self, usual):
        """Return how many runs a point gets."""
        return self.runs or (2 if self.small else usual)


def main(studies, name, description):
    parser = argparse.ArgumentParser(f"python -m examples.{name}", description=description)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)} (default: all)")
    parser.add_argument("--small", action="store_true", help="tiny tensors, to check the scripts")
    parser.add_argument("--runs", type=int, help="runs a point, in the studies that repeat")
    parser.add_argument("--output", type=Path, help="the folder for results; a run resumes from it")
    parser.add_argument("--data", type=Path, help="a folder with orl_faces.npz, sugar.npz, ...")
    given = parser.parse_args()
    if unknown := set(given.studies) - set(studies):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")
    output = given.output or Path("output", name + "-small" * given.small)
    output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", ConvergenceWarning)  # the tables show how good each fit is
    print(describe_machine())
    for study in given.studies or studies:
        print(f"\n## {study}\n", flush=True)
        studies[study](Run(output, given.small, given.runs, given.data))


def describe_machine():
    blas = {
        f"{pool['internal_api']} ({pool.get('architecture')}, {pool['num_threads']} threads)"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    packages = [f"{name} {version(name)}" for name in ("numpy", "scipy", "tensorly", "sk_corap")]
    return ", ".join([platform.machine(), f"Python {platform.python_version()}", *packages, *blas])
