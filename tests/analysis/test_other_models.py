"""The diagnostics of PARAFAC2, of coupled blocks, and of data with weights or holes."""

import numpy as np
import pandas as pd
import pytest
import tlviz
from numpy.testing import assert_allclose
from oracles import dense, low_rank, punch
from scipy.optimize import linear_sum_assignment

from sk_corap import PARAFAC2, Blocks, CoRAPCPD, CoupledCPD, metrics
from sk_corap.exceptions import TooLargeError
from sk_corap.model_selection import bootstrap
from sk_corap.preprocessing import drop_unknown

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SIZES = {"cube": np.array([1, 1, 0.6]), "table": np.array([30, 10, 20])}


def unit(factor):
    return factor / np.linalg.norm(factor, axis=0)


def ragged(rng, count, noise=0.02):
    loadings, common = unit(rng.random((20, 3)) ** 2), unit(np.eye(3) + 0.4 * rng.random((3, 3)))
    scores, lengths = rng.uniform(1, 3, (count, 3)), rng.integers(25, 45, count)
    profiles = [np.linalg.qr(rng.normal(size=(length, 3))).Q @ common for length in lengths]
    X = [own * row @ loadings.T for own, row in zip(profiles, scores)]
    return [x + rng.normal(0, noise, x.shape) for x in X], [scores, profiles, loadings]


def coupled(rng, count):
    """The table has other units and more noise, and a fifth of the samples lack it."""
    scores, lengths = rng.normal(1, 1, (count, 3)), {"cube": (12, 9), "table": (15,)}
    truth = {k: [scores, *(unit(rng.normal(size=(n, 3))) for n in lengths[k])] for k in lengths}
    X = {name: dense(SIZES[name], factors) for name, factors in truth.items()}
    X = {name: X[name] + rng.normal(0, noise, X[name].shape) for name, noise in zip(X, (0.05, 0.8))}
    X["table"][rng.random(count) < 0.2] = np.nan
    return Blocks(X), truth


def matched(true, found, partners):
    """Give true columns the order in which some `partners` match, and the signs of those found."""
    true = true[:, linear_sum_assignment(-np.abs(partners[1].T @ partners[0]))[1]]
    return true * np.sign(np.sum(true * found, axis=0))


def covered(true, X, model):
    return np.mean(np.abs(model.transform(X) - true) < 1.96 * metrics.score_errors(X, model))


@pytest.mark.parametrize("kind", ["ragged", "coupled"])
def test_errors_cover_the_true_scores_and_clean_samples_pass(kind, rng):
    found = []
    for _ in range(4):
        if kind == "ragged":
            X, (true, _, loadings) = ragged(rng, 140)
            model = PARAFAC2(3, random_state=0).fit(X[:40])
            partners = loadings, model.loadings_
        else:
            X, truth = coupled(rng, 140)
            model = CoupledCPD(3, random_state=0).fit(X[:40])
            sq_sizes = sum(model.block_weights_[name] * SIZES[name] ** 2 for name in SIZES)
            true = truth["cube"][0] * np.sqrt(sq_sizes)
            partners = truth["cube"][1], model.factors_["cube"][1]
        true = matched(true, model.transform(X), partners)
        flagged = metrics.screen_samples(X[40:], model, reference=X[:40]).flagged.mean()
        found.append(
            [covered(true[:40], X[:40], model), covered(true[40:], X[40:], model), flagged]
        )
    training, new, flagged = np.mean(found, axis=0)
    assert 0.9 < training < 0.98
    assert 0.9 < new < 0.98
    assert flagged < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ragged", "coupled"])
def test_intervals_cover_the_true_loadings(kind, rng):
    """One data set's share varies by 0.11, so the mean of 12 may be 0.1 from 95% by chance."""
    hits = []
    for _ in range(12):
        X, truth = ragged(rng, 40) if kind == "ragged" else coupled(rng, 40)
        estimator = PARAFAC2(3) if kind == "ragged" else CoupledCPD(3)
        result = bootstrap(X, estimator, n_resamples=59, random_state=0)
        if kind == "ragged":
            assert result.low[:2] == [None, None]
            modes = [(truth[2], result.model.loadings_, result.low[2], result.high[2])]
        else:
            sides = truth, result.model.factors_, result.low, result.high
            modes = [mode for name in truth for mode in zip(*(side[name][1:] for side in sides))]
        for true, found, low, high in modes:
            true = matched(true, found, modes[0][:2])
            hits.extend(((low <= true) & (true <= high)).ravel())
    assert 0.85 < np.mean(hits) < 0.98


@pytest.mark.filterwarnings("ignore::sk_corap.exceptions.UndeterminedWarning")
@pytest.mark.parametrize("alpha", ["auto", 0.0])
@pytest.mark.parametrize("n_seen", [2, 6, 15])
def test_batches_that_have_only_begun_are_judged_by_what_they_show(n_seen, alpha, rng):
    """The first minutes are the noisiest, and show nothing of the last component."""
    peaks = unit(np.exp(-(((np.arange(30)[:, None] - [4, 15, 26]) / 5) ** 2)))
    true, loadings = rng.normal(3, 1, (700, 3)), unit(rng.normal(size=(8, 3)))
    X = dense(np.ones(3), [true, loadings, peaks])
    X += rng.normal(0, np.linspace(0.08, 0.03, 30), X.shape)
    train, new = X[:100], X[100:]
    model, new[:, :, n_seen:] = CoRAPCPD(3, alpha=alpha, random_state=0).fit(train), np.nan
    assert metrics.screen_samples(new, model, reference=train).flagged.mean() < 0.03
    if alpha:
        true = matched(true[100:], model.transform(new), (loadings, model.factors_[1]))
        assert 0.9 < covered(true, new, model) < 0.98


def test_the_core_consistency_of_parafac2_is_that_of_its_projected_samples(rng):
    X = ragged(rng, 8, noise=0.2)[0]
    model = PARAFAC2(3, random_state=0).fit(X)
    common = np.linalg.cholesky(model.profile_gram_).T
    projected = [(own @ np.linalg.inv(common)).T @ x for own, x in zip(model.profiles_, X)]
    as_cp = np.ones(3), [model.scores_, common, model.loadings_]
    expected = tlviz.model_evaluation.core_consistency(as_cp, np.array(projected))
    assert 100 - metrics.core_consistency(X, model) == pytest.approx(100 - expected, rel=1e-4)


def test_blocks_that_interact_are_inconsistent(rng):
    X, truth = coupled(rng, 40)
    model = CoupledCPD(3, random_state=0).fit(X)
    assert metrics.core_consistency(X, model) > 99
    scores, first, second = truth["cube"]
    crossed = dense(np.ones(3), [scores, np.roll(first, 1, axis=1), second])
    assert metrics.core_consistency({"cube": X["cube"] + crossed, "table": X["table"]}, model) < 80


def test_slices_of_little_weight_count_as_holes(rng):
    X = low_rank((20, 12, 10), 2, noise=0.2)[0]
    X[:, :3] += 30 * rng.standard_normal((20, 3, 10))
    weights = np.where(np.arange(12) < 3, 1e-4 / 4, 1)[:, None]
    weighted = CoRAPCPD(2, random_state=0).fit(X, entry_weight=weights)
    without = CoRAPCPD(2, random_state=0).fit(X[:, 3:])
    errors = metrics.score_errors(X, weighted, entry_weight=weights) / weighted.weights_
    assert_allclose(
        errors.mean(), (metrics.score_errors(X[:, 3:], without) / without.weights_).mean(), 0.3
    )
    assert metrics.core_consistency(X, weighted, entry_weight=weights) > 98


def test_sample_weights_count_as_repeats():
    X, counts = low_rank((12, 7, 6), 2, noise=0.5)[0], np.arange(12) % 3
    weighted = CoRAPCPD(2, random_state=0).fit(X, sample_weight=counts)
    repeated = CoRAPCPD(2, random_state=0).fit(copies := X.repeat(counts, axis=0))
    ours = metrics.core_consistency(X, weighted, sample_weight=counts)
    assert 100 - ours == pytest.approx(100 - metrics.core_consistency(copies, repeated), rel=0.02)
    each = np.bincount(np.arange(12).repeat(counts), metrics.leverage(repeated))
    assert_allclose(metrics.leverage(weighted, sample_weight=counts), each, atol=1e-3)


def test_weights_that_differ_between_samples_cannot_serve_the_reference(rng):
    X, weights = low_rank((40, 7, 6), 2, noise=0.1)[0], rng.uniform(0.5, 2, (40, 7, 6))
    model = CoRAPCPD(2, random_state=0).fit(X[:20], entry_weight=weights[:20])
    options = {"reference": X[:20], "entry_weight": weights[20:]}
    with pytest.raises(ValueError, match="reference_entry_weight"):
        metrics.screen_samples(X[20:], model, **options)
    found = metrics.screen_samples(X[20:], model, **options, reference_entry_weight=weights[:20])
    assert found.flagged.sum() <= 1


def test_core_consistency_warns_where_the_model_fills_most_entries():
    X, truth = low_rank((12, 12, 12), 2, noise=0.1)
    with pytest.warns(UserWarning, match="towards 100"):
        metrics.core_consistency(punch(X, 0.8), truth)


def test_a_mode_of_none_is_left_out_and_labels_are_matched(rng):
    X, (scores, profiles, loadings) = ragged(rng, 8)
    names = [f"m{at}" for at in range(20)]
    model = PARAFAC2(3, random_state=0).fit([pd.DataFrame(x, columns=names) for x in X])
    cosines = np.abs(model.loadings_.T @ loadings).max(axis=1)
    published = [None, None, pd.DataFrame(loadings, names)[::-1]]
    assert_allclose(metrics.factor_match_score(model, published, per_component=True), cosines)
    assert metrics.factor_match_score(model, [scores, profiles, loadings]) > 0.98
    mixed = [scores, [own[::-1] for own in profiles], loadings]
    assert metrics.factor_match_score(model, mixed) < 0.5
    assert metrics.factor_match_score(model, mixed, skip_mode="profiles") > 0.98
    with pytest.raises(ValueError, match="no mode in common"):
        metrics.factor_match_score([scores, None, None], published)


def test_residuals_split_over_own_rows_and_over_blocks(rng):
    X = ragged(rng, 5)[0]
    model = PARAFAC2(3, random_state=0).fit(X)
    table = metrics.sample_residuals(X, model, by="profiles")
    for row, x, fitted in zip(table, X, model.reconstruct(X)):
        assert_allclose(row, np.pad(((x - fitted) ** 2).sum(axis=1), (0, len(row) - len(x))))

    X = coupled(rng, 20)[0]
    model = CoupledCPD(3, random_state=0).fit(X)
    rest = X["table"] - model.inverse_transform(model.transform(X))["table"]
    expected = np.nan_to_num(rest**2) * model.block_weights_["table"]
    assert_allclose(metrics.sample_residuals(X, model, by=("table", 1)), expected, 1e-4)
    assert_allclose(metrics.sample_residuals(X, model, by="block")[:, 1], expected.sum(1), 1e-4)


def test_a_longer_sample_keeps_its_rows_and_loses_unknown_columns(rng):
    frames = [pd.DataFrame(x, 1.0 + np.arange(len(x))).add_prefix("m") for x in ragged(rng, 6)[0]]
    frames.sort(key=len)
    model = PARAFAC2(3, random_state=0).fit(frames[:-2])
    pd.testing.assert_frame_equal(drop_unknown([frames[-1].assign(new=1.0)], model)[0], frames[-1])


def test_errors_follow_the_scale_of_the_data():
    X = low_rank((9, 7, 6), 2, noise=0.2)[0]
    plain, tiny = (
        metrics.score_errors(x, CoRAPCPD(2, random_state=0).fit(x)) for x in (X, 1e-300 * X)
    )
    assert_allclose(tiny * 1e300, plain, rtol=1e-3)


def test_too_many_resamples_are_refused_at_once():
    with pytest.raises(TooLargeError, match="n_resamples"):
        bootstrap(np.ones((5, 3, 3)), CoRAPCPD(1), n_resamples=10**10)
