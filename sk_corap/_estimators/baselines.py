"""The methods that the paper compares with: the same stages after another compression."""

from typing import Any

from .. import _validation as check
from .._compression.compressor import Compressor
from .._typing import Seed, Shape
from .corap import RandomProjectionCPD
from .docstrings import shared_docs
from .least_squares import BaseCPD
from .parameters import ConstraintNames


@shared_docs()
class RAPCPD(RandomProjectionCPD):
    """CP decomposition by one random projection with power iterations.

    The paper's RAP-CPD is ``RAPCPD(R, p, 1, sketch="independent", refine=0)``.

    Parameters
    ----------
    <rank>
    <oversample>
    n_power_iter : int, default=2
        The power order of the projection.
    <sketch>
    <parameters>

    Attributes
    ----------
    <attributes>

    Examples
    --------
    >>> from sk_corap import RAPCPD
    >>> from sk_corap.datasets import make_noisy_cp
    >>> X, truth = make_noisy_cp((40, 30, 20), rank=3, noise=0.1, random_state=0)
    >>> round(RAPCPD(rank=3, random_state=0).fit(X).relative_fit_, 2)
    0.9
    """

    def __init__(
        self,
        rank: int = 2,
        oversample: int = 10,
        n_power_iter: int = 2,
        *,
        sketch: str = "sequential",
        solver: str = "auto",
        refine: int | str = "auto",
        nonnegative: bool | list[int] = False,
        constraints: ConstraintNames | None = None,
        init: Any = None,
        alpha: float | str = "auto",
        loss: str = "squared",
        features: str = "scores",
        sample_shape: Shape | None = None,
        n_init: int = 1,
        max_iter: int = 500,
        tol: float = 3e-3,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())


@shared_docs()
class CompressedCPD(BaseCPD):
    """CP decomposition of the core of a truncated multilinear SVD.

    Parameters
    ----------
    <rank>
    <oversample>
    compression : {"mlsvd", "hooi"}, default="mlsvd"
        The sequentially truncated multilinear SVD alone, or improved by higher-order orthogonal
        iteration.
    <parameters>

    Attributes
    ----------
    <attributes>

    Examples
    --------
    >>> from sk_corap import CompressedCPD
    >>> from sk_corap.datasets import make_noisy_cp
    >>> X, truth = make_noisy_cp((40, 30, 20), rank=3, noise=0.1, random_state=0)
    >>> round(CompressedCPD(rank=3, random_state=0).fit(X).relative_fit_, 2)
    0.9
    """

    oversample: int
    compression: str

    def __init__(
        self,
        rank: int = 2,
        oversample: int = 10,
        *,
        compression: str = "mlsvd",
        solver: str = "auto",
        refine: int | str = "auto",
        nonnegative: bool | list[int] = False,
        constraints: ConstraintNames | None = None,
        init: Any = None,
        alpha: float | str = "auto",
        loss: str = "squared",
        features: str = "scores",
        sample_shape: Shape | None = None,
        n_init: int = 1,
        max_iter: int = 500,
        tol: float = 3e-3,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def _compressor(self, rank: int) -> Compressor:
        method = check.choice(self.compression, "compression", ("mlsvd", "hooi"))
        return Compressor(rank, method, check.integer(self.oversample, "oversample", 0))


@shared_docs(tol="1e-7")
class DirectCPD(BaseCPD):
    """CP decomposition with the solver running on the full tensor.

    The start is algebraic. It is computed and repaired on a multilinear SVD of the tensor, which
    the generalised eigenvalue decomposition needs in any case.

    Parameters
    ----------
    <rank>
    <parameters>

    Attributes
    ----------
    <attributes>

    Examples
    --------
    >>> from sk_corap import DirectCPD
    >>> from sk_corap.datasets import make_noisy_cp
    >>> X, truth = make_noisy_cp((40, 30, 20), rank=3, noise=0.1, random_state=0)
    >>> round(DirectCPD(rank=3, random_state=0).fit(X).relative_fit_, 2)
    0.9
    """

    _solves_directly = True

    def __init__(
        self,
        rank: int = 2,
        *,
        solver: str = "auto",
        refine: int | str = "auto",
        nonnegative: bool | list[int] = False,
        constraints: ConstraintNames | None = None,
        init: Any = None,
        alpha: float | str = "auto",
        loss: str = "squared",
        features: str = "scores",
        sample_shape: Shape | None = None,
        n_init: int = 1,
        max_iter: int = 500,
        tol: float = 1e-7,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def _compressor(self, rank: int) -> Compressor:
        return Compressor(rank, "mlsvd")
