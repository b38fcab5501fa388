"""The ways in which large data save reads, on small tensors that are made to count as large."""

import gc
import time
import weakref

import numpy as np
import pytest
from scipy.sparse import coo_array
from tensorly import cp_to_tensor
from threadpoolctl import threadpool_info, threadpool_limits

from sk_corap import CoRAPCPD, PoissonCPD, _progress
from sk_corap import _policy as policy
from sk_corap._algebra.counts import similar_slices
from sk_corap._compression.cores import NO_CORES
from sk_corap._data import open_data
from sk_corap._families.robust import Cauchy, Huber
from sk_corap._sources import local, threads
from sk_corap._sources.opening import open_source
from sk_corap._sources.pulls import read_pulls
from sk_corap._sources.tensor import Tensor
from sk_corap._sparse.counts import Counts
from sk_corap._sparse.merging import merged
from sk_corap.datasets import make_noisy_cp
from sk_corap.metrics import factor_match_score, mean_relative_error


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(local, "_MEMORY_BLOCK", 2**14)
    for name in ("LOADED_ENTRIES", "FEWEST_SKETCH_ENTRIES", "FEWEST_ROBUST_ENTRIES"):
        monkeypatch.setattr(policy, name, 2**14)
    monkeypatch.setattr(policy, "CHEAP_SWEEP", 1e5)


def with_holes(X, share):
    return np.where(np.random.default_rng(1).random(X.shape) < share, np.nan, X)


def shuffled_file(X, folder):
    order = np.random.default_rng(0).permutation(len(X))
    np.save(folder / "X.npy", X[np.argsort(order)])
    return open_source(np.load(folder / "X.npy", mmap_mode="r"), rows=order)


SOURCES = {
    "C order": lambda X, _: open_source(X),
    "Fortran order": lambda X, _: open_source(np.asfortranarray(X)),
    "masked": lambda X, _: open_source(np.ma.array(np.nan_to_num(X), mask=np.isnan(X))),
    "Dask": lambda X, _: open_source(pytest.importorskip("dask.array").from_array(X, (13, 20, 9))),
    "shuffled file": shuffled_file,
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_list_of_the_holes_gives_their_equations_and_pattern(large, source, tmp_path):
    rng = np.random.default_rng(0)
    X = with_holes(rng.normal(size=(40, 30, 25)), 0.02)
    X[7], X[3, 5] = np.nan, np.nan
    data, seen = open_data(Tensor(SOURCES[source](X, tmp_path))), ~np.isnan(X)
    factors = [rng.normal(size=(length, 3)) for length in X.shape]
    pattern = data.pattern(factors, [(0, 1)], [0, 2])
    assert data.tensor.source.n_passes == 2
    a, b, c = (np.einsum("ir,is->irs", factor, factor) for factor in factors)
    for mode, wanted in [(0, "ijk,jrs,krs->irs"), (2, "ijk,irs,jrs->krs")]:
        grams = np.einsum(wanted, seen, *((a, b) if mode else (b, c)), optimize=True)
        np.testing.assert_allclose(data.equations(factors, mode)[1], grams, atol=1e-10)
        np.testing.assert_allclose(pattern.grams[mode], grams, atol=1e-10)
    np.testing.assert_array_equal(pattern.links[0, 1], seen.any(axis=2))
    np.testing.assert_array_equal(pattern.counts[1], seen.sum(axis=(0, 2)))
    assert not pattern.grams[0][7].any()
    some = np.einsum("ijk,irs,jrs->krs", seen[::4], a[::4], b, optimize=True)
    np.testing.assert_allclose(data.pattern(factors, [], [2], 4).grams[2], some, atol=1e-10)


@pytest.mark.parametrize("share", [0.003, 0.1])
def test_few_holes_take_one_more_read_than_none(large, monkeypatch, share):
    monkeypatch.setattr(policy, "EXACT_MASK_COST", 2**20)
    X, truth = make_noisy_cp((60, 60, 60), 4, 1.5, random_state=0)
    holed = with_holes(X, share)
    whole, model = (CoRAPCPD(4, random_state=0).fit(each) for each in (X, holed))
    assert model.converged_
    assert model.n_passes_ == whole.n_passes_ + 1
    best = CoRAPCPD(4, init=truth, refine="converge").fit(holed)
    assert mean_relative_error(truth, model) < 1.03 * mean_relative_error(truth, best)
    residual = holed - cp_to_tensor(model.cp_tensor_)
    fit = 1 - np.sqrt(np.nansum(residual**2) / np.nansum(holed**2))
    assert model.relative_fit_ == pytest.approx(fit, abs=1e-7)


def test_a_very_long_mode_takes_few_reads(large):
    X, truth = make_noisy_cp((6000, 14, 14), 4, 1.0, random_state=0)
    model, best = CoRAPCPD(4, random_state=0).fit(X), CoRAPCPD(4, init=truth, refine=10).fit(X)
    assert model.converged_
    assert model.n_passes_ == 4
    assert mean_relative_error(truth, model) < 1.01 * mean_relative_error(truth, best)


@pytest.mark.parametrize("source", ["C order", "Fortran order", "shuffled file"])
@pytest.mark.parametrize("width", [2, 5])
def test_a_sketch_with_many_buckets_sums_them_all(source, width, tmp_path):
    X, weights = np.random.default_rng(0).random((1000, width, 3)), np.linspace(-1, 1, 1000)
    (sketch,) = Tensor(SOURCES[source](X, tmp_path)).scan([{0: (4, weights)}])
    wanted = (X * weights[:, None, None]).reshape(250, 4, width, 3).sum(axis=1)
    np.testing.assert_allclose(sketch, wanted, atol=1e-12)


@pytest.mark.parametrize("family", [Huber(0.5), Cauchy(0.5)])
def test_the_slopes_of_a_robust_loss_are_its_gradient(large, family):
    rng = np.random.default_rng(0)
    X = with_holes(rng.standard_t(2, (30, 28, 26)), 0.1)
    data = open_data(Tensor(open_source(X)))
    factors, steps = ([rng.normal(size=(n, 2)) for n in X.shape] for _ in range(2))
    bases = [np.linalg.qr(factor)[0] for factor in factors]
    deviance, slopes, core = read_pulls(data.tensor, family, factors, bases)
    pulls = family.pulls(np.nan_to_num(X - cp_to_tensor((None, factors))))
    np.testing.assert_allclose(core, np.einsum("ijk,ia,jb,kc->abc", pulls, *bases))
    assert deviance == pytest.approx(data.deviance(family, factors))
    after, before = (
        data.deviance(family, [f + h * step for f, step in zip(factors, steps)])
        for h in (1e-6, -1e-6)
    )
    assert (before - after) / 4e-6 == pytest.approx(sum(map(np.vdot, slopes, steps)), rel=1e-5)


@pytest.mark.parametrize(
    ("loss", "nonnegative", "holes"),
    [("huber", False, 0), ("cauchy", False, 0.1), ("huber", True, 0)],
)
def test_a_robust_fit_on_cores_ends_where_weighted_sweeps_do(monkeypatch, loss, nonnegative, holes):
    X, truth = make_noisy_cp((40, 35, 30), 3, 0.3, nonnegative=nonnegative, random_state=0)
    X.flat[::97] += 1e3 * X.std()
    X, settings = with_holes(X, holes), {"loss": loss, "nonnegative": nonnegative}
    swept = CoRAPCPD(3, random_state=0, **settings).fit(X)
    monkeypatch.setattr(policy, "FEWEST_ROBUST_ENTRIES", 2**14)
    monkeypatch.setattr(policy, "CHEAP_SWEEP", 5e6)
    model = CoRAPCPD(3, random_state=0, **settings).fit(X)
    assert any("weighted sweep" in record["reason"] for record in model.trace_)
    assert model.converged_
    assert model.noise_scale_ == pytest.approx(swept.noise_scale_, rel=3e-3)
    assert mean_relative_error(swept.cp_tensor_, model) < 2e-3
    assert factor_match_score(truth, model) > 0.99


def test_outliers_are_drawn_in_but_not_the_peaks_of_spectra(large):
    rng = np.random.default_rng(0)
    even, peaked = rng.normal(size=(2, 30, 30, 30))
    even[0, 0, 0], peaked = 1e6, np.exp(4 * peaked)

    def softened(X):
        return open_data(Tensor(open_source(X)), Huber(), lambda t: t.scan() or NO_CORES).softened

    assert np.abs(softened(even).tensor.to_array()).max() < 3
    assert softened(peaked) is None


def test_merging_proportional_slices_changes_no_comparison_of_models(rng):
    kinds, sizes = rng.integers(4, size=40), rng.uniform(0.5, 2, (40, 1))
    models = [[rng.gamma(1, size=(length, 2)) for length in (4, 9, 8)] for _ in range(2)]
    whole = [[first[kinds] * sizes, *others] for first, *others in models]
    X = rng.poisson(cp_to_tensor((None, whole[0]))).astype(float)
    groups = similar_slices(whole[0][0], 4)
    np.testing.assert_array_equal(groups[:, None] == groups, kinds[:, None] == kinds)
    counts, members = Counts(Tensor(open_source(X))), np.eye(4)[groups].T
    small = merged(counts, 0, groups)
    gaps = [
        counts.shares(model)[1] - small.shares([members @ model[0], *model[1:]])[1]
        for model in whole
    ]
    assert gaps[0] == pytest.approx(gaps[1])


def test_many_counts_are_searched_with_few_reads(monkeypatch, rng):
    factors = [rng.gamma(1, size=(length, 3)) for length in (60, 40, 40)]
    factors[1][0] *= 0.005
    X = coo_array(rng.poisson(cp_to_tensor((None, factors))).astype(float))
    model, best = PoissonCPD(3, random_state=0).fit(X), PoissonCPD(3, init=(np.ones(3), factors))
    assert model.relative_fit_ == pytest.approx(best.fit(X).relative_fit_, abs=1e-6)
    start, search = model.trace_[:2]
    assert search["stage"] == "search"
    assert search["reads"] <= start["reads"] + 1


@pytest.mark.parametrize("model", [CoRAPCPD(2), CoRAPCPD(2, loss="huber"), PoissonCPD(2)])
def test_a_fit_lets_go_of_the_data_without_a_garbage_collection(request, rng, model):
    X = rng.poisson(cp_to_tensor((None, list(rng.gamma(2, size=(3, 12, 2)))))).astype(float)
    reference = weakref.ref(X)
    gc.disable()
    request.addfinalizer(gc.enable)
    model.set_params(random_state=0).fit(X)
    del X
    assert reference() is None


def test_a_long_stage_that_reads_nothing_is_not_silent(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_HEARTBEAT", 0.001)
    with _progress.Progress(1) as progress:
        progress.stage("compressing again")
        capsys.readouterr()
        for _ in range(6000):
            if printed := capsys.readouterr().err:
                break
            time.sleep(0.01)
    assert "compressing again" in printed


def test_the_quick_look_for_blas_finds_every_one():
    found = {library.filepath for library in threads._BlasController().lib_controllers}
    assert found >= {pool["filepath"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize(("loss", "holes"), [("squared", 0.05), ("huber", 0)])
def test_these_fits_give_the_same_bits_on_any_number_of_threads(large, loss, holes):
    X, found = with_holes(make_noisy_cp((45, 40, 35), 3, 1.0, random_state=0)[0], holes), []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            found.append(CoRAPCPD(3, loss=loss, random_state=0).fit(X).factors_)
    np.testing.assert_equal(*found)
