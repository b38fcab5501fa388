"""Draw a model's factors, each mode as its labels suggest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _validation as check
from .._analysis.models import in_one_list
from .._analysis.resampling import BootstrapResult
from .._typing import Array
from .canvas import (
    ALARM,
    MOST_COLOURS,
    Condition,
    add_notes,
    component_names,
    in_row,
    panels,
    unstable,
)
from .modes import Mode, choose
from .views import view_of

_MOST_OVERLAID = 3  # more curves than this tangle, so each gets its own row
_LEADING = 8  # the rows that fit on a page
# Names of spatial modes, the upright one first.
_PLANES = [
    ("y", "x"),
    ("row", "column"),
    ("row", "col"),
    ("height", "width"),
    ("lat", "lon"),
    ("latitude", "longitude"),
    ("northing", "easting"),
]


def plot_components(
    model: Any,
    *,
    components: Any = None,
    color_by: Any = None,
    image: Any = "auto",
    kinds: Mapping[int | str, str] | None = None,
    ax: Any = None,
) -> Array:
    """Draw the factors, with one panel for each mode.

    Numbers and dates get lines, categories get bars, and unordered samples get points. Up to three
    components share the panels' scales. More get a row each, scaled to fill it, with a thin line
    at zero. A note says if the model has not converged, and unstable components are marked.

    Parameters
    ----------
    model : fitted estimator, CP model or BootstrapResult
        An estimator fitted on labelled data brings its names and coordinates. The result of
        `~sk_corap.model_selection.bootstrap` adds its intervals: as bands around lines, and as
        whiskers on bars and points. Images have none. A `~sk_corap.CoupledCPD` has the scores, each
        block's own modes, and a last panel of how much of each block each component explains.
        Its loadings are drawn lower in the blocks where a component is weaker. A
        `~sk_corap.PARAFAC2` has its scores, and its samples' profiles times their scores: up to
        200, evenly chosen.
    components : list of int, default=None
        The components to draw. None draws all, or the largest 8 of more than 10. Complex ones are
        drawn by their modulus.
    color_by : array-like of shape (n_samples,) or mapping, default=None
        A condition that colours the samples, and any profiles of theirs. A Series or a mapping is
        looked up by their labels.
    image : pair of modes, "auto" or None, default="auto"
        Two spatial modes, the upright one first, to draw together as an image for each component.
        "auto" knows pairs of names such as y and x, row and column, or lat and lon.
    kinds : mapping, default=None
        "line", "points" or "bars" for any mode, by its name or number, to overrule the choice.
    ax : array-like of Axes of shape (order,), default=None
        Where to draw. With a pair as `image`, give one fewer.

    Returns
    -------
    axes : ndarray of Axes of shape (order,)
        The panel of each mode. The two modes of an image have the same one.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.plotting import plot_components
    >>> _, truth = make_noisy_cp((20, 15, 10), rank=2, random_state=0)
    >>> [len(panel.lines) for panel in plot_components(truth)]
    [2, 2, 2]
    """
    result = model if isinstance(model, BootstrapResult) else None
    model = result.model if result else model
    view = view_of(model)
    factors, names, coords, own = view.factors, view.names, view.coords, view.panels
    chosen = _chosen(components, view.sizes)
    is_complex = factors[0].dtype.kind == "c"
    factors = [np.abs(factor[:, chosen]) if is_complex else factor[:, chosen] for factor in factors]
    plane = _plane(image, names, own_figure=ax is None)
    modes = [choose(*about, at == 0) for at, about in enumerate(zip(names, coords, factors))]
    for key, kind in (kinds or {}).items():
        at = check.mode(key, "Each key of kinds", len(names), names)
        modes[at] = replace(modes[at], kind=check.choice(kind, "kinds", ("line", "points", "bars")))
    condition = None if color_by is None else Condition(color_by, coords[0], len(factors[0]))
    if condition and 0 in plane:
        raise ValueError("color_by colours the samples, but they are drawn as part of an image.")
    apart = bool(plane or condition) or len(chosen) > _MOST_OVERLAID
    apart = apart or bool(own) or any(mode.is_crowded for mode in modes)

    places = sorted({*range(len(modes)), *own})
    shown = [at for at in places if at not in plane[1:]]
    row = 1.3 if plane else max(0.75 + 0.35 * (1 in own), 2.4 / len(chosen))  # inches
    widths = [(own.get(at) or modes[at]).width for at in shown]
    if plane:
        ratio = float(np.clip(len(factors[plane[1]]) / len(factors[plane[0]]), 0.5, 3))
        widths[shown.index(plane[0])] = 1.3 * row * ratio
    depth = max(modes[at].depth for at in shown if at not in own)
    height = (1 + row * len(chosen) if apart else 3.2) + depth
    axes = panels(ax, len(shown), widths, height + 0.5 * bool(condition))
    # Under a condition, colour means that and nothing else.
    colours = ["0.35" if condition else f"C{n % MOST_COLOURS}" for n in range(len(chosen))]
    low, high = _interval_ends(result, len(factors))
    for at, panel in zip(shown, axes):
        if at in plane:
            _draw_images(panel, [modes[m] for m in plane], [factors[m] for m in plane])
        elif at in own:
            own[at].draw(panel, [*zip(chosen, colours)], condition)
        else:
            _draw(
                panel,
                modes[at],
                factors[at],
                [*zip(chosen, colours)],
                apart,
                None if at else condition,
                None if low[at] is None else np.array([low[at], high[at]])[..., chosen],
                view.heights.get(at, np.ones(len(view.sizes)))[chosen],
            )
    _name_components(axes, model, chosen, apart, "|loading|" if is_complex else "loading")
    left_out = components is None and len(chosen) < len(view.sizes)
    notes = [f"The largest {len(chosen)} of {len(view.sizes)} components"] if left_out else []
    if result:
        stability = ", ".join(f"{each:.2f}" for each in result.stability[chosen])
        notes.append(f"{100 * result.confidence:g}% bootstrap intervals. Stability: {stability}")
    add_notes(axes[0], model, notes, whole_figure=ax is None)
    return axes[[shown.index(plane[0] if at in plane else at) for at in places]]


def _interval_ends(result: BootstrapResult | None, count: int) -> list[list[Any]]:
    """List the lower ends for each mode, and the upper ones. They are None where there are none."""
    if result is None:
        return [[None] * count] * 2
    sides = result.low, result.high
    return [in_one_list([*side.values()]) if isinstance(side, dict) else side for side in sides]


def _chosen(components: Any, norms: Array) -> Array:
    rank = len(norms)
    if components is None:
        leading = np.argsort(-norms, kind="stable")[:_LEADING]
        return np.arange(rank) if rank <= MOST_COLOURS else leading
    try:
        chosen = np.arange(rank)[list(components)]
    except (IndexError, TypeError):
        chosen = np.arange(0)
    if not len(chosen):
        raise ValueError(
            f"components must list numbers below the rank, {rank}, got {components!r}."
        )
    return chosen


def _plane(image: Any, names: list[str], own_figure: bool) -> list[int]:
    """Return the two modes of the image, or none."""
    if isinstance(image, str) and image == "auto":
        bare = [name.lower().removesuffix("s") for name in names]
        found = (pair for pair in _PLANES if own_figure and {*pair} <= {*bare})
        return [bare.index(name) for name in next(found, ())]
    if image is None:
        return []
    pair = image if isinstance(image, list | tuple) else ()
    plane = [check.mode(mode, "Each entry of image", len(names), names) for mode in pair]
    if len(plane) != 2 or plane[0] == plane[1]:
        raise ValueError(f'image must be two different modes, "auto" or None, got {image!r}.')
    return plane


def _draw(
    panel: Any,
    mode: Mode,
    factor: Array,
    chosen: list[tuple[int, str]],
    apart: bool,
    condition: Condition | None,
    intervals: Array | None,
    heights: Array,
) -> None:
    """Draw one mode, with any `intervals` of shape (2, length, components).

    The artists hold the true loadings, and a transform scales them and moves them to a row.
    """
    order = np.argsort(mode.x, kind="stable")
    x, count = mode.x[order], len(chosen)
    panel.xaxis.update_units(x)
    mode.set_axis(panel)
    numbers = np.asarray(panel.convert_xunits(x), float)
    step = np.diff(np.unique(numbers)).min() if np.ptp(numbers) else 1.0
    size = 6 if len(x) <= 20 else 4 if len(x) <= 100 else 2.5
    for row, ((component, colour), column) in enumerate(zip(chosen, factor.T)):
        y, place = column[order], panel.transData
        ends = () if intervals is None else intervals[:, order, row]
        shift = 0.0
        if apart:
            low, high = np.min([y, *ends], initial=0), np.max([y, *ends], initial=0)
            place = in_row(panel, row, low, high, heights[row])
        style = {"transform": place, "label": f"component {component}"}
        if mode.kind == "bars" and not condition:
            width = 0.8 * step / (1 if apart else count)
            shift = 0 if apart else (row - (count - 1) / 2) * width
            panel.bar(numbers + shift, y, width, color=colour, ec=colour, lw=0.4, **style)
        elif mode.kind == "line":
            marker = "o" if len(x) <= 30 and not condition else None
            thickness = 1.5 if len(x) <= 300 and not condition else 0.8
            panel.plot(x, y, color=colour, marker=marker, markersize=3, lw=thickness, **style)
        elif not condition:
            panel.plot(x, y, "o", color=colour, markersize=size, markeredgewidth=0, **style)
        if len(ends) and mode.kind == "line":
            panel.fill_between(x, *ends, color=colour, alpha=0.3, lw=0, transform=place)
        elif len(ends):
            ink = "0.15" if mode.kind == "bars" and not condition else colour
            panel.vlines(numbers + shift, *ends, ink, lw=0.9, transform=place)
        if condition:
            points = condition.scatter(
                panel, mode.x, column, s=1.5 * size**2, lw=0, zorder=3, **style
            )
        if mode.is_crowded:
            _name_largest(panel, mode, column, place)
    if condition:
        condition.explain(panel, points)
    if panel.get_xscale() == "linear":
        margin = max(0.03 * np.ptp(numbers), 0.6 * step * (mode.kind != "line" or len(x) == 1))
        panel.set_xlim(numbers[0] - margin, numbers[-1] + margin)
    if not apart:
        panel.hlines(0, 0, 1, "0.75", lw=0.6, zorder=0, transform=panel.get_yaxis_transform())


def _name_largest(panel: Any, mode: Mode, column: Array, place: Any) -> None:
    """Name up to four of the largest loadings, but none whose text would cover another's."""
    assert mode.texts is not None
    size, length = np.abs(column), len(column)
    named: list[int] = []
    for at in np.argsort(-size)[:4]:
        covers = any(
            abs(at - other) / length
            < 0.018 * max(len(mode.texts[at]), len(mode.texts[other])) + 0.02
            and abs(column[at] - column[other]) < 0.2 * size.max()
            for other in named
        )
        if size[at] > 0.2 * size.max() and not covers:
            named.append(at)
            side = 1 if at < 0.85 * length else -1
            panel.annotate(
                mode.texts[at],
                (at, column[at]),
                (3 * side, 0),
                xycoords=place,
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize="x-small",
                annotation_clip=False,
            )


def _draw_images(panel: Any, modes: list[Mode], factors: list[Array]) -> None:
    """Draw each component's outer product in its row, with zero as white."""
    down, across = (
        factor[np.argsort(mode.x, kind="stable")] for mode, factor in zip(modes, factors)
    )
    # Pictures count their rows from the top, and maps measure upwards.
    is_map = modes[0].x.dtype.kind == "f" or modes[0].name.lower().startswith(("lat", "north"))
    width = 0.94 * float(np.clip(len(across) / len(down), 1 / 3, 3))
    for row in range(down.shape[1]):
        picture = np.outer(down[:, row], across[:, row])
        peak = np.abs(picture).max() or 1
        panel.imshow(
            picture,
            cmap="RdBu_r",
            vmin=-peak,
            vmax=peak,
            origin="lower" if is_map else "upper",
            extent=(0, width, -row - 0.47, -row + 0.47),
        )
    panel.set(xticks=[], xlabel=f"{modes[0].name} by {modes[1].name}\n(red is positive)")
    panel.spines[:].set_visible(False)


def _name_components(axes: Array, model: Any, chosen: Array, apart: bool, quantity: str) -> None:
    texts = component_names(model, chosen, "{}\n{}" if apart else "{} ({})")
    if not apart:
        axes[0].set_ylabel(quantity)
        marks = axes[-1].get_legend_handles_labels()[0][-len(texts) :]
        axes[-1].legend(marks, texts, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return
    for panel in axes:
        panel.set(ylim=(0.5 - len(chosen), 0.5), yticks=[])
        panel.spines["left"].set_visible(False)
    axes[0].set_yticks(-np.arange(len(chosen)), texts)
    axes[0].tick_params(axis="y", length=0, pad=30)
    for label, component in zip(axes[0].get_yticklabels(), chosen):
        label.set_color(ALARM if component in unstable(model) else label.get_color())
