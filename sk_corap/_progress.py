"""Report the stages of a fit, and the blocks of each pass over the data."""

import sys
from threading import Event, Thread
from types import TracebackType
from typing import Self

from ._callbacks import Snapshot, Tasks

_HEARTBEAT = 2.0  # seconds after which the bar is drawn again, even if nothing was read


class Progress:
    """A tqdm bar that names the stage and fills once a pass. Silent unless `verbose`.

    Each stage is also one of the `tasks` that an estimator's callbacks hear of.
    """

    def __init__(self, verbose: int = 0, tasks: Tasks | None = None) -> None:
        self._tasks = tasks or Tasks()
        self._stage = "starting"
        self._bar, self._ended = None, Event() if verbose else None
        if verbose:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc=self._stage, unit="block")

    def stage(self, name: str, snapshot: Snapshot | None = None) -> None:
        """Announce a stage before it starts, with any model that the last one has left."""
        self._tasks.end(snapshot)
        self._tasks.begin(name)
        self._stage = name
        if self._bar is not None:
            self._bar.set_description_str(name, refresh=False)
        self.write(name)

    def write(self, line: str) -> None:
        """Print a line above the bar."""
        if self._bar is not None:
            self._bar.write(f"[sk_corap] {line}", file=sys.stderr)

    def start_pass(self, number: int, n_blocks: int) -> None:
        """Empty the bar for a new pass over the data."""
        if self._bar is not None:
            self._bar.set_postfix_str(f"read {number}", refresh=False)
            self._bar.reset(total=n_blocks)

    def advance(self, n_blocks: int = 1) -> None:
        """Count finished blocks."""
        if self._bar is not None:
            self._bar.update(n_blocks)

    def _beat(self) -> None:
        """Keep the bar's clock going during long runs on a core, which read nothing."""
        assert self._bar is not None
        assert self._ended is not None
        while not self._ended.wait(_HEARTBEAT):
            self._bar.refresh()

    def __enter__(self) -> Self:
        if self._bar is not None:
            self._heart = Thread(target=self._beat, name="sk_corap progress", daemon=True)
            self._heart.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if isinstance(error, KeyboardInterrupt):
            error.add_note(f"The fit was interrupted in the stage '{self._stage}'.")
        if self._bar is not None and self._ended is not None:
            self._ended.set()
            self._heart.join()
            self._bar.close()
