"""Choosing the rank, and checking that components repeat."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, draw, low_rank, punch
from scipy.sparse import coo_array
from sklearn.exceptions import ConvergenceWarning
from tensorly.datasets import load_covid19_serology

from sk_corap import CoRAPCPD, LazyTensor, PoissonCPD, metrics
from sk_corap._compression.compressor import Compressor
from sk_corap._data.folded import Cells, OnCells
from sk_corap._kinds import open_array
from sk_corap._selection.choice import by_diagnostics, by_error
from sk_corap._sources.holdout import Folds
from sk_corap._sources.variance import local_variance
from sk_corap._sparse.variance import sparse_variance
from sk_corap.exceptions import DegeneracyWarning, WeakComponentWarning
from sk_corap.model_selection import RankSelection, cross_validate_entries, select_rank, split_half
from sk_corap.plotting import plot_rank_selection
from sk_corap.preprocessing import MultiwayScaler

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
both_routes = pytest.mark.parametrize("choose", [select_rank, cross_validate_entries])


def positive(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    factors = [rng.standard_exponential((length, rank)) for length in shape]
    return dense(np.ones(rank), [factor / factor.mean(axis=0) for factor in factors]), rng


def noisy(kind):
    X, rng = positive((22, 20, 18), 3)
    if kind == "counts":
        return rng.poisson(X)
    sizes = {
        "by sample": rng.lognormal(0, 1, (22, 1, 1)) / 2,
        "by variable": rng.lognormal(0, 1, (20, 1)) / 2,
        "with the signal": 0.3 * X,
    }
    return punch(X + sizes.get(kind, 1) * draw(rng, X.shape), 0.3 * (kind == "holes"))


def events(shape, count=3000):
    """Return the events of three sources, each on 8 slices of every mode."""
    rng = np.random.default_rng(0)
    own = [[rng.choice(n, 8, replace=False) for _ in range(3)] for n in shape]
    coords = [np.concatenate([rng.choice(slices, count) for slices in mode]) for mode in own]
    return coo_array((np.ones(3 * count), coords), shape)


@both_routes
@pytest.mark.parametrize(
    "kind", ["even", "by sample", "by variable", "with the signal", "counts", "holes"]
)
def test_a_planted_rank_is_found(choose, kind):
    assert choose(noisy(kind), range(1, 5), random_state=0).rank == 3


def test_amino_has_three_components(real_data):
    X = real_data("amino")["X"]
    assert metrics.core_consistency(X, CoRAPCPD(3, random_state=0).fit(X)) > 95
    selection = select_rank(X, range(1, 5), random_state=0)
    assert (selection.rank, selection.decided_by) == (3, ("gap", "stability"))
    assert selection.table["core_consistency"][-1] < 50


def test_serology_has_structure_behind_its_wild_fibres_and_two_sound_components():
    X = pytest.importorskip("tensorly.datasets").load_covid19_serology().tensor
    selection = select_rank(MultiwayScaler(scale_mode=2).fit_transform(X), [2, 5], random_state=0)
    assert selection.table["leftover"][1] > 1
    assert (selection.rank, selection.decided_by) == (2, ("core_consistency", "stability"))


@pytest.mark.parametrize(("rank", "noise"), [(3, 0.05), (1, 0.5), (5, 1.0), (4, 0)])
def test_the_chosen_rank_does_not_move_with_the_largest_candidate(rank, noise):
    X, _ = low_rank((30, 30, 30), rank, noise)
    assert [select_rank(X, range(1, top + 1), random_state=0).rank for top in (6, 10)] == [rank] * 2


def test_counts_of_uneven_rate_have_one_component(rng):
    X = rng.poisson(0.3 * rng.lognormal(0, 1, (80, 1)), (200, 80, 60))
    assert select_rank(X, range(1, 4), random_state=0).rank == 1


@pytest.mark.parametrize("where", [np.s_[:, 3, 4], np.s_[2, 3, 4]], ids=["channel", "entry"])
def test_one_wild_fibre_is_no_component(rng, where):
    X, _ = low_rank((20, 15, 15), 2, noise=0.01)
    X[where] += 3 * np.sign(draw(rng, X[where].shape))
    assert select_rank(X, range(1, 5), random_state=0).rank == 2


@both_routes
def test_one_loud_sample_does_not_hide_a_weak_component(choose, rng):
    _, factors = low_rank((24, 16, 16), 3)
    X = dense(np.array([1, 1, 0.1]), factors) + 0.05 * draw(rng, (24, 16, 16))
    X[0] += 3 * draw(rng, (16, 16))
    with pytest.warns(ConvergenceWarning, match="evidence is split.*scale them"):
        selection = choose(X, range(1, 5), random_state=0)
    assert selection.rank == 3
    assert min(selection.alternatives) < 3


@both_routes
@pytest.mark.parametrize(
    "X",
    [
        low_rank((12, 11, 10), 2, 0.1, complex)[0],
        low_rank((12, 11, 10), 2, 0.1, np.float32)[0],
        low_rank((12, 11, 10), 2, 0.1)[0] * 1e200,
        low_rank((12, 11, 10), 2)[0],
        low_rank((40, 30), 2, 0.1)[0],
        low_rank((8, 7, 6, 5), 2, 0.1)[0],
    ],
    ids=["complex", "single", "huge", "exact", "matrix", "order 4"],
)
def test_every_kind_of_dense_tensor(choose, X):
    assert choose(X, [1, 2, 3], random_state=0).rank == 2


def test_select_rank_compresses_once_and_explains_itself(monkeypatch):
    calls, compress = [], Compressor.__call__
    monkeypatch.setattr(
        Compressor, "__call__", lambda *a, rng: calls.append(1) or compress(*a, rng)
    )
    X, rng = positive((20, 20, 20), 2)
    X += 0.1 * draw(rng, X.shape)
    selection = select_rank(X, [3, 1, 2], estimator=CoRAPCPD(nonnegative=True), random_state=0)
    table = selection.table
    assert len(calls) == 1
    assert list(table["rank"]) == [1, 2, 3]
    best = CoRAPCPD(2, nonnegative=True, random_state=0).fit(X)
    assert table["fit"][1] == pytest.approx(best.relative_fit_, abs=1e-5)
    assert str(selection).splitlines()[2].endswith("<- chosen")
    assert f"{table['weakest'][1]:.3g} times" in selection.reason
    assert selection.alternatives == ()


def without_an_optimum():
    """Return a noisy limit of rank-2 tensors, which has no best model of rank 2."""
    rng = np.random.default_rng(0)
    (a, b), (c, d), (e, f) = (np.linalg.qr(draw(rng, (n, 2)))[0].T for n in (40, 12, 10))
    X = dense(np.ones(3), [np.c_[b, a, a], np.c_[c, d, c], np.c_[e, e, f]])
    return X + 0.5 * X.std() * draw(rng, X.shape)


def test_a_rank_that_needs_a_ridge_is_not_chosen():
    X = pytest.importorskip("tensorly.datasets").load_covid19_serology().tensor
    table = select_rank(X, [2, 3], random_state=0).table
    assert table["ridge"][0] == 0
    assert table["ridge"][1] == pytest.approx(CoRAPCPD(3, random_state=0).fit(X).alpha_, rel=0.05)
    assert table["ridge"][1] > 0
    # The ridge hides the cancellation, so that no other column speaks against rank 3.
    assert table["degeneracy"][1] > -0.85
    with pytest.warns(ConvergenceWarning, match="No candidate"):
        select_rank(X, [3], random_state=0)
    chosen = CoRAPCPD(alpha=table["ridge"][1])
    with warnings.catch_warnings(action="ignore"):
        assert not select_rank(X, [3], estimator=chosen, random_state=0).table["ridge"].any()


@pytest.mark.parametrize("seed", [0, 1])
def test_a_weak_component_counts_although_one_sample_hardly_shows_it(seed):
    """That sample's score is wild, and must not make the component seem to lie in its holes."""
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(2, 1, (n, 3)) for n in (20, 30, 8)]
    factors[2][:, 2] = np.r_[6, np.full(7, 0.003)]
    X = dense(np.array([1, 1, 0.3]), factors)
    X += 0.2 * X.std() * draw(rng, X.shape)
    X[:4, :, 0] = np.nan
    selection = select_rank(X, range(1, 5), estimator=CoRAPCPD(nonnegative=True), random_state=0)
    assert selection.rank == 3


def test_a_selection_is_built_and_stored_as_in_the_first_release():
    selection = RankSelection(2, {"rank": np.array([1, 2]), "fit": np.array([0.5, 0.75])})
    assert str(selection) == "rank   fit\n   1   0.5\n   2  0.75  <- chosen"
    assert b"sk_corap.model_selection" in pickle.dumps(selection)


def test_a_doubtful_choice_gets_a_warning(rng):
    X, _ = low_rank((20, 20, 20), 5, 0.1)
    for choose in (select_rank, cross_validate_entries):
        with pytest.warns(ConvergenceWarning, match="higher ranks"):
            assert "higher ranks" in choose(X, [1, 2], random_state=0).reason
    with pytest.warns(ConvergenceWarning, match="No candidate"):
        select_rank(draw(rng, (20, 20, 20)), [1, 2], random_state=0)


@pytest.mark.parametrize(
    ("changes", "rank", "alternatives"),
    [
        ({"gap": [9, 2, 6, 1]}, 3, ()),
        ({"gap": [9, 6, 2, 1], "core_consistency": [100, 95, 90, 0]}, 3, (2,)),
        ({"gap": [9, 200, 4, 1]}, 2, (3,)),
        ({"gap": [9, 6, 6, 1], "stability": [1, 1, 0.5, 1]}, 2, ()),
        ({"gap": [9, 6, 6, 1], "ridge": [0, 0, 1e-3, 0]}, 2, ()),
        ({"gap": [9, 6, 6, 1], "degeneracy": [1, 0, -0.9, 0]}, 2, ()),
        ({"gap": [9, 6, 1, 1], "weakest": [9, 9, 1.2, 0.8], "leftover": [9, 2, 0.9, 1]}, 2, (3,)),
        ({"gap": [9, 6, 1, 1], "weakest": [9, 9, 5, 0.6], "leftover": [9, 5, 0.6, 1]}, 3, (2,)),
        ({"gap": [9, 6, 8, 1], "weakest": [9, 9, 5, 0.6], "leftover": [9, 5, 0.6, 1]}, 3, ()),
        ({"weakest": [9, 9, 0.95, 0.6], "leftover": [9, 0.95, 0.6, 0.6]}, 2, (3,)),
    ],
)
def test_the_rules_and_when_they_disagree(changes, rank, alternatives):
    table = {"rank": [1, 2, 3, 4], "core_consistency": [100, 0, 0, 0], "degeneracy": [1, 0, 0, 0]}
    table |= {"ridge": [0] * 4}
    table |= {"stability": [1] * 4, "weakest": [9] * 4, "leftover": [9] * 4, "gap": [1] * 4}
    chosen = by_diagnostics({name: np.array(v) for name, v in (table | changes).items()})
    assert (chosen.rank, chosen.published().alternatives) == (rank, alternatives)
    assert ("evidence is split" in chosen.published().reason) == bool(alternatives)


def test_cross_validation_takes_the_smallest_rank_that_ties_and_sees_a_runaway_fold():
    by_fold = np.arange(5)[:, None] / 10
    tied = by_error([1, 2, 3], by_fold + np.c_[[0.5] * 5, [0.2] * 5, [0.21, 0.18] * 2 + [0.2]])
    assert (tied.rank, tied.warning) == (2, "")
    spoilt = by_error([1, 2, 3], by_fold + np.c_[[0.5] * 5, [0.3] * 5, [0.2] * 4 + [50]])
    assert (spoilt.rank, list(spoilt.rivals)) == (2, [3])


def test_the_held_out_error_is_that_of_the_noise_and_rises_past_the_rank():
    X, _ = low_rank((25, 24, 23), 2, noise=0.5)
    table = cross_validate_entries(X, [1, 2, 3], random_state=0).table
    assert 0.2 < table["error"][1] < 0.21  # the noise is 0.25 / 1.25 of the sum of squares
    assert table["excess"][2] > 2 * table["excess_se"][2] > 0
    assert 0 < table["error_std"][1] < 0.03


def test_fibres_by_name_see_through_correlated_noise(rng):
    xr = pytest.importorskip("xarray")
    X, _ = positive((14, 40, 12), 2)
    X = X + 0.3 * draw(rng, (14, 1, 12)) + 0.03 * draw(rng, X.shape)  # each spectrum has an offset
    X = xr.DataArray(punch(X, 0.05), dims=["sample", "emission", "excitation"])
    settings = {"estimator": CoRAPCPD(nonnegative=["excitation"]), "random_state": 0}
    assert cross_validate_entries(X, range(1, 5), fibres="emission", **settings).rank == 2
    with pytest.warns(ConvergenceWarning, match="higher ranks"):
        assert cross_validate_entries(X, range(1, 5), **settings).rank == 4


@pytest.mark.parametrize("whole", [None, 1])
def test_folds_share_out_the_shortest_mode_evenly(rng, whole):
    dealt = Folds.draw((5, 30, 40), 5, whole, rng).of_block((slice(None),) * 3)
    assert (np.sort(dealt, axis=0) == np.arange(5)[:, None, None]).all()
    assert (dealt == dealt[:, :1]).all() == (whole == 1)
    assert len(np.unique(dealt[0])) == 5


@both_routes
def test_a_file_in_blocks_gives_the_table_of_the_array(choose, tmp_path, request):
    X = punch(low_rank((8, 7, 6), 1, 0.1)[0], 0.05)
    np.save(tmp_path / "X.npy", X)
    expected = choose(X, [1, 2], random_state=0).table
    request.getfixturevalue("small_blocks")
    found = choose(LazyTensor(np.load(tmp_path / "X.npy", mmap_mode="r")), [1, 2], random_state=0)
    for name, column in expected.items():
        assert found.table[name][0] == pytest.approx(column[0], rel=1e-4)


@both_routes
def test_constraints_reach_every_fit(choose):
    X, _ = low_rank((15, 14, 13), 2, 0.1)
    estimator = CoRAPCPD(constraints={0: "nonnegative", 1: "orthogonal", 2: "unimodal"})
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        free, held = (choose(X, [2], estimator=e, random_state=0).table for e in (None, estimator))
    if choose is select_rank:
        assert held["fit"][0] < 0.7 < free["fit"][0]
    else:
        assert held["error"][0] > 0.1 > free["error"][0]


@both_routes
def test_a_sparse_tensor_far_too_large_to_be_dense(choose):
    assert choose(events((700,) * 4), [2, 3, 4], random_state=0).rank == 3


@pytest.mark.parametrize("dtype", [float, complex])
def test_sparse_sums_are_those_of_the_dense_tensor(rng, dtype):
    shape = (7, 6, 5)
    cells = Cells([rng.integers(4, size=n) for n in shape], np.array([True, False, True, True]))
    inside = cells.contain(tuple(np.indices(shape)))
    X = draw(rng, shape, dtype) * inside * (rng.random(shape) < 0.4)
    factors, shares = [draw(rng, (n, 2), dtype) for n in shape], [rng.random((n, 2)) for n in shape]
    squares = np.abs(X - dense(np.ones(2), factors)) ** 2
    sparse, full = open_array(coo_array(X)), open_array(X)
    sparse.scan()
    assert OnCells(sparse, cells).sq_residual(factors) == pytest.approx(squares[inside].sum())
    expected = np.einsum("ijk,ir,kr->r", squares, shares[0], shares[2])
    assert_allclose(sparse_variance(sparse, factors, shares).along[1], expected)
    assert_allclose(local_variance(full, factors, shares).along[1], expected)
    peak = sparse_variance(sparse, factors, shares).peak
    assert peak == pytest.approx(squares[X != 0].max(), rel=0.1)


def test_a_poisson_model_is_chosen_by_held_out_deviance():
    settings = {"estimator": PoissonCPD(), "n_folds": 3, "random_state": 0}
    assert cross_validate_entries(events((40, 3000, 3000)), [2, 3, 4], **settings).rank == 3
    rates, rng = positive((15, 14, 13), 2)
    selection = cross_validate_entries(punch(rng.poisson(rates), 0.2), [1, 2, 3], **settings)
    held, mean = rng.poisson(rates / 3), rates / 3
    logs = [np.sum(held * np.log(np.maximum(held, 1) / rate)) for rate in (mean, held.mean())]
    assert selection.rank == 2
    assert selection.table["error"][1] == pytest.approx(logs[0] / logs[1], abs=0.05)


@pytest.mark.parametrize(
    ("choose", "X", "settings", "message"),
    [
        (select_rank, np.ones((3, 3, 3)), {"ranks": 3}, "ranks must list"),
        (select_rank, np.ones((3, 3)), {"estimator": CoRAPCPD(init=[None] * 2)}, "has an init"),
        (cross_validate_entries, np.ones((3, 3, 3)), {"n_folds": 1}, "n_folds"),
        (cross_validate_entries, np.ones((3, 3, 3)), {"fibres": "time"}, "fibres"),
        (cross_validate_entries, np.ones((9, 9)), {"fibres": 1}, "three modes"),
        (cross_validate_entries, np.ones((2, 9, 2)), {"fibres": 1}, "too few"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(choose, X, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        choose(X, **{"ranks": [1], "random_state": 0, **settings})


def test_split_half_falls_past_the_true_rank():
    X, _ = low_rank((40, 20, 20), 3, noise=0.3)
    assert split_half(X, 3, random_state=0) > 0.99
    with pytest.warns(WeakComponentWarning, match="matches its partner at only"):
        assert split_half(X, 4, n_splits=2, random_state=0) < 0.9


def test_split_half_warns_of_a_surplus_that_repeats(rng):
    X, _ = low_rank((40, 20, 20), 2, noise=0.01)
    X[:, 3, 4] += 3 * draw(rng, 40)  # one noisy channel
    with pytest.warns(WeakComponentWarning, match="no more than noise"):
        assert split_half(X, 3, n_splits=2, random_state=0) > 0.97


def test_split_half_warns_of_halves_that_need_a_ridge():
    X = without_an_optimum()
    with pytest.warns(DegeneracyWarning, match="4 of the 4 halves.*ridge"):
        split_half(X, 2, n_splits=2, random_state=0)
    with warnings.catch_warnings(action="error"):
        split_half(X, 2, estimator=CoRAPCPD(alpha=0.05), n_splits=2, random_state=0)


def test_split_half_takes_named_modes_and_counts():
    xr = pytest.importorskip("xarray")
    X, rng = positive((20, 10, 9), 2)
    X = xr.DataArray(rng.poisson(5 * X), dims=["day", "page", "hour"])
    for estimator in (CoRAPCPD(nonnegative=["page"]), PoissonCPD()):
        assert split_half(X, 2, estimator=estimator, n_splits=1, random_state=0) > 0.99


def test_the_plot_shows_the_columns_that_decided():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    X, _ = low_rank((12, 11, 10), 2, 0.1)
    selection = select_rank(X, [1, 2, 3], random_state=0)
    table, axes = selection.table, plot_rank_selection(selection)
    assert_allclose(axes[1].lines[0].get_ydata(), table["weakest"])
    assert_allclose(axes[1].lines[1].get_ydata(), table["leftover"])
    assert axes[0].figure.get_suptitle().split() == selection.reason.split()
    by_gap = RankSelection(2, table, decided_by=("gap", "stability"))
    assert_allclose(plot_rank_selection(by_gap)[1].lines[0].get_ydata(), table["gap"])
    given = pyplot.subplots(1, 3)[1]
    labels = [
        panel.get_ylabel() for panel in plot_rank_selection(RankSelection(2, table), ax=given)
    ]
    assert labels == ["fit", "core consistency", "stability"]
    selection = cross_validate_entries(X, [1, 2, 3], random_state=0)
    for panel, column in zip(plot_rank_selection(selection), ("error", "excess"), strict=True):
        assert_allclose(panel.lines[0].get_ydata().astype(float), selection.table[column])
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_rank_of_complete_data_that_needs_a_ridge_is_ruled_out():
    X = MultiwayScaler(scale_mode=2).fit_transform(load_covid19_serology().tensor)
    selection = select_rank(X, range(1, 4), random_state=0)
    assert selection.table["ridge"][-1] > 0
    assert selection.rank == 2
