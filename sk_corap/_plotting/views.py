"""What `plot_components` draws of a model: a list of modes, and any panels of another kind."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._analysis.models import as_model, in_one_list, is_estimator, mode_names
from .._tensorly import unpack
from .._typing import Array, Factors
from .canvas import Condition, printed
from .profiles import draw_profiles


@dataclass(frozen=True)
class Panel:
    """A panel that shows no factor.

    Attributes
    ----------
    draw : callable
        Takes the axes, each component's number and colour, and any condition of the samples.
        The n-th component has the row around the height ``-n``.
    width : float
        In inches.
    """

    draw: Callable[[Any, list[tuple[int, str]], Condition | None], None]
    width: float = 2.7


@dataclass(frozen=True)
class View:
    """A model as a list of modes, the samples first.

    Attributes
    ----------
    sizes : ndarray of shape (rank,)
        Tells which components are the largest.
    factors, names, coords : list
        Each mode's matrix, name and labels.
    heights : mapping
        For some modes, the share of its row that each component fills.
    panels : mapping
        Other panels by position. One at a mode's position replaces that mode's, and
        those at later positions are added.
    """

    sizes: Array
    factors: Factors
    names: list[str]
    coords: list[Array]
    heights: Mapping[int, Array] = field(default_factory=dict)
    panels: Mapping[int, Panel] = field(default_factory=dict)


def view_of(given: Any) -> View:
    """Return the view of a model in any form. Bare factors keep their own scales."""
    model = as_model(given)
    parts, heights, panels = model.parts, dict[int, Array](), dict[int, Panel]()
    factors = (
        in_one_list([part.units for part in parts]) if is_estimator(given) else unpack(given)[1]
    )
    names = mode_names(model)
    if parts[0].name:
        # A component's loadings are drawn lower where it is weaker, since there they fit noise.
        sizes = np.array([model.per_score(part) * part.scale for part in parts])
        shares = sizes / np.where(sizes.any(axis=0), sizes.max(axis=0), 1)
        by_mode = in_one_list([[share] * len(part.units) for share, part in zip(shares, parts)])
        heights, explained = dict(enumerate(by_mode[1:], start=1)), given.explained_variance_ratios_
        panels[len(factors)] = Panel(partial(_draw_shares, explained), 0.7 + 0.55 * len(explained))
    if profiles := parts[0].profiles:
        factors[:2] = model.training_scores, max(profiles, key=len)
        draw = partial(draw_profiles, factors[0], profiles, parts[0].profile_coords, names[1])
        panels[1] = Panel(draw, 4.2)
    coords = in_one_list([part.labels.coords for part in parts])
    return View(model.sizes, factors, names, coords, heights, panels)


def _draw_shares(
    explained: Mapping[str, Array],
    panel: Any,
    chosen: list[tuple[int, str]],
    condition: Condition | None,
) -> None:
    """Draw how much of each block each component explains."""
    x, percents = np.arange(len(explained)), 100 * np.array([*explained.values()])
    for row, (component, colour) in enumerate(chosen):
        own = percents[:, component]
        bars = panel.bar(x, 0.6 * own / (percents.max() or 1), 0.7, -row - 0.4, color=colour)
        panel.bar_label(bars, [f"{each:.0f}%" for each in own], fontsize="small")
    panel.set_xticks(x, [*map(printed, explained)], rotation=30, ha="right", fontsize="small")
    panel.set_xlabel("% of block explained")
