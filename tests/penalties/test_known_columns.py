"""Columns of NaN in `init`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense
from scipy.optimize import least_squares

from sk_corap import CoRAPCPD, PoissonCPD
from sk_corap.metrics import factor_match_score
from sk_corap.model_selection import bootstrap


def mixtures():
    """Three overlapping spectra, of which the middle one is not known."""
    rng = np.random.default_rng(5)
    spectra = np.exp(-(((np.arange(20)[:, None] - [6, 9, 14]) / 3) ** 2))
    factors = [rng.random((12, 3)), spectra, rng.random((6, 3))]
    X = dense(np.ones(3), factors) + 0.03 * rng.standard_normal((12, 20, 6))
    return X, factors, np.where([True, False, True], spectra, np.nan)


def with_known(known, *others, **settings):
    constraints = {1: ["fixed", *others]}
    init = None, [None, known, None]
    return CoRAPCPD(3, init=init, constraints=constraints, random_state=0, **settings)


def test_the_unknown_column_is_the_optimum_of_an_independent_solver():
    X, (A, B, C), known = mixtures()
    X[0, :5] = np.nan

    def residual(flat):
        spectra = np.where(np.isnan(known), flat[:20, None], known)
        a, c = np.split(flat[20:].reshape(-1, 3), [12])
        return np.nan_to_num(X - np.einsum("ir,jr,kr->ijk", a, spectra, c)).ravel()

    best = least_squares(residual, np.r_[B[:, 1], A.ravel(), C.ravel()], ftol=1e-12)
    model = with_known(known).fit(X)
    assert_allclose(np.nan_to_num(X - dense(*model.cp_tensor_)).ravel(), best.fun, atol=1e-4)
    assert_allclose(model.factors_[1][:, ::2], (B / np.linalg.norm(B, axis=0))[:, ::2])
    assert model.factors_[1][:, 1].argmax() == 9


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_the_other_constraints_of_the_mode_bind_the_learnt_column(loss):
    X, factors, known = mixtures()
    model = with_known(known, "nonnegative", "unimodal", loss=loss).fit(X)
    learnt = model.factors_[1][:, 1]
    assert learnt.min() >= 0
    assert (np.diff(learnt[:10]) >= 0).all()
    assert (np.diff(learnt[9:]) <= 0).all()
    assert factor_match_score(model, (None, factors)) > 0.99


@pytest.mark.parametrize("unknown", [[1], [0, 1, 2]])
def test_without_a_constraint_the_known_columns_are_only_a_start(unknown):
    X, factors, _ = mixtures()
    init = [np.where([1, m not in unknown, 1], f, np.nan) for m, f in enumerate(factors)]
    model = CoRAPCPD(3, init=(None, init), random_state=0).fit(X)
    assert factor_match_score(model, CoRAPCPD(3, random_state=0).fit(X)) > 0.9999
    counts = np.random.default_rng(0).poisson(300 * dense(np.ones(3), factors))
    model = PoissonCPD(3, init=(None, init), random_state=0).fit(counts)
    assert factor_match_score(model.factors_, factors) > 0.99


def test_the_bootstrap_learns_the_unknown_column_again():
    X, _, known = mixtures()
    result = bootstrap(X, with_known(known), n_resamples=9, confidence=0.8, random_state=0)
    widths = (result.high[1] - result.low[1]).max(axis=0)
    assert widths[1] > 1e-3 > 1e-9 > widths[::2].max()


def test_what_is_left_out_is_refused_by_name():
    X, (A, _, C), known = mixtures()
    with pytest.raises(ValueError, match=r"partial_fit cannot be combined with .* columns of NaN"):
        with_known(known).partial_fit(X)
    with pytest.raises(ValueError, match="cannot be combined with 'fixed' on every other mode"):
        CoRAPCPD(3, init=[A, known, C], constraints=dict.fromkeys(range(3), "fixed")).fit(X)
    with pytest.raises(ValueError, match="'orthogonal'"):
        with_known(known, "orthogonal").fit(X)
    known[0, 0] = np.nan
    with pytest.raises(ValueError, match="must be NaN throughout"):
        with_known(known).fit(X)
