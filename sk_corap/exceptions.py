"""Warnings and errors that callers may want to catch or filter."""

from sklearn.exceptions import ConvergenceWarning

__all__ = [
    "DegeneracyWarning",
    "MissingDataWarning",
    "OutlierWarning",
    "TooLargeError",
    "UndeterminedWarning",
    "UnstableWarning",
    "WeakComponentWarning",
]


class DegeneracyWarning(ConvergenceWarning):
    """Two components grow large and cancel each other, so neither can be interpreted."""


class WeakComponentWarning(ConvergenceWarning):
    """A component explains no more than noise would: it is surplus, or a true one was missed."""


class MissingDataWarning(UserWarning):
    """A sample or slice has no observed entry, so its factor row cannot be estimated."""


class UndeterminedWarning(UserWarning):
    """The observed entries do not determine some part of the result."""


class UnstableWarning(UserWarning):
    """An independent attempt did not find some component again, so another seed may not either."""


class OutlierWarning(UserWarning):
    """A component describes a few entries, and no pattern."""


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than this process can have."""
