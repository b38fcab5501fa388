"""The one place that refuses a combination of parts.

A part declares what it `needs` of the others, and what it `lacks` that another might need. The
table in `docs/limits.md` is checked against these declarations.
"""

from collections.abc import Collection
from enum import Enum
from typing import NamedTuple, Protocol


class Need(Enum):
    """Something that one part may need of the others. The value is the reason, and the cure."""

    EVERY_ENTRY = (
        "it would take a value for each of the zeros. Leave that out, or make X dense with "
        "X.toarray() (SciPy), X.todense() (pydata sparse) or X.as_numpy() (xarray)"
    )
    REFINEMENT = 'only the refinement weighs single entries. Use refine="auto"'
    SEPARATE_SAMPLES = (
        "that ties the samples to each other, and they must be taken one by one here. Put the "
        "constraint on another mode. Weights can go in as entry_weight instead"
    )
    REAL_NUMBERS = "complex numbers have no order. Complex data not supported here"
    LEAST_SQUARES = (
        "only squared errors can be summed up in this way. Set the outliers that fit finds to NaN, "
        'and use loss="squared"'
    )
    WHOLE_FIT = (
        "that is solved by least squares on all the data at once. Use the fit of an estimator "
        "other than PoissonCPD"
    )
    OPEN_COMPONENTS = (
        "that sets the components or their number beforehand, which are what is in question. "
        'Leave out init, any "fixed" mode, and the components of a constraint'
    )
    ONE_FACTOR = (
        "that takes one factor for all samples, and each has profiles of its own. Those may be "
        '"nonnegative", "unimodal" or "orthogonal"'
    )
    WHOLE_FACTORS = "a factor must be either known or unknown. Learn those columns with fit first"


class Part(Protocol):
    """Whatever takes part in a fit: data, a family, a penalty, a method or a tool."""

    @property
    def title(self) -> str:
        """What a message calls it."""

    @property
    def needs(self) -> Collection[Need]:
        """What it needs of every other part."""

    @property
    def lacks(self) -> Collection[Need]:
        """What it cannot give."""


class Declared(NamedTuple):
    """A part that is only a setting or a method, and so has no class of its own."""

    title: str
    needs: Collection[Need] = ()
    lacks: Collection[Need] = ()


SAMPLE_WEIGHT = Declared("sample_weight", (Need.SEPARATE_SAMPLES,))
ENTRY_WEIGHT = Declared("entry_weight", (Need.REFINEMENT,))
NO_REFINEMENT = Declared("refine=0", lacks=(Need.REFINEMENT,))
COMPLEX_DATA = Declared("complex X", lacks=(Need.REAL_NUMBERS,))


def refuse_conflicts(*parts: Part) -> None:
    """Raise a ValueError that names both sides, if one part lacks what another needs."""
    for part in parts:
        for need in part.needs:
            for other in parts:
                if need in other.lacks:
                    raise ValueError(
                        f"{part.title} cannot be combined with {other.title}, since {need.value}."
                    )
