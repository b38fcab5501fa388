"""The record of a fit's decisions, which becomes `trace_` and the output of `verbose`."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ._sources.tensor import Tensor
from ._typing import Factors


class Trace:
    """Collects plain records. `start` names the start that the fit is following."""

    #: Turns a model of the fit's problem into the attributes of an estimator, for its callbacks.
    publish: Callable[[Factors], dict[str, Any]] | None = None

    def __init__(self, tensor: Tensor) -> None:
        self.records: list[dict[str, Any]] = []
        self.start = ""
        self._tensor = tensor

    def announce(self, activity: str, model: Factors | None = None) -> None:
        """Say what is about to happen, and from which `model` of the whole data, if any yet."""
        snapshot = partial(self.publish, model) if self.publish and model else None
        self._tensor.source.progress.stage(activity, snapshot)

    def record(self, stage: str, fit: float, reason: str) -> None:
        """Note the fit at which a stage ended, and why it stopped or the fit went on."""
        source = self._tensor.source
        reads = source.n_passes
        self.records.append(
            {"stage": stage, "start": self.start, "fit": fit, "reads": reads, "reason": reason}
        )
        source.progress.write(f"  {stage}: fit {fit:.6f} after {reads} reads; {reason}")
