"""Weights, constraints, starts and losses of coupled blocks."""

import warnings

import numpy as np
import pytest
import sparse
import xarray as xr
from oracles import dense
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone

from sk_corap import Blocks, CoupledCPD
from sk_corap.exceptions import WeakComponentWarning


def planted(noise=(0.1, 0.1), seed=0, n=30):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, 2))
    own = {"a": [rng.random((9, 2)), rng.normal(size=(5, 2))], "b": [rng.normal(size=(7, 2))]}
    clean = {name: dense(np.ones(2), [scores, *each]) for name, each in own.items()}
    X = {name: x + s * rng.normal(size=x.shape) for (name, x), s in zip(clean.items(), noise)}
    return X, scores, own


def match(first, second):
    first, second = (each / np.linalg.norm(each, axis=0) for each in (first, second))
    cosines = np.abs(first.T @ second)
    return cosines[linear_sum_assignment(-cosines)].min()


def model_of(**settings):
    return CoupledCPD(2, **{"random_state": 0} | settings)


def rebuilt(model):
    return {name: dense(model.weights_[name], model.factors_[name]) for name in model.weights_}


def assert_same_blocks(first, second, tol=1e-3):
    for name, block in first.items():
        np.testing.assert_allclose(block, second[name], atol=tol * np.abs(block).max())


def test_entry_weights_keep_their_size_between_blocks(rng):
    X = planted(noise=(1.0, 1.0))[0]
    weights = {"a": rng.lognormal(0, 1, X["a"].shape), "b": 30 * rng.lognormal(0, 1, (30, 1))}
    model = model_of(block_weights=None).fit(X, entry_weight=weights)
    pulls = {name: weights[name] * (X[name] - each) for name, each in rebuilt(model).items()}
    (_, j, k), (_, m) = model.factors_.values()
    from_a = np.einsum("ijk,jr,kr->ir", pulls["a"], j, k) * model.weights_["a"]
    from_b = pulls["b"] @ m * model.weights_["b"]
    assert np.abs(from_a + from_b).max() < 1e-6 * np.abs(from_a).max()
    # A sample's scores do not depend on the weights of the others in its batch.
    few = model.transform(Blocks(X)[:3], entry_weight=Blocks(weights)[:3])
    assert_same_blocks(model.inverse_transform(few), {n: x[:3] for n, x in rebuilt(model).items()})


def test_weights_undo_the_units_of_slices():
    X, units = planted()[0], np.logspace(0, 5, 5)
    plain = model_of(alpha=0.01).fit(X)
    scaled = model_of(alpha=0.01).fit(X | {"a": X["a"] * units}, entry_weight={"a": units**-2})
    assert_same_blocks(rebuilt(plain), (got := rebuilt(scaled)) | {"a": got["a"] / units}, 1e-5)
    assert scaled.relative_fit_ == pytest.approx(plain.relative_fit_)


def test_sample_weights_repeat_samples(rng):
    X, repeats = planted()[0], rng.integers(0, 4, 30)
    ours = model_of().fit(X, sample_weight=repeats)
    theirs = model_of().fit(Blocks(X)[np.repeat(np.arange(30), repeats)])
    assert_same_blocks(*(each.inverse_transform(each.transform(X)) for each in (ours, theirs)))
    assert_same_blocks(rebuilt(ours), theirs.inverse_transform(theirs.transform(X)))


def test_weights_follow_a_block_whose_samples_are_not_first(rng):
    X, weights = planted(noise=(1.0, 1.0))[0], rng.lognormal(0, 1, (30, 9, 5))
    named = {"a": xr.DataArray(X["a"], dims=[*"sjk"]), "b": xr.DataArray(X["b"], dims=[*"sm"])}
    model = model_of().fit(named, entry_weight={"a": weights})
    turned = named | {"a": named["a"].transpose(*"kjs")}
    np.testing.assert_allclose(
        model.transform(turned, entry_weight={"a": weights.T}),
        model.transform(named, entry_weight={"a": weights}),
    )


@pytest.mark.parametrize("n_known", [1, 2])
def test_fixed_loadings_of_two_blocks_find_their_own_sizes(n_known):
    X, scores, own = planted(noise=(0.01, 0.01))
    sizes = np.where(np.arange(2) < n_known, [5.0, 0.1], np.nan)
    init = {"a": [None, *own["a"]], "b": [None, own["b"][0] * sizes]}
    fixed = {"a": {1: "fixed", 2: "fixed"}, "b": {1: "fixed"}}
    model = model_of(init=init, constraints=fixed).fit(X)
    assert model.relative_fit_ > 0.98
    units = own["b"][0] / np.linalg.norm(own["b"][0], axis=0)
    np.testing.assert_allclose(model.factors_["b"][1][:, :n_known], units[:, :n_known])
    assert np.corrcoef(model.transform(X).T, scores.T).diagonal(2).min() > 0.999


def test_one_known_factor_orders_the_components():
    X, scores, own = planted()
    for order in ([0, 1], [1, 0]):
        init = {"a": [None, own["a"][0][:, order], None]}
        model = model_of(init=init, constraints={"a": {1: "fixed"}}).fit(X)
        assert np.abs(np.corrcoef(model.transform(X).T, scores.T[order]).diagonal(2)).min() > 0.99


def test_a_constraint_binds_only_its_block():
    model = model_of(constraints={"a": {1: "unimodal"}, "b": {1: "orthogonal"}}).fit(planted()[0])
    steps, loadings = np.diff(model.factors_["a"][1], axis=0), model.factors_["b"][1]
    assert not (np.logical_or.accumulate(steps < -1e-12) & (steps > 1e-12)).any()
    np.testing.assert_allclose(loadings.T @ loadings, np.eye(2), atol=1e-10)


@pytest.mark.parametrize("n_samples", [30, 20])
def test_a_fitted_model_is_a_start(n_samples):
    X = planted()[0]
    X["b"] *= 1e4
    first, some = model_of().fit(X), Blocks(X)[:n_samples]
    again = clone(model_of(init=first)).fit(some)
    assert {record["start"] for record in again.trace_} == {"init"}
    assert_same_blocks(rebuilt(again), rebuilt(model_of().fit(some)))


@pytest.mark.parametrize("block_weights", ["equal", "noise"])
def test_a_robust_block_ignores_its_spikes(rng, block_weights):
    X, scores, _ = planted()
    X["a"].flat[rng.choice(X["a"].size, 15, replace=False)] += 30
    model = model_of(loss={"a": "cauchy"}, block_weights=block_weights).fit(X)
    assert match(model.transform(X), scores) > 0.99
    assert model.noise_scale_ == {"a": pytest.approx(0.1, rel=0.2)}


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_a_sparse_block_is_its_dense_array(rng, fill, monkeypatch):
    monkeypatch.setattr("sk_corap._sparse.listed.DENSE_SHARE", 2.0)
    X = planted()[0]
    X["a"][rng.random(X["a"].shape) < 0.2] = fill
    given = Blocks(X | {"a": sparse.COO.from_numpy(X["a"], fill_value=fill)})
    ours, theirs = model_of().fit(given), model_of().fit(X)
    assert_same_blocks(rebuilt(ours), rebuilt(theirs))
    np.testing.assert_allclose(ours.transform(given[3:9]), theirs.transform(X)[3:9], atol=0.05)


def test_orthonormal_features_keep_weighted_distances():
    X = planted()[0]
    model = model_of(features="orthonormal")
    features = model.fit_transform(X)
    blocks = model.inverse_transform(features)
    flat = np.hstack(
        [x.reshape(30, -1) * model.block_weights_[n] ** 0.5 for n, x in blocks.items()]
    )
    np.testing.assert_allclose(features @ features.T, flat @ flat.T, atol=1e-8)


@pytest.mark.parametrize("noise", [(0.05, 2.0), (1.0, 0.05)])
def test_noise_weights_are_one_over_the_variance(noise):
    X, scores, _ = planted(noise, n=100)
    model, equal = model_of(block_weights="noise").fit(X), model_of().fit(X)
    np.testing.assert_allclose([*model.block_weights_.values()], np.power(noise, -2), rtol=0.2)

    def unexplained(found):
        return np.linalg.lstsq(found, scores)[1].sum()

    assert unexplained(model.transform(X)) < unexplained(equal.transform(X)) / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_block_of_noise_that_takes_a_component_is_named_and_can_be_weighed_down(seed):
    rng = np.random.default_rng(seed)
    scores, *loadings = (rng.normal(size=(n, 3)) for n in (70, 16, 9))
    signal = dense(np.array([1, 0.6, 0.35]), [scores, *loadings])
    X = {"a": signal + 0.3 * rng.normal(size=signal.shape), "b": rng.normal(size=(70, 3, 3))}
    with pytest.warns(WeakComponentWarning, match=r"fit the noise of the block\(s\) 'b'"):
        assert match(CoupledCPD(3, random_state=0).fit_transform(X), scores) < 0.9
    with warnings.catch_warnings(action="error"):
        model = CoupledCPD(3, block_weights="noise", random_state=0)
        assert match(model.fit_transform(X), scores) > 0.98


@pytest.mark.parametrize("overlap", [1, 8])
def test_one_common_sample_cannot_pair_the_components(overlap):
    X, scores, _ = planted(n=60)
    X["b"] = dense(np.ones(2), [scores, *np.random.default_rng(1).normal(size=(2, 6, 2))])
    X["b"] += np.random.default_rng(2).normal(0, 0.1, X["b"].shape)
    X["a"][30 + overlap :], X["b"][:30] = np.nan, np.nan
    with warnings.catch_warnings(record=True, action="always") as heard:
        model_of().fit(X)
    assert ["1 sample(s) in common" in str(each.message) for each in heard] == [True] * (
        overlap < 2
    )


@pytest.mark.parametrize("has_zeros", [False, True])
def test_nonnegative_matrices_are_determined_only_by_their_zeros(rng, has_zeros):
    scores, *loadings = (rng.random((n, 2)) + 0.5 for n in (40, 20, 15))
    if has_zeros:
        scores, *loadings = (f * (rng.random(f.shape) < 0.6) for f in (scores, *loadings))
    X = {n: scores @ f.T + rng.normal(0, 0.01, (40, len(f))) for n, f in zip("ab", loadings)}
    with warnings.catch_warnings(record=True, action="always") as heard:
        found = model_of(nonnegative=True).fit_transform(X)
    assert any("only in matrices" in str(each.message) for each in heard) != has_zeros
    assert match(found, scores) > 0.999 or not has_zeros
