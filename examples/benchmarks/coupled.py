"""Coupled blocks: real ones beside TensorLy and an independent solver, and two large ones."""

import time
import tracemalloc
import warnings

import numpy as np
from scipy.optimize import minimize
from tensorly import cp_to_tensor
from tensorly.decomposition._cmtf_als import coupled_matrix_tensor_3d_factorization
from tensorly.tenalg import unfolding_dot_khatri_rao
from threadpoolctl import threadpool_limits

from sk_corap import CoupledCPD
from sk_corap.metrics import factor_match_score

from ..harness.records import collect, show

# From long runs of exact ALS. At rank 4 the components diverge, and the fit was still rising.
BEST_KNOWN = {2: (0.309865, 1e-6), 4: (0.406413, 1e-3)}


def study(run):
    jobs = [{"case": "two planted blocks", "rank": 5}]
    if run.data and (run.data / "hiv_serology.npz").exists() and not run.small:
        jobs += [{"case": "serology, complete part", "rank": rank} for rank in BEST_KNOWN]
        jobs += [{"case": "serology, with holes", "rank": rank} for rank in (2, 4)]

    def measure(case, rank):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # convergence is counted instead
            if "planted" in case:
                yield _large(40 if run.small else 368, rank)
            elif "holes" in case:
                yield _with_holes(_serology(run.data), rank, run.count(6))
            else:
                yield _complete(_serology(run.data), rank, run.count(20))

    show(collect(run.output / "coupled.csv", jobs, measure))


def _row(reached, fit, seconds, peer, peer_fit, peer_seconds, memory=np.nan):
    return {
        "reached": reached,
        "fit": fit,
        "seconds": seconds,
        "peer": peer,
        "peer's fit": peer_fit,
        "peer's seconds": peer_seconds,
        "extra memory, share of data": memory,
    }


def _timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def _serology(folder):
    data = np.load(folder / "hiv_serology.npz")
    binding = np.log10(data["X"].clip(1))
    return {"binding": binding, "glycans": data["Y"], "functions": data["functions"]}


def _standardized(block):
    centred = block - np.nanmean(block, axis=0)
    return centred / np.sqrt(np.nansum(centred**2))


def _complete(blocks, rank, runs):
    """Take the subjects who have glycans, and the largest part of their binding with no holes."""
    has_glycans = np.isfinite(blocks["glycans"]).all(axis=1)
    tensor, matrix = blocks["binding"][has_glycans], blocks["glycans"][has_glycans]
    known = np.isfinite(tensor).all(axis=0)
    parts = (tensor[:, known[:, columns].all(axis=1)][:, :, columns] for columns in known)
    X = {"binding": _standardized(max(parts, key=np.size)), "glycans": _standardized(matrix)}
    ours = [_timed(CoupledCPD(rank, random_state=seed).fit, X) for seed in range(runs)]
    theirs = [_timed(coupled_matrix_tensor_3d_factorization, *X.values(), rank) for _ in range(5)]
    left = sum(np.sum((B - cp_to_tensor(cp)) ** 2) for B, cp in zip(X.values(), theirs[0][0]))
    best, slack = BEST_KNOWN[rank]
    reached = sum(model.converged_ and model.relative_fit_ > best - slack for model, _ in ours)
    return _row(
        f"{reached} of {runs}",
        min(model.relative_fit_ for model, _ in ours),
        np.median([seconds for _, seconds in ours]),
        "TensorLy",
        1 - (left / 2) ** 0.5,
        np.median([seconds for _, seconds in theirs]),
    )


def _with_holes(blocks, rank, n_starts):
    """Compare with L-BFGS on the documented loss. Both fits count the ridge as residual."""
    X = {name: _standardized(block) * rank**0.5 for name, block in blocks.items()}
    model, seconds = _timed(CoupledCPD(rank, random_state=0).fit, X)
    arrays, rng = list(X.values()), np.random.default_rng(0)
    lengths = [len(arrays[0]), *(n for block in arrays for n in block.shape[1:])]

    def descend(start):
        settings = {"maxiter": 1500, "ftol": 1e-12, "gtol": 1e-7}
        arguments = arrays, lengths, model.alpha_
        return minimize(_loss, start, arguments, "L-BFGS-B", jac=True, options=settings).fun

    starts = 0.1 * rng.normal(size=(n_starts, sum(lengths) * rank))
    with threadpool_limits(1):  # NumPy's and SciPy's threads would compete, and slow it greatly.
        theirs, peer_seconds = _timed(lambda: min(map(descend, starts)))
    # The published scores are the expected ones, and minimise no such loss. So they are found anew.
    own = [[f[1] * w, *f[2:]] for w, f in model.cp_tensors_.values()]
    scores, loadings = model.factors_["binding"][0], np.vstack([f for part in own for f in part])

    def of_scores(flat):
        value, slopes = _loss(np.append(flat, loadings), arrays, lengths, model.alpha_)
        return value, slopes[: flat.size]

    with threadpool_limits(1):
        ours = minimize(of_scores, scores.ravel(), method="L-BFGS-B", jac=True, tol=1e-12).fun
    fit, peer_fit = (1 - (loss / 3 / rank) ** 0.5 for loss in (ours, theirs))
    reached = f"{int(model.converged_ and fit > peer_fit - 1e-4)} of 1"
    return _row(reached, fit, seconds, f"L-BFGS, {n_starts} starts", peer_fit, peer_seconds)


def _loss(flat, arrays, lengths, alpha):
    """Return the penalised loss and its gradient."""
    factors = np.split(flat.reshape(sum(lengths), -1), np.cumsum(lengths)[:-1])
    value, slopes, at = 0.0, [np.zeros_like(factor) for factor in factors], 1
    for block in arrays:
        modes, at = [0, *range(at, at + block.ndim - 1)], at + block.ndim - 1
        cp = None, [factors[mode] for mode in modes]
        residual = cp_to_tensor(cp) - block
        residual[np.isnan(block)] = 0
        sq_norms = np.array([np.sum(factor**2, axis=0) for factor in cp[1]]) + 1e-30
        even = sq_norms.prod(axis=0) ** (1 / block.ndim)
        value += np.vdot(residual, residual) + alpha * block.ndim * even.sum()
        for axis, mode in enumerate(modes):
            slopes[mode] += 2 * unfolding_dot_khatri_rao(residual, cp, axis)
            slopes[mode] += 2 * alpha * even / sq_norms[axis] * factors[mode]
    return value, np.vstack(slopes).ravel()


def _large(length, rank):
    """At length 368, each block has 400 MB. The yardstick is one matrix product with each."""
    rng, X, truth = np.random.default_rng(0), {}, {}
    scores = rng.normal(size=(length, rank))
    for name in "ab":
        truth[name] = np.ones(rank), [scores, *rng.normal(size=(2, length, rank))]
        X[name] = cp_to_tensor(truth[name])
        for sample in X[name]:
            sample += rng.normal(size=sample.shape)
    thin = rng.normal(size=(length, rank + 10))

    def products():
        return [block.reshape(-1, length) @ thin for block in X.values()]

    product = min(_timed(products)[1] for _ in range(3))
    seconds = min(_timed(CoupledCPD(rank, random_state=seed).fit, X)[1] for seed in range(2))
    tracemalloc.start()
    model = CoupledCPD(rank, random_state=0).fit(X)
    memory = tracemalloc.get_traced_memory()[1] / sum(block.nbytes for block in X.values())
    tracemalloc.stop()
    match = min(factor_match_score(truth[name], model.cp_tensors_[name]) for name in X)
    reached = f"{int(model.converged_ and match > 0.99)} of 1"
    return _row(reached, model.relative_fit_, seconds, "one product", np.nan, product, memory)
