"""Name slices and entries in a message, by label where they have one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .._warnings import listed


@dataclass(frozen=True)
class Labels:
    """The modes' names, and the labels along each. An array is empty where there are none."""

    names: Sequence[str]
    coords: Sequence[Array]

    def of_samples(self, positions: Array) -> "Labels":
        """Return the labels of some samples. Those without any go by their former positions."""
        own = np.asarray(self.coords[0])[positions] if len(self.coords[0]) else positions
        return Labels(self.names, [own, *self.coords[1:]])

    def mode(self, mode: int) -> str:
        """Return "mode 1", or "mode 'emission'"."""
        name = self.names[mode]
        return name if name == f"mode {mode}" else f"mode {name!r}"

    def slices(self, mode: int, positions: Array) -> str:
        """Return "sample(s) 3, 4", or "slice(s) 300, 304 of mode 'emission'"."""
        shown = self._listed(mode, positions)
        return f"slice(s) {shown} of {self.mode(mode)}" if mode else f"sample(s) {shown}"

    def entry(self, position: Sequence[int]) -> str:
        """Return "(3, 17, 2)", or "('rat 3', 340, 2)"."""
        return f"({', '.join(self._listed(mode, [at]) for mode, at in enumerate(position))})"

    def _listed(self, mode: int, positions: Array | list[int]) -> str:
        return listed(self.coords[mode][positions] if len(self.coords[mode]) else positions)
