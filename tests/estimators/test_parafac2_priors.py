"""Constraints, starts and weights of PARAFAC2."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from tensorly.parafac2_tensor import Parafac2Tensor

from sk_corap import PARAFAC2
from sk_corap.constraints import Unimodal
from sk_corap.exceptions import TooLargeError
from sk_corap.metrics import factor_match_score


def runs(noise=0.05, count=8, seed=0, same_length=False):
    """Return chromatograms of two peaks that shift together, their amounts, peaks and spectra."""
    rng = np.random.default_rng(seed)
    amounts, spectra = rng.uniform(0.5, 2, (count, 2)), rng.gamma(1, 1, (7, 2))
    times = [np.arange(24 + (at % 3) * (not same_length))[:, None] for at in range(count)]
    peaks = [np.exp(-((t - rng.uniform(-2, 2) - [10, 14]) ** 2) / 10) for t in times]
    X = [p * a @ spectra.T + noise * rng.normal(size=(len(p), 7)) for p, a in zip(peaks, amounts)]
    return X, amounts, peaks, spectra


def model_of(rank=2, **settings):
    return PARAFAC2(rank, random_state=0, **settings)


def rebuilt(model):
    return [own * a @ model.loadings_.T for own, a in zip(model.profiles_, model.scores_)]


def unit(matrix):
    return matrix / np.linalg.norm(matrix, axis=0)


def is_unimodal(matrix):
    steps = np.diff(matrix, axis=0)
    return ~(np.logical_or.accumulate(steps < -1e-12) & (steps > 1e-12)).any(axis=0)


def test_unimodal_profiles_are_nearer_the_truth_and_bind_new_samples():
    X, _, peaks, spectra = runs(noise=0.3)
    plain = model_of(nonnegative=True).fit(X)
    model = model_of(nonnegative=True, constraints={"profiles": "unimodal"}).fit(X)

    def error(found):
        order = np.argmax(unit(spectra).T @ found.loadings_, axis=1)
        return sum(np.sum((unit(a) - b[:, order]) ** 2) for a, b in zip(peaks, found.profiles_))

    assert error(model) < 0.8 * error(plain)
    new = pickle.loads(pickle.dumps(model)).profiles(X[:2])
    for own in (*model.profiles_, *new):
        assert is_unimodal(own).all()
        assert own.min() >= 0
        assert_allclose(own.T @ own, model.profile_gram_, atol=1e-3)
    assert not is_unimodal(plain.profiles_[0]).any()


def test_real_peaks_are_found_again_when_each_sample_is_scored_alone(real_data):
    X = real_data("hplc_tea")["X"][:, 60:]
    model = model_of(3, nonnegative=True, constraints={"profiles": "unimodal"}).fit(X)
    assert model.relative_fit_ > model.fit_curve_[-1] - 1e-3


@pytest.mark.parametrize("bound", [0, 1])
def test_only_the_chosen_profile_is_unimodal(bound):
    X, amounts, peaks, spectra = runs(noise=0.0)
    shapes = [np.c_[p[:, 0], np.roll(p[:, 1], -7) + np.roll(p[:, 1], 4)] for p in peaks]
    X = [own * a @ spectra.T for own, a in zip(shapes, amounts)]
    model = model_of(constraints={1: Unimodal(components=[bound])}).fit(X)
    assert model.relative_fit_ > 0.97
    assert is_unimodal(model.profiles(X[:1])[0]).tolist() == [bound == 0, bound == 1]


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("n_known", [1, 2])
def test_fixed_spectra_stay_in_their_places(n_known, nonnegative):
    X, amounts, _, spectra = runs()
    known = pd.DataFrame(np.where(np.arange(2) < n_known, spectra, np.nan), [*"abcdefg"])
    frames = [pd.DataFrame(x, columns=[*"abcdefg"]) for x in X]
    fixed = {"init": {"loadings": known[::-1]}, "constraints": {"loadings": "fixed"}}
    model = model_of(nonnegative=nonnegative, **fixed).fit(frames)
    assert_allclose(model.loadings_[:, :n_known], unit(spectra)[:, :n_known], atol=1e-12)
    assert_allclose(unit(model.scores_), unit(amounts), atol=0.03)
    assert model.relative_fit_ > model_of(nonnegative=nonnegative).fit(X).relative_fit_ - 0.005


def test_fixed_scores_get_their_own_profiles():
    X, amounts, *_ = runs()
    wrong = amounts * np.linspace(0.7, 1.3, 8)[:, None]
    model = model_of(init={"scores": wrong}, constraints={"scores": "fixed"}).fit(X)
    assert_allclose(unit(model.scores_), unit(wrong), atol=1e-12)
    left = np.linalg.norm(np.vstack(X) - np.vstack(rebuilt(model))) / np.linalg.norm(np.vstack(X))
    assert model.relative_fit_ == pytest.approx(1 - left)
    assert 0.75 < model.relative_fit_ < model.score(X) - 0.02


def test_orthogonal_profiles_and_unimodal_loadings():
    model = model_of(constraints={"profiles": "orthogonal", "loadings": "unimodal"}).fit(runs()[0])
    assert_allclose(model.profiles_[3].T @ model.profiles_[3], np.eye(2), atol=1e-10)
    assert is_unimodal(model.loadings_).all()


@pytest.mark.parametrize("form", ["estimator", "dataset", "tensorly", "fewer samples"])
def test_a_model_is_a_start(form):
    X = runs()[0]
    first = model_of(alpha=0.0).fit(X[1:] if form == "fewer samples" else X)
    init = first.to_xarray() if form == "dataset" else first
    if form == "tensorly":
        common = np.linalg.cholesky(first.profile_gram_).T
        projections = [own @ np.linalg.inv(common) for own in first.profiles_]
        init = Parafac2Tensor((None, [first.scores_, common, first.loadings_], projections))
    again, cold = model_of(init=init, alpha=0.0).fit(X), model_of(alpha=0.0).fit(X)
    assert {record["start"] for record in again.trace_} == {"init"}
    assert again.relative_fit_ == pytest.approx(cold.relative_fit_, abs=1e-5)


def test_sample_weights_repeat_samples():
    X, repeats = runs()[0], [2, 0, 1, 3, 1, 1, 0, 2]
    ours = model_of(nonnegative=True).fit(X, sample_weight=repeats)
    theirs = model_of(nonnegative=True).fit([X[at] for at in np.repeat(range(8), repeats)])
    assert_allclose(np.vstack(rebuilt(ours)), np.vstack(theirs.reconstruct(X)), atol=0.01)


@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_weights_undo_the_units_of_columns_and_samples(form):
    X, units = runs()[0], [size * np.logspace(0, 6, 7)[None] for size in np.logspace(-2, 2, 8)]
    scaled, weights = [form(x * u) for x, u in zip(X, units)], [u**-2 for u in units]
    plain, model = (
        model_of(alpha=1e-3).fit(X),
        model_of(alpha=1e-3).fit(scaled, entry_weight=weights),
    )
    assert model.relative_fit_ == pytest.approx(plain.relative_fit_)
    assert model.score(scaled, entry_weight=weights) == pytest.approx(plain.relative_fit_)
    for found in (rebuilt(model), model.reconstruct(scaled, weights)):
        assert_allclose(
            np.vstack([*map(np.divide, found, units)]), np.vstack(rebuilt(plain)), atol=1e-3
        )


def test_entry_weights_give_a_stationary_weighted_fit(rng):
    clean, *_ = runs(noise=0.0)
    sigmas = [0.1 * rng.choice([1.0, 5.0], x.shape) for x in clean]
    X = [x + s * rng.normal(size=x.shape) for x, s in zip(clean, sigmas)]
    X[0][3, 4] = np.nan
    weights = [s**-2 for s in sigmas]
    model = model_of(alpha=0.0).fit(X, entry_weight=weights)
    w, x = np.vstack(weights), np.vstack(X)
    residual = np.nan_to_num(x - np.vstack(rebuilt(model)))
    left = np.vstack([own * a for own, a in zip(model.profiles_, model.scores_)])
    slopes = [np.abs((each / each.mean() * residual).T @ left).max() for each in (w, w**0)]
    assert slopes[0] < 0.01 * slopes[1]
    share = np.sum(w * residual**2) / np.nansum(w * x**2)
    assert model.relative_fit_ == pytest.approx(1 - share**0.5)
    errors = [np.vstack(rebuilt(m)) - np.vstack(clean) for m in (model, model_of().fit(X))]
    assert errors[0].std() < 0.8 * errors[1].std()


def test_weights_of_zero_are_holes_and_follow_the_columns(rng):
    X, columns = runs(same_length=True)[0], [*"abcdefg"]
    seen = rng.random((8, 24, 7)) > 0.1
    holed = model_of().fit([pd.DataFrame(x, columns=columns) for x in np.where(seen, X, np.nan)])
    spoilt, turn = np.where(seen, X, 999), rng.permutation(7)
    frames = [pd.DataFrame(x, columns=columns).iloc[:, turn] for x in spoilt]
    labelled = [pd.DataFrame(w, columns=columns) for w in seen]
    for weights in (labelled, list(seen[..., turn]), seen[..., turn]):
        assert_allclose(holed.transform(frames, entry_weight=weights), holed.scores_, atol=1e-5)
    array = xr.DataArray(spoilt, {"mass": columns}, ["run", "time", "mass"])
    model = model_of().fit(array, entry_weight=seen)
    assert factor_match_score(model, holed) > 0.9999
    turned = array.isel(mass=turn).transpose("mass", "run", "time")
    for weights in (turned != 999, array != 999, turned.values != 999):
        assert_allclose(model.transform(turned, entry_weight=weights), model.scores_, atol=1e-5)


def test_too_many_columns_are_refused_at_once(monkeypatch):
    monkeypatch.setattr("sk_corap._memory._machine_limit", lambda: 2**34)
    wide = csr_array((np.ones(3), ([0, 1, 2], [0, 1, 2])), shape=(3, 10**9))
    with pytest.raises(TooLargeError, match="1000000000 columns"):
        model_of().fit([wide] * 4)
