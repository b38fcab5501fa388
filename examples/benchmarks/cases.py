"""The tensors that are timed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from tensorly import datasets

from sk_corap.datasets import make_noisy_cp

NOISE = 1.58  # the paper's -2 dB


@dataclass(frozen=True)
class Case:
    """``make()`` returns the tensor, and its true model or None."""

    make: Callable
    rank: int
    n_seeds: int = 1  # for the peers; quick cases can afford more
    n_rounds: int = 1  # a case of milliseconds is at the mercy of one busy moment


def planted(shape, rank, noise=NOISE, order="C", **settings):
    X, truth = make_noisy_cp(shape, rank, noise, random_state=0, **settings)
    return np.asarray(X, order=order), truth


def _bytes(shape, rank):
    X, truth = planted(shape, rank, noise=0.1, nonnegative=True)
    return np.clip(np.rint(X * (255 / X.max())), 0, 255).astype(np.uint8), truth


def _shipped(load):
    return np.ascontiguousarray(load().tensor), None


def _stored(path):
    return np.load(path)["X"], None


def _from_folder(run, name, rank):
    """Return a data set that is not shipped, as a dict of one case, or of none if it is absent."""
    path = run.data and run.data / f"{name}.npz"
    if not (path and path.exists()):
        print(f"Skipping {name}: give the folder of {name}.npz as --data.\n")
        return {}
    return {name.replace("orl_", "ORL "): Case(partial(_stored, path), rank, 3)}


def speed_cases(run):
    def case(shape, rank, n_seeds=1, **settings):
        return Case(partial(planted, shape, rank, **settings), rank, n_seeds)

    if run.small:
        return {"30x20x25": case((30, 20, 25), 3, noise=0.5)}
    pines = partial(_shipped, datasets.load_indian_pines)
    return {
        "500^3": case((500,) * 3, 50),
        "500^3 float32": case((500,) * 3, 50, dtype=np.float32),
        "200^3": case((200,) * 3, 20, 3),
        "50000x32x32": case((50_000, 32, 32), 20),
        "100^4": case((100,) * 4, 20),
        "300^3 Fortran": case((300,) * 3, 30, order="F"),
        "300^3 uint8": Case(partial(_bytes, (300,) * 3, 30), 30),
        "Indian Pines 10": Case(pines, 10, 3),
        "Indian Pines 30": Case(pines, 30, 3),
        **_from_folder(run, "orl_faces", 40),
        "60x30x25": Case(partial(planted, (60, 30, 25), 5, noise=0.5), 5, 21, n_rounds=5),
    }


def laboratory_cases(run):
    cases = {"IL-2": Case(partial(_shipped, datasets.load_IL2data), 3, 1 if run.small else 3)}
    return (
        cases
        if run.small
        else _from_folder(run, "sugar", 4) | _from_folder(run, "dorrit", 4) | cases
    )
