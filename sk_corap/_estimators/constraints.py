"""Check one of the user's constraints, and turn it into what the penalties are built from."""

from typing import Any

import numpy as np

from .. import _validation as check
from .. import constraints as public
from .._penalties import NAMES, Penalty
from .._penalties.naming import OnComponents
from .._penalties.smooth import Smooth
from .._penalties.sparse import Sparse


def read_constraint(given: Any, what: str) -> str | Penalty | OnComponents:
    """Take a name, an object of `sk_corap.constraints` or a penalty."""
    kind: str | Penalty
    match given:
        case Penalty():
            return given
        case public.Smooth(df) if not _is_auto(df):
            if check.number(df, "df", '"auto" or ') < 2:
                raise ValueError(f"df must be at least 2, which is a straight line, got {df!r}.")
            kind = Smooth(float(df))
        case public.Sparse(count) if not _is_auto(count):
            kind = Sparse(check.integer(count, "n_nonzero", 1, '"auto" or '))
        case public.Smooth() | public.Sparse() | public.Nonnegative() | public.Unimodal():
            kind = next(name.lower() for name in public.__all__ if _is_a(given, name))
        case _:
            return check.choice(given, what, NAMES)
    return kind if given.components is None else OnComponents(kind, _places(given.components))


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _is_a(given: Any, name: str) -> bool:
    return isinstance(given, getattr(public, name))


def _places(components: Any) -> frozenset[int]:
    if not isinstance(components, list | tuple | set | range | np.ndarray) or not len(components):
        raise check.WrongType(
            f"components must be a list of one or more integers, or None, got {components!r}."
        )
    return frozenset(check.integer(each, "Each of the components", 0) for each in components)
