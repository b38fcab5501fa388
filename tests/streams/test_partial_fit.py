"""`partial_fit` learns what `fit` would, from one read of each batch."""

import pickle
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense, design, low_rank, punch
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import SGDClassifier
from tensorly.datasets import load_covid19_serology, load_indian_pines

from sk_corap import CoRAPCPD
from sk_corap.exceptions import DegeneracyWarning, MissingDataWarning, WeakComponentWarning

real_residuals = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def stream(model, X, size):
    model = CoRAPCPD(model, random_state=0) if isinstance(model, int) else model
    for at in range(0, X.shape[0], size):
        model.partial_fit(X[at : at + size])
    return model


def cosines(first, second):
    """Between the components of two lists of factors without the samples'."""
    a, b = (design(factors) for factors in (first, second))
    norms = np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
    return a.conj().T @ b / norms


def match(truth, model):
    """The worst match of a true component."""
    between = np.abs(cosines(truth[1:], model.factors_[1:]))
    return between[linear_sum_assignment(-between)].min()


def planted(factors, noise, seed=0):
    X = dense(np.ones(factors[0].shape[1]), factors)
    return X + noise * X.std() * np.random.default_rng(seed).standard_normal(X.shape)


def gaussian_factors(shape, rank, seed=1):
    rng = np.random.default_rng(seed)
    return [rng.standard_normal((length, rank)) for length in shape]


@pytest.fixture(params=["whole", "compressed"])
def summary(request, monkeypatch):
    """Treat samples of 40 x 36 as too large to keep whole, or leave them."""
    if request.param == "compressed":
        monkeypatch.setattr("sk_corap._streams.summary.MOST_SUMMARY_ENTRIES", 12_000)
    return request.param


# --- The same model as `fit`


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("shape", "size"), [((50, 30), 1), ((50, 12, 10), 1), ((50, 12, 10), 50), ((50, 6, 5, 7), 3)]
)
def test_any_batch_size_gives_the_model_of_fit(shape, size):
    X, truth = low_rank(shape, 4, noise=0.2)
    model = stream(4, X, size)
    assert model.score(X) == pytest.approx(CoRAPCPD(4).fit(X).score(X), abs=2e-4)
    assert len(shape) == 2 or match(truth, model) > 0.99
    assert model.n_samples_seen_ == 50
    assert model.converged_


@real_residuals
@pytest.mark.parametrize(("name", "rank"), [("orl_faces", 20), ("taxi", 10), ("pines", 10)])
@pytest.mark.slow
def test_real_data_in_twenty_ordered_batches(real_data, name, rank):
    X = np.asarray(load_indian_pines().tensor) if name == "pines" else real_data(name)["X"]
    model = CoRAPCPD(rank, random_state=0)
    for batch in np.array_split(X, 20):
        model.partial_fit(batch)
    assert model.score(X) > clone(model).fit(X).score(X) - 0.002


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_other_dtypes(dtype, summary):
    X, truth = low_rank((60, 40, 36), 3, noise=0.1, dtype=dtype)
    model = stream(3, X, 12)
    assert match(truth, model) > 0.999
    assert {factor.dtype for factor in model.factors_} == {np.dtype(dtype)}
    assert model.transform(X).dtype == dtype


@pytest.mark.parametrize("order", [1, -1])
def test_real_and_complex_batches_mix(order):
    X, truth = low_rank((40, 12, 10), 2, noise=0.01)
    model = CoRAPCPD(2, random_state=0)
    for batch in [X[:20].astype(np.float32), 1j * X[20:]][::order]:
        model.partial_fit(batch)
    assert model.factors_[1].dtype == np.complex128
    assert match(truth, model) > 0.999


@pytest.mark.parametrize(
    ("size", "summary"),
    [(10, "whole"), (1, "compressed"), (10, "compressed")],
    indirect=["summary"],
)
def test_a_fifth_missing(size, summary):
    X, truth = low_rank((20 * size, 40, 36), 3, noise=0.2)
    holed = punch(X, 0.2)
    model = stream(3, holed, size)
    assert model.score(holed) > CoRAPCPD(3).fit(holed).score(holed) - 0.002
    assert match(truth, model) > 0.99


def test_entries_that_no_sample_shows_bind_nothing():
    X, truth = low_rank((120, 12, 10), 3, noise=0.05)
    holed = X.copy()
    holed[:, np.eye(12, 10, dtype=bool)] = np.nan
    holed[:90, 3] = np.nan  # a sensor that starts late
    with pytest.warns(MissingDataWarning, match="slice.* 3 of mode 1") as caught:
        model = stream(3, holed, 10)
    assert len(caught) == 1
    assert match(truth, model) > 0.999


def test_nearly_and_wholly_missing_samples_do_no_harm(rng):
    """Three entries give three scores that fit them exactly, however wild."""
    X, truth = low_rank((200, 12, 10), 3, noise=0.3)
    X.reshape(200, -1)[1:40:2][rng.random((20, 120)).argsort(axis=1) >= 3] = np.nan
    X[40] = np.nan
    model = CoRAPCPD(3, random_state=0).partial_fit(X[:40])
    with pytest.warns(MissingDataWarning, match="sample"):
        model.partial_fit(X[40:41])
    assert match(truth, model.partial_fit(X[41:])) > 0.999
    with pytest.raises(ValueError, match="Every entry"):
        CoRAPCPD().partial_fit(X[40:41])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_magnitudes_do_not_matter(scale, summary):
    X, _ = low_rank((40, 40, 36), 2, noise=0.1)
    usual, scaled = stream(2, X, 10), stream(2, scale * X, 10)
    assert_allclose(scaled.weights_ / scale, usual.weights_, rtol=1e-3)
    assert_allclose(scaled.factors_[1], usual.factors_[1], atol=1e-3)


def test_batches_of_any_magnitude_count_by_it():
    (X, first), (Y, second) = (low_rank((30, 9, 8), 2, seed=seed) for seed in (1, 2))
    model = CoRAPCPD(2, random_state=0).partial_fit(0 * X).partial_fit(1e-250 * X)
    assert match(first, model) > 0.999
    model.partial_fit(1e250 * Y).partial_fit(X).partial_fit(0 * X)
    assert match(second, model) > 0.999
    assert model.score(Y) > 0.999


# --- Sparse batches


def test_sparse_batches_give_the_dense_model(summary):
    truth = [f * (np.abs(f) > 1) for f in gaussian_factors((120, 40, 36), 3)]
    truth[0][60:] = 0  # so that whole runs of a batch are empty
    X = planted(truth, 0)
    model = CoRAPCPD(3, forget=0.01, random_state=0).partial_fit(X[:5])
    model.partial_fit(sparse.COO(X[5:])).partial_fit(sparse.COO(0 * X[:2]))
    chunks = da.from_array(X[:9], (4, 40, 36)).map_blocks(sparse.COO)
    assert match(truth, model.partial_fit(chunks)) > 0.9999
    assert_allclose(model.factors_[0] * model.weights_, model.transform(X[:9]), atol=1e-3)


@pytest.mark.slow
def test_a_sparse_sample_is_never_made_dense(rng):
    truth = gaussian_factors((40, 8, 8), 3)
    small, places = sparse.COO(planted(truth, 0.05)), rng.choice(20_000, 8, replace=False)
    coords = [small.coords[0], *places[small.coords[1:]]]
    X = sparse.COO(coords, small.data, shape=(40, 20_000, 20_000))
    model = stream(CoRAPCPD(3, oversample=2, random_state=0), X, 10)
    assert model.score(X) > 0.94


# --- Constraints and starts


@pytest.mark.parametrize(
    ("size", "summary"), [(2, "whole"), (20, "compressed")], indirect=["summary"]
)
def test_nonnegative(size, summary):
    truth = [np.maximum(f, 0) for f in gaussian_factors((60, 40, 36), 3)]
    X = planted(truth, 0.1)
    model = stream(CoRAPCPD(3, nonnegative=True, random_state=0), X, size)
    assert min(factor.min() for factor in model.factors_) >= 0
    assert model.transform(X).min() >= 0
    assert match(truth, model) > 0.995


def test_the_summary_remembers_that_scores_must_not_be_negative():
    """The best free model of these samples is of little use with non-negative scores."""
    truth = [np.abs(f) for f in gaussian_factors((200, 12, 10), 3)]
    truth[0][:, 0] *= -2
    X = planted(truth, 0.05)
    X = X + dense(np.ones(1), [np.full((200, 1), 4.0), np.ones((12, 1)), np.ones((10, 1))])
    model = stream(CoRAPCPD(3, nonnegative=True, random_state=0), X, 20)
    with warnings.catch_warnings(action="ignore"):
        assert model.score(X) > clone(model).fit(X).score(X) - 0.003


def test_alpha_has_the_effect_that_it_has_in_fit():
    X = np.asarray(load_covid19_serology().tensor)
    model = stream(CoRAPCPD(3, alpha=0.02, random_state=0), X, 73)
    assert model.converged_
    assert match(clone(model).fit(X).factors_, model) > 0.995


def alphas(X, rank, size):
    model = CoRAPCPD(rank, random_state=0)
    return np.array(
        [model.partial_fit(b).alpha_ for b in np.split(X, range(size, len(X), size))]
    ), model


def test_no_ridge_is_added_where_least_squares_has_an_optimum():
    assert not alphas(np.asarray(load_covid19_serology().tensor), 2, 22)[0].any()


@pytest.mark.filterwarnings("error")
def test_a_ridge_is_added_and_kept_where_components_would_diverge():
    X = np.asarray(load_covid19_serology().tensor)
    found, model = alphas(X, 3, 22)
    fitted = clone(model).fit(X)
    assert (found > 0).all()
    assert model.converged_
    assert model.alpha_ == pytest.approx(fitted.alpha_, rel=0.3)
    assert model.score(X) > fitted.score(X) - 0.002


@pytest.mark.filterwarnings("ignore::sk_corap.exceptions.DegeneracyWarning")
def test_the_ridge_goes_once_later_samples_give_an_optimum():
    """The first samples are a limit of rank-2 tensors, and have no best model of that rank."""
    (a, b), (c, d), (e, f) = (factor.T for factor in gaussian_factors((40, 12, 10), 2, seed=2))
    early = planted([np.c_[b, a, a], np.c_[c, d, c], np.c_[e, e, f]], 0.05)
    assert CoRAPCPD(2, random_state=0).fit(early).alpha_ > 0
    found, model = alphas(np.concatenate([early, 3 * low_rank((200, 12, 10), 2, 0.1)[0]]), 2, 40)
    assert found[0] > 0 == found[-1]
    assert np.count_nonzero(np.diff(found > 0)) == 1
    assert model.converged_


def test_a_fixed_factor_keeps_its_order_and_signs(summary):
    X, truth = low_rank((60, 40, 36), 3, noise=0.2)
    known = {"init": (None, [None, truth[1], None]), "constraints": {1: "fixed"}}
    model = stream(CoRAPCPD(3, **known, random_state=0), X, 7)
    assert_allclose(model.factors_[1], truth[1] / np.linalg.norm(truth[1], axis=0), atol=1e-12)
    assert np.abs(cosines(truth[1:], model.factors_[1:]).diagonal()).min() > 0.995


def test_unimodal_and_orthogonal_modes(summary):
    truth = gaussian_factors((60, 40, 36), 3)
    truth[1] = np.exp(-(((np.arange(40)[:, None] - [10, 20, 28]) / 5) ** 2))
    truth[2] = np.linalg.qr(truth[2])[0]
    model = CoRAPCPD(3, constraints={1: "unimodal", 2: "orthogonal"}, random_state=0)
    stream(model, planted(truth, 0.2), 15)
    assert_allclose(model.factors_[2].T @ model.factors_[2], np.eye(3), atol=1e-9)
    for column in model.factors_[1].T:
        steps, peak = np.diff(column), column.argmax()
        assert steps[:peak].min() >= 0 >= steps[peak:].max()
    assert match(truth, model) > 0.99


def test_init_starts_the_stream():
    """One sample is a matrix, which has many exact models: only the start can choose."""
    X, truth = low_rank((1, 12, 10), 3)
    model = CoRAPCPD(3, init=(None, [None, *truth[1:]])).partial_fit(X)
    assert match(truth, model) > 0.999


@pytest.mark.parametrize("kind", ["unimodal", "orthogonal"])
def test_constraints_across_the_samples_are_refused(kind):
    with pytest.raises(ValueError, match=f"partial_fit.*{kind}"):
        CoRAPCPD(2, constraints={0: kind}).partial_fit(np.ones((5, 4, 3)))


# --- Change over time


@pytest.mark.parametrize("dtype", [float, complex])
def test_components_keep_their_order_and_sign(dtype, rng):
    _, truth = low_rank((200, 12, 10), 3, dtype=dtype)
    truth[0] *= np.geomspace([3, 1, 0.3], [0.3, 1, 9], 200)  # their ranking turns round
    truth[1][:2] = [[4], [-4]]  # and noise decides which entry is the largest
    X = planted(truth, 0.02)
    model = CoRAPCPD(3, random_state=0).partial_fit(X[:20])
    first = model.factors_
    for at in range(20, 200, 10):
        for before, now in zip(first[1:], model.partial_fit(X[at : at + 10]).factors_[1:]):
            assert np.sum(before.conj() * now, axis=0).real.min() > 0.98
    assert model.weights_.argmax() != 0


def test_a_classifier_learns_alongside():
    X, truth = low_rank((600, 12, 10), 3, noise=0.3)
    y = truth[0] @ [1, -1, 0.5] > 0
    model, classifier = CoRAPCPD(3, random_state=0), SGDClassifier(random_state=0)
    for at in range(0, 500, 20):
        scores = model.partial_fit(X[at : at + 20]).transform(X[at : at + 20])
        classifier.partial_fit(scores, y[at : at + 20], classes=[False, True])
    assert classifier.score(model.transform(X[500:]), y[500:]) > 0.9


@pytest.mark.parametrize("variant", ["plain", "nonnegative", "holes"])
def test_a_component_that_starts_halfway_is_found(variant, summary):
    truth = gaussian_factors((120, 40, 36), 5)
    truth = [np.maximum(f, 0) for f in truth] if variant == "nonnegative" else truth
    truth[0][:60, 4] = 0
    X = punch(planted(truth, 0.1), 0.2) if variant == "holes" else planted(truth, 0.1)
    model = CoRAPCPD(5, nonnegative=variant == "nonnegative", random_state=0)
    with pytest.warns(WeakComponentWarning, match=r"\(s\) 4 explain no more") as caught:
        early = stream(model, X[:60], 20).transform(X[:60])
    assert len(caught) == 1
    late = stream(model, X[60:], 20).transform(X[:60])
    assert match(truth, model) > 0.99
    assert np.linalg.norm((late - early)[:, :4]) < 0.03 * np.linalg.norm(early)


@pytest.mark.filterwarnings("ignore::sk_corap.exceptions.WeakComponentWarning")
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_weak_component_is_found_very_late(noise):
    truth = gaussian_factors((3000, 12, 10), 3)
    truth[0][:, 2] *= 0.3 * (np.arange(3000) >= 2900)
    X = planted(truth, noise)
    model = stream(CoRAPCPD(3, random_state=0).partial_fit(X[:2900]), X[2900:], 5)
    assert match(truth, model) > 0.99


def test_forget_follows_a_component_that_changes(summary):
    old, new = gaussian_factors((150, 40, 36), 3), gaussian_factors((90, 40, 36), 3, seed=2)
    for mode in (1, 2):
        new[mode][:, :2] = old[mode][:, :2]
    X = np.concatenate([planted(old, 0.1), 0.8 * planted(new, 0.1)])
    assert match(new, stream(CoRAPCPD(3, forget=0.05, random_state=0), X, 30)) > 0.99
    assert match(new, stream(3, X, 30)) < 0.5


@pytest.mark.parametrize("size", [1, 7, 70])
def test_forget_weighs_each_sample_by_its_age(size, rng):
    """The oracle is the SVD of the weighted rows, which a matrix's model must span."""
    X = rng.standard_normal((70, 8)) * np.geomspace(4, 1, 8)
    weighted = X * 0.9 ** (np.arange(70)[::-1, None] / 2)
    model = stream(CoRAPCPD(1, forget=0.1, refine="converge", random_state=0), X, size)
    assert abs(np.linalg.svd(weighted)[2][0] @ model.factors_[1][:, 0]) > 1 - 1e-6


# --- `fit` and `partial_fit` together


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("n_first", "n_second"), [(300, 100), (100, 300)])
def test_the_samples_of_fit_keep_their_weight(n_first, n_second, nonnegative, summary):
    X = np.zeros((n_first + n_second, 40, 36))
    X[:n_first, 0, 0] = X[n_first:, 1, 1] = 1
    X[:, 0, 1] = 0.5
    model = CoRAPCPD(1, nonnegative=nonnegative, random_state=0).fit(X[:n_first])
    model.partial_fit(X[n_first:])
    assert match(clone(model).fit(X).factors_, model) > 0.9999
    assert model.n_samples_seen_ == len(X)


def test_partial_fit_goes_on_from_fit_and_fit_starts_afresh():
    X, Y = (low_rank((60, 12, 10), 3, noise=0.1, seed=seed)[0] for seed in (1, 2))
    model = CoRAPCPD(3, random_state=0).fit(X[:59])
    fitted, names = model.factors_, set(vars(model))
    model.partial_fit(X[59:])
    assert cosines(fitted[1:], model.factors_[1:]).diagonal().min() > 0.999
    assert set(vars(model)) == names == set(vars(clone(model).partial_fit(X)))
    assert pickle.dumps(model.fit(Y)) == pickle.dumps(clone(model).fit(Y))
    assert model.n_samples_seen_ == 60


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_model_of_the_first_format_goes_on():
    stored = pickle.loads((Path(__file__).parents[1] / "stored/format_1/CoRAPCPD.pkl").read_bytes())
    model, X = stored["model"], stored["X"]
    fitted = model.factors_
    model.partial_fit(X[:1])
    assert model.n_samples_seen_ == len(X) + 1
    assert cosines(fitted[1:], model.factors_[1:]).diagonal().min() > 0.999


@pytest.mark.parametrize("holes", [0, 0.2])
def test_the_attributes_describe_the_latest_batch(holes):
    X = punch(low_rank((45, 12, 10), 3, noise=0.2)[0], holes)
    model, last = stream(3, X, 10), X[40:]
    assert_allclose(model.factors_[0] * model.weights_, model.transform(last), atol=1e-9)
    assert model.relative_fit_ == pytest.approx(model.score(last)) == model.trace_[-1]["fit"]
    residual = last - dense(*model.cp_tensor_)
    for r, share in enumerate(model.explained_variance_ratio_):
        without = last - dense(model.weights_ * (np.arange(3) != r), model.factors_)
        assert share == pytest.approx(np.nansum(without**2 - residual**2) / np.nansum(last**2))


def test_a_component_that_a_batch_lacks_still_scores_other_samples():
    truth = [np.maximum(f, 0) for f in gaussian_factors((30, 12, 10), 3)]
    X = planted(truth, 0.01)
    model = CoRAPCPD(3, nonnegative=True, random_state=0).partial_fit(X).partial_fit(-X[:2])
    assert model.weights_.max() < 1e-9
    assert model.score(X) > 0.98


# --- State


def test_each_batch_is_read_once(small_blocks):
    class Counted:
        def __init__(self, array):
            self.array, self.shape, self.dtype, self.n_read = array, array.shape, array.dtype, 0

        def __getitem__(self, index):
            self.n_read += self.array[index].size
            return self.array[index]

    X = 1e200 * punch(low_rank((40, 12, 10), 2, noise=0.1)[0], 0.1)
    model = CoRAPCPD(2, random_state=0)
    for batch in map(Counted, np.split(X, 2)):
        assert model.partial_fit(batch).n_passes_ == 1
        assert batch.n_read == batch.array.size
    assert_allclose(model.weights_, stream(2, X, 20).weights_)


def test_the_state_is_plain_and_does_not_grow(summary):
    X, _ = low_rank((200, 40, 36), 3, noise=0.1)
    model = CoRAPCPD(3, random_state=0)
    sizes = [len(pickle.dumps(model.partial_fit(batch))) for batch in np.split(X, 40)]
    assert max(sizes) < min(sizes) + 1500  # the solver's curve and the trace vary
    assert (max(sizes) < 16 * X[0].nbytes) == (summary == "compressed")
    assert b"sk_corap._" not in pickle.dumps(model)
    assert all(isinstance(part, np.ndarray | int | float | str) for part in model._stream.values())


@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_a_pickled_model_goes_on_alike(first, summary):
    X = punch(low_rank((60, 40, 36), 3, noise=0.3)[0], 0.1)
    model = getattr(CoRAPCPD(3, forget=0.01), first)(X[:20])
    twin = pickle.loads(pickle.dumps(model))
    for ours, theirs in zip(stream(model, X[20:], 20).factors_, stream(twin, X[20:], 20).factors_):
        assert_array_equal(ours, theirs)


def test_the_callers_batch_is_neither_changed_nor_kept():
    X = punch(low_rank((30, 12, 10), 2, noise=0.1)[0], 0.1)
    model, buffer = CoRAPCPD(2, random_state=0), np.empty((3, 12, 10))
    for batch in np.split(X, 10):
        buffer[:] = batch
        model.partial_fit(buffer)
        assert_array_equal(buffer, batch)
    assert_array_equal(model.factors_[1], stream(2, X, 3).factors_[1])


def labelled(X, first=0):
    coords = {"day": first + np.arange(len(X)), "dye": list("abcdef"), "time": np.arange(5) / 2}
    return xr.DataArray(X, coords)


@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_a_bad_batch_or_an_interrupt_changes_nothing(first, monkeypatch):
    A = labelled(low_rank((30, 6, 5), 2, noise=0.1)[0])
    model = getattr(CoRAPCPD(2, random_state=0), first)(A)
    before = pickle.dumps(model)
    for batch, message in [
        (A.values[:, :5], "samples of shape"),
        (A.values[0], "single sample"),
        (A.values[:0], "0 sample"),
        (A.assign_coords(dye=list("abcdez")), "'dye'.*'z'"),
        (A.where(A.day < 29, np.inf), "infinity"),
        (A / np.abs(A).max() * 1e308, "overflows"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(batch)
        assert pickle.dumps(model) == before

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("sk_corap._estimators.tensor.stored_name", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(A)
    assert pickle.dumps(model) == before


def test_the_rank_cannot_change():
    X, _ = low_rank((10, 6, 5), 2)
    model = CoRAPCPD(2).partial_fit(X).set_params(rank=3)
    with pytest.raises(ValueError, match="rank has changed from 2 to 3"):
        model.partial_fit(X)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("forget", [-0.1, 1, 2.0, np.nan, "slow", None])
def test_a_bad_forget_is_named(forget, method):
    with pytest.raises(ValueError, match="forget"):
        getattr(CoRAPCPD(forget=forget), method)(np.ones((3, 3, 3)))


# --- Labels and warnings


def test_batches_are_aligned_by_label():
    X = planted([np.abs(f) for f in gaussian_factors((40, 6, 5), 2)], 0.05)
    model = CoRAPCPD(2, nonnegative=["dye"], random_state=0).partial_fit(labelled(X[:20]))
    model.partial_fit(X[20:30])
    assert not len(model.mode_coords_[0])
    model.partial_fit(labelled(X[30:], 30).isel(dye=[2, 0, 1, 5, 4, 3]).transpose())
    plain = CoRAPCPD(2, nonnegative=[1], random_state=0).partial_fit(X[:20])
    assert_allclose(model.factors_[1], stream(plain, X[20:], 10).factors_[1], atol=1e-8)
    assert_array_equal(model.to_xarray()["day"], np.arange(30, 40))
    assert_array_equal(model.to_xarray()["dye"], list("abcdef"))


def test_flat_rows_in_a_frame():
    X, truth = low_rank((40, 6, 5), 2, noise=0.05)
    rows = pd.DataFrame(X.reshape(40, 30)).add_prefix("x")
    model = stream(CoRAPCPD(2, sample_shape=(6, 5), random_state=0), rows, 10)
    assert match(truth, model) > 0.999
    assert_array_equal(model.feature_names_in_, rows.columns)
    assert_array_equal(model.mode_coords_[0], np.arange(30, 40))


def test_a_young_stream_is_quiet_and_a_lasting_doubt_is_told_once():
    X = np.asarray(load_covid19_serology().tensor)  # its components diverge at rank 3
    model = CoRAPCPD(3, alpha=0.0, random_state=0)
    with warnings.catch_warnings(action="error"):
        stream(model, X[:10], 1)
    with pytest.warns(DegeneracyWarning) as caught:
        stream(model, X[10:], 50)
    assert len(caught) == 1


def test_converge_warns_if_it_cannot():
    X = np.asarray(load_covid19_serology().tensor)
    model = CoRAPCPD(4, refine="converge", max_iter=1, features="orthonormal", random_state=0)
    with pytest.warns(ConvergenceWarning, match="max_iter=1 "):
        model.partial_fit(X)
    assert not model.converged_
