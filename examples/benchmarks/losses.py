"""Smooth and sparse factors, binary data beside pyttb's gcp_opt, and overdispersed counts."""

import logging
import time
import warnings
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import expit
from sklearn.metrics import average_precision_score
from tensorly import cp_to_tensor

from sk_corap import BernoulliCPD, CoRAPCPD, PoissonCPD
from sk_corap.metrics import factor_match_score

from ..harness.records import collect, show

NOISE = 3  # times the signal


def study(run):
    shapes = [(20, 100, 10)] if run.small else [(30, 200, 20), (200, 300, 200)]
    pairs = [(kind, factor) for kind in ("smooth", "sparse") for factor in (kind, "white")]
    jobs = [{"shape": str(s), "constraint": c, "factor": f} for s in shapes for c, f in pairs]
    by_name, seeds = {str(shape): shape for shape in shapes}, range(1 if run.small else 5)
    show(collect(run.output / "shapes.csv", jobs, partial(_shaped, by_name, seeds)))
    has_data = run.data and (run.data / "kinships.npz").exists() and not run.small
    jobs = [{"case": case} for case in ["planted", *["Kinships"] * bool(has_data)]]
    show(collect(run.output / "binary.csv", jobs, partial(_binary, run)))
    jobs = [{"dispersion": each} for each in ([1.0] if run.small else [0.0, 0.1, 1.0, 4.0])]
    show(collect(run.output / "dispersion.csv", jobs, partial(_bursts, seeds)))


def _timed(estimator, X):
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator.fit(X)
    return estimator, time.perf_counter() - start


def _planted_shapes(shape, kind, rng):
    """Return noisy data, and their non-negative factors, of which the middle one has a shape."""
    length = shape[1]
    if kind == "smooth":
        middle = np.exp(-(((np.linspace(0, 1, length)[:, None] - [0.25, 0.5, 0.75]) / 0.1) ** 2))
    else:
        kept = np.arange(length)[:, None] < np.full(3, length * (0.06 if kind == "sparse" else 1))
        middle = np.abs(rng.standard_normal((length, 3))) * rng.permuted(kept, axis=0)
    factors = [rng.random((shape[0], 3)) ** 2, middle, rng.random((shape[2], 3)) ** 2]
    factors = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    X = cp_to_tensor((None, factors))
    return X + NOISE * X.std() * rng.standard_normal(shape), factors


def _middle(model, factors):
    """Return a model's middle factor, in the order and with the signs of the true one."""
    cosines = np.prod([true.T @ found for true, found in zip(factors, model.factors_)], axis=0)
    found = model.factors_[1][:, linear_sum_assignment(-np.abs(cosines))[1]]
    return found * np.sign(np.sum(found * factors[1], axis=0))


def _shaped(shapes, seeds, shape, constraint, factor):
    rows = []
    for seed in seeds:
        X, factors = _planted_shapes(shapes[shape], factor, np.random.default_rng(seed))
        settings = {}, {"nonnegative": True}, {"constraints": {1: constraint}}
        (free, _), (_, usual), (shaped, seconds) = (
            _timed(CoRAPCPD(3, random_state=seed, **each), X) for each in settings
        )
        errors = [np.linalg.norm(_middle(m, factors) - factors[1]) / 3**0.5 for m in (free, shaped)]
        found, there = _middle(shaped, factors) != 0, factors[1] != 0
        f1 = 2 * np.sum(found & there) / (found.sum() + there.sum())
        rows.append([*errors, f1 if factor == "sparse" else np.nan, seconds, usual])
    names = "free error", "error", "F1", "seconds", "non-negative seconds"
    yield dict(zip(names, np.median(rows, axis=0)))


def _links(run, case):
    """Return zeros and ones, and a rank for them."""
    if case == "Kinships":
        stored = np.load(run.data / "kinships.npz")
        facts = np.vstack([stored[part] for part in ("train", "valid", "test")])
        X = np.zeros(facts.max(axis=0) + 1)
        X[tuple(facts.T)] = 1
        return X, 20
    rng, shape = np.random.default_rng(1), (20, 20, 8) if run.small else (100, 100, 30)
    odds = cp_to_tensor((None, [rng.standard_normal((length, 4)) for length in shape])) - 3
    return 1.0 * (rng.random(shape) < expit(odds)), 5


def _binary(run, case):
    """Hide a tenth of the entries. pyttb has no prior, and so has a race against `alpha=0` too."""
    X, rank = _links(run, case)
    hidden = np.random.default_rng(0).random(X.shape) < 0.1

    def measured(factors, seconds):
        odds = cp_to_tensor(factors)
        losses = np.logaddexp(0, odds) - X * odds
        return {
            "seconds": seconds,
            "fitted log loss": losses[~hidden].mean(),
            "hidden log loss": losses[hidden].mean(),
            "average precision": average_precision_score(X[hidden], odds[hidden]),
        }

    given = np.where(hidden, np.nan, X)
    peer = measured(*_peer(X, hidden, rank))
    yield {"method": "gcp_opt"} | peer
    model, seconds = _timed(BernoulliCPD(rank, random_state=0), given)
    yield {"method": "BernoulliCPD"} | measured(model.cp_tensor_, seconds)
    for sweeps in (5, 10, 20, 40, 80, 160):
        model, seconds = _timed(BernoulliCPD(rank, alpha=0, refine=sweeps, random_state=0), given)
        ours = measured(model.cp_tensor_, seconds)
        if ours["fitted log loss"] <= 1.001 * peer["fitted log loss"] or model.n_iter_ < sweeps:
            break
    yield {"method": f"BernoulliCPD(alpha=0), {model.n_iter_} sweeps"} | ours


def _peer(X, hidden, rank):
    """Return the model of gcp_opt with L-BFGS-B at its defaults, and the time that it took."""
    import pyttb
    from pyttb.gcp import handles, optimizers

    data, mask = (pyttb.tensor(np.asfortranarray(each)) for each in (X * ~hidden, 1.0 * ~hidden))
    loss = handles.Objectives.BERNOULLI_LOGIT
    logging.disable(logging.WARNING)  # pyttb logs every copy that it makes.
    np.random.seed(0)  # noqa: NPY002
    try:
        start = time.perf_counter()
        with np.errstate(all="ignore"):
            model = pyttb.gcp_opt(data, rank, loss, optimizers.LBFGSB(), mask=mask, printitn=0)[0]
        return (model.weights, model.factor_matrices), time.perf_counter() - start
    finally:
        logging.disable(logging.NOTSET)


def _bursts(seeds, dispersion):
    rows = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        factors = [rng.gamma(0.7, 1, (length, 3)) for length in (30, 40, 6)]
        bursts = rng.gamma(1 / dispersion, dispersion, (30, 40, 6)) if dispersion else 1
        X = rng.poisson(5 * cp_to_tensor((None, factors)) * bursts)
        (plain, quick), (model, seconds) = (
            _timed(PoissonCPD(3, dispersion=each, random_state=seed), X) for each in (0.0, "auto")
        )
        matches = [factor_match_score(factors, each.factors_) for each in (model, plain)]
        rows.append([model.dispersion_, *matches, seconds, quick])
    names = "estimate", "match", "Poisson match", "seconds", "Poisson seconds"
    yield dict(zip(names, np.median(rows, axis=0)))
