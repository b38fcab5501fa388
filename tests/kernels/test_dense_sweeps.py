"""The compiled sweeps against the NumPy path, which is their reference."""

import _thread
import signal
import sys
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import dense, draw, drawn, low_rank, punch

from sk_corap import CoRAPCPD
from sk_corap._compression.cores import Projection
from sk_corap._data import Arrays, Core, Dense, as_data
from sk_corap._penalties import NONNEGATIVE
from sk_corap._problem import Problem
from sk_corap._solvers import Stop, compiled
from sk_corap._solvers.als import als_steps
from sk_corap._solvers.base import iterate
from sk_corap._sources.tensor import Tensor
from sk_corap.metrics import factor_match_score

kernel = pytest.importorskip("sk_corap._kernels.dense")


def data_of(X):
    tensor = Tensor.of(X)
    tensor.scan()
    return as_data(tensor)


def both(problem, start, stop):
    problem.terms[0].data.order = tuple(range(len(start)))  # That is the kernel's order.
    reference = iterate(problem, start, stop, als_steps(problem, start))
    return compiled.COMPILED_ALS.run(problem, start, stop), reference


def tensor_of(solution):
    return dense(np.ones(solution.factors[0].shape[1]), solution.factors)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    shape=st.lists(st.sampled_from([1, 2, 3, 5, 9, 17]), min_size=2, max_size=4),
    rank=st.integers(1, 8),
    holes=st.sampled_from(["none", "entries", "fibres", "slice"]),
    ridge=st.sampled_from([0.0, 0.05]),
    uses_blas=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_sweeps_equal_the_reference(shape, rank, holes, ridge, uses_blas, seed):
    rng = np.random.default_rng(seed)
    X = (rng.random([2 * length for length in shape]) + 0.1)[(np.s_[::2],) * len(shape)]
    if holes == "slice" and shape[-1] > 1:
        X[..., 0] = np.nan
    elif holes in ("entries", "fibres"):
        missing = rng.random(shape if holes == "entries" else shape[1:]) < 0.2
        missing.flat[0] = False
        X[np.broadcast_to(missing, shape)] = np.nan
    X.flags.writeable = False
    signs = {mode: NONNEGATIVE for mode in range(len(shape)) if rng.random() < 0.4}
    problem = Problem.of(data_of(X), signs, ridge)
    start = drawn(problem, rank, rng)
    before = [factor.copy() for factor in start]
    kernel.use_thin_products(not uses_blas)
    try:
        ours, reference = both(problem, start, Stop(4, 0))
    finally:
        kernel.use_thin_products(True)
    for factor, copy in zip(start, before):
        np.testing.assert_array_equal(factor, copy)
    assert all(ours.factors[mode].min() >= 0 for mode in signs)
    # Singular equations have many solutions, among which rounding errors choose.
    is_regular = ridge or 4 * rank <= np.isfinite(X).sum() / max(shape)
    seen, scale = np.isfinite(X), np.nansum(X**2)
    residual = np.sum((X - tensor_of(ours))[seen] ** 2)
    assert ours.step.deviance == pytest.approx(residual, abs=1e-7 * scale)
    assert ours.loss == pytest.approx(reference.loss, abs=(1e-7 if is_regular else 0.05) * scale)
    if is_regular:
        assert_allclose(tensor_of(ours)[seen], tensor_of(reference)[seen], atol=1e-5)


@pytest.mark.parametrize("holes", [0, 0.2])
@pytest.mark.parametrize(
    ("stop", "reason"),
    [
        (Stop(500, 1e-3, movement=1e-4), "settled"),
        (Stop(500, 1e-5), "tol"),
        (Stop(500, 1e-3, movement=1e-4, noise=1e-2), "noise"),
        (Stop(500, 1e-3, movement=1e-4, ceiling=1.0), "diverging"),
        (Stop(7, 0), "max_iter"),
    ],
)
def test_runs_end_at_the_same_sweep_for_the_same_reason(stop, reason, holes, rng):
    problem = Problem.of(data_of(punch(low_rank((9, 8, 7), 3, noise=0.3)[0], holes)))
    ours, reference = both(problem, drawn(problem, 3, rng), stop)
    assert ours.stop_reason == reference.stop_reason == reason
    assert_allclose(ours.history, reference.history, rtol=1e-7)


@pytest.mark.parametrize(("rank", "dtype"), [(4, np.float64), (4, np.float32), (50, np.float64)])
def test_constrained_modes_of_a_core_stay_at_full_size(rank, dtype, rng):
    X = rng.random((60, 70, 12))
    bases = {mode: np.linalg.qr(rng.random((X.shape[mode], 55)))[0] for mode in (0, 1)}
    core = np.einsum("ijk,ia,jb->abk", X, *bases.values(), optimize=True)
    data = Core(Projection(Tensor.of(core), bases))
    data.arrays = data.arrays._replace(values=core.astype(dtype))
    problem = Problem.of(data, dict.fromkeys(bases, NONNEGATIVE), 0.1)
    ours, reference = both(problem, drawn(data, rank, rng), Stop(3, 0))
    assert [len(factor) for factor in ours.factors] == [60, 70, 12]
    assert_allclose(tensor_of(ours), tensor_of(reference), atol=1e3 * np.finfo(dtype).eps ** 0.75)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_weight_counts_as_so_many_copies(dtype, rng):
    X, copies = low_rank((6, 5, 4), 2, noise=0.3)[0], np.array([1, 3, 2, 1, 1, 2])
    repeated = Dense(Tensor.of(np.repeat(X, copies, axis=0)))
    weighted, weights = Dense(Tensor.of(X)), copies[:, None, None].astype(dtype)
    weighted.arrays = Arrays((X * weights).astype(dtype), weights, {})
    weighted.tensor.sq_norm = repeated.sq_norm
    start = [draw(rng, (length, 2)) for length in X.shape]
    ours = compiled.COMPILED_ALS.run(Problem.of(weighted), start, Stop(2, 0))
    start[0] = np.repeat(start[0], copies, axis=0)
    _, reference = both(Problem.of(repeated), start, Stop(2, 0))
    assert_allclose(np.repeat(tensor_of(ours), copies, axis=0), tensor_of(reference), atol=1e-3)


@pytest.mark.parametrize(
    "shapes", [[(4, 2), (3, 2)], [(4, 2), (3, 2), (9, 2)], [(4, 2), (3, 1), (2, 2)]]
)
def test_factors_that_do_not_suit_are_refused(shapes):
    with pytest.raises(ValueError, match="do not suit"):
        compiled.COMPILED_ALS.run(
            Problem.of(data_of(np.ones((4, 3, 2)))), [*map(np.ones, shapes)], Stop(1, 0)
        )


def test_an_interrupt_ends_a_run_that_would_go_on_for_hours(rng, request):
    # A shell's background job ignores this signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    problem = Problem.of(data_of(rng.random((60, 60, 60))))
    start, timer = drawn(problem, 20, rng), threading.Timer(0.2, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        compiled.COMPILED_ALS.run(problem, start, Stop(10**7, 0))


def test_without_the_kernel_a_fit_warns_once_and_finds_the_same_model(monkeypatch, request):
    X = punch(low_rank((12, 11, 10), 2, noise=0.1)[0], 0.1)
    expected = CoRAPCPD(2, random_state=0).fit(X)
    monkeypatch.delattr("sk_corap._kernels.dense")
    monkeypatch.setitem(sys.modules, "sk_corap._kernels.dense", None)
    compiled.is_built.cache_clear()
    request.addfinalizer(compiled.is_built.cache_clear)
    with pytest.warns(UserWarning, match="C compiler") as caught:
        models = [CoRAPCPD(2, random_state=0).fit(X) for _ in range(2)]
    assert len(caught) == 1
    assert factor_match_score(models[1], expected) > 1 - 1e-8
