"""Huber's and Cauchy's losses."""

import pickle

import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose
from oracles import dense, design, low_rank
from scipy.optimize import least_squares

from sk_corap import CoRAPCPD
from sk_corap.metrics import factor_match_score

CUTOFFS = {"huber": 1.345, "cauchy": 2.385}
each_loss = pytest.mark.parametrize("loss", CUTOFFS)


def spiked(shape=(16, 14, 10), size=30.0, noise=0.05, dtype=float):
    rng = np.random.default_rng(3)
    X, factors = low_rank(shape, 2, dtype=dtype)
    sigma, at = noise * X.std(), rng.choice(X.size, X.size // 100, replace=False)
    X = X + (sigma * rng.standard_normal(shape)).astype(X.dtype)
    X.flat[at] += size * X.std() * rng.uniform(1, 3, len(at))
    return X, factors, sigma


@each_loss
def test_a_robust_fit_is_the_optimum_of_an_independent_solver(loss):
    X, factors, _ = spiked((12, 9, 7))
    X[1, :4] = np.nan
    seen, weights = ~np.isnan(X), np.random.default_rng(0).uniform(50, 200, (9, 7))
    model = CoRAPCPD(2, loss=loss, random_state=0).fit(X, entry_weight=weights)

    def residual(flat):
        rebuilt = np.einsum("ir,jr,kr->ijk", *np.split(flat.reshape(-1, 2), [12, 21]))
        return ((X - rebuilt) * weights**0.5)[seen]

    cutoff = CUTOFFS[loss] * model.noise_scale_
    best = least_squares(residual, np.vstack(factors).ravel(), loss=loss, f_scale=cutoff)
    ours = ((X - dense(*model.cp_tensor_)) * weights**0.5)[seen]
    assert_allclose(ours, best.fun, atol=0.02 * model.noise_scale_)
    assert model.noise_scale_ == pytest.approx(1.4826 * np.median(np.abs(ours)), rel=0.15)
    fit = 1 - np.linalg.norm(ours) / np.linalg.norm((X * weights**0.5)[seen])
    assert model.relative_fit_ == pytest.approx(fit)
    assert model.score(X, entry_weight=weights) == pytest.approx(fit)


@each_loss
@pytest.mark.parametrize(
    "case",
    [{}, {"size": 1e9}, {"noise": 0}, {"dtype": np.float32}, {"dtype": np.complex128}],
    ids=str,
)
def test_spikes_do_not_take_a_component(loss, case):
    X, factors, sigma = spiked(**case)
    model = CoRAPCPD(2, loss=loss, random_state=0).fit(X)
    assert factor_match_score(model, (None, factors)) > 0.999
    assert model.noise_scale_ == pytest.approx(sigma, rel=0.2, abs=1e-7)
    assert model.converged_


def test_the_other_estimators_are_robust_too(Estimator):
    X, factors, sigma = spiked()
    model = Estimator(2, loss="huber", random_state=0).fit(X * 1e-30)
    assert factor_match_score(model.factors_, factors) > 0.999
    assert model.noise_scale_ * 1e30 == pytest.approx(sigma, rel=0.2)


def test_a_tensor_too_large_to_hold_gives_the_same_model(small_blocks, monkeypatch):
    X, factors, _ = spiked()
    monkeypatch.setattr("sk_corap._policy.LOADED_ENTRIES", 1500)
    monkeypatch.setattr("sk_corap._policy.SUBTENSOR_ENTRIES", 1000)
    model = CoRAPCPD(2, oversample=2, loss="cauchy", init=(None, factors)).fit(X)
    monkeypatch.undo()
    held = CoRAPCPD(2, loss="cauchy", random_state=0).fit(X)
    assert_allclose(
        dense(*model.cp_tensor_), dense(*held.cp_tensor_), atol=0.01 * held.noise_scale_
    )


@each_loss
def test_on_clean_data_the_components_are_those_of_least_squares(loss):
    X, _ = low_rank((20, 18, 16), 3, noise=0.5)
    robust, plain = (CoRAPCPD(3, loss=each, random_state=0).fit(X) for each in (loss, "squared"))
    assert factor_match_score(robust, plain) > 0.999


@each_loss
def test_transform_uses_the_loss_and_scale_of_the_fit(loss):
    X, _, _ = spiked()
    model = CoRAPCPD(2, loss=loss, random_state=0)
    scores = model.fit_transform(X)
    model = pickle.loads(pickle.dumps(model)).set_params(loss="squared")
    assert_allclose(model.transform(X[[7, 3]]), scores[[7, 3]], atol=1e-10)
    matrix, cutoff = design(model.factors_[1:]), CUTOFFS[loss] * model.noise_scale_
    new = 2 * X[0].ravel() + X[1].ravel()
    best = least_squares(
        lambda s: new - matrix @ s, 2 * scores[0] + scores[1], loss=loss, f_scale=cutoff, ftol=1e-12
    )
    assert_allclose(model.transform(new.reshape(1, 14, 10))[0], best.x, atol=0.02 * cutoff)
    assert not hasattr(model.fit(low_rank((5, 4, 3), 2)[0]), "noise_scale_")


def test_constraints_hold_and_padding_does_not_shrink_the_scale():
    rng = np.random.default_rng(0)
    factors = [rng.random((n, 2)) ** 2 for n in (15, 12, 10)]
    X = dense(np.ones(2), factors) + 0.01 * rng.standard_normal((15, 12, 10))
    X[3, 4, 5] = 50
    X = np.pad(X, [(0, 0), (0, 0), (0, 20)])
    model = CoRAPCPD(2, loss="cauchy", nonnegative=True, random_state=0).fit(X)
    assert min(factor.min() for factor in model.factors_) == 0
    assert factor_match_score(model.factors_[:2], factors[:2]) > 0.999
    assert model.noise_scale_ == pytest.approx(0.01, rel=0.2)


def test_what_is_left_out_is_refused_by_name():
    X, model = np.ones((4, 3, 4)), CoRAPCPD(1, loss="huber")
    for call in (
        lambda: model.partial_fit(X),
        lambda: model.fit(sparse.COO(X)),
        lambda: model.fit(X).transform(sparse.COO(X)),
        lambda: CoRAPCPD(loss="huber", refine=0).fit(X),
    ):
        with pytest.raises(ValueError, match="loss='huber'"):
            call()
    with pytest.raises(ValueError, match="loss must be one of"):
        CoRAPCPD(loss="l1").fit(X)
