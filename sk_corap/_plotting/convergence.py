"""Draw the course of a fit."""

from textwrap import shorten
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._typing import Array
from .canvas import add_notes, panels

_MOST_STEPS = 15  # the rows that fit in a panel


def plot_convergence(model: Any, *, ax: Any = None) -> Array:
    """Draw the solver's residual by iteration, and the fit by sweep over the full tensor.

    A new figure also has a third panel, with the fit after each stage and why that stage ended.

    Parameters
    ----------
    model : fitted estimator
        Its `loss_curve_`, `fit_curve_` and `trace_` are drawn.
    ax : array-like of Axes of shape (2,) or (3,), default=None
        Where to draw. A third gets the stages.

    Returns
    -------
    axes : ndarray of Axes of shape (2,)
        The panels of the two curves.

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
    if not hasattr(model, "loss_curve_"):
        raise TypeError(f"{type(model).__name__} keeps no record of iterations to draw.")
    steps = getattr(model, "trace_", [])[-_MOST_STEPS:]
    if (ax is None and steps) or np.size(ax) == 3:
        axes = panels(ax, 3, [4.3, 4.3, 3.4])
        _draw_steps(axes[2], steps)
    else:
        axes = panels(ax, 2)
    for panel, curve in zip(axes, (model.loss_curve_, model.fit_curve_)):
        panel.plot(np.arange(1, len(curve) + 1), curve, marker="o", markersize=3)
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
        panel.ticklabel_format(axis="y", useOffset=False)
    axes[0].set(xlabel="iteration of the solver", ylabel="relative residual")
    axes[1].set(xlabel="sweep over the full tensor", ylabel="relative fit")
    add_notes(axes[0], model, whole_figure=ax is None)
    return axes[:2]


def _draw_steps(panel: Any, steps: list[dict[str, Any]]) -> None:
    rows = np.arange(len(steps))
    panel.plot([step["fit"] for step in steps], rows, marker="o", markersize=4)
    panel.set_yticks(rows, [f"{step['stage']} ({step['reads']})" for step in steps])
    panel.set(xlabel="relative fit", ylabel="stage (reads so far)", ylim=(len(steps) - 0.5, -0.5))
    panel.locator_params(axis="x", nbins=2)
    panel.ticklabel_format(axis="x", useOffset=False)
    for row, step in enumerate(steps):
        reason = shorten(str(step["reason"]), 36, placeholder="…")
        place = panel.get_yaxis_transform()
        panel.text(1.04, row, reason, transform=place, va="center", fontsize="small")
