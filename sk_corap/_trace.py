"""The record of a fit's decisions, which becomes `trace_` and the output of `verbose`."""

from typing import Any

from ._sources.tensor import Tensor


class Trace:
    """Collects plain records. `start` names the start that the fit is following."""

    def __init__(self, tensor: Tensor) -> None:
        self.records: list[dict[str, Any]] = []
        self.start = ""
        self._tensor = tensor

    def announce(self, activity: str) -> None:
        """Say what is about to happen, for the progress bar and for an interrupt's message."""
        self._tensor.source.progress.stage(activity)

    def record(self, stage: str, fit: float, reason: str) -> None:
        """Note the fit at which a stage ended, and why it stopped or the fit went on."""
        source = self._tensor.source
        reads = source.n_passes
        self.records.append(
            {"stage": stage, "start": self.start, "fit": fit, "reads": reads, "reason": reason}
        )
        source.progress.write(f"  {stage}: fit {fit:.6f} after {reads} reads; {reason}")
