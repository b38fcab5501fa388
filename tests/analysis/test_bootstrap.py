"""Bootstrap intervals cover the true loadings, whatever form the data take."""

import numpy as np
import pytest
import xarray as xr
from joblib import parallel_config
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense, low_rank, punch
from scipy.sparse import coo_array
from sklearn.exceptions import ConvergenceWarning

from sk_corap import CoRAPCPD, LazyTensor, PoissonCPD
from sk_corap.exceptions import UndeterminedWarning
from sk_corap.model_selection import bootstrap
from sk_corap.plotting import plot_components

X_SMALL = low_rank((14, 6, 5), 2, noise=0.2)[0]


def quick(X, estimator=None, **settings):
    settings = {"n_resamples": 9, "confidence": 0.8, "random_state": 0} | settings
    return bootstrap(X, estimator or CoRAPCPD(2), **settings)


def covered(result, truth):
    hits = []
    for mode in range(1, len(truth)):
        true = truth[mode] / np.linalg.norm(truth[mode], axis=0)
        cosines = true.T @ result.model.factors_[mode]
        order = np.abs(cosines).argmax(axis=0)
        true = true[:, order] * np.sign(cosines[order, range(len(order))])
        hits.extend(((result.low[mode] <= true) & (true <= result.high[mode])).ravel())
    return np.mean(hits)


@pytest.mark.parametrize(("holes", "nonnegative"), [(0, False), (0.2, True)])
def test_the_intervals_cover_the_true_loadings(holes, nonnegative, rng):
    truth = [rng.gamma(1, 1, (length, 2)) + 0.1 for length in (30, 50, 30)]
    X = punch(dense(np.ones(2), truth) + 0.3 * rng.standard_normal((30, 50, 30)), holes)
    result = bootstrap(X, CoRAPCPD(2, nonnegative=nonnegative), n_resamples=59, random_state=0)
    assert result.low[0] is result.high[0] is None
    assert 0.9 <= covered(result, truth) < 0.99
    assert result.stability.min() > 0.99


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_surplus_component_is_unstable():
    stability = quick(low_rank((30, 12, 10), 2, noise=0.2)[0], CoRAPCPD(3)).stability
    assert stability[:2].min() > 0.98
    assert stability[2] < 0.8


def test_components_are_matched_in_order_and_sign(rng):
    """Equal weights swap places, and equal peaks of either sign flip a column."""
    waves = np.array([[1, -1, 0, 0], [0, 0, 1, -1.0]]).T
    X = dense(np.ones(2), [np.tile(np.eye(2), (10, 1)), waves, waves])
    result = quick(X + 0.02 * rng.standard_normal(X.shape))
    assert np.max(np.subtract(result.high[1:], result.low[1:])) < 0.05


def test_files_labels_sparse_data_and_workers_give_the_same_intervals(tmp_path):
    expected = quick(X_SMALL)
    np.save(tmp_path / "X.npy", X_SMALL)
    labelled = xr.DataArray(X_SMALL, {"run": np.arange(14), "nm": np.arange(6), "dye": [*"abcde"]})
    with parallel_config("threading"):
        in_parallel = quick(X_SMALL, n_jobs=2)
    for found in (
        quick(np.load(tmp_path / "X.npy", mmap_mode="r")),
        quick(labelled),
        quick(LazyTensor(labelled)),
        quick(list(X_SMALL)),
        quick(coo_array(X_SMALL)),
        quick(X_SMALL.reshape(14, -1), CoRAPCPD(2, sample_shape=(6, 5))),
        in_parallel,
    ):
        assert_allclose(found.low[1], expected.low[1], atol=2e-3)
        assert_allclose(found.high[2], expected.high[2], atol=2e-3)


def test_constraints_by_name_hold_in_the_resamples(rng):
    truth = [rng.random((length, 2)) ** 3 for length in (14, 6, 5)]
    truth[1][0] = 0
    X = dense(np.ones(2), truth) + 0.01 * rng.standard_normal((14, 6, 5))
    settings = {"nonnegative": ["nm"], "constraints": {"dye": "fixed"}, "init": truth}
    result = quick(xr.DataArray(X, dims=["run", "nm", "dye"]), CoRAPCPD(2, **settings))
    assert result.low[1].min() == 0
    assert_allclose(result.low[2], result.high[2])


def test_counts_and_complex_data(rng):
    truth = [rng.gamma(1, 2, (length, 2)) for length in (20, 8, 7)]
    assert covered(quick(rng.poisson(dense(np.ones(2), truth)), PoissonCPD(2)), truth) > 0.6
    result = quick(low_rank((14, 6, 5), 2, noise=0.05, dtype=complex)[0])
    assert_allclose(result.low[1], np.abs(result.model.factors_[1]), atol=0.03)


def test_a_bar_counts_the_resamples_on_request(capsys):
    quick(X_SMALL)
    assert not capsys.readouterr().err
    quick(X_SMALL, CoRAPCPD(2, verbose=1))
    assert "9/9" in capsys.readouterr().err


def test_intervals_that_would_be_too_narrow_get_a_warning():
    with pytest.warns(ConvergenceWarning, match="n_resamples to at least 39"):
        quick(X_SMALL, confidence=0.95)
    with pytest.warns(UndeterminedWarning, match="rotated"):
        quick(X_SMALL[:, 0])
    with pytest.warns(ConvergenceWarning) as caught:
        quick(low_rank((14, 6, 5), 4, noise=1)[0], CoRAPCPD(4, max_iter=1, nonnegative=True))
    assert "resamples did not converge" in str(caught[-1].message)


def test_what_cannot_be_resampled_is_refused():
    with pytest.raises(TypeError, match="CP estimator"):
        bootstrap(X_SMALL, 2)
    with pytest.raises(ValueError, match="confidence"):
        quick(X_SMALL, confidence=95)
    with pytest.raises(ValueError, match="more samples than components"):
        quick(X_SMALL[:2])


def test_known_scores_are_drawn_with_their_samples():
    truth = low_rank((14, 6, 5), 2)[1]
    result = quick(X_SMALL, CoRAPCPD(2, init=truth, constraints={0: "fixed"}))
    assert covered(result, truth) > 0.6
    assert result.stability.min() > 0.98


def test_the_plot_draws_bands_on_lines_and_whiskers_on_bars():
    coords = {"run": np.arange(14), "nm": np.arange(6.0)[::-1], "dye": [*"abcde"]}
    result = quick(xr.DataArray(X_SMALL, coords))
    _, lines, bars = plot_components(result, components=[1])
    corners = lines.collections[0].get_paths()[0].vertices
    for nm, low, high in zip(coords["nm"], result.low[1][:, 1], result.high[1][:, 1]):
        assert {*corners[corners[:, 0] == nm, 1]} == {low, high}
    whiskers = np.array(bars.collections[0].get_segments())[:, :, 1]
    assert_array_equal(whiskers.T, [result.low[2][:, 1], result.high[2][:, 1]])
    assert "80% bootstrap intervals" in lines.figure.get_suptitle()
    pyplot.close(lines.figure)
