"""The ridge that held-out entries choose, and the expected scores of incomplete samples."""

import pickle
import warnings

import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose
from oracles import dense, design, low_rank, punch, unfold

from sk_corap import CoRAPCPD, CoupledCPD
from sk_corap._data.holes import Holed
from sk_corap.exceptions import MissingDataWarning, UndeterminedWarning

pytestmark = pytest.mark.filterwarnings("ignore::sk_corap.exceptions.UndeterminedWarning")


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def days(rng):
    """Return smooth daily curves of many weak components, and a copy that lacks whole days."""
    hours = np.linspace(0, 1, 12)[:, None]
    curves = np.exp(-(((hours - rng.random(30)) / 0.4) ** 2))
    X = dense(0.95 ** np.arange(30), [rng.gamma(2, 1, (20, 30)), rng.gamma(2, 1, (25, 30)), curves])
    X += 0.01 * X.std() * rng.standard_normal(X.shape)
    return X, np.where(rng.random((20, 25, 1)) < 0.6, np.nan, X)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("settings", "form"),
    [({}, "dense"), ({}, "hours first"), ({}, "listed"), ({"loss": "huber"}, "dense")],
)
def test_a_loose_model_gets_the_ridge_that_predicts_its_holes(settings, form, rng, monkeypatch):
    monkeypatch.setattr("sk_corap._sparse.listed.DENSE_SHARE", 2)
    whole, X = (each.T if form == "hours first" else each for each in days(rng))
    given = sparse.COO.from_numpy(X, fill_value=np.nan) if form == "listed" else X
    weak = CoRAPCPD(10, alpha=1e-6, max_iter=100, random_state=0).fit(X)
    chosen = CoRAPCPD(10, random_state=0, **settings).fit(given)
    errors = [rms((dense(*m.cp_tensor_) - whole)[np.isnan(X)]) for m in (chosen, weak)]
    assert chosen.alpha_ > 1e-4
    assert errors[0] < min(errors[1] / 1.3, whole.std() / 2)


def test_where_no_ridge_predicts_better_there_is_none(rng):
    X = dense(np.ones(3), [rng.standard_normal((n, 3)) for n in (15, 14, 13)])
    X = punch(X + 0.02 * rng.standard_normal(X.shape), 0.7)
    model, plain = (CoRAPCPD(3, alpha=a, random_state=0).fit(X) for a in ("auto", 0.0))
    assert "hold out" in [record["stage"] for record in model.trace_]
    assert model.alpha_ == 0
    assert model.relative_fit_ == pytest.approx(plain.relative_fit_, abs=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_a_model_of_noise_says_that_it_predicts_nothing(rng):
    with pytest.warns(UndeterminedWarning, match="held out like the holes"):
        CoRAPCPD(4, random_state=0).fit(punch(rng.standard_normal((15, 14, 13)), 0.7))


def ratings(rng, counts, dtype=float):
    """Return samples that have so many entries each, their true values, and their true factors."""
    factors = [rng.normal(1, 0.3, (n, 2)).astype(dtype) for n in (len(counts), 12, 5)]
    factors[1] = factors[1] * rng.choice([-1, 1, 1j][: 2 + (dtype is complex)], (12, 2))
    truth = dense(np.ones(2), factors)
    is_seen = rng.random((len(counts), 60)).argsort(axis=1) < np.array(counts)[:, None]
    noisy = truth + 0.3 * rng.standard_normal(truth.shape)
    return np.where(is_seen.reshape(truth.shape), noisy, np.nan), truth, factors


def by_the_true_prior(X, factors):
    rows, found = design(factors[1:]), []
    for sample in unfold(X, 0):
        seen = rows[~np.isnan(sample)]
        rhs = seen.conj().T @ sample[~np.isnan(sample)] + 1
        found.append(rows @ np.linalg.solve(seen.conj().T @ seen + np.eye(2), rhs))
    return np.reshape(found, X.shape)


@pytest.mark.parametrize(
    ("settings", "dtype", "scale"),
    [
        ({}, float, 1),
        ({}, float, 1e200),
        ({}, complex, 1),
        ({"nonnegative": [0]}, float, 1),
        ({"loss": "huber"}, float, 1),
        ({"alpha": 1e-4}, float, 1),
    ],
)
def test_thin_samples_are_predicted_as_well_as_by_the_true_prior(settings, dtype, scale, rng):
    X, truth, factors = ratings(rng, [50] * 80 + [2] * 120, dtype)
    model = CoRAPCPD(2, random_state=0, **settings)
    assert_allclose(model.fit_transform(X[:140] * scale), model.transform(X[:140] * scale), 1e-3)
    model = pickle.loads(pickle.dumps(model))
    new = model.inverse_transform(model.transform(X[140:] * scale))
    found = np.concatenate([dense(*model.cp_tensor_)[80:], new]) / scale
    assert rms(found - truth[80:]) < 1.15 * rms((by_the_true_prior(X, factors) - truth)[80:])


def test_a_complete_sample_is_not_shrunk_and_alpha_zero_shrinks_none(rng):
    X, *_ = ratings(rng, [60] * 30 + [59] * 5 + [4] * 5)
    for alpha, count in (("auto", 30), (0.0, 40)):
        model = CoRAPCPD(2, alpha=alpha, random_state=0).fit(X)
        rows, samples = design(model.factors_[1:]), unfold(X, 0)
        plain = [np.linalg.lstsq(rows[x == x], x[x == x])[0] for x in samples]
        assert_allclose(model.transform(X)[:count], plain[:count], atol=1e-8)
        assert_allclose(model.transform(X)[:35], plain[:35], atol=0.02)


def test_a_model_of_complete_samples_gives_an_empty_one_their_mean(rng):
    X, *_ = ratings(rng, [60] * 30)
    scores = (model := CoRAPCPD(2, random_state=0)).fit_transform(X)
    with pytest.warns(MissingDataWarning, match="set to the mean"):
        assert_allclose(model.transform(X[:1] * np.nan)[0], scores.mean(axis=0), rtol=1e-6)


def test_the_size_of_the_weights_and_the_rest_of_the_batch_have_no_say(rng):
    X, *_ = ratings(rng, [50] * 40 + [3] * 20)
    weights = rng.lognormal(0, 0.5, X.shape)
    small, large = (CoRAPCPD(2, random_state=0).fit(X, entry_weight=c * weights) for c in (1, 1e6))
    wanted = small.transform(X, entry_weight=weights)
    assert_allclose(large.transform(X, entry_weight=1e6 * weights), wanted, rtol=1e-4)
    assert_allclose(small.transform(X[-1:], entry_weight=weights[-1:]), wanted[-1:], rtol=1e-6)


def test_samples_that_lack_a_block_have_no_wider_scores(rng):
    scores = rng.standard_normal((80, 2))
    both = dense(np.ones(2), [scores, *rng.standard_normal((2, 6, 2))])
    first = dense([1, 0.03], [scores, *rng.standard_normal((2, 5, 2))])
    X = {
        "first": first + rng.normal(0, 0.3, first.shape),
        "both": both + rng.normal(0, 0.3, both.shape),
    }
    X["both"][40:] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = CoupledCPD(2, random_state=0).fit(X)
        found = model.transform(X)
    assert np.all(found[40:].std(axis=0) < 1.3 * found[:40].std(axis=0))


@pytest.mark.filterwarnings("ignore")
def test_all_seeds_hold_out_the_same_entries_and_search_under_their_ridge(monkeypatch, rng):
    held_out, folds = Holed.held_out, []

    def recorded(*arguments):
        rest, fold = held_out(*arguments)
        folds.append(fold.sq_norm)
        return rest, fold

    monkeypatch.setattr(Holed, "held_out", recorded)
    signal = low_rank((40, 12, 6), 2, noise=2.0)[0]
    X = np.where(rng.random((40, 1, 6)) < 0.6, np.nan, signal)
    models = [CoRAPCPD(3, random_state=seed).fit(X) for seed in range(4)]
    assert folds == folds[:1] * 4
    assert len({model.alpha_ for model in models}) == 1
    for model in models:
        stages = [record["stage"] for record in model.trace_]
        assert stages[stages.index("hold out") + 1] == "search"
