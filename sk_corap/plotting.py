"""Figures of a fitted model. They need the ``plot`` extra.

Every function draws on the axes that it is given, or on a new figure, and returns the axes.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from . import _validation as check
from ._tensorly import unpack
from ._typing import Array
from .metrics import leverage, sample_residuals
from .model_selection import RankSelection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_components", "plot_convergence", "plot_outliers", "plot_rank_selection"]

_MOST_TICKS = 15
_MOST_LEGEND_ENTRIES = 10  # the default colours repeat after this


def plot_components(model: Any, *, components: Any = None, ax: Any = None) -> Array:
    """Draw the factors: one panel a mode, and one line a component.

    Parameters
    ----------
    model : fitted estimator or CP model
        An estimator fitted on an xarray ``DataArray`` brings its names and coordinates.
    components : list of int, default=None
        The components to draw. None draws all. Complex ones are drawn by their modulus.
    ax : array-like of Axes of shape (order,), default=None
        Where to draw.

    Returns
    -------
    axes : ndarray of Axes of shape (order,)
        The panels.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.plotting import plot_components
    >>> _, truth = make_noisy_cp((20, 15, 10), rank=2, random_state=0)
    >>> [len(panel.lines) for panel in plot_components(truth)]
    [2, 2, 2]
    """
    weights, factors = unpack(model)
    chosen = np.arange(len(weights))[slice(None) if components is None else list(components)]
    axes = _axes(ax, len(factors))
    for mode, (panel, factor) in enumerate(zip(axes, factors)):
        name, labels = _labels(model, mode, len(factor))
        x = _positions(panel, labels)
        values = np.abs(factor) if factor.dtype.kind == "c" else factor
        for r in chosen:
            marker = "o" if len(x) <= 30 else None
            panel.plot(x, values[:, r], marker=marker, markersize=3, label=f"component {r}")
        panel.set_xlabel(name)
    axes[0].set_ylabel("|loading|" if factors[0].dtype.kind == "c" else "loading")
    if len(chosen) <= _MOST_LEGEND_ENTRIES:
        axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return axes


def plot_rank_selection(selection: RankSelection, *, ax: Any = None) -> Array:
    """Draw fit, core consistency and stability against the rank, and mark the choice.

    Parameters
    ----------
    selection : RankSelection
        From `~sk_corap.model_selection.select_rank`. Negative consistency is drawn at zero.
    ax : array-like of Axes of shape (3,), default=None
        Where to draw.

    Returns
    -------
    axes : ndarray of Axes of shape (3,)
        The panels.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.model_selection import select_rank
    >>> from sk_corap.plotting import plot_rank_selection
    >>> X, _ = make_noisy_cp((20, 15, 10), rank=2, noise=0.1, random_state=0)
    >>> plot_rank_selection(select_rank(X, [1, 2, 3], random_state=0))[0].get_ylabel()
    'fit'
    """
    axes, table = _axes(ax, 3), selection.table
    for panel, column in zip(axes, ("fit", "core_consistency", "stability")):
        panel.plot(table["rank"], np.maximum(table[column], 0), marker="o")
        panel.axvline(selection.rank, color="gray", linestyle="--", label="chosen")
        panel.set(xlabel="rank", ylabel=column.replace("_", " "))
        panel.locator_params(axis="x", integer=True)
    axes[0].legend(frameon=False)
    axes[1].set_ylim(-5, 105)
    axes[2].set_ylim(-0.05, 1.05)
    return axes


def plot_convergence(model: Any, *, ax: Any = None) -> Array:
    """Draw the solver's residual by iteration, and the fit by sweep over the full tensor.

    Parameters
    ----------
    model : fitted estimator
        Its `loss_curve_` and `fit_curve_` are drawn.
    ax : array-like of Axes of shape (2,), default=None
        Where to draw.

    Returns
    -------
    axes : ndarray of Axes of shape (2,)
        The panels.

    Examples
    --------
    >>> from sk_corap import CoRAPCPD
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.plotting import plot_convergence
    >>> X, _ = make_noisy_cp((20, 15, 10), rank=2, noise=0.1, random_state=0)
    >>> plot_convergence(CoRAPCPD(2, random_state=0).fit(X))[1].get_ylabel()
    'relative fit'
    """
    check_is_fitted(model)
    axes = _axes(ax, 2)
    for panel, curve in zip(axes, (model.loss_curve_, model.fit_curve_)):
        panel.plot(np.arange(1, len(curve) + 1), curve, marker="o", markersize=3)
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
        panel.ticklabel_format(axis="y", useOffset=False)
    axes[0].set(xlabel="iteration of the solver", ylabel="relative residual")
    axes[1].set(xlabel="sweep over the full tensor", ylabel="relative fit")
    return axes


def plot_outliers(model: Any, X: Any, *, n_labels: int = 3, ax: Any = None) -> "Axes":
    """Draw each sample's residual against its leverage.

    Parameters
    ----------
    model : fitted estimator or CP model
        A model of `X`.
    X : array-like of shape (n_samples, J, K, ...)
        The data that it was fitted on.
    n_labels : int, default=3
        How many of the highest samples to name, along each axis.
    ax : Axes, default=None
        Where to draw.

    Returns
    -------
    ax : Axes
        The panel. High samples are badly described, and those on the right sway the model.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.plotting import plot_outliers
    >>> X, truth = make_noisy_cp((20, 15, 10), rank=2, noise=0.1, random_state=0)
    >>> plot_outliers(truth, X).get_xlabel()
    'leverage'
    """
    n_labels = check.integer(n_labels, "n_labels", 0)
    x, y = leverage(model), sample_residuals(X, model)
    (panel,) = _axes(ax, 1)
    panel.scatter(x, y, s=15)
    _, labels = _labels(model, 0, len(x))
    for at in np.union1d(np.argsort(-x)[:n_labels], np.argsort(-y)[:n_labels]):
        panel.annotate(
            str(labels[at]), (x[at], y[at]), xytext=(3, 3), textcoords="offset points", fontsize=8
        )
    panel.margins(0.12)
    panel.set(xlabel="leverage", ylabel="sum of squared residuals")
    return panel


def _axes(ax: Any, count: int) -> Array:
    if ax is not None:
        axes = np.ravel(ax)
        if len(axes) != count:
            raise ValueError(f"This plot needs {count} axes, but ax holds {len(axes)}.")
        return axes
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Install sk_corap with its 'plot' extra: sk_corap[plot]."
        ) from error
    size = (3.2 * count + 1.5, 3.4)
    return pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]


def _labels(model: Any, mode: int, length: int) -> tuple[str, Array]:
    if not hasattr(model, "mode_names_"):
        return f"mode {mode}", np.arange(length)
    coords = model.mode_coords_[mode]
    return model.mode_names_[mode], coords if len(coords) else np.arange(length)


def _positions(panel: "Axes", labels: Array) -> Array:
    """Use ordered numbers and dates as positions. Other labels become ticks."""
    if labels.dtype.kind in "iufM":
        rising = labels[1:] > labels[:-1]
        if rising.all() or (labels[1:] < labels[:-1]).all():
            if labels.dtype.kind in "iu":
                panel.locator_params(axis="x", integer=True)
            return labels
    ticks = np.arange(0, len(labels), -(-len(labels) // _MOST_TICKS))
    panel.set_xticks(ticks, [str(label) for label in labels[ticks]], rotation=90, fontsize=8)
    return np.arange(len(labels))
