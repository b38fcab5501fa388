"""Zeros and ones, alone and beside blocks of other kinds."""

import pickle
import warnings

import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose
from oracles import dense, design, punch, unfold
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from sk_corap import BernoulliCPD, CoRAPCPD, CoupledCPD
from sk_corap.exceptions import TooLargeError
from sk_corap.metrics import core_consistency, factor_match_score
from sk_corap.model_selection import cross_validate_entries

pytestmark = pytest.mark.filterwarnings("error")


def planted(rng, shape=(30, 20, 10), size=2.0):
    factors = [rng.standard_normal((length, 2)) for length in shape]
    return 1.0 * (rng.random(shape) < expit(dense(np.full(2, size), factors))), factors


def match(true, found):
    """Return the cosine of the true column that has the worst partner."""
    true, found = (each / np.linalg.norm(each, axis=0) for each in (true, found))
    return np.abs(true.T @ found).max(axis=1).min()


def fitted(X, rank=2, **settings):
    return BernoulliCPD(rank, random_state=0, **settings).fit(X)


@pytest.mark.parametrize(("holes", "alpha"), [(0, 1.0), (0.3, 4.0)])
def test_the_model_is_the_most_probable_one_under_its_prior(holes, alpha, rng):
    X, true = planted(rng)
    model = fitted(X := punch(X, holes), alpha=alpha, tol=1e-9)
    assert factor_match_score(true, model.factors_) > 0.9
    assert model.alpha_ == alpha
    even = [factor * model.weights_ ** (1 / 3) for factor in model.factors_]
    residual = np.nan_to_num(X - expit(dense(*model.cp_tensor_)))
    for mode, factor in enumerate(even):
        slope = unfold(residual, mode) @ design([f for m, f in enumerate(even) if m != mode])
        assert_allclose(slope, alpha * factor, atol=0.05)


def test_new_scores_are_a_logistic_regression_and_score_is_the_deviance_explained(rng):
    X, _ = planted(rng, (40, 20, 10))
    model, new = pickle.loads(pickle.dumps(fitted(X[:34]))), X[34:]
    rows, scales = design(model.factors_[1:]), model.weights_ ** (2 / 3)
    regression = LogisticRegression(fit_intercept=False, tol=1e-10)
    with warnings.catch_warnings():  # scikit-learn 1.6 passes options that SciPy has deprecated.
        warnings.simplefilter("ignore", DeprecationWarning)
        wanted = [regression.fit(rows * scales, x).coef_[0] * scales for x in unfold(new, 0)]
    assert_allclose(scores := model.transform(new), wanted, rtol=2e-3, atol=1e-2)
    chances = model.inverse_transform(scores).ravel()
    assert_allclose(chances, expit(scores @ rows.T).ravel())
    null = log_loss(new.ravel(), np.full(new.size, new.mean()))
    assert model.score(new) == pytest.approx(1 - log_loss(new.ravel(), chances) / null)
    assert_allclose(model.transform(X[:34]), model.factors_[0] * model.weights_, atol=1e-4)
    at = np.array([[3, 5], [0, 19], [9, 2]])
    assert_allclose(model.predict_entries(at), expit(dense(*model.cp_tensor_))[tuple(at)])


def test_a_sample_that_the_components_separate_gets_finite_scores(rng):
    X, true = planted(rng)
    certain = np.outer(true[1][:, 0], true[2][:, 0]) > 0
    model = fitted(X)
    assert np.abs(model.transform(certain[None])).max() < 200
    assert model.score(np.zeros((2, 20, 10))) == 0


@pytest.mark.slow
def test_every_container_gives_the_same_model(rng, monkeypatch):
    X = planted(rng)[0]
    wanted, holed = fitted(X), punch(X, 0.5)
    for form in (X > 0, X.astype(np.float32), sparse.COO(X)):
        assert_allclose(fitted(form).weights_, wanted.weights_, rtol=1e-2)
    assert_allclose(wanted.transform(sparse.COO(X)), wanted.transform(X))
    monkeypatch.setattr("sk_corap._sparse.listed.DENSE_SHARE", 2)
    listed = sparse.COO.from_numpy(holed, fill_value=np.nan)
    assert_allclose(fitted(listed).weights_, fitted(holed).weights_, rtol=1e-2)


def test_weights_count_as_repeats_against_the_prior(rng):
    (X, _), repeats = planted(rng, size=1.0), rng.integers(1, 4, 30)
    wanted = fitted(X.repeat(repeats, axis=0), tol=1e-8)
    model = BernoulliCPD(2, tol=1e-8, random_state=0).fit(X, sample_weight=repeats)
    assert_allclose(model.transform(X), wanted.transform(X), atol=0.05)
    model, halved = model.fit(X, entry_weight=2), fitted(X, alpha=0.5, tol=1e-8)
    assert_allclose(model.transform(X, entry_weight=2), halved.transform(X), atol=0.05)


def test_a_mode_of_log_odds_can_be_smooth(rng):
    course = np.sin(np.linspace(0, 6, 80))[:, None]
    factors = [rng.standard_normal((15, 1)), course, rng.standard_normal((8, 1))]
    X = rng.random((15, 80, 8)) < expit(dense(np.full(1, 2.0), factors))
    free, smooth = (
        1 - match(course, fitted(X, 1, constraints=each).factors_[1])
        for each in (None, {1: "smooth"})
    )
    assert smooth < free / 3


@pytest.mark.parametrize("form", [np.asarray, sparse.COO])
def test_the_first_value_that_is_not_binary_is_named(form, rng):
    X = planted(rng)[0]
    model, X[4, 1, 2], X[9, 0, 0] = fitted(X), 0.5, 2
    for method in (BernoulliCPD().fit, model.transform, model.score):
        with pytest.raises(
            ValueError, match=r"zeros and ones, but it has 0.5 at position \(4, 1, 2"
        ):
            method(form(X))


def test_a_sparse_array_whose_zeros_would_not_fit_is_refused():
    with pytest.raises(TooLargeError, match="a value for each of the zeros"):
        BernoulliCPD().fit(sparse.zeros((10**5,) * 3))


def mixed_blocks(rng):
    scores = rng.standard_normal((60, 3))
    cube = dense(np.ones(3), [scores, rng.standard_normal((12, 3)), rng.standard_normal((8, 3))])
    blocks = {
        "assays": 1e3 * (scores @ rng.standard_normal((3, 10)) + rng.standard_normal((60, 10))),
        "mutations": rng.random(cube.shape) < expit(cube),
        "reads": rng.poisson(np.exp(0.5 * scores @ rng.standard_normal((3, 30)))),
    }
    return blocks, scores


@pytest.mark.parametrize("block_weights", ["equal", "noise"])
def test_blocks_of_three_kinds_give_the_shared_scores(block_weights, rng):
    (blocks, true), loss = mixed_blocks(rng), {"mutations": "bernoulli", "reads": "poisson"}
    model = CoupledCPD(3, loss=loss, block_weights=block_weights, random_state=0)
    scores, model = model.fit_transform(blocks), pickle.loads(pickle.dumps(model))
    assert match(true, scores) > 0.95
    assert_allclose(model.transform(blocks), scores, atol=1e-4 * np.abs(scores).max())
    rebuilt = model.inverse_transform(scores)
    assert_allclose(rebuilt["mutations"], expit(dense(*model.cp_tensors_["mutations"])))
    assert_allclose(rebuilt["reads"], np.exp(dense(*model.cp_tensors_["reads"])))
    assert model.score(blocks) == pytest.approx(model.relative_fit_)
    with pytest.raises(ValueError, match="In block 'reads': X must hold counts"):
        model.fit(blocks | {"reads": blocks["reads"] - 1})


@pytest.mark.slow
def test_the_tools_take_binary_and_mixed_data(rng):
    blocks, loss = mixed_blocks(rng)[0], {"mutations": "bernoulli", "reads": "poisson"}
    X = sparse.COO(planted(rng)[0])
    for data, model, rank in ((X, BernoulliCPD(2), 2), (blocks, CoupledCPD(3, loss=loss), 3)):
        found = cross_validate_entries(
            data, range(rank - 1, rank + 2), estimator=model, random_state=0
        )
        assert found.rank == rank
    assert core_consistency(X, fitted(X)) > 95


def test_a_tensor_of_many_blocks_is_fitted_and_checked_alike(rng, request):
    X = planted(rng)[0]
    wanted = fitted(X).weights_
    request.getfixturevalue("small_blocks")
    assert_allclose(fitted(X).weights_, wanted, rtol=1e-2)
    X[25, 3, 7] = -1
    with pytest.raises(ValueError, match=r"has -1 at position \(25, 3, 7\)"):
        fitted(X)


@pytest.mark.parametrize("loss", ["bernoulli", "log_poisson", "poisson"])
def test_likelihoods_are_left_to_their_own_estimators(loss):
    with pytest.raises(ValueError, match="'squared', 'huber'"):
        CoRAPCPD(1, loss=loss).fit(np.ones((3, 3, 3)))
