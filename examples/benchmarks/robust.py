"""Huber's loss beside pyttb's gcp_opt."""

import logging
import time
from functools import partial

import numpy as np
from tensorly import cp_to_tensor

from sk_corap import CoRAPCPD
from sk_corap.metrics import factor_match_score

from ..harness.records import collect, show
from .cases import real, useful_wavelengths

PEER_SECONDS = 8  # pyttb restarts until it reaches our loss, or this time has passed


def study(run):
    cases = ["spikes"]
    if run.data and (run.data / "dorrit.npz").exists() and not run.small:
        cases.append("dorrit, scatter left in")
    jobs = [{"case": case} for case in cases]
    show(collect(run.output / "robust.csv", jobs, partial(_robust, run)))


def _spikes(small):
    """Return spectra with a spike in every thousandth entry, and the same with those cut out."""
    rng = np.random.default_rng(0)
    bands = np.exp(-(np.subtract.outer(np.linspace(0, 12, 20 if small else 120), [3, 6, 9]) ** 2))
    X = cp_to_tensor((None, [rng.exponential(size=(24, 3)), bands, rng.random((12, 3))]))
    X += rng.normal(0, 0.02 * X.std(), X.shape)
    hit = rng.random(X.shape) < 0.001
    return X + hit * X.max() * rng.uniform(1, 5, X.shape), np.where(hit, np.nan, X), 3, slice(None)


def _dorrit(folder):
    """Return fluorescence, the same without its scatter, and the samples that are no outliers."""
    X = useful_wavelengths(np.load(folder / "dorrit.npz"))[0]
    cut = real("dorrit without scatter", folder)
    return X, cut, 4, np.delete(np.arange(len(X)), [1, 2, 4])


def _timed(X, rank, **settings):
    """Return the median time of five seeds, and the last model."""
    seconds = []
    for seed in range(5):
        start = time.perf_counter()
        model = CoRAPCPD(rank, random_state=seed, **settings).fit(X)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), model


def _robust(run, case):
    X, cut, rank, good = _spikes(run.small) if case == "spikes" else _dorrit(run.data)
    reference = CoRAPCPD(rank, nonnegative=True, random_state=0).fit(cut[good])
    plain = _timed(cut, rank)[0]
    for loss in ("huber", "cauchy"):
        seconds, model = _timed(X, rank, loss=loss)
        match = factor_match_score(model.factors_[1:], reference.factors_[1:])
        row = {"loss": loss, "match": match, "seconds": seconds, "seconds with holes": plain}
        if loss == "huber":
            peer, reached = _peer(X, model, 0.2 if run.small else PEER_SECONDS)
            row |= {"gcp_opt seconds": peer, "gcp_opt reached our loss": reached}
        yield row


class _FinishedError(Exception):
    """Ends the peer's run from inside its loss."""


def _peer(X, model, most_seconds):
    """Time L-BFGS-B until it is within 0.1% of our Huber loss, on data of unit mean square."""
    import pyttb
    from pyttb.gcp import handles, optimizers

    size = np.sqrt(np.mean(X**2))
    X, cutoff = X / size, 1.345 * model.noise_scale_ / size
    data = pyttb.tensor(np.asfortranarray(X))
    ours = pyttb.tensor(np.asfortranarray(cp_to_tensor(model.cp_tensor_) / size))
    target, start = 1.001 * handles.huber(data.data, ours.data, cutoff).sum(), time.perf_counter()

    def loss(values, rebuilt):
        terms = handles.huber(values, rebuilt, cutoff)
        if terms.sum() <= target or time.perf_counter() - start > most_seconds:
            raise _FinishedError(bool(terms.sum() <= target))
        return terms

    objective = loss, partial(handles.huber_grad, threshold=cutoff), -np.inf
    logging.disable(logging.WARNING)  # pyttb logs every copy that it makes.
    np.random.seed(0)  # noqa: NPY002
    try:
        while True:
            pyttb.gcp_opt(data, model.rank, objective, optimizers.LBFGSB(maxiter=10**5), printitn=0)
    except _FinishedError as finished:
        return time.perf_counter() - start, finished.args[0]
    finally:
        logging.disable(logging.NOTSET)
