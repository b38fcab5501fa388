"""Remember results that are dear to compute."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ._typing import Array, Factors

Value = TypeVar("Value")


class cached(Generic[Value]):
    """A property that is computed once, and may be assigned.

    In Python 3.11, `functools.cached_property` holds one lock for all instances. Threads then wait
    for each other, and a process that is forked meanwhile waits for ever.
    """

    def __init__(self, method: Callable[[Any], Value]) -> None:
        self._method, self.__doc__ = method, method.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._name] = self._method(instance)
        return value


class PerFactor:
    """Remember a function of each mode's factor until that factor is replaced."""

    def __init__(self, function: Callable[[int, Array], Array]) -> None:
        self._function = function
        self._seen: dict[int, tuple[Array, Array]] = {}

    def __call__(self, factors: Factors) -> list[Array]:
        """Return the function's value for each factor."""
        seen = self._seen
        for mode, factor in enumerate(factors):
            if mode not in seen or seen[mode][0] is not factor:
                seen[mode] = factor, self._function(mode, factor)
        return [seen[mode][1] for mode in range(len(factors))]
