"""Overlay the profiles of a PARAFAC2 model's samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import Array
from .canvas import Condition, in_row
from .modes import choose

_MOST_SAMPLES = 200  # more lines only make the figure slow


def draw_profiles(
    scores: Array,
    profiles: Sequence[Array],
    labels: Sequence[Array],
    name: str,
    panel: Any,
    chosen: list[tuple[int, str]],
    condition: Condition | None,
) -> None:
    """Draw each sample's profiles times its scores, so that an absent component is a flat line."""
    shown = np.unique(np.linspace(0, len(profiles) - 1, _MOST_SAMPLES).round().astype(int))
    # Labels serve only if all samples have numbers or dates, and so can share an axis.
    kinds = {labels[at].dtype.kind if len(labels[at]) else "" for at in shown}
    are_ordered = kinds <= {*"iuf"} or kinds == {"M"}
    places = [labels[at] if are_ordered else np.arange(len(profiles[at])) for at in shown]
    every = np.unique(np.concatenate(places))
    panel.xaxis.update_units(every)
    choose(name, every, np.zeros((len(every), 1)), False).set_axis(panel)
    panel.set_title("profile \N{MULTIPLICATION SIGN} score", fontsize="medium")
    style = {
        "lw": 0.9,
        "alpha": float(np.clip(2 / len(shown) ** 0.5, 0.25 if condition else 0.15, 0.9)),
    }
    for row, (component, colour) in enumerate(chosen):
        columns = [profiles[at][:, component] * scores[at, component] for at in shown]
        place = in_row(panel, row, min(map(np.min, columns)), max(map(np.max, columns)))
        inks = condition.colours()[shown] if condition else [colour] * len(shown)
        for x, y, ink in zip(places, columns, inks):
            order = np.argsort(x, kind="stable")
            panel.plot(x[order], y[order], color=ink, transform=place, **style)
    if len(every) > 1:
        panel.set_xlim(every[0], every[-1])
