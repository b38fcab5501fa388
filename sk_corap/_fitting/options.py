"""The choices that the stages of a fit share."""

from dataclasses import dataclass

from .._solvers.minimize import Settings


@dataclass(frozen=True)
class Options:
    """An estimator's parameters, checked and put in one form.

    Attributes
    ----------
    refine : int or None
        The most sweeps over the full tensor, or None to stop when they no longer pay.
    nonnegative : frozenset of int
        The constrained modes.
    direct : bool
        Whether the solver goes on from the core to the full tensor.
    """

    rank: int
    settings: Settings
    fusion: str = "fit"
    refine: int | None = None
    nonnegative: frozenset[int] = frozenset()
    n_init: int = 1
    direct: bool = False
