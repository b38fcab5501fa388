"""What all figures share: their axes, their notes, and samples coloured by a condition."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _policy as policy
from .._labels.matching import find, plain
from .._labels.reading import axes_of
from .._typing import Array
from .._warnings import as_text, listed

MOST_COLOURS = 10  # Matplotlib's default colours repeat after this
ALARM = "firebrick"
_ROW_FILL = 0.8  # the share of its row that a component takes


def panels(
    ax: Any, count: int, widths: Sequence[float] | None = None, height: float = 3.4, rows: int = 1
) -> Array:
    """Return the user's axes, or new ones with these widths in inches, row after row."""
    if ax is not None:
        axes = np.ravel(ax)
        if len(axes) != count * rows:
            raise ValueError(f"This plot needs {count * rows} axes, but ax holds {len(axes)}.")
        return axes
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Install sk_corap with its 'plot' extra: sk_corap[plot]."
        ) from error
    widths = widths or [3.2] * count
    size = (sum(widths) + 1.5, height * rows)
    axes = pyplot.subplots(
        rows, count, figsize=size, layout="constrained", squeeze=False, width_ratios=widths
    )[1].ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def in_row(panel: Any, row: int, low: float, high: float, height: float = 1.0) -> Any:
    """Give a component the row around the height ``-row``, and return the transform to it.

    The row gets a line at zero, and ticks there and at a round number near its peak.
    """
    from matplotlib.transforms import Affine2D, blended_transform_factory

    low, high = min(low, 0), max(high, 0)
    scale = _ROW_FILL * max(height, 1e-6) / ((high - low) or 1)
    zero, peak = -row - scale * (low + high) / 2, max(low, high, key=abs)
    panel.hlines(zero, 0, 1, "0.75", lw=0.6, zorder=0, transform=panel.get_yaxis_transform())
    values = [0.0]
    if abs(peak) * scale > 0.3:
        digit = 10 ** np.floor(np.log10(abs(peak)))
        values.append(np.trunc(peak / digit) * digit)
    ticks = [*panel.get_yticks(minor=True)] if row else []
    texts = [text.get_text() for text in panel.get_yticklabels(minor=True)] if row else []
    panel.yaxis.remove_overlapping_locs = False
    panel.set_yticks(
        ticks + [zero + scale * value for value in values],
        texts + [f"{value:.4g}".replace("-", "\N{MINUS SIGN}") for value in values],
        minor=True,
    )
    panel.tick_params(axis="y", which="minor", labelsize="x-small", colors="0.35", pad=1.5)
    move = Affine2D().scale(1, scale).translate(0, zero)
    return blended_transform_factory(panel.transData, move + panel.transData)


def unstable(model: Any) -> Array:
    """Return the components that another attempt at the fit did not find again."""
    return np.flatnonzero(np.asarray(getattr(model, "stability_", ())) < policy.SIMILAR)


def component_names(model: Any, chosen: Array, joint: str) -> list[str]:
    """Name some components, with their shares and any doubt in a `joint` such as "{} ({})"."""
    shares, texts = getattr(model, "explained_variance_ratio_", None), []
    for component in chosen:
        notes = []
        if shares is not None and shares.max() <= 1:  # Components that cancel have larger ones.
            notes.append(f"{100 * shares[component]:.{2 + (shares[component] > 0.99)}g}%")
        notes += ["unstable"] * (component in unstable(model))
        name = f"component {component}"
        texts.append(joint.format(name, ", ".join(notes)) if notes else name)
    return texts


def printed(label: Any) -> str:
    """Write a label for Matplotlib, which would take "$10-$20" for a formula."""
    return as_text(label).replace("$", r"\$")


def name_points(panel: Any, x: Array, y: Array, named: Array, labels: Array) -> None:
    """Write the labels of some samples beside them, or their positions if they have none."""
    for turn, at in enumerate(named[np.argsort(x[named])]):
        text = printed(labels[at] if len(labels) else at)
        offset = (5, -10 if turn % 2 else 4)  # neighbours take turns, so their names stay apart
        panel.annotate(text, (x[at], y[at]), offset, textcoords="offset points", fontsize=8)


def add_notes(panel: Any, model: Any, notes: Sequence[str] = (), whole_figure: bool = True) -> None:
    """Write notes above a figure or one panel, led by any doubts about the model."""
    converged = getattr(model, "converged_", True)
    if not converged:
        unchecked = getattr(model, "trace_", None) == []  # as in models stored in format 1
        doubt = "Convergence was not checked" if unchecked else "Not converged"
        notes = [f"{doubt}: the components may still change.", *notes]
    if len(doubtful := unstable(model)):
        notes = [f"Unstable: another seed may not find component(s) {listed(doubtful)}.", *notes]
    if notes:
        style = {
            "color": "dimgray" if converged and not len(doubtful) else ALARM,
            "fontsize": "medium",
        }
        if whole_figure:
            panel.figure.suptitle("\n".join(notes), **style)
        else:
            panel.set_title("\n".join(notes), loc="left", **style)


class Condition:
    """A value for each sample, shown as a colour: by level, or on a scale for many numbers."""

    def __init__(self, values: Any, labels: Array, count: int) -> None:
        self.name = getattr(values, "name", None)
        self.values = _in_order(values, labels)
        if self.values.shape != (count,):
            raise ValueError(
                f"color_by needs one value for each of the {count} samples, but has shape "
                f"{self.values.shape}."
            )
        distinct = np.unique(self.values)
        self.is_scale = self.values.dtype.kind in "iuf" and len(distinct) > MOST_COLOURS
        if self.values.dtype.kind == "U":
            ordered = getattr(getattr(values, "dtype", None), "categories", ())
            distinct = np.array([*dict.fromkeys([*map(str, ordered), *distinct])])
            distinct = distinct[np.isin(distinct, self.values)]
        self.levels = distinct

    def scatter(self, panel: Any, x: Array, y: Array, **style: Any) -> Any:
        """Draw the samples as points."""
        if self.is_scale:
            points = panel.scatter(x, y, c=self.values, plotnonfinite=True, **style)
            points.set_cmap(points.get_cmap().with_extremes(bad="lightgray"))
            return points
        return panel.scatter(x, y, c=self.colours(), **style)

    def colours(self) -> Array:
        """Return each sample's colour."""
        from matplotlib import cm, colors, pyplot

        if self.is_scale:
            scale = pyplot.get_cmap().with_extremes(bad="lightgray")
            values = np.ma.masked_invalid(self.values)
            return np.asarray(cm.ScalarMappable(colors.Normalize(), scale).to_rgba(values))
        texts, levels = self.values.astype(str), self.levels.astype(str).tolist()
        return self._colours()[[levels.index(text) for text in texts]]

    def explain(self, panel: Any, points: Any) -> None:
        """Add the key to the colours above the panel."""
        from matplotlib.lines import Line2D

        if self.is_scale:
            strip = panel.inset_axes([0.1, 1.01, 0.8, 0.015])
            panel.figure.colorbar(points, cax=strip, location="top", label=self.name)
            return
        marks = [Line2D([], [], color=c, marker="o", linestyle="none") for c in self._colours()]
        panel.legend(
            marks,
            [printed(level) for level in self.levels],
            title=self.name,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=3,
            frameon=False,
            fontsize="small",
            handletextpad=0,
            columnspacing=0.8,
        )

    def _colours(self) -> Array:
        from matplotlib import colormaps

        if len(self.levels) <= MOST_COLOURS:
            return colormaps["tab10"](np.arange(len(self.levels)))
        return colormaps["turbo"](np.linspace(0, 1, len(self.levels)))


def _in_order(values: Any, labels: Array) -> Array:
    """Look the samples up in a mapping or a labelled series. Other values go by position."""
    if isinstance(values, Mapping):
        keys, values = plain(list(values)), plain(list(values.values()))
    else:
        index = axes[0][1] if len(axes := axes_of(values)) == 1 else None
        values = plain(values) if np.ndim(values) == 1 else np.asarray(values)
        if index is None or not len(labels):
            return values
        keys = plain(index)
    if (at := find(labels, keys)) is not None:
        return values[at]
    known = dict(zip(keys.astype(str), values))
    if not (absent := [label for label in labels.astype(str) if label not in known]):
        return np.array([known[label] for label in labels.astype(str)])
    if keys.dtype.kind == "i" and np.array_equal(keys, np.arange(len(keys))):
        return values  # pandas numbers the rows of a series that has no labels
    raise ValueError(f"color_by has no value for the sample(s) {listed(absent)}.")
