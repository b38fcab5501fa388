"""The estimators as citizens of scikit-learn."""

import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import tensorly
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense, design, low_rank
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from sk_corap import CoRAPCPD
from sk_corap.preprocessing import MultiwayScaler

# The checks fit pure noise, which earns these warnings.
noise_is_fitted = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def run_checks(estimator):
    results = estimator_checks.check_estimator(
        estimator, expected_failed_checks={"check_complex_data": "is supported"}, on_fail=None
    )
    others = {r["check_name"]: r["exception"] for r in results if r["status"] != "passed"}
    assert list(others) == ["check_complex_data"], others
    assert Counter(result["status"] for result in results)["passed"] >= 44


@noise_is_fitted
def test_estimator_checks_of_the_default():
    run_checks(CoRAPCPD())


@pytest.mark.slow
@noise_is_fitted
@pytest.mark.parametrize("solver", ["auto", "als", "nls"])
def test_estimator_checks(Estimator, solver):
    run_checks(Estimator(solver=solver))


@pytest.mark.slow
@noise_is_fitted
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_estimator_checks_of_the_robust_losses(loss):
    run_checks(CoRAPCPD(loss=loss))


def test_estimator_checks_of_the_scaler():
    run_checks(MultiwayScaler())


@noise_is_fitted
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "name",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
    ],
)
def test_feature_name_checks(Estimator, name):
    for estimator in (Estimator(), MultiwayScaler()):
        getattr(estimator_checks, name)(type(estimator).__name__, estimator)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
@pytest.mark.parametrize("shape", [(25, 18, 16), (20, 7, 16, 6)])
def test_the_main_checks_on_tensors(Estimator, shape, dtype):
    X, _ = low_rank(shape, 3, noise=0.2, dtype=dtype)
    X.flags.writeable = False
    model, tol = Estimator(3, random_state=0), 1e-3 if dtype == np.float32 else 1e-9
    parameters = model.get_params()
    scores = model.fit_transform(X)
    assert model.get_params() == parameters
    assert (
        scores.dtype == model.transform(X).dtype == model.inverse_transform(scores).dtype == dtype
    )
    assert_allclose(model.transform(X), scores, atol=tol)
    assert_allclose(model.transform(X[[5, 2]]), scores[[5, 2]], atol=tol)
    assert_array_equal(clone(model).fit_transform(X), scores)
    assert_array_equal(model.fit_transform(X), scores)
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(X), model.transform(X))
    assert model.n_features_in_ == shape[1]

    expected = np.linalg.lstsq(design(model.factors_[1:]), X.reshape(len(X), -1).T, rcond=None)[0]
    assert_allclose(scores, expected.T, atol=tol)
    rebuilt = model.inverse_transform(scores)
    assert_allclose(rebuilt, dense(*model.cp_tensor_), atol=tol)
    assert_allclose(rebuilt, np.tensordot(scores, model.components_, 1), atol=tol)
    fit = 1 - np.linalg.norm(X - rebuilt) / np.linalg.norm(X)
    assert model.score(X) == pytest.approx(fit, abs=tol / 100)

    assert model.weights_.dtype.kind == "f"
    assert np.all(np.diff(model.weights_) <= 0)
    for mode, factor in enumerate(model.factors_):
        assert_allclose(np.linalg.norm(factor, axis=0), 1, atol=tol)
        peaks = factor[np.abs(factor).argmax(axis=0), range(3)]
        assert not mode or np.allclose(peaks, np.abs(peaks), atol=tol)


@pytest.mark.parametrize("refine", [0, 1])
def test_fit_transform_is_fit_then_transform_at_any_refinement(Estimator, refine):
    X, _ = low_rank((30, 25, 20), 3, noise=1.0)
    model = Estimator(3, refine=refine, random_state=0)
    assert_allclose(model.fit_transform(X), model.transform(X), atol=1e-9)


def test_grid_search_over_a_pipeline():
    X, factors = low_rank((40, 20, 18), 3, noise=0.2)
    pipeline = make_pipeline(CoRAPCPD(random_state=0), LinearRegression())
    grid = {"corapcpd__rank": [1, 3], "corapcpd__M": [1, 2]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(X, factors[0].sum(axis=1))
    assert search.best_params_["corapcpd__rank"] == 3
    assert search.best_score_ > 0.99


def test_sample_shape_lets_the_step_follow_a_matrix_step():
    X, _ = low_rank((30, 8, 6), 2, noise=0.1)
    rows, step = X.reshape(30, 48), CoRAPCPD(2, sample_shape=(8, 6), random_state=0)
    pipeline = make_pipeline(StandardScaler(with_std=False), step).set_output(transform="pandas")
    scores = pipeline.fit_transform(pd.DataFrame(rows, index=range(100, 130)).add_prefix("x"))
    assert list(scores.columns) == ["corapcpd0", "corapcpd1"]
    assert scores.index[0] == 100
    assert_allclose(scores, CoRAPCPD(2, random_state=0).fit_transform(X - X.mean(0)), atol=1e-8)
    assert np.linalg.norm(pipeline.inverse_transform(scores) - rows) < 0.11 * np.linalg.norm(rows)


def test_an_unfitted_estimator_says_so(Estimator):
    for method in ("transform", "score", "inverse_transform"):
        with pytest.raises(NotFittedError):
            getattr(Estimator(), method)(np.ones((2, 2)))
    assert not hasattr(Estimator(), "components_")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("rank", value) for value in (0, 2.5, "3", True, None)],
        ("M", 0),
        ("oversample", -1),
        ("n_power_iter", -1),
        ("sketch", "fast"),
        ("solver", "sgd"),
        ("fusion", None),
        *[("refine", value) for value in (-1, "always", None)],
        *[("nonnegative", value) for value in ("yes", [3], [0.5], 1)],
        *[("sample_shape", value) for value in (12, (5, 5), (0, 3), ())],
        ("n_init", 0),
        ("max_iter", 0),
        *[("tol", value) for value in (-1, np.nan, "small")],
        *[("random_state", value) for value in (-1, "seed")],
        ("verbose", "loud"),
    ],
)
def test_a_bad_parameter_is_named_before_the_data_are_read(name, value):
    with pytest.raises(ValueError, match=name):
        CoRAPCPD(**{name: value}).fit(np.full((5, 4, 3), np.inf))


def test_another_tensorly_backend_does_not_matter(monkeypatch):
    class Broken(type(tensorly.backend.current_backend()), backend_name="broken"):
        def __getattribute__(self, name):
            if name != "backend_name":
                raise RuntimeError("the user's backend was called")
            return "broken"

    X, _ = low_rank((6, 5, 4), 2)
    monkeypatch.setitem(tensorly.backend._loaded_backends, "broken", Broken())
    with tensorly.backend_context("broken"):
        cp_tensor = CoRAPCPD(2).fit(X).cp_tensor_
        assert tensorly.get_backend() == "broken"
    assert_allclose(tensorly.cp_to_tensor(cp_tensor), X, atol=1e-9)
