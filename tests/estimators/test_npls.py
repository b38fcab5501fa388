"""Multiway partial least squares, against its peers and on every kind of input."""

import pickle
import tracemalloc
import warnings

import dask.array as da
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import design, low_rank, punch
from sklearn.cross_decomposition import PLSRegression
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.utils import estimator_checks
from tensorly.regression import CP_PLSR

from sk_corap import LazyTensor, NPLSClassifier, NPLSRegressor
from sk_corap.exceptions import (
    MissingDataWarning,
    TooLargeError,
    UndeterminedWarning,
    WeakComponentWarning,
)
from sk_corap.metrics import sample_residuals
from sk_corap.model_selection import bootstrap
from sk_corap.plotting import plot_components, plot_convergence, plot_scores

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def problem(shape=(40, 6, 5), n_targets=()):
    rng = np.random.default_rng(0)
    X, _ = low_rank(shape, 3, noise=0.5)
    y = X.reshape(len(X), -1) @ rng.standard_normal((X[0].size, *n_targets))
    return X + 3, 5 + y / y.std() + 0.1 * rng.standard_normal(y.shape)


def same_but_for_signs(ours, theirs):
    assert_allclose(ours, theirs * np.sign(np.sum(ours * theirs, axis=0)), atol=1e-6)


@pytest.mark.parametrize("n_targets", [(), (1,), (3,)])
def test_a_matrix_gets_ordinary_pls(n_targets):
    X, y = problem((40, 12), n_targets)
    ours = NPLSRegressor(4).fit(X[:30], y[:30])
    theirs = PLSRegression(4, scale=False, tol=1e-22, max_iter=5000).fit(X[:30], y[:30])
    assert_allclose(ours.predict(X[30:]), theirs.predict(X[30:]), strict=True)
    assert_allclose(ours.coef_, theirs.coef_.reshape(*n_targets, 12), atol=1e-8, strict=True)
    same_but_for_signs(ours.factors_[1], theirs.x_weights_)


@pytest.mark.parametrize("shape", [(40, 6, 5), (40, 5, 1, 3), (12, 210, 205)])
def test_a_tensor_gets_the_model_of_tensorly(shape):
    X, y = problem(shape)
    ours = NPLSRegressor(3).fit(X[4:], y[4:])
    theirs = CP_PLSR(3, tol=1e-12, n_iter_max=500).fit(X[4:], y[4:])
    for own, other in zip(ours.factors_, theirs.X_factors):
        same_but_for_signs(own, other)
    same_but_for_signs(ours.transform(X[:4]), theirs.transform(X[:4]))
    assert_allclose(ours.predict(X[:4]), theirs.predict(X[:4]).ravel(), atol=1e-6)


def test_a_fourth_mode_gets_at_least_the_covariance_of_tensorly():
    # With one target, TensorLy makes only two sweeps over the weights.
    X, y = problem((40, 5, 4, 3))
    ours, theirs = NPLSRegressor(1).fit_transform(X, y), CP_PLSR(1).fit(X, y).X_factors[0]
    assert_allclose(abs(ours), abs(theirs), atol=1e-3)
    assert abs(y @ ours) >= abs(y @ theirs)


@pytest.mark.parametrize("shape", [(40, 6, 5), (40, 5, 4, 3)])
def test_each_component_covaries_most_with_what_is_left_of_several_targets(shape, rng):
    X, y = problem(shape, (3,))
    model = NPLSRegressor(2).fit(X, y)
    left = y - NPLSRegressor(1).fit(X, y).predict(X)
    covariance = np.tensordot(left, X, (0, 0)).reshape(3, -1)
    best = [factor[:, 1:] for factor in model.factors_[1:]]

    def size(vectors):
        return np.linalg.norm(covariance @ design([v / np.linalg.norm(v) for v in vectors]))

    for step in (1e-3, 0.1, 10):
        moved = ([v + step * rng.standard_normal(v.shape) for v in best] for _ in range(50))
        assert max(map(size, moved)) < size(best)


def test_the_coefficients_give_the_predictions():
    X, y = problem(n_targets=(2,))
    X[:, 0, :2] = np.nan
    model = NPLSRegressor(4).fit(X, y)
    new = problem((50, 6, 5))[0]
    linear = np.tensordot(new, model.coef_, ((1, 2), (1, 2))) + model.intercept_
    assert_allclose(model.predict(new), linear)
    assert not model.coef_[:, 0, :2].any()


@pytest.mark.parametrize("n_classes", [2, 4])
def test_the_classifier_is_discriminant_analysis_of_the_scores(n_classes):
    X, y = problem((60, 6, 5), (n_classes,))
    labels = np.array(list("dcba"))[y.argmax(axis=1)]
    model = NPLSClassifier(3).fit(X, labels)
    scores = NPLSRegressor(3).fit_transform(X, labels[:, None] == model.classes_)
    oracle = LinearDiscriminantAnalysis(solver="lsqr").fit(scores, labels)
    assert_allclose(model.transform(X), scores, atol=1e-7)
    assert_allclose(model.predict_proba(X), oracle.predict_proba(scores), atol=1e-6)
    assert_array_equal(model.predict(X), oracle.predict(scores))
    linear = np.tensordot(X, model.coef_, ((1, 2), (1, 2))) + model.intercept_
    assert_allclose(model.decision_function(X), linear.squeeze(), strict=True)


def test_classes_that_part_perfectly_are_told_apart():
    y = np.arange(12) % 2
    X = y[:, None, None] * np.ones((3, 2))
    assert_array_equal(NPLSClassifier(1).fit(X, y).predict(X), y)


@pytest.mark.parametrize("kind", [NPLSRegressor, NPLSClassifier])
def test_estimator_checks(kind):
    warnings.simplefilter("ignore")
    results = estimator_checks.check_estimator(kind(), on_fail=None)
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert len(results) > 55
    for name in ("dataframe_column_names_consistency", "set_output_transform_pandas"):
        getattr(estimator_checks, f"check_{name}")(kind.__name__, kind())


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    "form",
    [
        *("hdf5", "rows of hdf5", "dask", "fortran", "masked", "coo", "csr", "flat", "list"),
        pytest.param("dask coo", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("holes", [False, True])
def test_every_form_gives_the_same_model(form, holes, tmp_path, rng):
    X, y = problem((60, 8, 7), (2,))
    X, weights = np.where(X > 3, X, 0), rng.random(60)
    if holes:
        X = punch(X, 0.1)
    fill = np.nan if holes else 0
    if holes and form in ("csr", "dask coo"):
        with pytest.raises(ValueError, match="cannot have missing"):
            NPLSRegressor().fit(scipy.sparse.csr_array(X.reshape(60, -1)), y)
        return
    with h5py.File(tmp_path / "X.h5", "w") as file:
        stored, order = file.create_dataset("X", data=X, chunks=(7, 3, 7)), rng.permutation(60)
        given = {
            "hdf5": lambda: stored,
            "rows of hdf5": lambda: LazyTensor(file.create_dataset("Z", data=X[order]))[
                np.argsort(order)
            ],
            "dask": lambda: da.from_array(X, chunks=(25, 5, 7)),
            "fortran": lambda: np.asfortranarray(X),
            "masked": lambda: np.ma.array(np.nan_to_num(X), mask=np.isnan(X)),
            "coo": lambda: sparse.COO.from_numpy(X, fill_value=fill),
            "dask coo": lambda: da.from_array(sparse.COO(X), chunks=(25, 5, 7)),
            "csr": lambda: scipy.sparse.csr_array(X.reshape(60, -1)),
            "flat": lambda: X.reshape(60, -1),
            "list": lambda: list(X),
        }[form]()
        model = NPLSRegressor(3, sample_shape=(8, 7)).fit(given, y, weights)
        expected = NPLSRegressor(3).fit(X, y, weights)
        assert_allclose(model.coef_, expected.coef_, atol=1e-7)
        assert_allclose(model.transform(given), expected.factors_[0], atol=1e-7)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("kind", [NPLSRegressor, NPLSClassifier])
def test_a_weight_is_a_number_of_copies(kind, holes, rng):
    X, y = problem()
    X, y, counts = punch(X, 0.2 * holes), (y > 5) + 1 * (y > 6), rng.integers(0, 4, 40)
    X[counts > 0, 0, 0] = np.nan if holes else 1
    weighted = kind(3).fit(X, y, counts * 1e-30)
    copied = kind(3).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(weighted.coef_, copied.coef_, atol=1e-7)
    assert_allclose(weighted.factors_[0], copied.transform(X), atol=1e-7)


def test_holes_do_not_shrink_a_prediction(rng):
    y = rng.standard_normal(30)
    X = 7 + y[:, None, None] * np.outer([1.0, 2, 3, 2], [2.0, 1, 1])
    model = NPLSRegressor(1).fit(X, y)
    assert_allclose(model.predict(punch(X, 0.3)), y)


def test_a_sample_that_lacks_a_component_is_named():
    X, y = problem()
    model = NPLSRegressor().fit(X, y)
    X[3] = np.nan
    with pytest.warns(UndeterminedWarning, match=r"sample\(s\) 3 hold less than 10%"):
        assert model.predict(X)[3] == pytest.approx(y.mean())
    with pytest.warns(UndeterminedWarning, match=r"sample\(s\) 3 ") as caught:
        model.fit(X, y)
    assert caught[0].filename == __file__


def test_labels_are_matched():
    X, y = problem(n_targets=(2,))
    runs = [f"run {at}" for at in range(40)]
    X = xr.DataArray(X, {"run": runs, "dye": list("abcdef"), "hour": range(5)})
    frame = pd.DataFrame(y, runs)[::-1]
    model, plain = NPLSRegressor(3).fit(X, frame), NPLSRegressor(3).fit(X.values, y)
    assert_allclose(model.coef_, plain.coef_)
    assert model.score(X, frame) == pytest.approx(plain.score(X.values, y))
    across = xr.DataArray(y, {"run": runs, "analyte": [0, 1]})[::-1].T
    assert_allclose(NPLSRegressor(3).fit(X, across).coef_, plain.coef_)
    shuffled = X.transpose("run", "hour", "dye").sel(dye=list("fedcb"))
    with pytest.warns(MissingDataWarning, match="X lacks 1"):
        assert_allclose(model.predict(shuffled), plain.predict(X.where(X.dye != "a").values))
    assert list(model.set_output(transform="pandas").transform(X).index) == runs
    with pytest.raises(ValueError, match="in y are not those of X"):
        model.fit(X, frame[0][1:])


class Counted:
    """An array on a slow disk, which counts the entries that are read."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.reads = array, array.shape, array.dtype, []

    def __getitem__(self, index):
        self.reads.append(self.array[index].size)
        return self.array[index]


@pytest.mark.parametrize("holes", [False, True])
def test_a_component_takes_two_reads(holes):
    X, y = problem(n_targets=(2,))
    stored = Counted(punch(X, 0.1 * holes))
    NPLSRegressor(3).fit_transform(stored, y)
    assert sum(stored.reads) == 6 * X.size


def test_x_is_not_copied(rng):
    X, y = rng.random((400, 60, 50)), rng.integers(3, size=400)
    X.flags.writeable = False
    tracemalloc.start()
    NPLSClassifier(2).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 5


@pytest.mark.parametrize(("scale", "shift"), [(1e-200, 0), (1e200, 0), (1, 1e7)])
def test_units_do_not_matter(scale, shift):
    X, y = problem()
    expected = NPLSRegressor(3).fit(X, y).predict(X)
    X = X * scale + shift
    assert_allclose(NPLSRegressor(3).fit(X, y * scale).predict(X) / scale, expected, atol=1e-5)


@pytest.mark.parametrize("n_found", [0, 2])
def test_surplus_components_are_zeros(n_found, rng):
    X = np.pad(rng.random((20, n_found)), ((0, 0), (0, 2))) + 0.1
    y = rng.random(20)
    with pytest.warns(WeakComponentWarning, match=f"After {n_found} component"):
        model = NPLSRegressor(5).fit(X, y)
    regressors = np.column_stack([X[:, :n_found], np.ones(20)])
    assert_allclose(model.predict(X), regressors @ np.linalg.lstsq(regressors, y, rcond=None)[0])
    assert_array_equal(model.transform(X).any(axis=0), np.arange(5) < n_found)


def test_directions_that_tie_still_give_a_component():
    pattern = np.zeros((2, 2, 2))
    pattern[0, 0, 1] = pattern[1, 1, 0] = 1
    y = np.arange(6.0)
    X = np.multiply.outer(y, pattern)
    assert_allclose(NPLSRegressor(1).fit(X, y).predict(X), y, atol=1e-12)


@pytest.mark.parametrize("kind", [NPLSRegressor, NPLSClassifier])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (None, "requires y"),
        ([0, 1, np.nan, 1], "y has missing"),
        ([0, 1, None, 1], "y has missing"),
        (pd.Series([False, True, None, True], dtype="boolean"), "y has missing"),
        (np.ma.masked_equal([0, 1, 2, 1], 2), "y has missing"),
        ([1, 1, 1, 1], "y is constant"),
        ([1, 1, 1, 0], "y is constant"),
        ([0, 1, 0], "numbers of samples: 4 and 3"),
    ],
)
def test_a_bad_target_is_named_before_x_is_read(kind, y, message):
    with pytest.raises(ValueError, match=message):
        kind().fit(np.full((4, 3, 2), np.inf), y, [1, 1, 1, 0])


def test_bad_data_are_named_and_leave_the_model_whole():
    X, y = problem()
    model = NPLSRegressor().fit(X, y)
    before, corner = pickle.dumps(model), np.arange(X.size).reshape(X.shape) == 36
    one = np.zeros((3, 1), int)
    for bad, error, message in [
        (np.where(corner, np.inf, X), ValueError, r"infinity \(inf\) at position \(1, 1, 1\)"),
        (X * np.nan, ValueError, "Every entry of X is missing"),
        (X + 1j, ValueError, "Complex"),
        (sparse.COO(one, 1.0, (40, 10**6, 10**6), fill_value=np.nan), TooLargeError, "an array"),
        (sparse.COO(one, 1.0, (40, 10**7, 10**7)), TooLargeError, "coefficients"),
    ]:
        with pytest.raises(error, match=message):
            model.fit(bad, y)
    assert pickle.dumps(model) == before
    X[:, 0, 0] = np.nan
    with pytest.raises(ValueError, match="Pass a dense array"):
        model.fit(X, y).predict(sparse.COO(np.nan_to_num(X)))


def test_the_plots_draw_the_scores_and_the_weights():
    X, y = problem()
    model = NPLSClassifier(2).fit(xr.DataArray(X, dims=["run", "dye", "hour"]), y > 5)
    assert_allclose(plot_scores(model).collections[0].get_offsets(), model.transform(X))
    panel = plot_components(model, kinds={"hour": "line"})[2]
    assert panel.get_xlabel() == "hour"
    assert_allclose([line.get_ydata() for line in panel.lines], model.factors_[2].T)
    plt.close("all")
    with pytest.raises(TypeError, match="no model of X"):
        sample_residuals(X, model)
    with pytest.raises(TypeError, match="no record of iterations"):
        plot_convergence(model)
    with pytest.raises(TypeError, match="must be a CP estimator"):
        bootstrap(estimator=model, X=X)


def test_a_grid_search_finds_the_rank():
    X, _ = low_rank((60, 6, 5), 3, noise=0.01)
    y = X.reshape(60, -1).sum(axis=1)
    search = GridSearchCV(NPLSRegressor(), {"rank": [1, 4]}, cv=3).fit(X, y)
    assert search.best_params_ == {"rank": 4}
    assert search.best_score_ > 0.99


@pytest.mark.slow
def test_objects_are_decoded_from_spikes(real_data):
    data = real_data("spikes")
    X, folds = np.sqrt(data["X"] * 1.0), StratifiedKFold(shuffle=True, random_state=0)
    assert cross_val_score(NPLSClassifier(10), X, data["y"], cv=folds).mean() >= 0.87
