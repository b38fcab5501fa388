"""Plots draw the model's own labels and values."""

import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose
from oracles import dense, low_rank

from sk_corap import CoRAPCPD, plotting
from sk_corap.model_selection import select_rank

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_labels_and_values_reach_the_plots():
    X, _ = low_rank((12, 9, 4), 2, noise=0.1)
    X[7] += np.random.default_rng(0).standard_normal((9, 4))
    coords = {"run": [f"r{n}" for n in range(12)], "nm": np.linspace(300, 500, 9), "dye": [*"abcd"]}
    model = CoRAPCPD(2, random_state=0).fit(xr.DataArray(X, coords))
    axes = plotting.plot_components(model)
    assert [panel.get_xlabel() for panel in axes] == list(coords)
    assert_allclose(axes[1].lines[1].get_xydata(), np.c_[coords["nm"], model.factors_[1][:, 1]])
    assert [label.get_text() for label in axes[2].get_xticklabels()] == coords["dye"]
    panel = pyplot.subplots()[1]
    assert plotting.plot_outliers(model, X, n_labels=1, ax=panel) is panel
    assert "r7" in [text.get_text() for text in panel.texts]
    assert_allclose(plotting.plot_convergence(model)[1].lines[0].get_ydata(), model.fit_curve_)
    selection = select_rank(X, [1, 2, 3], random_state=0)
    drawn = plotting.plot_rank_selection(selection)[0].lines[0].get_ydata()
    assert_allclose(drawn, selection.table["fit"])
    with pytest.raises(ValueError, match="needs 3 axes"):
        plotting.plot_components(model, ax=panel)


def test_a_plot_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"sk_corap\[plot\]"):
        plotting.plot_components(low_rank((3, 3, 3), 1)[1])


def test_unstable_components_are_marked():
    model = CoRAPCPD(3, random_state=0).fit(low_rank((12, 9, 4), 3, noise=0.1)[0])
    model.stability_ = np.array([np.nan, 0.95, 0.6])
    legend = plotting.plot_components(model)[-1].get_legend()
    assert ["unstable" in text.get_text() for text in legend.get_texts()] == [False, False, True]
    panel = plotting.plot_scores(model, (2, 1))
    assert ("unstable" in panel.get_xlabel(), "unstable" in panel.get_ylabel()) == (True, False)
    assert "component(s) 2." in panel.figure.get_suptitle()
    with pytest.raises(ValueError, match="two numbers below the rank"):
        plotting.plot_scores(model, (0, 3))


def test_the_residuals_plot_finds_the_worst_matrix_of_the_worst_sample():
    X, truth = low_rank((6, 5, 4, 3), 2, noise=0.01)
    residual = X - dense(np.ones(2), truth)
    X[4, 1, 2, 1] += 9
    X = xr.DataArray(X, {"run": [*"abcdef"], "day": [7, 8, 9]}, ["run", "nm", "dye", "day"])
    axes = plotting.plot_residuals(truth, X)
    assert axes[0].get_title() == "data of sample e\nat day 8"
    assert_allclose(axes[2].collections[0].get_array()[2, 1], 9 + residual[4, 1, 2, 1])
    assert "sample b" in plotting.plot_residuals(truth, X, sample="b")[0].get_title()
    with pytest.raises(ValueError, match="label or a position"):
        plotting.plot_residuals(truth, X, sample="z")
