"""Constraints with settings, for the `constraints` parameter of the estimators.

Each class with its defaults is the same as its name in lower case: ``Smooth()`` is ``"smooth"``.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

__all__ = ["Nonnegative", "Smooth", "Sparse", "Unimodal"]


@dataclass(frozen=True)
class Smooth:
    """Penalise the second differences of each column.

    They are taken along the mode's labels if those are numbers or times, and else along its order.
    Slices with nothing observed are interpolated. It combines with ``"nonnegative"``.

    Parameters
    ----------
    df : "auto" or float, default="auto"
        Each column's effective degrees of freedom, from 2 for a straight line to the length of the
        mode. "auto" chooses for each column those with the least expected error, given the noise
        in the residual. The estimator's `constraints_` has the result.
    components : list of int, default=None
        Bind only these components, and keep all in their places. None binds all.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import CoRAPCPD
    >>> from sk_corap.constraints import Smooth
    >>> rng = np.random.default_rng(0)
    >>> X = np.outer(rng.random(20), np.sin(np.linspace(0, 6, 90))) + rng.normal(0, 0.2, (20, 90))
    >>> model = CoRAPCPD(1, constraints={1: Smooth(df=8)}, random_state=0).fit(X)
    >>> model.constraints_[1]["df"].round(1)
    array([8.])
    """

    df: float | str = "auto"
    _: KW_ONLY
    components: Sequence[int] | None = None


@dataclass(frozen=True)
class Sparse:
    """Set all but some entries of each column to exactly zero.

    The entries that are kept are not shrunk. It combines with ``"nonnegative"``.

    Parameters
    ----------
    n_nonzero : "auto" or int, default="auto"
        The most entries that a column keeps. "auto" counts in each column those that are more
        likely signal than noise. The estimator's `constraints_` then has the counts.
    components : list of int, default=None
        Bind only these components, and keep all in their places. None binds all.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import CoRAPCPD
    >>> from sk_corap.constraints import Sparse
    >>> rng = np.random.default_rng(0)
    >>> X = np.outer(rng.random(20), np.arange(90) < 4) + rng.normal(0, 0.1, (20, 90))
    >>> model = CoRAPCPD(1, constraints={1: Sparse()}, random_state=0).fit(X)
    >>> np.flatnonzero(model.factors_[1])
    array([0, 1, 2, 3])
    """

    n_nonzero: int | str = "auto"
    _: KW_ONLY
    components: Sequence[int] | None = None


@dataclass(frozen=True, kw_only=True)
class Nonnegative:
    """Allow no entry below zero.

    Parameters
    ----------
    components : list of int, default=None
        Bind only these components, and keep all in their places. None binds all.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import CoRAPCPD
    >>> from sk_corap.constraints import Nonnegative
    >>> X = np.random.default_rng(0).normal(size=(2, 9, 8, 7)).sum(axis=0) + 3
    >>> model = CoRAPCPD(1, constraints={1: Nonnegative(components=[0])}, random_state=0).fit(X)
    >>> bool(model.factors_[1][:, 0].min() >= 0)
    True
    """

    components: Sequence[int] | None = None


@dataclass(frozen=True, kw_only=True)
class Unimodal:
    """Let each column rise to one peak and then fall, in the order of the slices.

    It combines with ``"nonnegative"``.

    Parameters
    ----------
    components : list of int, default=None
        Bind only these components, and keep all in their places. None binds all.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import CoRAPCPD
    >>> from sk_corap.constraints import Unimodal
    >>> rng, times = np.random.default_rng(0), np.linspace(-3, 3, 31)
    >>> shapes = np.column_stack([5 + np.cos(4 * times), np.exp(-(times**2))])
    >>> X = np.einsum("ir,jr,kr->ijk", rng.random((9, 2)), shapes, rng.random((8, 2)))
    >>> model = CoRAPCPD(2, constraints={1: Unimodal(components=[0])}, random_state=0).fit(X)
    >>> int(model.factors_[1][:, 0].argmax())
    15
    """

    components: Sequence[int] | None = None
