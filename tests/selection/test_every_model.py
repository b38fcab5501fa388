"""Rank choice and validation for every kind of model, with weights."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, punch
from scipy.sparse import coo_array, csr_array
from scipy.special import expit
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sk_corap import PARAFAC2, BernoulliCPD, CoRAPCPD, CoupledCPD, PoissonCPD
from sk_corap.constraints import Unimodal
from sk_corap.exceptions import WeakComponentWarning
from sk_corap.model_selection import (
    cross_validate_blocks,
    cross_validate_entries,
    select_rank,
    split_half,
)

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
THREE_FOLDS = {"n_folds": 3, "random_state": 0}


def noisy(X, level, rng):
    return X + level * np.sqrt(np.mean(X**2)) * rng.normal(size=X.shape)


def tensor(rng, shape=(16, 12, 10)):
    return dense(np.ones(2), [rng.normal(size=(length, 2)) for length in shape])


def runs(rng, noise=0.1):
    """Two peaks that shift together, in runs of unequal length."""
    loadings, X = rng.random((12, 2)) ** 2, []
    for length in rng.integers(20, 26, 10):
        peaks = np.exp(-((np.arange(length)[:, None] - rng.uniform(0, 5) - [6, 10]) ** 2) / 6)
        X.append(peaks * rng.uniform(0.5, 3, 2) @ loadings.T)
    level = noise * np.sqrt(np.mean(np.concatenate(X) ** 2))
    return [x + level * rng.normal(size=x.shape) for x in X]


def blocks(rng, noise=(0.2, 0.2), width=10, lacking=()):
    scores, a, b, c = (rng.normal(size=(length, 2)) for length in (40, 8, 6, width))
    a[:, list(lacking)] = 0
    spectra = noisy(dense(np.ones(2), [scores, a, b]), noise[0], rng)
    return {"spectra": spectra, "assays": noisy(scores @ c.T, noise[1], rng)}


def counts(rng):
    return rng.poisson(dense(np.ones(2), [rng.gamma(1, 1, (n, 2)) for n in (14, 12, 10)]))


def zeros_and_ones(rng):
    return rng.binomial(1, expit(3 * tensor(rng, (24, 16, 14)))).astype(float)


def with_outliers(rng):
    X = noisy(tensor(rng), 0.1, rng)
    return X + 30 * rng.normal(size=X.shape) * (rng.random(X.shape) < 0.02)


def listed(rng):
    X = punch(noisy(tensor(rng, (24, 20, 16)), 0.2, rng), 0.6)
    return pytest.importorskip("sparse").COO(X, fill_value=np.nan)


KINDS = {
    "ragged": (runs, PARAFAC2()),
    "coupled": (blocks, CoupledCPD()),
    "counts": (counts, PoissonCPD()),
    "binary": (zeros_and_ones, BernoulliCPD()),
    "robust": (with_outliers, CoRAPCPD(loss="cauchy")),
    "listed": (listed, CoRAPCPD()),
}
QUICK = ("ragged", "coupled", "counts")


@pytest.fixture(autouse=True)
def small_lists_stay_lists(monkeypatch):
    monkeypatch.setattr("sk_corap._sparse.listed.DENSE_SHARE", 2)


@pytest.mark.parametrize(
    "kind", [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in KINDS]
)
def test_the_planted_rank_is_found_and_repeats(kind, rng):
    make, estimator = KINDS[kind]
    X = make(rng)
    selection = select_rank(X, [1, 2, 3], estimator=estimator, n_restarts=1, random_state=0)
    assert selection.rank == 2
    consistency = selection.table["core_consistency"][1]
    assert np.isnan(consistency) if kind == "counts" else consistency > 90
    own = clone(estimator).set_params(rank=2, random_state=0).fit(X).relative_fit_
    assert selection.table["fit"][1] == pytest.approx(own, abs=0.01)
    assert cross_validate_entries(X, [1, 2, 3], estimator=estimator, **THREE_FOLDS).rank == 2
    assert split_half(X, 2, estimator=estimator, n_splits=1, random_state=0) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ragged", "coupled"])
def test_the_rank_is_found_in_nine_seeds_of_ten(kind):
    make, estimator = KINDS[kind]
    found = [
        select_rank(make(np.random.default_rng(n)), [1, 2, 3], estimator=estimator, random_state=n)
        for n in range(10)
    ]
    assert sum(each.rank == 2 for each in found) >= 9


@pytest.mark.parametrize(
    "settings", [{"noise": (0.03, 0.5)}, {"noise": (0.5, 0.03)}, {"width": 2}, {"lacking": [0]}]
)
@pytest.mark.filterwarnings("ignore:.*may not be unique")
def test_blocks_may_differ_in_noise_width_and_components(settings, rng):
    X = blocks(rng, **settings)
    assert select_rank(X, [1, 2, 3], estimator=CoupledCPD(), random_state=0).rank == 2


def test_the_held_out_error_of_ragged_samples_is_their_noise(rng):
    X = [punch(x, 0.05) for x in runs(rng, noise=0.3)]
    settings = {"estimator": PARAFAC2(), "n_folds": 5, "random_state": 0}
    error = cross_validate_entries(X, [2], **settings).table["error"][0]
    # Each row's two values are fitted to about nine entries, which adds a third to the noise.
    assert 1 < error / (0.09 / 1.09) < 2
    with pytest.raises(ValueError, match="whole rows"):
        cross_validate_entries(X, [2], fibres=2, **settings)


def test_sparse_samples_give_the_tables_of_dense_ones(rng):
    X, settings = runs(rng), {"estimator": PARAFAC2(), "random_state": 0}
    for choose, column in ((select_rank, "weakest"), (cross_validate_entries, "error")):
        found, expected = (choose(each, [1], **settings) for each in ([*map(csr_array, X)], X))
        assert_allclose(found.table[column], expected.table[column], rtol=0.05)


@pytest.mark.parametrize("form", [np.asarray, pytest.param(coo_array, marks=pytest.mark.slow)])
def test_entry_weights_follow_the_folds_and_the_halves(form, rng):
    sizes = rng.lognormal(0, 2, (16, 12, 10))
    signal = tensor(rng)
    X, settings = signal + sizes * rng.normal(size=sizes.shape), {"entry_weight": sizes**-2}
    assert select_rank(form(X), [1, 2, 3], random_state=0, **settings).rank == 2
    selection = cross_validate_entries(form(X), [2], **settings, **THREE_FOLDS)
    assert selection.table["error"][0] < 10 * X.size / np.sum((X / sizes) ** 2)
    assert split_half(form(X), 2, n_splits=1, random_state=0, **settings) > 0.99


@pytest.mark.parametrize("estimator", [CoRAPCPD(), PARAFAC2()])
def test_weights_that_undo_units_give_the_tables_of_the_plain_data(estimator, rng):
    X, units = np.stack([run[:20] for run in runs(rng, 0.3)]), rng.lognormal(0, 2, 12)
    for choose, column in ((select_rank, "weakest"), (cross_validate_entries, "error")):
        plain = choose(X, [1], estimator=estimator, random_state=0)
        weighted = choose(
            X * units, [1], estimator=estimator, entry_weight=units**-2, random_state=0
        )
        assert_allclose(weighted.table[column], plain.table[column], rtol=0.02)


def test_ragged_samples_take_a_weight_for_each_entry(rng):
    X = runs(rng)
    is_wild = [rng.random(x.shape) < 0.05 for x in X]
    X = [x + 5 * wild * rng.normal(size=x.shape) for x, wild in zip(X, is_wild)]
    settings = {"estimator": PARAFAC2(), "entry_weight": [1 - 0.99995 * wild for wild in is_wild]}
    assert select_rank(X, [2], n_restarts=1, random_state=0, **settings).table["leftover"] < 1
    assert cross_validate_entries(X, [2], **THREE_FOLDS, **settings).table["error"] < 0.05
    assert split_half(X, 2, n_splits=1, random_state=0, **settings) > 0.9


@pytest.mark.parametrize("kind", ["ragged", "coupled", "counts"])
def test_samples_of_no_weight_have_no_say(kind, rng):
    make, estimator = KINDS[kind]
    X = make(rng)
    arrays = X.values() if kind == "coupled" else [X]
    for array in arrays:
        array[0] = 50 * rng.poisson(1, array[0].shape)
    rest = {name: block[1:] for name, block in X.items()} if kind == "coupled" else X[1:]
    weights = np.r_[0, np.full(len(next(iter(arrays))) - 1, 2.5)]
    settings = {"estimator": estimator, "random_state": 0}
    found = cross_validate_entries(X, [2], sample_weight=weights, n_folds=2, **settings)
    expected = cross_validate_entries(rest, [2], n_folds=2, **settings)
    assert_allclose(found.table["error"], expected.table["error"], rtol=0.05)
    found = select_rank(X, [2], sample_weight=weights, n_restarts=1, **settings)
    expected = select_rank(rest, [2], n_restarts=1, **settings)
    assert_allclose(found.table["weakest"], expected.table["weakest"], rtol=0.1)
    assert split_half(X, 2, sample_weight=weights, n_splits=1, **settings) > 0.9


def test_counts_that_are_no_events_have_their_entries_held_out(rng):
    X, settings = counts(rng), {"estimator": PoissonCPD(), **THREE_FOLDS}
    assert cross_validate_entries(X / 3, [1, 2, 3], **settings).rank == 2
    assert cross_validate_entries(coo_array(X), [1, 2, 3], fibres=1, **settings).rank == 2


def test_each_component_is_matched_in_each_mode(rng):
    """The weaker component has other loadings in the last mode in every sample."""
    scores, first, last = (rng.normal(size=(length, 2)) for length in (60, 10, 30))
    X = dense(np.array([5.0]), [scores[:, :1], first[:, :1], last[:, :1]])
    X += first[:, 1:] * rng.normal(size=(60, 1, 30))
    with pytest.warns(WeakComponentWarning):
        matches = split_half(X, 2, n_splits=2, per_component=True, random_state=0)
    assert matches.shape == (2, 2)
    assert min(*matches[0], matches[1, 0]) > 0.98
    assert matches[1, 1] < 0.6
    for X, estimator, n_modes in ((blocks(rng), CoupledCPD(), 3), (runs(rng, 0.01), PARAFAC2(), 2)):
        settings = {"n_splits": 1, "per_component": True, "random_state": 0}
        matches = split_half(X, 2, estimator=estimator, **settings)
        assert matches.shape == (2, n_modes)
        assert matches.min() > 0.95


def validated(X, **settings):
    with warnings.catch_warnings(action="ignore"):
        return cross_validate_blocks(X, CoupledCPD(2), random_state=0, **settings)


def test_blocks_predict_each_other_as_far_as_their_noise_allows(rng):
    X = blocks(rng, noise=(0.1, 0.5))
    X["assays"][::4] = np.nan
    result = validated(X)
    assert result.q2["assays"] == pytest.approx(1 / 1.25, abs=0.08)
    assert min(result.agreement["spectra"]) > 0.85
    assert str(result).splitlines()[2].split()[:2] == ["assays", f"{result.q2['assays']:.2f}"]
    assert validated({**X, "assays": 1e6 * X["assays"]}).q2 == pytest.approx(result.q2, abs=1e-3)


def test_shuffled_blocks_share_nothing_although_both_have_a_mean(rng):
    X = blocks(rng, width=100)
    result = validated({"spectra": X["spectra"] + 3, "assays": rng.permutation(X["assays"]) + 3})
    assert -0.5 < min(result.q2.values()) <= max(result.q2.values()) < 0.1
    assert np.abs(result.agreement["assays"]).max() < 0.5


def test_a_component_that_one_block_lacks_does_not_agree(rng):
    X = blocks(rng, noise=(0.1, 0.1))
    own = dense(np.array([3.0]), [rng.normal(size=(length, 1)) for length in (40, 8, 6)])
    X["spectra"] += own
    model = CoupledCPD(3, random_state=0)
    agreement = cross_validate_blocks(X, model).agreement["assays"]
    assert not hasattr(model, "factors_")
    private = model.fit(X).explained_variance_ratios_["assays"].argmin()
    assert abs(agreement[private]) < 0.5 < 0.9 < np.delete(agreement, private).min()


def test_weights_follow_the_held_out_samples(rng):
    X = blocks(rng)
    clean, weights = validated(X).q2["assays"], np.ones((40, 10))
    X["assays"][:8], weights[:8] = 30 * rng.normal(size=(8, 10)), 1e-6
    assert validated(X).q2["assays"] < 0.2
    for settings in ({"entry_weight": {"assays": weights}}, {"sample_weight": weights[:, 0]}):
        assert validated(X, **settings).q2["assays"] == pytest.approx(clean, abs=0.03)


def test_what_cannot_be_validated_is_refused(rng):
    with pytest.raises(ValueError, match="two blocks or more"):
        cross_validate_blocks(tensor(rng), CoRAPCPD())
    with pytest.raises(ValueError, match="Lower n_folds"):
        validated(blocks(rng), n_folds=30)
    partly = CoRAPCPD(constraints={1: Unimodal(components=[0])})
    with pytest.raises(ValueError, match="only some components"):
        select_rank(tensor(rng), [1, 2], estimator=partly)
    with pytest.raises(TypeError, match="must be a decomposition"):
        select_rank(tensor(rng), [1], estimator="CoRAPCPD")


@pytest.mark.slow
def test_overdispersed_counts_are_named_or_allowed_for(rng):
    rates = 9 * dense(np.ones(2), [rng.gamma(1, 1, (length, 2)) for length in (14, 12, 10)])
    X = rng.negative_binomial(8, 8 / (8 + rates))
    with pytest.warns(ConvergenceWarning, match="overdispersed"):
        assert select_rank(X, [1, 2, 3], estimator=PoissonCPD(), random_state=0).rank == 2
    settings = {"estimator": PoissonCPD(dispersion="auto"), "random_state": 0}
    assert select_rank(X, [1, 2, 3], n_restarts=1, **settings).rank == 2
    assert cross_validate_entries(X, [1, 2, 3], n_folds=3, **settings).rank == 2


def test_holes_in_whole_fibres_leave_the_figures_finite(rng):
    X = noisy(tensor(rng, (60, 30, 6)), 2, rng)
    X[np.broadcast_to(rng.random((60, 1, 6)) < [0, 0.9, 0.9, 0.9, 0.9, 0.9], X.shape)] = np.nan
    with warnings.catch_warnings(action="ignore"):
        unshrunk = select_rank(X, [2, 3], estimator=CoRAPCPD(alpha=0.0), random_state=0)
        errors = cross_validate_entries(X, [1, 2, 3], fibres=1, **THREE_FOLDS).table["error"]
    assert unshrunk.table["leftover"].max() < 5
    assert errors.max() < 1.2  # Without a ridge, samples with few fibres get wild scores.


def test_a_residual_with_no_room_for_a_component_is_not_called_noise(rng):
    X = rng.normal(size=(200, 3)) * [100, 10, 1]
    with pytest.warns(ConvergenceWarning, match="too small to tell"):
        select_rank(X @ np.linalg.qr(rng.normal(size=(3, 3)))[0], [1, 2], random_state=0)
