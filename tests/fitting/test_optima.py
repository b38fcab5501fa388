"""Where the residual is not noise, the default finds the best optimum, and says if it cannot."""

import warnings
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, fit_of, low_rank, model_fit, punch
from tensorly import datasets
from tensorly.decomposition import non_negative_parafac_hals, parafac
from threadpoolctl import threadpool_limits

from examples.benchmarks.holes import PATTERNS, make
from examples.harness.reference import best_observed_fit, observed_sweeps
from sk_corap import CoRAPCPD, DirectCPD, coupled_cpd
from sk_corap._fitting.search import Search
from sk_corap.exceptions import DegeneracyWarning, MissingDataWarning, WeakComponentWarning
from sk_corap.metrics import factor_match_score

pytestmark = [
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.usefixtures("one_thread"),
]
SHIPPED = {
    "COVID-19": datasets.load_covid19_serology,
    "IL-2": datasets.load_IL2data,
    "pines": datasets.load_indian_pines,
}


def shipped(name):
    return np.asarray(SHIPPED[name]().tensor)


def scaled(model):
    return [model.factors_[0] * model.weights_, *model.factors_[1:]]


def stages(model):
    return [record["stage"] for record in model.trace_]


# The best fits of exact ALS, run to convergence from several random starts.
@pytest.mark.parametrize(
    ("name", "rank", "nonnegative", "best"),
    [
        ("COVID-19", 2, False, 0.494102),
        ("COVID-19", 4, False, 0.565347),
        ("COVID-19", 6, False, 0.616884),
        ("IL-2", 4, True, 0.772345),
        ("IL-2", 5, True, 0.797023),
        ("amino", 4, True, 0.978187),
        ("sugar", 4, False, 0.968759),
        ("dorrit", 5, True, 0.728416),
        ("taxi", 10, False, 0.6251),
    ],
)
def test_real_data_reach_the_best_known_fit_and_rest(name, rank, nonnegative, best, real_data):
    X = shipped(name) if name in SHIPPED else real_data(name)["X"]
    for seed in range(2 if name in SHIPPED else 1):
        model = CoRAPCPD(rank, nonnegative=nonnegative, random_state=seed).fit(X)
        assert model_fit(X, model) > best - 1e-4
        assert model.converged_
    if X.size < 10**5:
        *_, (later, _) = islice(observed_sweeps(X, scaled(model), nonnegative), 200)
        assert factor_match_score(model, later) > 0.9999


def test_components_in_a_flat_valley_are_converged_and_not_merely_the_fit():
    X = shipped("COVID-19")
    model = CoRAPCPD(6, random_state=0).fit(X)
    weights, factors = parafac(X, 6, init=model.cp_tensor_, n_iter_max=2000, tol=0)
    assert factor_match_score(model, (weights, factors)) > 1 - 1e-7


def test_a_constraint_that_leaves_more_than_noise_leads_to_a_search():
    X, _ = low_rank((30, 30, 30), 3, noise=0.1)
    assert "search" not in stages(CoRAPCPD(3, random_state=0).fit(X))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DegeneracyWarning)  # Components make up for the signs.
        assert "search" in stages(CoRAPCPD(3, nonnegative=[0, 1], random_state=0).fit(X))


@pytest.mark.parametrize("pattern", PATTERNS)
def test_patterns_of_holes_do_not_mislead(pattern):
    for seed in range(3):
        X, factors, nonnegative = make(pattern, seed)
        model = CoRAPCPD(factors[0].shape[1], nonnegative=nonnegative, random_state=seed).fit(X)
        assert model.relative_fit_ > best_observed_fit(X, factors, nonnegative) - 1e-6


def test_a_large_tensor_with_holes_is_searched_on_subtensors(monkeypatch):
    monkeypatch.setattr("sk_corap._policy.CHEAP_SWEEP", 0)
    monkeypatch.setattr("sk_corap._policy.SUBTENSOR_ENTRIES", 8000)
    X, factors, _ = make("panels", 0, stretch=2)
    model = CoRAPCPD(3, random_state=0).fit(X)
    assert model.relative_fit_ > best_observed_fit(X, factors) - 1e-6
    assert model.trace_[stages(model).index("search")]["reads"] < 60  # 30 sweeps would take more


@pytest.mark.parametrize("settings", [{"tol": 1e-9}, {"n_init": 2}, {"refine": "converge"}])
def test_more_effort_never_fits_worse(settings):
    X = shipped("IL-2")
    usual, more = (CoRAPCPD(5, nonnegative=True, random_state=1, **s) for s in ({}, settings))
    assert more.fit(X).relative_fit_ >= usual.fit(X).relative_fit_ - 1e-8


@pytest.mark.parametrize("holes", [0, 0.02])
def test_noise_stops_the_fit_at_once(holes):
    model = CoRAPCPD(3, random_state=0).fit(punch(low_rank((50, 50, 50), 3, 1.0)[0], holes))
    assert stages(model) == ["start", "fuse", "refine", "judge"]
    assert model.converged_


def test_a_very_long_mode_is_not_mistaken_for_structure():
    assert "search" not in stages(
        CoRAPCPD(3, random_state=0).fit(low_rank((5000, 16, 16), 3, 1.0)[0])
    )


def test_a_component_that_fits_noise_has_not_converged():
    with pytest.warns(WeakComponentWarning):
        assert not CoRAPCPD(4, random_state=0).fit(low_rank((30, 30, 30), 3, 0.5)[0]).converged_


def test_no_component_stays_dead_on_data_of_mixed_sign():
    X = shipped("COVID-19")
    peer = non_negative_parafac_hals(X, 5, init="random", random_state=0, n_iter_max=30)
    with pytest.warns(
        WeakComponentWarning
    ):  # the data are centred, so the constraint suits them ill
        model = CoRAPCPD(5, nonnegative=True, random_state=0).fit(X)
    assert model.weights_.min() > 0
    assert model.relative_fit_ > fit_of(X, *peer)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_cores_around_the_model_lead_to_the_tensors_optimum(nonnegative, monkeypatch):
    X = shipped("pines")[::3, ::3, ::4]
    expected = CoRAPCPD(2, nonnegative=nonnegative, random_state=0).fit(X)
    monkeypatch.setattr("sk_corap._policy.CHEAP_SWEEP", 0)
    model = CoRAPCPD(2, 2, 1, nonnegative=nonnegative, refine="converge", random_state=0).fit(X)
    assert model.converged_
    assert model.n_passes_ < 40
    assert model.relative_fit_ == pytest.approx(expected.relative_fit_, abs=1e-7)
    assert factor_match_score(model, expected) > 0.9999


def test_a_shared_slice_is_empty_only_if_no_tensor_observes_it():
    X, _ = low_rank((10, 9, 8), 3)
    Y = X[:6].copy()
    Y[..., 2] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(
            dense(*coupled_cpd([X, Y], 3, random_state=0).cp_tensors[1]), X[:6], atol=1e-6
        )
    with pytest.warns(MissingDataWarning, match="2 of mode 2"):
        coupled_cpd([Y, Y], 3, random_state=0)


def test_the_trace_tells_the_course_of_the_fit_and_verbose_prints_it(capsys):
    model = CoRAPCPD(3, nonnegative=True, random_state=0, verbose=1).fit(shipped("IL-2"))
    assert [*dict.fromkeys(stages(model))] == [
        "start",
        "fuse",
        "constrain",
        "search",
        "refine",
        "compare",
        "judge",
    ]
    assert {tuple(record) for record in model.trace_} == {
        ("stage", "start", "fit", "reads", "reason")
    }
    reads = [record["reads"] for record in model.trace_]
    assert reads == sorted(reads)
    assert (reads[-1], model.trace_[-1]["fit"]) == (model.n_passes_, model.relative_fit_)
    printed = capsys.readouterr().err
    assert all(f"{r['stage']}: fit {r['fit']:.6f}" in printed for r in model.trace_)


def test_more_cores_buy_a_longer_search(monkeypatch):
    counts, trial = [], Search._trial
    monkeypatch.setattr(Search, "_trial", lambda *given: counts.append(M) or trial(*given))
    for M in (1, 5):
        for seed in range(3):
            CoRAPCPD(5, M, nonnegative=True, random_state=seed).fit(shipped("IL-2"))
    assert counts.count(5) > counts.count(1)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 6))]
)
def test_a_few_observed_entries_predict_the_others(seed):
    rng = np.random.default_rng(seed)
    truth = dense(np.full(3, 4.0), [rng.uniform(0.1, 1.1, (n, 3)) for n in (120, 100, 5)])
    X = punch(truth + 0.2 * rng.standard_normal(truth.shape), 0.96, seed + 100)
    model = CoRAPCPD(3, random_state=seed).fit(X)
    assert np.sqrt(np.mean((dense(*model.cp_tensor_) - truth) ** 2)) < 0.25


def test_threads_do_not_change_the_model():
    X, models = shipped("IL-2"), []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            models.append(CoRAPCPD(5, nonnegative=True, random_state=0).fit(X))
    np.testing.assert_array_equal(models[0].factors_[0], models[1].factors_[0])


@pytest.mark.parametrize("refine", [0, 7, "auto"])
def test_the_iterations_are_those_of_the_last_run(refine):
    model = CoRAPCPD(2, refine=refine, tol=0, max_iter=4, random_state=0).fit(shipped("COVID-19"))
    assert model.n_iter_ == {0: 4, 7: 7, "auto": 80}[refine]
    assert len(model.fit_curve_) == (model.n_iter_ if refine else 0)


def test_als_is_the_only_solver_that_runs_when_it_is_asked_for(monkeypatch):
    monkeypatch.setattr("sk_corap._solvers.nls.Linearization", None)
    assert CoRAPCPD(3, solver="als", random_state=0).fit(shipped("COVID-19")).converged_
    with pytest.raises(TypeError):
        CoRAPCPD(3, solver="nls", random_state=0).fit(shipped("COVID-19"))


def test_a_direct_fit_solves_on_the_tensor_under_constraints_too():
    X = shipped("pines")[::4, ::4, ::5]
    direct, core = (
        E(3, nonnegative=True, refine=0, max_iter=5000, random_state=0)
        for E in (DirectCPD, CoRAPCPD)
    )
    assert "solve" in stages(direct.fit(X))
    assert direct.relative_fit_ > core.fit(X).relative_fit_ + 1e-5
