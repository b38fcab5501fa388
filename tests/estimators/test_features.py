"""Orthonormal features, and each component's share of the data."""

import pickle
import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, design, low_rank, punch
from scipy.linalg import polar
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_html_repr

from sk_corap import RAPCPD, CompressedCPD, CoRAPCPD, CoupledCPD, DirectCPD, PoissonCPD

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
def test_orthonormal_features_use_the_basis_nearest_the_components(Estimator, dtype):
    X = low_rank((15, 6, 5), 3, noise=0.1, dtype=dtype)[0]
    model, tol = Estimator(3, features="orthonormal", random_state=0), 1e-4
    features = model.fit_transform(X)
    basis = polar(design(model.factors_[1:]))[0]
    assert features.dtype == model.transform(X).dtype == dtype
    assert_allclose(features, X.reshape(15, -1) @ basis.conj(), atol=tol)
    assert_allclose(model.transform(da.from_array(X, chunks=4)).compute(), features, atol=tol)
    assert_allclose(model.inverse_transform(features), dense(*model.cp_tensor_), atol=tol)


def test_orthonormal_features_of_more_components_than_entries():
    X = low_rank((15, 2, 2), 4)[0]
    model = CoRAPCPD(6, features="orthonormal", random_state=0).fit(X)
    features = model.transform(X)
    rebuilt = model.inverse_transform(features).reshape(15, -1)
    assert_allclose(rebuilt, X.reshape(15, -1), atol=1e-6)
    assert_allclose(features @ features.T, rebuilt @ rebuilt.T, atol=1e-6)


def test_bad_features_are_named_before_the_data_are_read():
    with pytest.raises(ValueError, match="features must be"):
        CoRAPCPD(features="pca").fit(np.full((3, 3, 3), np.inf))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rank"), [("digits", 20), ("orl_faces", 40)])
def test_orthonormal_features_classify_as_well_as_pca(name, rank, real_data):
    X, y = load_digits(return_X_y=True) if name == "digits" else real_data(name).values()
    X = X.reshape(len(X), -1)
    shape = (8, 8) if name == "digits" else (112, 92)
    ours = CoRAPCPD(rank, features="orthonormal", sample_shape=shape, random_state=0)
    learners = [KNeighborsClassifier(1), make_pipeline(StandardScaler(), LogisticRegression())]

    def accuracies(step, train, test):
        known, new = step.fit_transform(X[train]), step.transform(X[test])
        return np.array([m.fit(known, y[train]).score(new, y[test]) for m in learners])

    folds = StratifiedKFold(3).split(X, y)
    gaps = [accuracies(PCA(rank, random_state=0), *f) - accuracies(ours, *f) for f in folds]
    assert np.mean(gaps, axis=0).max() < 0.02


def lost_shares(X, model):
    def left(weights):
        return np.nansum(abs(X - dense(weights, model.factors_)) ** 2)

    without = [left(model.weights_ * keep) for keep in 1 - np.eye(len(model.weights_))]
    return (np.array(without) - left(model.weights_)) / np.nansum(abs(X) ** 2)


@pytest.mark.parametrize(
    "parameters",
    [{}, {"refine": 0}, {"refine": 1}, {"nonnegative": True}, {"alpha": 0.01}],
    ids=str,
)
@pytest.mark.parametrize("holes", [False, True])
def test_explained_variance_is_what_dropping_a_component_loses(Estimator, parameters, holes, rng):
    X = dense([3, 2, 1], [rng.random((length, 3)) ** 3 for length in (25, 20, 18)])
    X += 0.02 * rng.standard_normal(X.shape)
    if holes:
        X = punch(X, 0.1)
        X[:12, :8] = np.nan
    model = Estimator(3, random_state=0, **parameters).fit(X)
    assert_allclose(model.explained_variance_ratio_, lost_shares(X, model), rtol=2e-3)


def test_explained_variance_of_complex_data_and_of_an_older_stored_model():
    X = low_rank((12, 11, 10), 3, noise=0.3, dtype=complex)[0]
    model = CoRAPCPD(3, random_state=0).fit(X * 1e200)
    expected = lost_shares(X, CoRAPCPD(3, random_state=0).fit(X))
    assert_allclose(vars(model).pop("explained_variance_ratio_"), expected, rtol=1e-4)
    assert_allclose(
        pickle.loads(pickle.dumps(model)).explained_variance_ratio_, expected, rtol=1e-4
    )


def test_showing_a_model_builds_nothing_large():
    model = CoRAPCPD(2, random_state=0).fit(low_rank((5, 4, 3), 2)[0])
    estimator_html_repr(model)  # imports are not counted
    model.factors_[1:] = [np.ones((2000, 2))] * 2  # components_ would take 64 MB
    tracemalloc.start()
    estimator_html_repr(make_pipeline(model))
    assert "weights_" in dir(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def stages(model):
    return [record["stage"] for record in model.trace_]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "kind", [CoRAPCPD, RAPCPD, CompressedCPD, DirectCPD, PoissonCPD, CoupledCPD]
)
def test_orthonormal_features_are_neither_searched_for_nor_settled(kind):
    X = load_digits().images[: 20 if kind is PoissonCPD else 100]
    X = {"upper": X[:, :4], "lower": X[:, 4:]} if kind is CoupledCPD else X
    with warnings.catch_warnings(action="ignore"):
        settled = kind(4, random_state=0).fit(X)
    quick = kind(4, features="orthonormal", random_state=0).fit(X)
    assert "search" in stages(settled)
    assert not {"search", "ridge", "recompress", "compare"} & {*stages(quick)}
    assert quick.trace_[-2]["reason"] == "tol"
    assert not quick.converged_
    assert quick.relative_fit_ > settled.relative_fit_ - 0.02


def test_orthonormal_features_still_settle_on_request():
    X = low_rank((20, 9, 8), 3, noise=0.3)[0] + 0.1
    scores, features = (
        CoRAPCPD(3, features=kind, refine="converge", random_state=0).fit(X)
        for kind in ("scores", "orthonormal")
    )
    assert features.converged_
    assert_allclose(features.factors_[1], scores.factors_[1])


def test_orthonormal_features_of_data_with_holes_are_searched_for():
    X = punch(load_digits().images[:100], 0.2)
    quick = CoRAPCPD(4, features="orthonormal", random_state=0).fit(X)
    assert {"search", "hold out", "compare"} & {*stages(quick)} == {"search"}
