"""A loss and a penalty from outside the package. docs/architecture.md shows them as its recipes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, design, punch, unfold
from scipy.linalg import solveh_banded
from scipy.optimize import minimize

from sk_corap import CoRAPCPD, CoupledCPD
from sk_corap._families import Family
from sk_corap._penalties import ColumnPenalty

pytestmark = pytest.mark.filterwarnings("error")


class Gamma(Family):
    """Positive entries whose spread grows as their mean. The model is the mean's logarithm."""

    def deviance(self, x, model):
        return 2 * (x * np.exp(-model) - 1 - np.log(x) + model)

    def majorize(self, x, model):
        ratio = x * np.exp(-model)
        weights = 1 + ratio  # This is more than the curvature, which is the ratio.
        return model + (ratio - 1) / weights, weights

    def mean(self, model):
        return np.exp(model)

    def link(self, x):
        return np.log(x)


class FirstDifferences(ColumnPenalty):
    """The squared steps between neighbouring entries, times a strength."""

    def __init__(self, strength):
        self.strength = strength

    def value(self, factor):
        return self.strength * np.sum(np.diff(factor, axis=0) ** 2, axis=0)

    def shrink(self, target, weights, strength):
        step = np.full(len(target), strength * self.strength)
        bands = np.array([-step, weights + 2 * step])
        bands[1, [0, -1]] -= step[0]
        return solveh_banded(bands, weights * target)


def gamma_deviance(x, mean):
    return 2 * np.nansum((x - mean) / mean - np.log(x / mean))


def planted(rng, shape=(14, 9, 7)):
    factors = [0.8 * rng.standard_normal((length, 2)) for length in shape]
    return dense(np.ones(2), factors), factors


def best_scores(losses, n_samples):
    """Minimise each sample's loss by SciPy."""
    fits = (minimize(losses, np.zeros(2), (i,), "Nelder-Mead", tol=1e-11) for i in range(n_samples))
    return np.array([fit.x for fit in fits])


@pytest.mark.parametrize("holes", [0, 0.2])
def test_a_new_loss_gives_the_fit_the_scores_and_their_measure(holes, rng):
    logs, _ = planted(rng)
    X, new = (punch(rng.gamma(20, np.exp(logs) / 20), holes) for _ in range(2))
    model = CoRAPCPD(2, loss=Gamma(), alpha=0.0, random_state=0).fit(X)
    model, rows = pickle.loads(pickle.dumps(model)), design(model.factors_[1:])

    def explained(X, scores):
        deviance = gamma_deviance(unfold(X, 0), np.exp(scores @ rows.T))
        return 1 - deviance / gamma_deviance(X, np.nanmean(X))

    fitted = np.exp(dense(*model.cp_tensor_))
    assert gamma_deviance(X, fitted) < gamma_deviance(X, np.exp(logs))
    for mode in range(3):  # The gradient vanishes in every mode.
        others = design([factor for m, factor in enumerate(model.factors_) if m != mode])
        assert np.abs(unfold(np.nan_to_num(1 - X / fitted), mode) @ others).max() < 0.02
    assert model.relative_fit_ == pytest.approx(explained(X, model.factors_[0] * model.weights_))
    wanted = best_scores(lambda s, i: gamma_deviance(new[i].ravel(), np.exp(rows @ s)), len(new))
    assert_allclose(model.transform(new), wanted, atol=1e-3)
    assert model.score(new) == pytest.approx(explained(new, wanted))
    assert_allclose(unfold(model.inverse_transform(wanted), 0), np.exp(wanted @ rows.T))


def block_designs(model):
    """Return each block's samples for a score of 1, as columns."""
    return {
        name: rebuilt.reshape(2, -1).T
        for name, rebuilt in model.inverse_transform(np.eye(2)).items()
    }


def test_a_new_loss_serves_one_block_of_a_coupled_model(rng):
    logs, (scores, *_) = planted(rng)
    X = {
        "sizes": punch(rng.gamma(20, np.exp(logs) / 20), 0.1),
        "levels": scores @ rng.standard_normal((2, 6)) + 0.2 * rng.standard_normal((14, 6)),
    }
    weights = {"sizes": 2.0, "levels": 3.0}
    model = CoupledCPD(2, loss={"sizes": Gamma()}, block_weights=weights, alpha=0.0, random_state=0)
    rows = block_designs(model.fit(X))

    def loss(s, i):
        gamma = gamma_deviance(X["sizes"][i].ravel(), np.exp(np.log(rows["sizes"]) @ s))
        return 2 * gamma + 3 * np.sum((X["levels"][i] - rows["levels"] @ s) ** 2)

    wanted = best_scores(loss, 14)
    assert_allclose(model.transform(X), wanted, atol=1e-3)
    null = 2 * gamma_deviance(X["sizes"], np.nanmean(X["sizes"])) + 3 * np.sum(X["levels"] ** 2)
    fit = 1 - sum(map(loss, wanted, range(14))) / null
    assert_allclose([model.relative_fit_, model.score(X)], fit, rtol=1e-6)
    assert fit > 0.9


def wavy(rng, holes):
    _, factors = planted(rng, (14, 30, 7))
    factors[1] = np.sin(np.linspace(0, [3, 7], 30))
    X = dense(np.ones(2), factors)
    return punch(X + X.std() * rng.standard_normal(X.shape), holes), factors


def penalised_loss(X, factors, strength):
    sizes = np.prod([np.sum(factors[mode] ** 2, axis=0) for mode in (0, 2)], axis=0)
    cost = strength * np.sum(np.diff(factors[1], axis=0) ** 2, axis=0) @ sizes
    return np.nansum((X - dense(np.ones(2), factors)) ** 2) + cost


@pytest.mark.parametrize("holes", [0, 0.2])
def test_a_new_penalty_gives_its_minimum_at_any_scale(holes, rng):
    X, truth = wavy(rng, holes)
    model, larger = (
        CoRAPCPD(2, constraints={1: FirstDifferences(3.0)}, alpha=0.0, random_state=0).fit(each)
        for each in (X, 1000 * X)
    )
    assert_allclose(larger.weights_, 1000 * model.weights_, rtol=1e-4)
    assert_allclose(larger.factors_[1], model.factors_[1], atol=1e-4)

    def loss(point):
        return penalised_loss(X, np.split(point.reshape(-1, 2), [14, 44]), 3.0)

    best = np.split(minimize(loss, np.vstack(truth).ravel()).x.reshape(-1, 2), [14, 44])[1]
    cosines = np.abs(model.factors_[1].T @ best / np.linalg.norm(best, axis=0))
    assert cosines.max(axis=0).min() > 1 - 1e-5

    rows, samples = design(model.factors_[1:]), unfold(X, 0)
    wanted = best_scores(lambda s, i: np.nansum((samples[i] - rows @ s) ** 2), len(X))
    assert_allclose(model.transform(X), wanted, atol=1e-5)
    fit = 1 - np.sqrt(np.nansum((samples - wanted @ rows.T) ** 2) / np.nansum(X**2))
    assert_allclose([model.relative_fit_, model.score(X)], fit)


@pytest.mark.slow
def test_a_new_penalty_serves_one_block_of_a_coupled_model(rng):
    X, truth = wavy(rng, 0.1)
    table = truth[0] @ rng.standard_normal((2, 6)) + 0.2 * rng.standard_normal((14, 6))
    blocks, equal = {"waves": X, "table": table}, {"waves": 1.0, "table": 1.0}
    settings = {"block_weights": equal, "alpha": 0.0, "random_state": 0}
    model, larger = (
        CoupledCPD(2, constraints={"waves": {1: FirstDifferences(3.0)}}, **settings).fit(each)
        for each in (blocks, {name: 1000 * block for name, block in blocks.items()})
    )
    assert_allclose(larger.factors_["waves"][1], model.factors_["waves"][1], atol=1e-4)

    def loss(point):
        *own, loadings = np.split(point.reshape(-1, 2), [14, 44, 51])
        return penalised_loss(X, own, 3.0) + np.sum((table - own[0] @ loadings.T) ** 2)

    start = np.vstack([*truth, np.linalg.lstsq(truth[0], table)[0].T])
    best = minimize(loss, start.ravel()).x.reshape(-1, 2)[14:44]
    cosines = np.abs(model.factors_["waves"][1].T @ best / np.linalg.norm(best, axis=0))
    assert cosines.max(axis=0).min() > 1 - 1e-5

    rows, samples = np.vstack([*block_designs(model).values()]), np.c_[unfold(X, 0), table]
    wanted = best_scores(lambda s, i: np.nansum((samples[i] - rows @ s) ** 2), len(X))
    assert_allclose(model.transform(blocks), wanted, atol=1e-5)
    fit = 1 - np.sqrt(np.nansum((samples - wanted @ rows.T) ** 2) / np.nansum(samples**2))
    assert_allclose([model.relative_fit_, model.score(blocks)], fit)
