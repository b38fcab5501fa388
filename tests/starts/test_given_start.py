"""Going on from a model that the user gives, and holding some of it fixed."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import assert_same_model, dense, design, low_rank, model_fit, punch
from scipy.optimize import nnls
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, cross_val_score
from tensorly.datasets import load_covid19_serology

from sk_corap import CoRAPCPD
from sk_corap.exceptions import OutlierWarning, WeakComponentWarning
from sk_corap.metrics import factor_match_score

pytestmark = pytest.mark.filterwarnings("error")
SHAPE = (20, 16, 12)


def unit(factor):
    return factor / np.linalg.norm(factor, axis=0)


def only(mode, factor):
    return None, [factor if m == mode else None for m in range(3)]


def optimum(X, rank=3, **settings):
    return CoRAPCPD(rank, refine="converge", random_state=0, **settings).fit(X)


@pytest.fixture(scope="module")
def X():
    return low_rank(SHAPE, 3, noise=0.2)[0]


@pytest.fixture(scope="module")
def fitted(X):
    return optimum(X)


@pytest.fixture(scope="module")
def labelled(X):
    coords = {"run": range(100, 120), "nm": np.arange(16) * 2.5, "dye": list("abcdefghijkl")}
    return xr.DataArray(X, coords)


@pytest.mark.parametrize(
    "form",
    [
        lambda model: model,
        FrozenEstimator,
        lambda model: model.cp_tensor_,
        lambda model: (model.weights_, model.factors_),
        lambda model: pytest.importorskip("pyttb").ktensor(model.factors_, model.weights_),
        lambda model: (None, [None, *model.factors_[1:]]),
        lambda model: [model.factors_[0].tolist(), None, model.factors_[2] * -1e200],
    ],
)
def test_every_form_of_an_optimum_is_one_with_no_sweep(Estimator, X, fitted, form):
    model = Estimator(3, init=form(fitted), refine=0, max_iter=2, tol=0).fit(X)
    assert_same_model(model, fitted)
    assert {record["start"] for record in model.trace_} == {"init"}


@pytest.mark.parametrize(
    ("holes", "settings"),
    [
        (0, {}),
        (0.3, {}),
        (0.3, {"nonnegative": [0, 1]}),
        (0, {"alpha": 0.05}),
        (0, {"constraints": {0: "orthogonal"}}),
        (0.3, {"constraints": {0: "unimodal"}}),
    ],
)
def test_a_restart_at_an_optimum_stays_there(holes, settings, rng):
    factors = [factor**2 for factor in low_rank(SHAPE, 2)[1]]
    factors[0] = np.exp(-((np.arange(20)[:, None] - [5, 13]) ** 2) / 20)
    X = punch(dense(np.array([2.0, 1.0]), factors) + 0.3 * rng.standard_normal(SHAPE), holes)
    first = optimum(X, 2, **settings)
    for scale in (1, 1e-200):
        again = CoRAPCPD(2, init=first, **settings).fit(X * scale)
        again.weights_ /= scale
        assert_same_model(again, first, 1e-5)
        assert again.converged_


def test_a_restart_on_a_large_tensor_is_known_to_have_converged(X, fitted, monkeypatch):
    monkeypatch.setattr("sk_corap._policy.CHEAP_SWEEP", 0)
    again = CoRAPCPD(3, init=fitted).fit(X)
    assert_same_model(again, fitted)
    assert again.converged_
    assert again.n_passes_ <= 8


def test_a_local_optimum_is_left_only_if_n_init_asks():
    factors = [np.eye(6)[:, :2]] * 3
    X, lesser = dense(np.array([2.0, 1.0]), factors), [factor[:, 1:] for factor in factors]
    settings = {"init": (None, lesser), "random_state": 0}
    with pytest.warns(WeakComponentWarning):
        assert_allclose(CoRAPCPD(1, **settings).fit(X).weights_, [1])
    with pytest.warns(OutlierWarning):  # the better component is a single entry too
        assert_allclose(CoRAPCPD(1, n_init=2, **settings).fit(X).weights_, [2])


@pytest.mark.parametrize("dtype", [np.float32, complex])
@pytest.mark.parametrize("known", [[0], [1], [0, 2], [0, 1, 2]])
def test_a_rough_or_partial_start_reaches_the_optimum(known, dtype, rng):
    X, truth = low_rank(SHAPE, 3, noise=0.2, dtype=dtype)
    rough = [f + 0.3 * rng.standard_normal(f.shape) for f in truth]
    init = (np.ones(3), [f if mode in known else None for mode, f in enumerate(rough)])
    for factor in rough:
        factor.flags.writeable = False
    model = CoRAPCPD(3, init=init, random_state=0).fit(X)
    assert model.factors_[1].dtype == dtype
    assert factor_match_score(model, optimum(X)) > 1 - 1e-5


@pytest.mark.parametrize("holes", [0, 0.2])
def test_several_attempts_agree_on_the_scale_of_tiny_data(X, fitted, holes):
    X = punch(X, holes)
    model = optimum(X * 1e-200, init=only(1, fitted.factors_[1]), n_init=2)
    model.weights_ *= 1e200
    assert_same_model(model, optimum(X), 1e-5)


def test_zero_columns_make_room_for_another_component(X, fitted):
    smaller = [np.pad(factor[:, :2], ((0, 0), (0, 1))) for factor in fitted.factors_]
    assert_same_model(CoRAPCPD(3, init=(None, smaller), random_state=0).fit(X), fitted, 1e-5)


@pytest.mark.parametrize("n_samples", [10, 7])
def test_a_model_of_other_samples_is_a_start(X, n_samples):
    earlier, new = optimum(X[:10]), X[10 : 10 + n_samples]
    model = CoRAPCPD(3, init=earlier, refine=0).fit(new)
    assert model.relative_fit_ == pytest.approx(earlier.score(new))


def test_clones_and_searches_keep_the_fitted_init(X, fitted):
    model = CoRAPCPD(3, init=fitted, constraints={1: "fixed"})
    twin = clone(model.set_output(transform="pandas"))
    assert twin.init is not fitted
    assert isinstance(twin.fit_transform(X), pd.DataFrame)
    assert_allclose(pickle.loads(pickle.dumps(twin)).factors_[1], fitted.factors_[1])
    best = GridSearchCV(model, {"alpha": [0, 1e-3]}, cv=2, error_score="raise").fit(X)
    assert_allclose(best.best_estimator_.factors_[1], fitted.factors_[1])
    assert cross_val_score(CoRAPCPD(3, init=fitted.cp_tensor_), X, cv=2).min() > 0.75


def test_a_grid_of_estimators_says_how_to_keep_them_fitted(X, fitted):
    with pytest.raises(ValueError, match="FrozenEstimator"):
        GridSearchCV(CoRAPCPD(3), {"init": [fitted]}, cv=2, error_score="raise").fit(X)
    grid = {"init": [FrozenEstimator(fitted), fitted.cp_tensor_]}
    assert GridSearchCV(CoRAPCPD(3), grid, cv=2, error_score="raise").fit(X).best_score_ > 0.75


def test_a_model_can_go_on_from_itself(X, fitted):
    model = CoRAPCPD(3, refine=0, random_state=0).fit(X)
    model.set_params(init=model, refine="converge").fit(X)
    assert_same_model(model, fitted, 1e-5)
    assert_same_model(clone(model).fit(X), fitted, 1e-5)


@pytest.mark.parametrize("holes", [0, 0.3])
@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("mode", range(3))
def test_fixing_a_mode_at_a_free_fit_gives_that_fit(X, mode, alone, holes):
    X = punch(X, holes)
    free = optimum(X, alpha=0.0)
    init = only(mode, free.factors_[mode]) if alone else free
    model = optimum(X, alpha=0.0, init=init, constraints={mode: "fixed"})
    assert_allclose(model.factors_[mode], free.factors_[mode], atol=1e-15)
    assert_allclose(dense(*model.cp_tensor_), dense(*free.cp_tensor_), atol=1e-4)


@pytest.mark.parametrize("alone", [False, True])
def test_amino_with_its_emission_spectra_fixed(Estimator, alone, real_data):
    X = real_data("amino")["X"]
    free = optimum(X)
    init = only(1, free.factors_[1]) if alone else free
    model = Estimator(3, init=init, constraints={1: "fixed"}, random_state=0).fit(X)
    assert_same_model(model, free, 1e-6)


def test_a_restart_on_serology_stays_at_its_optimum():
    X = np.asarray(load_covid19_serology().tensor)
    first = optimum(X, 2)
    assert_same_model(CoRAPCPD(2, init=first).fit(X), first, 1e-5)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("alpha", [0, 0.01])
def test_a_fixed_factor_keeps_its_order_and_signs(Estimator, dtype, alpha, rng):
    _, truth = low_rank(SHAPE, 3, dtype=dtype)
    X = dense(np.array([1.0, 9.0, 3.0]), truth)
    known = (truth[1] + 0.1 * rng.standard_normal((16, 3))) * [-1, 1e-3, 1e3]
    model = Estimator(3, init=only(1, known), constraints={1: "fixed"}, alpha=alpha).fit(X)
    assert_allclose(model.factors_[1], unit(known), atol=1e-15)
    assert list(np.argsort(model.weights_)) == [0, 2, 1]
    assert model.relative_fit_ == pytest.approx(model_fit(X, model))
    assert model.relative_fit_ > 0.8


@pytest.mark.parametrize("holes", [0, 0.3])
def test_with_every_mode_fixed_only_the_weights_are_fitted(X, holes):
    X, truth = punch(X, holes), low_rank(SHAPE, 3)[1]
    factors, seen = [unit(factor + 0.3) for factor in truth], ~np.isnan(X.ravel())
    model = CoRAPCPD(3, init=factors, constraints=dict.fromkeys(range(3), "fixed")).fit(X)
    assert_allclose(model.weights_, nnls(design(factors)[seen], X.ravel()[seen])[0])


def test_fixed_scores_do_not_bind_new_samples(X):
    amounts = low_rank(SHAPE, 3)[1][0]
    model = CoRAPCPD(3, init=only(0, amounts), constraints={0: "fixed"}, random_state=0)
    scores = model.fit_transform(X)
    assert_allclose(model.factors_[0], unit(amounts))
    assert_allclose(scores, np.linalg.lstsq(design(model.factors_[1:]), X.reshape(20, -1).T)[0].T)


def test_a_fixed_row_needs_no_data(X, fitted):
    X = X.copy()
    X[:, 3] = np.nan
    model = CoRAPCPD(3, init=fitted, constraints={1: "fixed"}).fit(X)
    assert_allclose(model.factors_[1], fitted.factors_[1])
    assert factor_match_score(model, fitted) > 0.999


def test_a_fixed_component_that_the_data_lack_keeps_its_column():
    known, other = np.eye(8)[:, :3], np.linspace(1, 2, 18).reshape(6, 3) ** [1, -2, 4]
    X = dense(np.array([1.0, 0.0, 1.0]), [other, known, other])
    model = CoRAPCPD(3, init=only(1, known), constraints={1: "fixed"}, nonnegative=True).fit(X)
    assert_array_equal(model.factors_[1], known)
    assert model.weights_[1] < 1e-9


def test_labels_of_an_estimator_are_aligned(labelled):
    first = optimum(labelled)
    new = labelled.transpose("run", "dye", "nm").isel(nm=slice(None, None, -1), run=[5, 2, 9, 7])
    model = CoRAPCPD(3, init=first, constraints={"nm": "fixed", "run": "fixed"}).fit(new)
    assert_allclose(model.factors_[2], first.factors_[1][::-1])
    assert_allclose(model.factors_[0], unit(first.factors_[0][[5, 2, 9, 7]]))
    assert model.relative_fit_ > 0.7
    others = labelled.assign_coords(run=range(20))
    assert_same_model(CoRAPCPD(3, init=first).fit(others), first)
    with pytest.raises(ValueError, match="mode 'run' in X are not those of init"):
        CoRAPCPD(3, init=first, constraints={0: "fixed"}).fit(others)
    with pytest.raises(ValueError, match=r"mode 'nm' in X .*unknown: 1\.0"):
        CoRAPCPD(3, init=first).fit(labelled.assign_coords(nm=labelled.nm + 1))
    with pytest.raises(ValueError, match="rename"):
        CoRAPCPD(3, init=first).fit(labelled.rename(nm="time"))


def test_labels_of_a_frame_are_aligned(labelled, fitted):
    frame = pd.DataFrame(fitted.factors_[2], labelled.dye.values)
    for known in (frame[::-1], frame.reset_index(drop=True)):
        model = CoRAPCPD(3, init=only(2, known), constraints={"dye": "fixed"}).fit(labelled)
        assert_allclose(model.factors_[2], fitted.factors_[2])


def test_flat_columns_in_another_order_are_refused(X):
    rows = pd.DataFrame(X.reshape(20, -1)).add_prefix("x")
    first = CoRAPCPD(3, sample_shape=SHAPE[1:]).fit(rows)
    with pytest.raises(ValueError, match="columns of X"):
        clone(first).set_params(init=first).fit(rows.iloc[:, ::-1])


@pytest.mark.parametrize(
    ("init", "message"),
    [
        ("random", "init must be a CPTensor"),
        (np.ones((3, 3)), "init must be a CPTensor"),
        (CoRAPCPD(3), "Fit it first"),
        ((None, [None, np.ones((16, 3))]), "2 factors, but X has 3 modes"),
        (only(1, np.ones((16, 2))), r"mode 1 in init has shape \(16, 2\), but rank=3"),
        (only(1, np.ones(16)), r"has shape \(16,\)"),
        (only(2, np.ones((16, 3))), "16 rows, but that mode of X has length 12"),
        (only(0, np.ones((16, 3))), "16 rows"),
        (only(1, np.where(np.eye(16, 3), np.nan, 1)), "finite"),
        (only(1, np.full((16, 3), 1j)), "must be real"),
        (only(1, np.full((16, 3), "a")), "array of numbers"),
        ((np.ones(2), only(1, np.ones((16, 3)))[1]), "weights in init have shape"),
    ],
)
def test_a_bad_init_is_named_before_the_data_are_read(init, message):
    with pytest.raises(ValueError, match=message):
        CoRAPCPD(3, init=init).fit(np.full(SHAPE, np.inf))
