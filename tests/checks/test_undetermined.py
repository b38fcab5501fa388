"""A fit says so when its holes leave part of the result open, and only then."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense, design, low_rank, punch

from sk_corap import CoRAPCPD
from sk_corap._checks.support import check_support
from sk_corap._data import as_data
from sk_corap._kinds import open_array
from sk_corap._labels.naming import Labels
from sk_corap._sources.pattern import read_pattern
from sk_corap.exceptions import UndeterminedWarning

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("error::sk_corap.exceptions.UndeterminedWarning"),
    pytest.mark.filterwarnings("error::sk_corap.exceptions.OutlierWarning"),
]


def fit(X, truth, **parameters):
    return CoRAPCPD(truth[0].shape[1], init=truth, random_state=0, **parameters).fit(X)


def scanned(X):
    tensor = open_array(X)
    tensor.scan()
    return tensor


def check(X, factors):
    """Check the true model, with no fit, and return the number of reads."""
    tensor = scanned(X)
    sq_residual = np.nansum(np.abs(X - dense(np.ones(factors[0].shape[1]), factors)) ** 2)
    names = [f"mode {mode}" for mode in range(X.ndim)]
    check_support(
        as_data(tensor), factors, sq_residual, None, {}, Labels(names, [np.empty(0)] * X.ndim)
    )
    return tensor.source.n_passes - 1


def two_sites():
    X, truth = low_rank((8, 10, 6), 2, noise=0.05)
    X[:5, ::2] = X[5:, 1::2] = np.nan
    return X, truth


def test_groups_that_share_no_slice_are_named_by_label():
    X, truth = two_sites()
    labelled = xr.DataArray(X, {"well": [*"abcdefgh"]}, ["well", "depth", "ion"])
    groups = r"sample\(s\) 'a', 'b', 'c', 'd', 'e'; sample\(s\) 'f', 'g', 'h'\."
    with pytest.warns(UndeterminedWarning, match=f"no slice of mode 'depth': {groups}.*grid"):
        fit(labelled, truth)


def test_groups_are_found_between_any_two_modes():
    X, truth = two_sites()
    with pytest.warns(UndeterminedWarning, match=r"mode 2: slice\(s\) 0, 1, 2, 3, 4 of mode 1;"):
        check(X.transpose(2, 0, 1), [truth[2], *truth[:2]])


def test_an_overlap_or_a_fixed_factor_ties_the_groups():
    X, truth = two_sites()
    fit(X, truth, constraints={1: "fixed"})
    X[4] = dense(np.ones(2), truth)[4]
    fit(X, truth)


@pytest.mark.filterwarnings("ignore::sk_corap.exceptions.MissingDataWarning")
def test_empty_slices_are_left_to_their_own_warning():
    X, truth = low_rank((8, 10, 6), 2, noise=0.05)
    X[3] = X[:, 4] = np.nan
    fit(X, truth)


@pytest.mark.parametrize("n_times", [30, 400])
@pytest.mark.parametrize("mode", [0, 1])
def test_recordings_that_end_before_a_component_are_named(mode, n_times, rng):
    courses = np.exp(-(((np.linspace(0, 1, n_times)[:, None] - [0.2, 0.85]) / 0.1) ** 2))
    truth = [1 + rng.random((12, 2)), rng.standard_normal((9, 2)), courses]
    X = dense(np.ones(2), truth) + 0.05 * rng.standard_normal((12, 9, n_times))
    X[[2, 7], :, n_times // 2 :] = np.nan
    if mode:
        X, truth = X.swapaxes(0, 1), [truth[1], truth[0], courses]
    named = r"slice\(s\) 2, 7 of mode 1" if mode else r"sample\(s\) 2, 7"
    with pytest.warns(UndeterminedWarning, match=f"of {named} do not determine") as caught:
        model = fit(X, truth)
    late = np.abs(model.factors_[2]).argmax(axis=0).argmax()
    assert f"component(s) {late}:" in str(caught.pop(UndeterminedWarning).message)


def test_noise_in_the_loadings_does_not_pass_for_information(rng):
    """Sample 2 sees only that noise, yet its standard error is a fifth of a typical score."""
    truth = [np.ones((9, 1)), np.ones((4, 1)), np.repeat([[0.0], [1.0]], 200, axis=0)]
    X = dense(np.ones(1), truth) + 0.1 * rng.standard_normal((9, 4, 400))
    X[2, :, 200:] = np.nan
    with pytest.warns(UndeterminedWarning, match=r"of sample\(s\) 2 do not"):
        check(X, [*truth[:2], np.nanmean(X, axis=(0, 1))[:, None]])


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_sample_with_fewer_entries_than_components_is_named(dtype, noise):
    X, truth = low_rank((12, 7, 6), 3, noise, dtype)
    X[5].flat[2:] = np.nan
    with pytest.warns(UndeterminedWarning, match=r"of sample\(s\) 5 do not"):
        fit(X, truth)


def test_fewer_entries_than_parameters():
    X, truth = low_rank((4, 4, 4), 3)
    X[np.indices(X.shape).sum(axis=0) % 4 > 0] = np.nan
    with pytest.warns(UndeterminedWarning, match="30 parameters, but only 16 entries"):
        check(X, truth)


@pytest.mark.parametrize(
    ("shape", "share", "reads"), [((9, 8, 7), 0, 0), ((9, 8, 7), 0.5, 1), ((150, 120, 9), 0.98, 1)]
)
def test_holes_at_random_are_harmless_and_cost_one_read(shape, share, reads):
    for seed in range(5):
        X, truth = low_rank(shape, 3, noise=0.1, seed=seed)
        assert check(punch(X, share, seed + 10), truth) == reads


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("shape", [(40, 50), (9, 30, 8), (5, 6, 7, 9), (4, 3, 2)])
def test_the_pattern_is_that_of_the_mask(shape):
    X, factors = low_rank(shape, 2, dtype=complex)
    X = punch(X, 0.9)
    mask, modes = ~np.isnan(X), range(len(shape))
    pattern = read_pattern(scanned(X), factors, [(0, modes[-1])], modes)
    assert_array_equal(pattern.links[0, modes[-1]], mask.any(axis=tuple(modes[1:-1])))
    for mode in modes:
        rows = np.moveaxis(mask, mode, 0).reshape(shape[mode], -1)
        others = design(factors[:mode] + factors[mode + 1 :])
        expected = np.einsum("ie,er,es->irs", rows, others, others.conj())
        assert_allclose(pattern.grams[mode], expected, atol=1e-12)
        assert_array_equal(pattern.counts[mode], rows.sum(axis=1))


def test_a_large_check_reads_all_entries_only_if_a_tenth_leave_doubt(monkeypatch):
    monkeypatch.setattr("sk_corap._policy.EXACT_MASK_COST", 0)
    _, truth = low_rank((30, 40, 50), 3)
    truth[2][:40, 0] = 0  # The first component comes late.
    X = punch(dense(np.ones(3), truth), 0.2) + np.random.default_rng(0).normal(0, 0.1, (30, 40, 50))
    assert check(X, truth) == 1
    X[4, :, 40] = np.nan  # Of its slices, the tenth that is read first has only this one.
    assert check(X, truth) == 2
    X[4, :, 40:] = np.nan
    with pytest.warns(UndeterminedWarning, match=r"sample\(s\) 4 .* component\(s\) 0:"):
        check(X, truth)
