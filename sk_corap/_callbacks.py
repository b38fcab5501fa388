"""Tell scikit-learn's callbacks how a fit goes. Before its release 1.9 there are none to tell."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:
    with_callbacks = None

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Adds nothing to an estimator."""


#: Returns the attributes of the estimator, as they would be if its fit ended now.
Snapshot = Callable[[], dict[str, Any]]


class Tasks:
    """The steps of one fit, which follow each other."""

    def __init__(self, root: Any = None, **arguments: Any) -> None:
        self._root, self._arguments = root, arguments
        self._current: Any = None

    def begin(self, name: str) -> None:
        """Begin a step."""
        if self._root is not None:
            self._current = self._root.subcontext(task_name=name)
            self._current.call_on_fit_task_begin(**self._arguments)

    def end(self, snapshot: Snapshot | None = None) -> bool:
        """End the current step, if there is one, and tell whether a callback asks to stop the fit.

        The `snapshot` is taken only if some callback needs the model.
        """
        task, self._current = self._current, None
        return task is not None and bool(
            task.call_on_fit_task_end(**self._arguments, reconstruction_attributes=snapshot)
        )


@contextmanager
def reported(
    estimator: Any, X: Any, y: Any = None, n_steps: int | None = 0, **weights: Any
) -> Iterator[Tasks]:
    """Report a fit of at most `n_steps`, which has stored its model by the end of the block."""
    if with_callbacks is None:
        yield Tasks()
        return
    # A score monitor scores nothing without a target, and that of a decomposition is X itself.
    arguments = {"estimator": estimator, "X": X, "y": X if y is None else y}
    arguments["metadata"] = {name: value for name, value in weights.items() if value is not None}
    try:
        root = estimator._init_callback_context(max_subtasks=n_steps)
        root.call_on_fit_task_begin(**arguments)
        yield (tasks := Tasks(root, **arguments))
        tasks.end(dict)  # The estimator itself now has all its attributes.
        root.call_on_fit_task_end(**arguments, reconstruction_attributes={})
    finally:
        # This tears the callbacks down. Around the fit itself, it would hide the user's line from
        # every warning.
        with_callbacks(lambda _: None)(estimator)
