"""Every estimator, on every kind of input, goes through every tool.

A cell is checked against plain NumPy on the estimator's own `transform`, or against the planted
model. The only other outcome is the one refusal, and only in the cells that `REFUSED` lists.
"""

import re
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import pytest
import sparse
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracles import dense
from scipy.special import expit
from sklearn.base import clone

import sk_corap
from sk_corap import (
    PARAFAC2,
    RAPCPD,
    BernoulliCPD,
    CompressedCPD,
    CoRAPCPD,
    CoupledCPD,
    DirectCPD,
    PoissonCPD,
    metrics,
    model_selection,
    plotting,
)
from sk_corap.preprocessing import MultiwayScaler, drop_unknown

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("error:.*fitted with entry_weight"),
]

#: Each estimator, and the kind of data that it is given.
ESTIMATORS = {
    "CoRAPCPD": (CoRAPCPD(), "measurements"),
    "RAPCPD": (RAPCPD(), "measurements"),
    "CompressedCPD": (CompressedCPD(), "measurements"),
    "DirectCPD": (DirectCPD(), "measurements"),
    "huber": (CoRAPCPD(loss="huber"), "measurements"),
    "cauchy": (CoRAPCPD(loss="cauchy"), "measurements"),
    "smooth": (CoRAPCPD(constraints={1: "smooth"}), "measurements"),
    "PoissonCPD": (PoissonCPD(), "counts"),
    "dispersed": (PoissonCPD(dispersion=0.02), "counts"),
    "BernoulliCPD": (BernoulliCPD(), "binary"),
    "CoupledCPD": (CoupledCPD(), "blocks"),
    "robust blocks": (CoupledCPD(loss={"cube": "huber"}), "blocks"),
    "PARAFAC2": (PARAFAC2(), "ragged"),
}
KINDS = (
    *("array", "holes", "labelled", "file", "dask", "sparse", "listed"),
    *("sample_weight", "entry_weight", "sparse entry_weight"),
)
REFUSED = {
    *(
        (loss, kind)
        for loss in ("huber", "cauchy", "robust blocks")
        for kind in KINDS
        if "sparse" in kind
    ),
}
N_SAMPLES, ODD_SAMPLE, ODD_SLICE = 16, 5, 3


@dataclass
class Case:
    """A fitted model, and its data as arrays: by block, a list of samples with NaN in the holes."""

    model: Any
    kind: str
    truth: Any
    values: dict[str, list[np.ndarray]]
    given: Any
    keywords: dict[str, Any]
    entry_weights: dict[str, np.ndarray]
    sample_weights: np.ndarray

    @property
    def X(self):
        return self.given(self.values)

    @property
    def entry_keywords(self):
        return {key: each for key, each in self.keywords.items() if key == "entry_weight"}

    @property
    def scores(self):
        return np.asarray(self.model.transform(self.X, **self.entry_keywords))

    def expected(self, values):
        """Return what the estimator itself makes of some samples, by block."""
        X, model = self.given(values), self.model
        if hasattr(model, "reconstruct"):
            return {"": model.reconstruct(X, **self.entry_keywords)}
        rebuilt = model.inverse_transform(np.asarray(model.transform(X, **self.entry_keywords)))
        return rebuilt if isinstance(rebuilt, dict) else {"": rebuilt}

    def squares(self, values):
        """Return by block each sample's weighted squared residual in each last slice."""
        expected, found = self.expected(values), {}
        for name, samples in values.items():
            weights = (
                self.entry_weights[name] * getattr(self.model, "block_weights_", {"": 1})[name]
            )
            each = (weights * (x - m) ** 2 for x, m in zip(samples, expected[name]))
            found[name] = np.array([np.nansum(own.reshape(-1, own.shape[-1]), 0) for own in each])
        return found


def planted(data, rng):
    """Return a model of rank 2 in a form that `factor_match_score` takes, and its samples."""
    scores = rng.uniform(0.3, 2, (N_SAMPLES, 2))
    peaks = np.exp(-(((np.arange(10)[:, None] - [2, 7]) / 2) ** 2))
    loadings = np.c_[[2, 0.2, 1, 0.1, 1.5, 0.3, 0.2, 1], [0.2, 1, 0.1, 2, 0.3, 1, 1.5, 0.2]]

    def noisy(signal):
        return list(signal + 0.02 * rng.standard_normal(np.shape(signal)))

    if data == "ragged":
        profiles = [np.roll(np.pad(peaks, [(0, 2), (0, 0)]), at % 3, 0) for at in range(N_SAMPLES)]
        samples = noisy([own * row @ loadings.T for own, row in zip(profiles, scores)])
        return [scores, profiles, loadings], {"": samples}
    truth = [scores, peaks, loadings]
    if data == "blocks":
        both = {"cube": truth, "table": [scores, 10 * rng.standard_normal((9, 2))]}
        return both, {name: noisy(dense(np.ones(2), own)) for name, own in both.items()}
    if data == "counts":
        truth[0] = 15 * scores
        return truth, {"": list(rng.poisson(dense(np.ones(2), truth)).astype(float))}
    if data == "binary":
        truth = [2 + 2 * scores, np.sign(rng.standard_normal((30, 2))), rng.uniform(-1, 1, (24, 2))]
        truth[2][ODD_SLICE] = 1, 0  # At even odds, a wrong outcome would be no surprise.
        odds = dense(np.ones(2), truth)
        return truth, {"": list(1.0 * (rng.random(odds.shape) < expit(odds)))}
    return truth, {"": noisy(dense(np.ones(2), truth))}


def held(kind, folder, values):
    """Put the samples of each block in one kind of container."""
    blocks = {}
    for name, samples in values.items():
        X = np.array(samples)
        if kind == "labelled":
            dims = ["run", *(f"{name}{mode}" for mode in ("time", "dye")[3 - X.ndim :])]
            X = xr.DataArray(X, {dim: 10.0 + np.arange(n) for dim, n in zip(dims, X.shape)})
        elif kind == "file":
            np.save(path := folder / f"{len([*folder.iterdir()])}.npy", X)
            X = np.load(path, mmap_mode="r")
        elif kind == "dask":
            X = da.from_array(X, (N_SAMPLES // 2, *X.shape[1:]))
        elif "sparse" in kind or kind == "listed":
            X = sparse.COO.from_numpy(X, fill_value=np.nan if kind == "listed" else 0)
        blocks[name] = X
    return blocks.get("", blocks)


def case_of(name, kind, folder):
    (estimator, data), rng = ESTIMATORS[name], np.random.default_rng(0)
    truth, values = planted(data, rng)
    if kind in ("holes", "listed"):
        for sample in (sample for samples in values.values() for sample in samples):
            sample[rng.random(sample.shape) < 0.1] = np.nan
    shapes = {block: samples[0].shape for block, samples in values.items()}
    weights = {block: np.ones(shape) for block, shape in shapes.items()}
    keywords, counts = {}, np.ones(N_SAMPLES)
    if "entry_weight" in kind:
        weights = {block: rng.uniform(0.5, 2, shape) for block, shape in shapes.items()}
        keywords["entry_weight"] = weights.get("", weights)
    if kind == "sample_weight":
        keywords["sample_weight"] = counts = 1.0 + np.arange(N_SAMPLES) % 3
    given = partial(held, kind, folder)
    model = clone(estimator).set_params(random_state=0).fit(given(values), **keywords)
    return Case(model, kind, truth, values, given, keywords, weights, counts)


def spoilt(case):
    """Return the data with one slice of one sample far off, in the last block."""
    values = {name: [own.copy() for own in samples] for name, samples in case.values.items()}
    odd = [*values.values()][-1][ODD_SAMPLE]
    if np.isin(odd[odd == odd], (0, 1)).all():
        flipped = np.random.default_rng(0).random(odd.shape) < 0.3
        flipped[..., ODD_SLICE] = True
        odd[flipped] = 1 - odd[flipped]
    else:
        odd[(*[slice(None, None, 2)] * (odd.ndim - 1), ODD_SLICE)] += np.ceil(np.nanmax(odd))
    return values


def axes(*shape):
    return Figure().subplots(*shape)


# --- The tools


def check_residuals(case):
    squares, counts = case.squares(case.values), case.sample_weights
    residuals = partial(metrics.sample_residuals, case.X, case.model, **case.keywords)
    assert_allclose(residuals(), counts * sum(own.sum(1) for own in squares.values()), rtol=1e-3)
    assert_allclose(residuals(by=-1), counts[:, None] * [*squares.values()][-1], 1e-2, 1e-6)


def check_screening(case):
    new = case.given(spoilt(case))
    found = metrics.screen_samples(new, case.model, reference=case.X, **case.keywords)
    assert np.flatnonzero(found.residual > found.residual_limit).tolist() == [ODD_SAMPLE]
    by_slice = metrics.sample_residuals(new, case.model, by=-1, **case.entry_keywords)
    assert by_slice[ODD_SAMPLE].argmax() == ODD_SLICE


def check_score_errors(case):
    """The true scores are taken in the units of the fitted ones, which leaves the errors' size."""
    true, scores = (
        case.truth["cube"][0] if isinstance(case.truth, dict) else case.truth[0],
        case.scores,
    )
    true = true[:, np.abs(np.corrcoef(scores.T, true.T)[:2, 2:]).argmax(axis=1)]
    errors = scores - true * np.sum(true * scores, axis=0) / np.sum(true**2, axis=0)
    ratios = errors / metrics.score_errors(case.X, case.model, **case.keywords)
    assert 0.5 < np.sqrt(np.mean(ratios**2)) < 1.6


def check_core_consistency(case):
    assert 90 < metrics.core_consistency(case.X, case.model, **case.keywords) < 100


def check_comparisons(case):
    model, scores = case.model, case.scores
    assert metrics.factor_match_score(model, model, consider_weights=True) == pytest.approx(1)
    assert 0.9 < metrics.factor_match_score(model, case.truth) < 1
    assert 0 < metrics.mean_relative_error(case.truth, model) < 0.1
    assert_allclose(metrics.leverage(model), np.diag(scores @ np.linalg.pinv(scores)), atol=1e-3)
    true = case.truth
    if isinstance(true, dict) or isinstance(true[1], list):
        assert -0.5 < metrics.degeneracy(model) < 0.5
    else:
        assert metrics.degeneracy(model) == pytest.approx(metrics.degeneracy(true), abs=0.05)


def check_bootstrap(case):
    options = {"n_resamples": 3, "confidence": 0.5, **case.keywords}
    found = model_selection.bootstrap(case.X, case.model, **options)
    assert found.stability.min() > 0.9
    low, high = (s["cube"] if isinstance(s, dict) else s for s in (found.low, found.high))
    true = case.truth["cube"] if isinstance(case.truth, dict) else case.truth
    assert low[0] is None
    assert 0 < np.mean(high[2] - low[2]) < 0.15
    assert metrics.factor_match_score([None, None, low[2] + high[2]], true) > 0.9


def check_plots(case):
    model, scores, n_blocks = case.model, case.scores, len(case.values)
    panel = plotting.plot_scores(model, ax=axes())
    assert_allclose(panel.collections[0].get_offsets(), scores, 1e-2, 1e-3 * np.abs(scores).max())
    drawn = plotting.plot_components(model, ax=axes(1, 1 + 2 * n_blocks))[0].lines[1].get_ydata()
    assert np.corrcoef(drawn, scores[:, 1])[0, 1] > 0.999
    curves = plotting.plot_convergence(model, ax=axes(1, 2))
    assert_allclose(curves[1].lines[0].get_ydata(), model.fit_curve_)

    values = spoilt(case)
    new, name = case.given(values), next(iter(values))
    panel = plotting.plot_outliers(model, new, reference=case.X, ax=axes(), **case.keywords)
    assert panel.collections[0].get_offsets()[:, 1].argmax() == ODD_SAMPLE
    row = np.ravel(plotting.plot_residuals(model, new, ax=axes(n_blocks, 3), **case.keywords))
    data, fitted, rest = (panel.collections[0].get_array().filled(np.nan).T for panel in row[:3])
    assert_allclose(data, values[name][ODD_SAMPLE], atol=1e-12)
    assert_allclose(fitted, case.expected(values)[name][ODD_SAMPLE], 1e-2, 1e-3)
    assert_allclose(rest, (data - fitted) * np.sqrt(case.entry_weights[name]), atol=1e-9)


def check_preprocessing(case):
    is_sparse = "sparse" in case.kind
    scaler = MultiwayScaler(not is_sparse, -1, ragged=isinstance(case.model, PARAFAC2))
    scaled = scaler.fit_transform(case.X, **case.keywords)
    for name, weights in case.entry_weights.items():
        own = scaled[name] if name else scaled
        own = own.todense() if hasattr(own, "todense") else np.asarray(own)
        counts = np.einsum("i,...->i...", case.sample_weights, weights) * ~np.isnan(own)
        others = tuple(range(own.ndim - 1))
        assert_allclose(np.average(np.nan_to_num(own) ** 2, others, counts), 1)
        assert is_sparse or abs(np.average(np.nan_to_num(own), weights=counts)) < 1e-12
    if case.kind == "labelled":
        blocks = case.X if isinstance(case.X, dict) else {"": case.X}
        longer = {
            name: X.reindex({X.dims[-1]: [99.0, *X[X.dims[-1]].values[::-1]]}, fill_value=1)
            for name, X in blocks.items()
        }
        known = drop_unknown(longer.get("", longer), case.model)
        assert_allclose(case.model.transform(known), case.scores, 1e-3)
        by_slice = partial(metrics.sample_residuals, cp_tensor=case.model, by=-1)
        assert_allclose(by_slice(known), by_slice(case.X), 1e-2, 1e-6)


def check_selection(case):
    options = {"estimator": clone(case.model), **case.keywords}
    chosen = model_selection.select_rank(case.X, [2], n_restarts=1, **options)
    assert chosen.table["fit"][0] == pytest.approx(case.model.relative_fit_, abs=0.01)
    assert chosen.table["weakest"][0] > 1
    assert model_selection.cross_validate_entries(case.X, [1, 2], n_folds=3, **options).rank == 2
    assert model_selection.split_half(case.X, 2, n_splits=1, **options) > 0.8


TOOLS = [each for name, each in list(globals().items()) if name.startswith("check_")]
#: These cells run every time, but for the choice of a rank. All the others are slow.
QUICK = {
    ("CoRAPCPD", "dask"),
    ("RAPCPD", "file"),
    ("CompressedCPD", "sparse entry_weight"),
    ("DirectCPD", "listed"),
    ("huber", "sample_weight"),
    ("PoissonCPD", "sparse"),
    ("BernoulliCPD", "array"),
    ("CoupledCPD", "entry_weight"),
    ("PARAFAC2", "labelled"),
}


def cells():
    for name, kind in product(ESTIMATORS, KINDS):
        if (name, kind) in QUICK | REFUSED:
            quick = [tool for tool in TOOLS if tool is not check_selection]
            yield pytest.param(name, kind, quick, id=f"{name}-{kind}-quick")
        if (name, kind) not in REFUSED:
            yield pytest.param(name, kind, TOOLS, id=f"{name}-{kind}", marks=pytest.mark.slow)


@pytest.mark.parametrize(("name", "kind", "tools"), list(cells()))
def test_every_tool_takes_every_model_of_every_input(name, kind, tools, tmp_path, monkeypatch):
    monkeypatch.setattr("sk_corap._sparse.listed.DENSE_SHARE", np.inf)  # Small lists stay lists.
    if (name, kind) in REFUSED:
        with pytest.raises(ValueError, match=r"cannot be combined with .*, since") as caught:
            case_of(name, kind, tmp_path)
        assert not re.search(r"\b_[A-Za-z]", str(caught.value))
        return
    case = case_of(name, kind, tmp_path)
    for tool in tools:
        tool(case)


def test_no_decomposition_is_left_out():
    public = (getattr(sk_corap, name) for name in sk_corap.__all__)
    decompositions = {each for each in public if hasattr(each, "_plan")}
    assert decompositions == {type(estimator) for estimator, _ in ESTIMATORS.values()}
