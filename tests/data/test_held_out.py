"""Entries are hidden in the pattern of the real holes."""

import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose
from oracles import dense, design, drawn, unfold

from sk_corap._data import open_data
from sk_corap._kinds import open_array
from sk_corap._sources.weights import Weights

SHAPE = (20, 15, 8)


@pytest.fixture(params=["dense", "listed", "weighted"])
def opened(request, monkeypatch):
    monkeypatch.setattr("sk_corap._sparse.listed.DENSE_SHARE", 2)

    def data_of(X):
        if request.param == "listed":
            return open_data(open_array(sparse.COO.from_numpy(X, fill_value=np.nan)))
        tensor, weights = open_array(X), Weights(np.arange(1.0, 9).reshape(1, 1, 8))
        return open_data(tensor.with_weights(weights) if request.param == "weighted" else tensor)

    return data_of


def observed_in_fibres(data):
    """Tell which fibres along the last mode have any entry, by their weights in the equations."""
    factors = [np.zeros((20, 15)), np.eye(15), np.ones((8, 15))]
    return np.einsum("ijj->ij", data.equations(factors, 0)[1]) > 0


@pytest.mark.parametrize("whole_fibres", [False, True])
def test_a_fold_has_the_pattern_of_the_holes(opened, whole_fibres, rng):
    X = rng.random(SHAPE)
    X[rng.random(SHAPE[:2] if whole_fibres else SHAPE) < 0.3] = np.nan
    data = opened(X)
    rest, fold = data.held_out(5, rng)
    factors = drawn(data, 2, rng)
    errors = [each.sq_residual(factors) for each in (data, rest, fold)]
    assert errors[1] + errors[2] == pytest.approx(errors[0])
    assert fold.sq_norm / data.sq_norm == pytest.approx(0.2, abs=0.05)
    assert (observed_in_fibres(rest) & observed_in_fibres(fold)).any() != whole_fibres


def test_empty_slices_are_no_pattern(opened, rng):
    X = dense(np.ones(1), [rng.random((length, 1)) for length in SHAPE])
    X[3] = X[:, 4] = np.nan
    assert opened(X).held_out(5, rng) is None


def test_the_holes_complete_each_gram_matrix(opened, rng):
    X = np.where(rng.random(SHAPE) < 0.3, np.nan, 1.0)
    data = opened(X)
    rows = design((factors := drawn(data, 2, rng))[1:])
    wanted = [rows[holes].T @ rows[holes] for holes in np.isnan(unfold(X, 0))]
    assert_allclose(data.hole_grams(factors), wanted)
    assert_allclose(data.hole_grams(factors, data.equations(factors, 0)[1]), wanted)
