"""The scores' standard errors are those of least squares, with the loadings' error included."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from oracles import dense, design, draw, low_rank, punch

from sk_corap import CoRAPCPD
from sk_corap._analysis.propagation import Loadings, variance_from_loadings
from sk_corap.metrics import score_errors


@pytest.mark.parametrize("kind", ["plain", "holes", "nonnegative", "uneven"])
def test_the_errors_have_the_spread_that_is_given(kind, rng):
    """Uniform loadings resemble each other, so their own error is a large part of the whole."""
    ratios = []
    for seed in range(12):
        truth = [rng.random((length, 2)) + 0.1 for length in (15, 20, 12)]
        truth[1:] = [factor / np.linalg.norm(factor, axis=0) for factor in truth[1:]]
        noise = 0.002 * (rng.lognormal(0, 0.7, (15, 1, 1)) if kind == "uneven" else 1)
        X = dense(np.ones(2), truth) + noise * rng.standard_normal((15, 20, 12))
        X = punch(X, 0.4 * (kind == "holes"), seed)
        model = CoRAPCPD(2, init=truth, nonnegative=kind == "nonnegative").fit(X)
        order = np.abs(truth[1].T @ model.factors_[1]).argmax(axis=0)
        ratios.append((model.transform(X) - truth[0][:, order]) / score_errors(X, model))
    assert 0.85 < np.sqrt(np.mean(np.square(ratios))) < 1.2


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(6, 5, 4), (5, 4, 2, 3)])
def test_the_variances_are_those_of_the_whole_jacobian(shape, dtype, rng):
    factors = [draw(rng, (length, 3), dtype) + 1 for length in shape]
    factors[1:] = [factor / np.linalg.norm(factor, axis=0) for factor in factors[1:]]
    columns = []
    for mode, factor in enumerate(factors):
        for r in range(3):
            moves = np.eye(len(factor))
            if mode:  # the column keeps its norm
                moves = np.linalg.svd(factor[:, [r]])[0][:, 1:]
            for move in moves.T:
                changed = [move if m == mode else f[:, r] for m, f in enumerate(factors)]
                columns.append(design([column[:, None] for column in changed])[:, 0])
    whole = np.sum(np.abs(np.linalg.pinv(np.transpose(columns))) ** 2, axis=1)
    own = np.sum(np.abs(np.linalg.pinv(design(factors[1:]))) ** 2, axis=1)
    passed_on = variance_from_loadings(
        factors[0], factors[0], [Loadings(factors[1:], range(len(shape) - 1))]
    )
    assert_allclose(own + passed_on, whole[: 3 * shape[0]].reshape(3, -1).T, rtol=1e-6)


@pytest.mark.parametrize("features", ["scores", "orthonormal"])
def test_with_known_loadings_they_are_those_of_a_regression(features):
    X, truth = low_rank((9, 7, 6), 2, noise=0.2)
    fixed = {"init": truth, "constraints": {1: "fixed", 2: "fixed"}}
    model = CoRAPCPD(2, features=features, alpha=0.0, **fixed).fit(X[1:])
    new = punch(X[:1], 0.5)
    seen = ~np.isnan(new.ravel())
    basis = model.inverse_transform(np.eye(2)).reshape(2, -1).T[seen]
    variance = np.linalg.lstsq(basis, new.ravel()[seen])[1] / (seen.sum() - 2)
    expected = np.sqrt(variance * np.diag(np.linalg.inv(basis.T @ basis)))
    assert_allclose(score_errors(new, model), [expected])


@pytest.mark.filterwarnings("ignore::sk_corap.exceptions.MissingDataWarning")
def test_a_score_that_no_entry_shows_has_an_infinite_error(rng):
    truth = [rng.random((8, 2)) + 1, rng.random((6, 2)), np.repeat(np.eye(2), 3, axis=0)]
    X = dense(np.ones(2), truth) + 0.01 * rng.standard_normal((8, 6, 6))
    X[2, :, 3:] = X[5] = np.nan
    assert np.argwhere(np.isinf(score_errors(X, truth))).tolist() == [[2, 1], [5, 0], [5, 1]]


@pytest.mark.filterwarnings("ignore::sk_corap.exceptions.MissingDataWarning")
def test_absent_labels_count_as_holes():
    X = xr.DataArray(low_rank((9, 7, 6), 2, noise=0.2)[0], dims=["run", "nm", "dye"])
    X = X.assign_coords(nm=np.arange(7))
    model, new = CoRAPCPD(2, random_state=0).fit(X), X[:2]
    assert_allclose(model.transform(new[:, :3]), model.transform(new.where(new.nm < 3)))
    assert_allclose(score_errors(new[:, :3], model), score_errors(new.where(new.nm < 3), model))
