"""CoupledCPD against planted models and plain least squares."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, design, draw, fit_of, punch
from scipy.optimize import minimize, nnls
from sklearn.exceptions import ConvergenceWarning

from sk_corap import CoRAPCPD, CoupledCPD
from sk_corap.exceptions import (
    MissingDataWarning,
    UndeterminedWarning,
    WeakComponentWarning,
)
from sk_corap.metrics import factor_match_score

pytestmark = pytest.mark.filterwarnings("error")
SHAPES = {"a": (9, 7), "b": (5, 4, 3), "m": (8,)}


def planted(shapes=SHAPES, n=30, rank=3, noise=0.05, present=None, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    scores, X, models = draw(rng, (n, rank), dtype), {}, {}
    for name, shape in shapes.items():
        models[name] = [scores, *(draw(rng, (length, rank), dtype) for length in shape)]
        clean = dense(np.array((present or {}).get(name, np.ones(rank)), float), models[name])
        X[name] = clean + noise * clean.std() * draw(rng, clean.shape, dtype)
    return X, models


def cosines(first, second):
    return np.abs(np.corrcoef(first.T, second.T)[: first.shape[1], first.shape[1] :])


def least_squares_scores(model, X, solve):
    """Fit each sample to all blocks' weighted components, on its observed entries."""
    roots = {name: weight**0.5 for name, weight in model.block_weights_.items()}
    columns = np.vstack(
        [roots[k] * design(model.factors_[k][1:]) * model.weights_[k] for k in roots]
    )
    columns /= np.linalg.norm(columns, axis=0)
    rows = np.hstack([roots[k] * X[k].reshape(len(X[k]), -1) for k in roots])
    return np.array([solve(columns[row == row], row[row == row]) for row in rows])


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
def test_planted_blocks_and_what_is_reported_of_them(dtype):
    X, truth = planted(dtype=dtype)
    X = {"a": punch(X["a"], 0.2) * 1e-6, "b": X["b"], "m": X["m"] * 1e5}
    X = {name: block.astype(dtype) for name, block in X.items()}
    model = CoupledCPD(3, alpha=0.0, random_state=0)
    scores = model.fit_transform(X)
    assert model.converged_
    assert scores.dtype == model.factors_["m"][1].dtype == dtype
    assert_allclose(model.transform(X), scores, atol=1e-4)
    wanted = least_squares_scores(model, X, lambda A, b: np.linalg.lstsq(A, b)[0])
    assert_allclose(scores, wanted, atol=1e-4)
    rebuilt, left = model.inverse_transform(scores), 0
    for name, block in X.items():
        weights, factors = model.cp_tensors_[name]
        assert cosines(abs(factors[1]), abs(truth[name][1])).max(axis=0).min() > 0.99
        assert_allclose(rebuilt[name], dense(weights, factors), atol=1e-5 * weights.max())
        fit = fit_of(block, weights, factors)
        assert model.relative_fits_[name] == pytest.approx(fit, abs=1e-6)
        without = [fit_of(block, weights * (np.arange(3) != r), factors) for r in range(3)]
        lost = (1 - np.array(without)) ** 2 - (1 - fit) ** 2
        assert_allclose(model.explained_variance_ratios_[name], lost, atol=1e-5)
        left += (1 - fit) ** 2 / 3
    assert_allclose([model.relative_fit_, model.score(X)], 1 - left**0.5, atol=1e-6)


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.1), (1, 0.1), (2, 0.1), (2, 0), (5, 0)])
def test_components_that_only_some_blocks_have(seed, noise):
    present = {"a": [1, 1, 1, 0], "b": [1, 0, 0, 1], "m": [0, 1, 0, 1]}
    X, truth = planted(rank=4, noise=noise, present=present, seed=seed)
    model = CoupledCPD(4, random_state=seed).fit(X)
    found = cosines(truth["a"][0], model.factors_["a"][0])
    assert found.max(axis=1).min() > 0.98
    for name, shares in model.explained_variance_ratios_.items():
        assert (shares[found.argmax(axis=1)] > 3e-3).tolist() == present[name]


def test_a_model_that_no_single_block_determines():
    """In each block, two components have the same loadings in one mode, and so can be mixed."""
    _, truth = planted({"a": (9, 7), "b": (8, 6)})
    truth["a"][2][:, 1], truth["b"][2][:, 2] = truth["a"][2][:, 0], truth["b"][2][:, 1]
    X = {name: dense(np.ones(3), factors) for name, factors in truth.items()}
    model = CoupledCPD(3, random_state=0).fit(X)
    for name, block in X.items():
        assert cosines(truth[name][1], model.factors_[name][1]).max(axis=1).min() > 0.9999
        alone = CoRAPCPD(3, random_state=0).fit(block)
        assert cosines(truth[name][1], alone.factors_[1]).max(axis=1).min() < 0.999


@pytest.mark.parametrize("weights", [None, {"a": 1.0, "m": 30.0}])
@pytest.mark.parametrize("alpha", [0.0, 0.02])
def test_the_documented_loss_is_at_its_minimum(weights, alpha):
    X, truth = planted({"a": (4, 3), "m": (5,)}, n=8, rank=2, noise=0.2)
    X["a"] = punch(X["a"], 0.1)
    model = CoupledCPD(2, block_weights=weights, alpha=alpha, random_state=0).fit(X)
    A, M = ((weights or {}).get(name, 1) ** 0.5 * block for name, block in X.items())
    unit = (np.nansum(A**2) + np.sum(M**2)) ** 0.5 / 2

    def loss(flat):
        s, a, b, c = np.split(flat.reshape(-1, 2), [8, 12, 15])
        ns, na, nb, nc = ((f**2).sum(axis=0) for f in (s, a, b, c))
        penalty = 3 * (ns * na * nb) ** (1 / 3) + 2 * (ns * nc) ** (1 / 2)
        left = np.nansum((A / unit - np.einsum("ir,jr,kr", s, a, b)) ** 2)
        return left + np.sum((M / unit - s @ c.T) ** 2) + alpha * penalty.sum()

    best = minimize(loss, np.vstack([*truth["a"], truth["m"][1]]).ravel() / 2, tol=1e-7).x
    _, a, b, c = np.split(best.reshape(-1, 2), [8, 12, 15])
    ours = [*model.factors_["a"][1:], model.factors_["m"][1]]
    assert model.alpha_ == alpha
    for theirs, found in zip((a, b, c), ours):
        assert np.abs(found.T @ theirs / np.linalg.norm(theirs, axis=0)).max(0).min() > 1 - 1e-6


def test_nonnegative_modes(rng):
    _, truth = planted()
    X = {name: dense(np.ones(3), [f.clip(0) for f in own]) for name, own in truth.items()}
    X = {name: block + 0.02 * draw(rng, block.shape) for name, block in X.items()}
    model = CoupledCPD(3, nonnegative=True, random_state=0).fit(X)
    assert min(f.min() for own in model.factors_.values() for f in own) >= 0
    assert cosines(truth["a"][0].clip(0), model.factors_["a"][0]).max(axis=1).min() > 0.999
    wanted = least_squares_scores(model, X, lambda A, b: nnls(A, b)[0])
    assert_allclose(model.transform(X), wanted, atol=1e-8)
    for given, held in [({"b": [2]}, {("b", 2)}), ([2], {("a", 2), ("b", 2)})]:
        factors = CoupledCPD(3, nonnegative=given, random_state=0).fit(X).factors_
        assert all(factors[name][mode].min() >= 0 for name, mode in held)
        assert factors["a"][1].min() < 0


def test_samples_that_lack_whole_blocks():
    X, truth = planted()
    partial = {name: block.copy() for name, block in X.items()}
    partial["a"][:8], partial["b"][5:15] = np.nan, np.nan
    model = CoupledCPD(3, random_state=0).fit(partial)
    rebuilt = model.inverse_transform(model.transform(partial))["a"]
    assert np.linalg.norm(rebuilt[:8] - X["a"][:8]) < 0.15 * np.linalg.norm(X["a"][:8])
    scores = model.transform(X | {"a": np.full_like(X["a"], np.nan)})
    assert cosines(truth["a"][0], scores).max(axis=1).min() > 0.99
    partial["m"][6] = np.nan
    with pytest.warns(MissingDataWarning, match=r"sample\(s\) 6,"):
        scores = model.transform(partial)
    assert_allclose(scores[6], scores.mean(axis=0), atol=0.05 * scores.std())


def test_a_score_that_only_an_absent_block_could_tell():
    X, _ = planted({"a": (9, 7), "b": (8, 6)}, present={"a": [1, 1, 0]})
    model = CoupledCPD(3, random_state=0).fit(X)
    X["b"][[2, 5]] = np.nan
    for use in (model.transform, model.fit):
        with pytest.warns(UndeterminedWarning, match=r"sample\(s\) 2, 5 "):
            use(X)


def test_doubtful_components_are_named():
    X, _ = planted({"a": (9, 7), "m": (12,)}, present={"a": [1, 1, 0]})
    with pytest.warns(UndeterminedWarning, match="only in matrices"):
        CoupledCPD(3, random_state=0).fit(X)
    X, _ = planted({"a": (9, 7), "b": (8, 6)}, rank=1, noise=0.3)
    with pytest.warns(WeakComponentWarning, match=r"Component\(s\) 1 "):
        CoupledCPD(2, random_state=0).fit(X)


def test_the_ridge_settles_components_that_diverge(rng):
    """Two slices whose pencil has complex eigenvalues have no best real model of rank 2."""
    block = np.stack([np.eye(2), [[0, -1], [1, 0]]], axis=2) + 0.1 * draw(rng, (2, 2, 2))
    X = {"a": block, "b": block.transpose(0, 2, 1)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # eight entries support no pattern
        model = CoupledCPD(2, random_state=0).fit(X)
    assert model.converged_
    assert model.alpha_ > 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not CoupledCPD(2, alpha=0.0, random_state=0).fit(X).converged_
    assert any(issubclass(each.category, ConvergenceWarning) for each in caught)


@pytest.mark.parametrize("case", ["plain", "nonnegative", "absent", "holes", "small with holes"])
def test_large_blocks_are_read_a_few_times(case, monkeypatch, tmp_path, rng):
    X, truth = planted({"a": (30, 28), "b": (26, 32)}, n=50, noise=0.3)
    if case == "absent":
        X["b"][:10] = np.nan
    if case == "holes":
        X["a"] = punch(X["a"], 0.2)
    if case == "small with holes":
        X["m"] = punch(truth["a"][0] @ draw(rng, (3, 9)) + draw(rng, (50, 9)), 0.2)
    nonnegative = {"a": [1]} if case == "nonnegative" else False
    if nonnegative:
        X["a"] += dense(
            np.ones(3), [truth["a"][0], abs(truth["a"][1]) - truth["a"][1], truth["a"][2]]
        )
    wanted = CoupledCPD(3, nonnegative=nonnegative, random_state=0).fit(X)
    monkeypatch.setattr("sk_corap._policy.CHEAP_SWEEP", 4e5)
    monkeypatch.setattr("sk_corap._policy.LOADED_ENTRIES", 20000)
    np.save(tmp_path / "a.npy", X["a"])
    X["a"] = np.load(tmp_path / "a.npy", mmap_mode="r")
    model = CoupledCPD(3, nonnegative=nonnegative, random_state=0).fit(X)
    assert model.converged_
    assert model.relative_fit_ == pytest.approx(wanted.relative_fit_, abs=1e-5)
    assert model.trace_[-1]["reads"] <= (6 if case in ("plain", "nonnegative") else 40)
    assert factor_match_score(model.cp_tensors_["b"], wanted.cp_tensors_["b"]) > 0.999


def test_surplus_components_of_exact_blocks_are_empty():
    X, _ = planted({"a": (9, 7), "b": (8, 6)}, rank=2, noise=0)
    model = CoupledCPD(5, random_state=0).fit(X)
    assert model.relative_fit_ > 1 - 1e-8
    assert_allclose(model.explained_variance_ratio_[2:], 0, atol=1e-12)


def test_a_slice_with_nothing_observed():
    X, _ = planted()
    X["b"][:, :, 1] = np.nan
    with pytest.warns(MissingDataWarning, match=r"slice\(s\) 1 of mode 'b mode 2'"):
        assert not CoupledCPD(3, random_state=0).fit(X).factors_["b"][2][1].any()


@pytest.mark.parametrize(
    ("shapes", "rank"),
    [
        ([(100, 50, 50)] * 2, 30),
        ([(30, 5 + at % 3, 4) for at in range(19)] + [(30, 7)], 3),
        ([(40, 12, 11, 10), (40, 14, 13), (40, 25)], 10),
    ],
    ids=["rank 30", "20 blocks", "order 4"],
)
def test_many_components_blocks_or_modes_are_recovered(shapes, rank, rng):
    scores, blocks = rng.standard_normal((shapes[0][0], rank)), {}
    for at, shape in enumerate(shapes):
        X = dense(np.ones(rank), [scores, *(rng.standard_normal((n, rank)) for n in shape[1:])])
        blocks[f"block {at}"] = X + 0.1 * X.std() * rng.standard_normal(shape)
    found = CoupledCPD(rank, random_state=0).fit_transform(blocks)
    assert np.abs(np.corrcoef(found.T, scores.T)[:rank, rank:]).max(axis=0).min() > 0.999
