"""The other libraries, behind one call that also records the fit against time.

Where there is a choice, it favours the peer: its input is converted before the clock starts, and
the clock stops at its last iteration.
"""

import io
import re
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

import numpy as np
from tensorly import decomposition

from ..harness.reference import dense_fit


@dataclass(frozen=True)
class Peer:
    """``run(prepare(X), rank, seed, n_iter)`` returns a model, and each iteration's (time, fit).

    An `n_iter` of None means the peer's defaults. A number switches its stopping rule off. A fit
    may be given as the model of that moment.
    """

    prepare: Callable
    run: Callable


class _Log(io.TextIOBase):
    """Note the time of each progress line. That costs a peer less than its callbacks would."""

    def __init__(self):
        self.start, self.lines = time.perf_counter(), []

    def write(self, text):
        self.lines.append((time.perf_counter() - self.start, text))

    def trace(self, pattern):
        found = ((seconds, re.search(pattern, text)) for seconds, text in self.lines)
        return [(seconds, float(match[1])) for seconds, match in found if match]


def _floats(X):
    return X if X.dtype.kind == "f" else X.astype(float)


def _zeros_and_mask(X):
    return (np.nan_to_num(X), 1.0 * ~np.isnan(X)) if np.isnan(X).any() else (_floats(X), None)


def _tensorly(function, data, rank, seed, n_iter, **settings):
    X, mask = data
    if n_iter:
        settings |= {"n_iter_max": n_iter, "tol": 1e-300}  # with tol=0 it reports nothing
    with redirect_stdout(_Log()) as log:
        model = function(X, rank, mask=mask, random_state=seed, verbose=1, **settings)
    errors = log.trace(r"reconstr[ua]ction error[:=] ?([-+.e\d]+)")
    return tuple(model), [(seconds, 1 - error) for seconds, error in errors]


def _sampled(X, rank, seed, n_iter):
    """Its own error is an estimate, so its models are kept, to be measured afterwards."""
    settings = {"n_iter_max": n_iter, "tol": 0, "max_stagnation": 0} if n_iter else {}
    n_samples = int(10 * rank * np.log(rank))  # no default exists; this is the customary number
    start, trace = time.perf_counter(), []

    def keep(model, error=None):
        if error is not None:
            trace.append((time.perf_counter() - start, (model[0], list(model[1]))))

    model = decomposition.randomised_parafac(
        X, rank, n_samples, random_state=seed, callback=keep, **settings
    )
    return tuple(model), trace


def _pyttb_tensor(X):
    import pyttb

    return pyttb.tensor(_floats(X))


def _genten_tensor(X):
    return _pyttb_tensor(X.astype(float, copy=False))


def _pyttb(tensor, rank, seed, n_iter):
    import pyttb

    np.random.seed(seed)  # noqa: NPY002 - pyttb draws its start from the global generator
    settings = {"maxiters": n_iter, "stoptol": 0} if n_iter else {}
    with redirect_stdout(_Log()) as log:
        model = pyttb.cp_als(tensor, rank, **settings)[0]
    return (model.weights, model.factor_matrices), log.trace(r"Iter \d+: f = (\S+)")


def _genten(tensor, rank, seed, n_iter):
    import pygenten

    settings = {"maxiters": n_iter, "tol": 0} if n_iter else {}
    start = time.perf_counter()
    model, _, history = pygenten.cp_als(
        tensor, rank=rank, seed=seed + 1, printitn=0, mttkrp_method=pygenten.MttkrpPhan, **settings
    )
    entries = [history[at] for at in range(1, history.size())]
    setup = time.perf_counter() - start - entries[-1].cum_time
    trace = [(setup + entry.cum_time, entry.fit) for entry in entries[:-1]]
    return (np.array(model.weights), [np.array(f) for f in model.factor_matrices]), trace


PEERS = {
    "TensorLy": Peer(_zeros_and_mask, partial(_tensorly, decomposition.parafac)),
    "TensorLy random": Peer(
        _zeros_and_mask, partial(_tensorly, decomposition.parafac, init="random")
    ),
    "TensorLy sampled": Peer(_floats, _sampled),
    "pyttb": Peer(_pyttb_tensor, _pyttb),
    "pygenten": Peer(_genten_tensor, _genten),
    "TensorLy non-negative": Peer(
        _zeros_and_mask, partial(_tensorly, decomposition.non_negative_parafac)
    ),
    "TensorLy non-negative random": Peer(
        _zeros_and_mask, partial(_tensorly, decomposition.non_negative_parafac, init="random")
    ),
}
PLAIN = [
    name
    for name in PEERS
    if "non-negative" not in name and (name != "pygenten" or find_spec("pygenten"))
]


def true_trace(X, model, trace):
    """Return (time, fit) rows in which the last fit is the one that we measure ourselves."""
    if not isinstance(trace[0][1], float):
        chosen = np.unique(np.geomspace(1, len(trace), 10).round().astype(int)) - 1
        return np.array([(trace[at][0], dense_fit(X, trace[at][1])) for at in chosen])
    rows = np.array(trace)
    rows[:, 1] += dense_fit(X, model) - rows[-1, 1]  # a peer's own figure drifts in float32
    return rows
