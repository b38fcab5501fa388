"""Smooth and sparse modes, their automatic strengths, and constraints on some components."""

import pickle
import pickletools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from oracles import dense, design, unfold
from scipy.optimize import lsq_linear, nnls
from sklearn.base import clone

from sk_corap import CoRAPCPD, CoupledCPD, PoissonCPD
from sk_corap._penalties import Equations
from sk_corap._penalties.smooth import Curvature
from sk_corap._penalties.smooth import Smooth as SmoothPenalty
from sk_corap.constraints import Nonnegative, Smooth, Sparse, Unimodal
from sk_corap.metrics import screen_samples
from sk_corap.model_selection import split_half

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.linspace(0, 1, 200)[:, None]


def columns(kind, rng):
    if kind == "smooth":
        return np.exp(-(((TIMES - [0.25, 0.5, 0.75]) / 0.1) ** 2))
    kept = rng.permuted(np.arange(200)[:, None] < [12] * 3, axis=0) if kind == "sparse" else 1
    return rng.standard_normal((200, 3)) * kept


def planted(middle, rng, noise=3.0):
    """Return data with this middle factor, and that factor with unit columns."""
    middle, rank = middle / np.linalg.norm(middle, axis=0), middle.shape[1]
    factors = [rng.standard_normal((30, rank)), middle, rng.standard_normal((20, rank))]
    X = dense(np.linspace(1, 0.8, rank), factors)
    return X + noise * X.std() * rng.standard_normal(X.shape), middle


def matched(found, true):
    cosines = true.T @ found
    order = np.abs(cosines).argmax(axis=1)
    return found[:, order] * np.sign(cosines[np.arange(len(order)), order])


def error(model, true):
    return np.linalg.norm(matched(model.factors_[1], true) - true)


def fitted(X, constraint=(), rank=3, **settings):
    return CoRAPCPD(rank, constraints={1: constraint}, random_state=0, **settings).fit(X)


def roughness_matrix(times):
    """Integrate the squared second derivative, as parabolas through three points give it."""
    rows = np.zeros((len(times) - 2, len(times)))
    for at, row in enumerate(rows):
        own = times[at : at + 3]
        row[at : at + 3] = 2 * np.linalg.inv(np.vander(own))[0] * ((own[2] - own[0]) / 2) ** 0.5
    return rows.T @ rows * np.median(np.diff(times)) ** 3


def test_the_smoother_is_the_dense_formula_at_uneven_times(rng):
    times, weights, target = rng.uniform(0.2, 2, 30).cumsum(), rng.random(30), rng.normal(size=30)
    weights[[0, 11, 12]] = 0
    curve, system = Curvature(times), np.diag(weights) + 3 * roughness_matrix(times)
    smoother = np.linalg.solve(system, np.diag(weights))
    assert_allclose(curve.smoothed(target, weights, 3, np.ones(30)), smoother @ target, atol=1e-9)
    assert curve.degrees_of_freedom(weights, 3) == pytest.approx(smoother.trace(), rel=1e-3)
    root = np.linalg.cholesky(system).T
    wanted = nnls(root, root @ smoother @ target)[0]
    assert 0 < np.count_nonzero(wanted) < 30
    assert_allclose(curve.nonnegative(target, weights, 3, np.ones(30)), wanted, atol=1e-9)


def test_a_very_long_mode_is_smoothed_without_a_square_matrix(rng):
    true = np.sin(np.linspace(0, 300, 50_000))[:, None]
    noisy = true + rng.standard_normal(true.shape)
    equations = Equations(noisy, np.eye(1), strengths=np.ones(1))
    penalty = SmoothPenalty().along(len(true), np.empty(0), "").tuned(noisy, equations, np.ones(1))
    assert np.std(penalty.minimize(noisy, equations) - true) < 0.1


@pytest.mark.parametrize("kind", ["smooth", "sparse"])
def test_the_error_is_halved_at_any_scale(kind, rng):
    X, true = planted(columns(kind, rng), rng)
    model, large = fitted(X, kind), fitted(1e6 * X, kind)
    assert error(model, true) < 0.5 * error(fitted(X), true)
    assert model.converged_
    assert_allclose(large.factors_[1], model.factors_[1], atol=1e-6)
    if kind == "sparse":
        found, there = matched(model.factors_[1], true) != 0, true != 0
        assert 2 * np.sum(found & there) / (found.sum() + there.sum()) > 0.85
        counts = np.count_nonzero(model.factors_[1], axis=0)
        assert model.constraints_[1]["n_nonzero"].tolist() == counts.tolist()


@pytest.mark.parametrize("kind", ["smooth", "sparse"])
def test_a_factor_without_that_shape_is_not_harmed(kind, rng):
    X, true = planted(columns("noise", rng), rng)
    assert error(fitted(X, kind), true) < 1.1 * error(fitted(X), true)


def test_each_column_gets_its_own_strength_which_is_published_in_order(rng):
    X, true = planted(np.hstack([np.sin(60 * TIMES), np.sin(4 * TIMES)]), rng, noise=1)
    model = fitted(X, "smooth", 2)
    wavy = np.abs(true[:, 0] @ model.factors_[1]).argmax()
    assert model.constraints_[1]["df"][wavy] > 3 * model.constraints_[1]["df"][1 - wavy]
    assert fitted(X, rank=2).constraints_ == {}


def test_given_strengths_are_met(rng):
    X, _ = planted(columns("smooth", rng), rng, noise=1)
    assert_allclose(fitted(X, Smooth(df=12)).constraints_[1]["df"], 12, rtol=0.01)
    line = fitted(X[:, :60], Smooth(df=2), 1).factors_[1]
    assert np.abs(np.diff(line, 2, axis=0)).max() < 1e-5
    assert np.count_nonzero(fitted(X, Sparse(30)).factors_[1], axis=0).tolist() == [30] * 3


@pytest.mark.parametrize("kind", ["smooth", "sparse"])
def test_both_combine_with_nonnegativity(kind, rng):
    X, true = planted(np.abs(columns(kind, rng)), rng)
    model = fitted(X, [kind, "nonnegative"])
    assert model.factors_[1].min() == 0
    assert error(model, true) < 0.6 * error(fitted(X, "nonnegative"), true)


@pytest.mark.parametrize("as_dates", [False, True])
def test_labels_in_any_order_place_the_slices_and_empty_ones_are_interpolated(as_dates, rng):
    hours = rng.permutation(np.unique(np.geomspace(1, 900, 90).astype(int)))
    X, true = planted(np.cos(hours[:, None] / [200, 90]), rng, noise=0.5)
    X[:, empty := np.argsort(hours)[[-5, -9, 20]]] = np.nan
    labels = np.datetime64("2020-01-01", "ns") + hours.astype("m8[h]") if as_dates else hours
    model = fitted(xr.DataArray(X, {"time": labels}, ("run", "time", "dye")), "smooth", 2)
    assert np.abs(matched(model.factors_[1], true) - true)[empty].max() < 0.01


@pytest.mark.slow
def test_other_models_and_losses_are_smoothed_too(rng):
    X, true = planted(columns("smooth", rng), rng)
    most = 0.5 * error(fitted(X), true)
    assert error(fitted(X, "smooth", loss="huber"), true) < most
    blocks = {"a": X[..., :14], "b": 1e3 * X[..., 14:]}
    model = CoupledCPD(3, constraints={"a": {1: "smooth"}}, random_state=0).fit(blocks)
    assert np.linalg.norm(matched(model.factors_["a"][1], true) - true) < most
    assert list(model.constraints_) == ["a"]


@pytest.mark.parametrize("bound", [[0, 1], [0, 2]])
def test_peaks_are_bound_and_a_baseline_is_left_free(bound, rng):
    shapes = np.hstack([columns("smooth", rng)[:, ::2], 1 + 0.3 * np.cos(20 * TIMES)])
    X, true = planted(shapes[::4], rng, noise=0.2)
    model = fitted(X, Unimodal(components=bound), nonnegative=[1])
    assert error(model, true) < 0.2 * error(fitted(X, "unimodal", nonnegative=[1]), true)
    for column in model.factors_[1].T[bound]:
        peak = column.argmax()
        assert np.all(np.diff(column[: peak + 1]) >= 0)
        assert np.all(np.diff(column[peak:]) <= 0)


def test_components_of_one_mode_may_have_different_constraints(rng):
    shapes = np.column_stack([columns(kind, rng)[:, 0] for kind in ("smooth", "noise", "sparse")])
    X, true = planted(shapes, rng, noise=2)
    model = fitted(X, [Sparse(components=[0]), Smooth(components=[2])])
    assert np.abs(true[:, ::-1].T @ model.factors_[1]).diagonal().min() > 0.97
    chosen = model.constraints_[1]
    assert np.isnan([chosen["df"], chosen["n_nonzero"]]).tolist() == [[1, 1, 0], [0, 1, 1]]
    # A start says which component belongs where, even if another would suit the place better.
    turned = fitted(X, Sparse(components=[1]), init=model)
    assert np.abs(np.sum(turned.factors_[1] * model.factors_[1], axis=0)).min() > 0.9


def test_scores_are_nonnegative_in_the_named_components_only_and_stored_plainly(rng):
    factors = [rng.standard_normal((length, 2)) for length in (25, 8, 7)]
    factors[0][:, 0] = np.abs(factors[0][:, 0])
    X, new = dense(np.ones(2), factors), rng.standard_normal((9, 8, 7))
    model = CoRAPCPD(2, constraints={0: Nonnegative(components=[1])}, random_state=0)
    stored = pickle.dumps(clone(model).fit(X))
    assert not any("sk_corap._" in str(argument) for _, argument, _ in pickletools.genops(stored))
    model = pickle.loads(stored)
    assert model.relative_fit_ > 0.9999
    rows, bounds = design(model.factors_[1:]), ([-np.inf, 0], np.inf)
    wanted = np.array([lsq_linear(rows, x, bounds, "bvls").x for x in unfold(new, 0)])
    assert wanted[:, 0].min() < 0 == wanted[:, 1].min()
    assert_allclose(model.transform(new), wanted, atol=1e-8)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (Smooth(df=1), "df must be at least 2"),
        (Smooth(df="many"), 'df must be "auto" or'),
        (Sparse(0), "n_nonzero must be"),
        (Sparse(components=[3]), "names component 3, but at rank 3"),
        (Unimodal(components=1), "components must be a list"),
        (Nonnegative(components=[-1]), "Each of the components"),
        (["smooth", "sparse"], "'smooth' and 'sparse' at once"),
        (["smooth", Unimodal(components=[0])], "'unimodal' and 'smooth' at once"),
    ],
)
def test_bad_settings_are_refused(constraint, message):
    with pytest.raises(ValueError, match=message):
        fitted(np.ones((4, 5, 6)), constraint)


def test_what_cannot_be_smoothed_is_refused():
    X, smooth = np.ones((4, 5, 2)), {"constraints": {1: "smooth"}}
    with pytest.raises(ValueError, match="length 2, and 'smooth' needs 3"):
        CoRAPCPD(1, constraints={2: "smooth"}).fit(X)
    with pytest.raises(ValueError, match="must be finite"):
        CoRAPCPD(1, **smooth).fit(xr.DataArray(X, {"t": [0, 1, 2, 3, np.inf]}, ("s", "t", "u")))
    with pytest.raises(ValueError, match="'smooth' on mode 1 cannot be combined with partial_fit"):
        CoRAPCPD(1, **smooth).partial_fit(X)
    with pytest.raises(ValueError, match="'smooth' on mode 1 cannot be combined with loss"):
        PoissonCPD(1, **smooth).fit(X)


@pytest.mark.slow
def test_samples_that_are_smooth_can_be_screened_and_split(rng):
    X = planted(columns("smooth", rng), rng, noise=1)[0].swapaxes(0, 1)[::5]
    X[7, 3] += 10 * X.std()
    model = CoRAPCPD(3, constraints={0: "smooth"}, random_state=0).fit(X)
    assert screen_samples(X, model).flagged[7]
    assert split_half(np.delete(X, 7, axis=0), 3, estimator=model, n_splits=1) > 0.9
