"""Draw one component's scores against another's."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _validation as check
from .._analysis.models import as_model
from .._analysis.screening import hat
from .canvas import Condition, add_notes, component_names, name_points, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_scores(
    model: Any, components: Any = (0, 1), color_by: Any = None, *, n_labels: int = 3, ax: Any = None
) -> "Axes":
    """Draw the training samples by their scores in two components.

    Components overlap, so distances in this plot are not those between the samples.

    Parameters
    ----------
    model : fitted estimator or CP model
        The scores carry the components' sizes. Complex ones are drawn by their modulus.
    components : pair of int, default=(0, 1)
        The components along the horizontal axis and the upright one.
    color_by : array-like of shape (n_samples,) or mapping, default=None
        A condition that colours the samples. A Series or a mapping is looked up by their labels.
    n_labels : int, default=3
        How many of the outermost samples to name.
    ax : Axes, default=None
        Where to draw.

    Returns
    -------
    ax : Axes
        The panel.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.plotting import plot_scores
    >>> _, truth = make_noisy_cp((20, 15, 10), rank=3, random_state=0)
    >>> plot_scores(truth, (0, 2)).get_ylabel()
    'component 2'
    """
    n_labels, found = check.integer(n_labels, "n_labels", 0), as_model(model)
    try:
        chosen = np.arange(found.rank)[list(components)].reshape(2)
    except (IndexError, TypeError, ValueError):
        raise ValueError(
            f"components must be two numbers below the rank, {found.rank}, got {components!r}."
        ) from None
    scores, labels = found.training_scores[:, chosen], found.parts[0].labels.coords[0]
    scores = np.abs(scores) if scores.dtype.kind == "c" else scores
    condition = None if color_by is None else Condition(color_by, labels, len(scores))

    (panel,), (x, y) = panels(ax, 1, [3.6], 4.4), scores.T
    size = float(np.clip(3000 / len(x), 6, 30))
    if condition:
        condition.explain(panel, condition.scatter(panel, x, y, s=size, lw=0))
    else:
        panel.scatter(x, y, s=size, lw=0)
    centred = scores - scores.mean(axis=0)
    name_points(panel, x, y, np.argsort(-hat(centred, centred))[:n_labels], labels)
    panel.margins(0.1)
    for values, draw_line in ((x, panel.axvline), (y, panel.axhline)):
        if values.min() < 0 < values.max():
            draw_line(0, color="0.75", lw=0.6, zorder=0)
    xlabel, ylabel = component_names(model, chosen, "{} ({})")
    panel.set(xlabel=xlabel, ylabel=ylabel)
    add_notes(panel, model, whole_figure=ax is None)
    return panel
