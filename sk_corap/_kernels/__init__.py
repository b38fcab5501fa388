"""The inner loops, which are compiled when the package is installed.

They release the interpreter lock and start no threads. An installation without a C compiler lacks
them, so nothing compiled is imported here: each user imports its module and handles the failure.
"""

from functools import cache
from typing import Any


@cache
def compiled_rows() -> Any:
    """Return the module `rows`, or None if it was not built. NumPy can do all that it does."""
    try:
        from . import rows  # type: ignore[attr-defined]
    except ImportError:
        return None
    return rows
