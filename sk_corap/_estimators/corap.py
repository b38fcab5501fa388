"""The estimator for coupled random projections."""

from typing import Any

from .. import _validation as check
from .._compression.compressor import Compressor
from .._typing import Seed, Shape
from .docstrings import shared_docs
from .least_squares import BaseCPD
from .parameters import ConstraintNames
from .streaming import StreamingCPD


class RandomProjectionCPD(BaseCPD):
    """Compression by random projections of rising power order."""

    oversample: int
    n_power_iter: int
    sketch: str

    def _n_cores(self) -> int:
        return 1

    def _compressor(self, rank: int) -> Compressor:
        n_power_iter = check.integer(self.n_power_iter, "n_power_iter", 0)
        sketch = check.choice(self.sketch, "sketch", ("sequential", "independent"))
        oversample = check.integer(self.oversample, "oversample", 0)
        return Compressor(rank, sketch, oversample, self._n_cores(), n_power_iter)


@shared_docs()
class CoRAPCPD(StreamingCPD, RandomProjectionCPD):
    """CP (PARAFAC) decomposition by coupled random projections.

    The tensor is sketched into `M` small cores that share one factor. They are decomposed
    together, and the best estimate is projected back and refined on the full tensor.

    Parameters
    ----------
    <rank>
    M : int, default=2
        The number of coupled projections, and so of cores.
    <oversample>
    n_power_iter : int, default=2
        The power order of the first projection. Projection m has order ``n_power_iter + m - 1``.
    <sketch>
    fusion : {"fit", "core"}, default="fit"
        Keep the estimate that fits the full tensor best, or its own core best (the paper's rule).
    <parameters>
    forget : float, default=0.0
        For `partial_fit`: the share of its weight that the past loses with each new sample, from 0
        to below 1. The model then follows about the last ``1 / forget`` samples. `fit` weighs all
        its samples alike.

    Attributes
    ----------
    <attributes>
    n_samples_seen_ : int
        The samples of the last `fit`, and of every `partial_fit` since.

    See Also
    --------
    RAPCPD : One random projection.
    CompressedCPD : Compression by the multilinear SVD.
    DirectCPD : The solver on the full tensor.

    Notes
    -----
    The algorithm of Wang, Wang, Gong, Lin and Xiang, "A Coupled Random Projection Approach to
    Large-Scale Canonical Polyadic Decomposition", is exactly
    ``CoRAPCPD(R, M, p, 1, sketch="independent", fusion="core", refine=0)``.

    Examples
    --------
    >>> from sk_corap import CoRAPCPD
    >>> from sk_corap.datasets import make_noisy_cp
    >>> X, truth = make_noisy_cp((40, 30, 20), rank=3, noise=0.1, random_state=0)
    >>> model = CoRAPCPD(rank=3, random_state=0)
    >>> model.fit_transform(X).shape
    (40, 3)
    >>> round(model.score(X), 2)
    0.9
    """

    M: int
    fusion: str

    def __init__(
        self,
        rank: int = 2,
        M: int = 2,
        oversample: int = 10,
        n_power_iter: int = 2,
        *,
        sketch: str = "sequential",
        solver: str = "auto",
        fusion: str = "fit",
        refine: int | str = "auto",
        nonnegative: bool | list[int] = False,
        constraints: ConstraintNames | None = None,
        init: Any = None,
        alpha: float | str = "auto",
        loss: str = "squared",
        forget: float = 0.0,
        features: str = "scores",
        sample_shape: Shape | None = None,
        n_init: int = 1,
        max_iter: int = 500,
        tol: float = 3e-3,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def _n_cores(self) -> int:
        return check.integer(self.M, "M", 1)

    def _fusion(self) -> str:
        return check.choice(self.fusion, "fusion", ("fit", "core"))
