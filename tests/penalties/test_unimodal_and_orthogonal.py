"""Unimodal and orthogonal modes, and all constraints on every kind of tensor."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, design, draw, fit_of, model_fit, punch, unfold
from scipy.optimize import nnls
from scipy.sparse import coo_array
from sklearn.isotonic import isotonic_regression
from tensorly.datasets import load_covid19_serology
from tensorly.decomposition import constrained_parafac

from sk_corap import CoRAPCPD
from sk_corap._penalties import Equations
from sk_corap._penalties.unimodal import Unimodal
from sk_corap.exceptions import MissingDataWarning
from sk_corap.metrics import factor_match_score

pytestmark = pytest.mark.filterwarnings("error")
PEAKED = ["nonnegative", "unimodal"]


def is_unimodal(factor):
    rising = np.arange(len(factor) - 1)[:, None] < factor.argmax(axis=0)
    return (np.diff(factor, axis=0) * np.where(rising, 1, -1) >= 0).all()


def is_orthonormal(factor, tol=1e-10):
    return np.allclose(factor.conj().T @ factor, np.eye(factor.shape[1]), atol=tol)


def planted(kind, mode=1, noise=0.3, shape=(24, 30, 18), dtype=float):
    rng = np.random.default_rng(0)
    factors = [draw(rng, (length, 3), dtype) for length in shape]
    if kind == "orthogonal":
        factors[mode] = np.linalg.qr(factors[mode])[0] * [5, 4, 3]
    else:
        places = np.linspace(0, 1, shape[mode])[:, None]
        factors[mode] = np.exp(-(((places - [0.25, 0.5, 0.8]) / 0.15) ** 2))
    X, extra = dense(np.ones(3), factors), draw(rng, shape, dtype)
    return X + noise * np.linalg.norm(X) / np.linalg.norm(extra) * extra, factors


def least_unimodal_error(values, weights, floor):
    def side(at, increasing):
        if not len(values[at]):
            return 0
        fit = isotonic_regression(values[at], sample_weight=weights[at], increasing=increasing)
        return weights[at] @ (np.maximum(fit, floor) - values[at]) ** 2

    return min(side(np.s_[:k], True) + side(np.s_[k:], False) for k in range(len(values)))


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("length", [1, 2, 5, 25])
def test_a_unimodal_column_is_the_best_of_all_splits(length, nonnegative, rng):
    for trial in range(12):
        values, weights = rng.standard_normal(length), rng.random(length) ** 3 + 1e-6
        values = values.round() if trial % 3 else values  # ties
        rhs, grams = (weights * values)[:, None], weights[:, None, None]
        fit = Unimodal(nonnegative).minimize(rng.random((length, 1)), Equations(rhs, grams, 0.0))
        least = least_unimodal_error(values, weights, 0 if nonnegative else -np.inf)
        assert is_unimodal(fit)
        assert weights @ (fit[:, 0] - values) ** 2 == pytest.approx(least, abs=1e-10)


def test_stacked_starts_do_not_disturb_each_other(rng):
    stack = np.sin(np.linspace(0, 3, 40))[:, None] + 0.02 * rng.standard_normal((5, 40, 2))
    stack *= np.logspace(-8, 8, 5)[:, None, None]
    for together, start in zip(Unimodal(False).project(stack), stack):
        alone = Unimodal(False).project(start[:, :1])
        assert is_unimodal(together)
        assert np.linalg.norm(together[:, :1] - alone) < 0.01 * np.linalg.norm(alone)


@pytest.mark.parametrize("holes", [0, 0.3])
@pytest.mark.parametrize("names", ["unimodal", PEAKED])
def test_peaks_are_recovered(names, holes):
    X, truth = planted("unimodal")
    X = punch(X, holes)
    model = CoRAPCPD(3, constraints={1: names}, random_state=0).fit(X)
    assert is_unimodal(model.factors_[1])
    assert (model.factors_[1].min() >= 0) == (names == PEAKED)
    assert model.converged_
    assert factor_match_score(truth, model) > 0.99
    assert model.relative_fit_ == pytest.approx(model_fit(X, model))
    assert model.relative_fit_ > fit_of(X, np.ones(3), truth)


def test_a_peak_below_zero_is_not_turned_over():
    _, truth = planted("unimodal")
    truth[1] -= 0.8
    model = CoRAPCPD(3, constraints={1: "unimodal"}, random_state=0).fit(dense(np.ones(3), truth))
    assert is_unimodal(model.factors_[1])
    assert model.relative_fit_ > 1 - 1e-6


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("holes", [0, 0.3])
@pytest.mark.parametrize("mode", [0, 2])
def test_an_orthogonal_mode_is_at_a_stationary_point(mode, holes, dtype):
    X, truth = planted("orthogonal", mode, dtype=dtype)
    X = punch(X, holes)
    settings = {"alpha": 0.0, "refine": "converge", "random_state": 0}
    model = CoRAPCPD(3, constraints={mode: "orthogonal"}, **settings).fit(X)
    factor, others = model.factors_[mode], model.factors_[:mode] + model.factors_[mode + 1 :]
    assert is_orthonormal(factor)
    assert factor_match_score(truth, model) > 0.99
    residual = np.where(np.isnan(X), 0, X - dense(*model.cp_tensor_))
    gradient = unfold(residual, mode) @ design(others).conj() * model.weights_
    multipliers = factor.conj().T @ gradient
    tangent = gradient - factor @ (multipliers + multipliers.conj().T) / 2
    assert np.linalg.norm(tangent) < 1e-3 * np.linalg.norm(gradient)


def procrustes_als(X, rank, rng):
    """Fit with orthonormal scores, by the textbook's method."""
    second, third = (rng.standard_normal((length, rank)) for length in X.shape[1:])
    for _ in range(150):
        left, _, right = np.linalg.svd(unfold(X, 0) @ design([second, third]), full_matrices=False)
        slices = np.tensordot(left @ right, X, (0, 0))
        second = np.einsum("rjk,kr->jr", slices, third) / (third**2).sum(axis=0)
        third = np.einsum("rjk,jr->kr", slices, second) / (second**2).sum(axis=0)
    return fit_of(X, np.ones(rank), [left @ right, second, third])


def test_an_orthogonal_mode_cures_the_divergence_on_serology(rng):
    X = np.asarray(load_covid19_serology().tensor)
    model = CoRAPCPD(3, constraints={0: "orthogonal"}, random_state=0).fit(X)
    assert model.converged_
    assert is_orthonormal(model.factors_[0])
    assert model_fit(X, model) > max(procrustes_als(X, 3, rng) for _ in range(2)) - 1e-6


@pytest.mark.parametrize(
    ("name", "rank", "nonnegative_fit"),
    [("amino", 3, 0.9749), pytest.param("sugar", 4, 0.9657, marks=pytest.mark.slow)],
)
def test_unimodal_emission_costs_little_fit(name, rank, nonnegative_fit, real_data):
    X = real_data(name)["X"]
    model = CoRAPCPD(rank, nonnegative=True, constraints={1: "unimodal"}, random_state=0).fit(X)
    assert model.converged_
    assert is_unimodal(model.factors_[1])
    assert min(factor.min() for factor in model.factors_) >= 0
    assert model_fit(X, model) > nonnegative_fit - 1e-3


def test_a_unimodal_fit_is_no_worse_than_tensorlys():
    X, truth = planted("unimodal", shape=(10, 20, 8))
    theirs = constrained_parafac(X, 3, 10, init=(np.ones(3), truth), unimodality={1: True})
    model = CoRAPCPD(3, constraints={1: "unimodal"}, random_state=0).fit(X)
    assert is_unimodal(theirs.factors[1])
    assert model_fit(X, model) >= fit_of(X, *theirs)


@pytest.mark.parametrize("names", ["orthogonal", "unimodal", PEAKED])
def test_new_samples_are_bound_only_by_non_negativity(names):
    X, _ = planted(names, mode=0)
    model = CoRAPCPD(3, constraints={0: names}, random_state=0)
    scores, matrix = model.fit_transform(X), design(model.factors_[1:])
    solve = nnls if names == PEAKED else np.linalg.lstsq
    assert_allclose(scores, [solve(matrix, x.ravel())[0] for x in X], atol=1e-8)
    assert_allclose(model.transform(X[:1]), scores[:1], atol=1e-8)
    assert (is_orthonormal if names == "orthogonal" else is_unimodal)(model.factors_[0])
    assert model.relative_fit_ == pytest.approx(model_fit(X, model))


@pytest.mark.parametrize(
    "route", ["ridge", "unrefined", "large", "holes", "file", "dask", "sparse"]
)
@pytest.mark.parametrize("name", ["unimodal", "orthogonal", "fixed"])
def test_every_route_keeps_the_constraint(name, route, monkeypatch, tmp_path, request):
    X, truth = planted(name)
    settings = {"ridge": {"alpha": 1e-3}, "unrefined": {"refine": 0}}.get(route, {})
    settings["n_init"] = 1 + (route in ("large", "holes"))  # a second attempt always searches
    settings["init"] = (None, [None, truth[1], None]) if name == "fixed" else None
    if route in ("large", "holes", "file", "dask"):
        monkeypatch.setattr("sk_corap._policy.CHEAP_SWEEP", 0)
        monkeypatch.setattr("sk_corap._policy.SUBTENSOR_ENTRIES", 4000)
    if route == "large":
        request.getfixturevalue("as_if_large")
    X = given = punch(X, 0.2 * (route == "holes"))
    if route == "file":
        np.save(tmp_path / "X.npy", X)
        given = np.load(tmp_path / "X.npy", mmap_mode="r")
    given = da.from_array(X, (12, 15, 18)) if route == "dask" else given
    given = coo_array(X) if route == "sparse" else given
    model = CoRAPCPD(3, constraints={1: name}, random_state=0, **settings).fit(given)
    if name == "fixed":
        assert_allclose(model.factors_[1], truth[1] / np.linalg.norm(truth[1], axis=0))
    else:
        assert (is_orthonormal if name == "orthogonal" else is_unimodal)(model.factors_[1])
    assert factor_match_score(truth, model) > 0.98
    assert model.relative_fit_ == pytest.approx(model_fit(X, model))


@pytest.mark.parametrize("name", ["unimodal", "orthogonal"])
def test_a_slice_with_nothing_observed(name):
    X, truth = planted(name)
    X[:, 12] = np.nan
    with pytest.warns(MissingDataWarning, match=r"slice\(s\) 12"):
        model = CoRAPCPD(3, constraints={1: name}, refine="converge", random_state=0).fit(X)
    factor = model.factors_[1]
    if name == "orthogonal":
        assert is_orthonormal(factor)
        assert not factor[12].any()
    else:
        assert is_unimodal(factor)
    assert factor_match_score(truth, model) > 0.9


def test_components_of_weight_zero_are_orthogonal_too():
    model = CoRAPCPD(3, constraints={1: "orthogonal"}, random_state=0)
    for X in (np.zeros((5, 4, 3)), np.ones((5, 4, 3))):
        assert is_orthonormal(model.fit(X).factors_[1])
        assert model.relative_fit_ == pytest.approx(1)


def test_the_short_form_adds_to_the_long_one():
    X = abs(planted("unimodal")[0])
    long = CoRAPCPD(1, constraints={0: "nonnegative", -2: PEAKED}, random_state=0).fit(X)
    short = CoRAPCPD(1, nonnegative=[0, 1], constraints={1: "unimodal"}, random_state=0).fit(X)
    assert_allclose(short.transform(-X), 0)
    assert_allclose(short.factors_[1], long.factors_[1], rtol=0)


ONES = (None, [None, np.ones((5, 3)), None])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"constraints": "unimodal"}, "constraints must be a dict"),
        ({"constraints": {3: "unimodal"}}, "key of constraints"),
        ({"constraints": {"time": "unimodal"}}, "key of constraints"),
        ({"constraints": {1: "wavy"}}, "constraints of mode 1 must be one of"),
        ({"constraints": {1: ["orthogonal", "unimodal"]}}, "'unimodal' and 'orthogonal'"),
        ({"constraints": {1: "orthogonal"}, "nonnegative": True}, "'nonnegative' and 'orthogonal'"),
        ({"constraints": {2: "orthogonal"}}, "mode 2 cannot be 'orthogonal' at rank 3"),
        ({"constraints": {1: "fixed"}}, "mode 1 is 'fixed', but init gives no"),
        ({"constraints": {0: "fixed"}, "init": ONES}, "mode 0 is 'fixed', but init gives no"),
        ({"constraints": {1: ["fixed", "orthogonal"]}, "init": ONES}, "'fixed' and 'orthogonal'"),
        ({"constraints": {1: "fixed"}, "init": [None, np.zeros((5, 3)), None]}, "is zero"),
        (
            {"constraints": {1: "fixed"}, "nonnegative": True, "init": [None, -ONES[1][1], None]},
            "'fixed' and 'nonnegative'",
        ),
    ],
)
def test_the_impossible_is_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        CoRAPCPD(3, **settings).fit(np.full((6, 5, 2), np.inf))


def test_complex_data_cannot_be_unimodal():
    with pytest.raises(ValueError, match="'unimodal' on mode 1 cannot be combined with complex"):
        CoRAPCPD(constraints={1: "unimodal"}).fit(np.ones((3, 3, 3), complex))
