"""Draw each sample's residual against its leverage, with the control limits."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _validation as check
from .._analysis.limits import check_confidence
from .._analysis.screening import Screening, Statistics, hat
from .._analysis.trimming import ToScreen
from .._typing import Array
from .canvas import ALARM, Condition, add_notes, name_points, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_outliers(
    model: Any,
    X: Any,
    *,
    reference: Any = None,
    confidence: float = 0.99,
    color_by: Any = None,
    n_labels: int = 3,
    sample_weight: Any = None,
    entry_weight: Any = None,
    reference_entry_weight: Any = None,
    ax: Any = None,
) -> "Axes":
    """Draw each sample's residual against its leverage, and ring those beyond a control limit.

    Parameters
    ----------
    model : fitted estimator or CP model
        The components.
    X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
        The training data, or new samples.
    reference : data of the same kind, default=None
        The samples that set the limits, as in `~sk_corap.metrics.screen_samples`. New samples are
        drawn without limits if it is None.
    confidence : float, default=0.99
        The share of clean samples that should be within both limits.
    color_by : array-like of shape (n_samples,) or mapping, default=None
        A condition that colours the samples. A Series or a mapping is looked up by their labels.
    n_labels : int, default=3
        How many of the highest samples to name, along each axis.
    sample_weight, entry_weight, reference_entry_weight : array-like, default=None
        As for `~sk_corap.metrics.screen_samples`.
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
    check_confidence(confidence)
    given = ToScreen(X, reference, sample_weight, entry_weight, reference_entry_weight)
    fits = given.fitted_to(model)
    labels = fits.labels
    condition = None if color_by is None else Condition(color_by, labels, len(fits.scores))
    screening = None
    if reference is not None or fits.are_training:
        screening = given.screened(fits, model, confidence)
    x = screening.leverage if screening else hat(fits.scores, fits.training_scores)
    y = screening.residual if screening else Statistics.of(fits, {}).residuals.sum(axis=1)

    (panel,) = panels(ax, 1, [4.5], 4.4)
    if condition:
        condition.explain(panel, condition.scatter(panel, x, y, s=18, lw=0))
    else:
        panel.scatter(x, y, s=18, lw=0)
    named = np.union1d(np.argsort(-x)[:n_labels], np.argsort(-y)[:n_labels])
    name_points(panel, x, y, named, labels)
    are_squares = all(part.family.reported.is_quadratic for part in fits.model.parts)
    panel.set(xlabel="leverage", ylabel="sum of squared residuals" if are_squares else "deviance")
    for values, set_scale in ((x, panel.set_xscale), (y, panel.set_yscale)):
        if values.min() > 0 and values.max() > 30 * np.median(values):
            set_scale("log")  # or one gross outlier squeezes all others into a corner
    panel.margins(0.12)
    note = "New samples: pass reference= for control limits"
    if screening:
        note = _draw_limits(panel, screening, np.sum([b.n_observed for b in fits.blocks], axis=0))
    add_notes(panel, model, [note], whole_figure=ax is None)
    return panel


def _draw_limits(panel: Any, screening: Screening, n_observed: Array) -> str:
    """Draw the limits, ring the samples beyond them, and return a caption."""
    x, y, limits = screening.leverage, screening.residual, screening.residual_limit
    flagged, order = screening.flagged, np.argsort(x)
    panel.scatter(x[flagged], y[flagged], s=70, facecolors="none", edgecolors=ALARM)
    view = panel.get_xlim(), panel.get_ylim()
    style = {"color": "gray", "linewidth": 1, "zorder": 0}
    if np.ptp(n_observed) <= 0.02 * n_observed.max():
        panel.plot(x[order], limits[order], "--", **style)
    else:  # holes give each sample its own limit
        panel.plot(x, limits, "_", alpha=0.6, **style)
    if np.isfinite(screening.leverage_limit):
        panel.axvline(screening.leverage_limit, linestyle="--", **style)
    # A few reference samples give limits so far out that showing them would hide the data.
    if screening.leverage_limit > 5 * x.max():
        panel.set_xlim(view[0])
    if np.median(limits) > 5 * y.max():
        panel.set_ylim(view[1])
    return f"{flagged.sum()} of {len(x)} samples beyond the {100 * screening.confidence:g}% limits"
