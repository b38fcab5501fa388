"""The estimator for counts."""

from typing import Any

from sklearn.utils import Tags

from .. import _validation as check
from .._checks import Checks
from .._compression.compressor import Compressor
from .._families import POISSON
from .._models import Plan, Samples
from .._sizes import check_size
from .._starts.given import Given
from .._strategies import CountStrategy
from .._typing import Seed, Shape
from .parameters import ConstraintNames, read_priors, wanted_penalties
from .tensor import TensorDecomposition


class PoissonCPD(TensorDecomposition):
    """Non-negative CP decomposition of counts, by maximum Poisson likelihood.

    The model's values are expected counts. The input may be sparse, dense with NaN for missing
    entries, or a list of the observed entries, and need not be whole numbers. A weight multiplies
    an entry's deviance. It needs the compiled kernels.

    `transform` gives each sample's most likely scores. `score` is the share of the Poisson deviance
    that is explained, against one constant rate.

    Parameters
    ----------
    rank : int, default=2
        The number of components.
    constraints : dict, default=None
        ``{mode: name or list of names}``, with modes by number or name. Each column of the mode's
        factor is "unimodal" (one peak), or "fixed" at `init` but for its scale.
    init : CP model, default=None
        A ``CPTensor``, ``(weights, factors)``, fitted estimator or its ``to_xarray()`` to start
        from, without negative entries. A factor may be None, and a column NaN: not known.
    refine : int, "auto" or "converge", default="auto"
        "auto" compares several starts, and refines the best until it is optimal to within `tol`.
        On a large tensor it may stop once the deviance is flat, with a warning, where "converge"
        goes on. A number allows that many steps from a single start.
    features : {"scores", "orthonormal"}, default="scores"
        What `transform` gives: each component's amount in a sample, or coordinates in the
        orthonormal basis nearest to the components.
    sample_shape : tuple of int, default=None
        Read the rows of 2-D input as tensors of this shape, in C order.
    n_init : int, default=1
        Multiplies the number of starts. With `init`, more than 1 gives that start rivals.
    max_iter : int, default=2000
        The most steps of ``refine="auto"``. Each is one read.
    tol : float, default=1e-4
        The fit has converged when, for every entry of every factor, the likelihood's relative
        slope is below this, or the entry is this close to zero and should not grow.
    random_state : int, RandomState or Generator, default=None
        The seed. NumPy's global generator is never used.
    verbose : int, default=0
        1 shows the stages and a progress bar on standard error.

    Attributes
    ----------
    weights_ : ndarray of shape (rank,)
        The norm of each component, descending.
    factors_ : list of ndarray of shape (length, rank)
        One matrix of non-negative unit columns for each mode, samples first.
    relative_fit_ : float
        The share of the training tensor's deviance that is explained.
    explained_variance_ratio_ : ndarray of shape (rank,)
        The share of the sum of squares that is lost without each component.
    alpha_ : float
        The ridge, which is zero.
    converged_ : bool
        Whether the model is optimal to within `tol`.
    trace_ : list of dict
        The fit's steps in order: stage, start, fit, reads so far, and reason.
    n_iter_ : int
        The steps that were taken from the best start.
    n_passes_ : int
        How often the fit read the entries.
    fit_curve_ : ndarray of shape (n_iterations,)
        The share of the deviance that is explained after each of those steps.
    loss_curve_ : ndarray of shape (n_iterations,)
        The share that is left.
    mode_names_ : list of str
        The names of the modes: an xarray's dimensions, or "mode 0", "mode 1", ...
    mode_coords_ : list of ndarray
        The labels along each mode. An array is empty where the input had none.
    n_features_in_ : int
        The length of axis 1 of the input.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names, if the input was a data frame with string names.
    format_version_ : int
        The version of the stored form, which later releases can open.

    See Also
    --------
    CoRAPCPD : Least squares, on dense or sparse input.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import PoissonCPD
    >>> rng = np.random.default_rng(0)
    >>> rates = np.einsum("ir,jr,kr->ijk", *rng.gamma(0.5, 2, (3, 20, 2)))
    >>> model = PoissonCPD(rank=2, random_state=0).fit(rng.poisson(rates))
    >>> fitted = model.inverse_transform(model.factors_[0] * model.weights_)
    >>> bool(np.linalg.norm(fitted - rates) < 0.1 * np.linalg.norm(rates))
    True
    """

    constraints: ConstraintNames | None
    init: Any
    _score_loss = "poisson"

    def __init__(
        self,
        rank: int = 2,
        *,
        constraints: ConstraintNames | None = None,
        init: Any = None,
        refine: int | str = "auto",
        features: str = "scores",
        sample_shape: Shape | None = None,
        n_init: int = 1,
        max_iter: int = 2000,
        tol: float = 1e-4,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def _plan(self, samples: Samples) -> Plan:
        rank, tensor = check.integer(self.rank, "rank", 1), samples.blocks[0].tensor
        names = samples.labels.names
        check_size(tensor.shape, tensor.dtype, rank, names=names)
        wanted = wanted_penalties(False, self.constraints, names)
        _refuse_negative(read_priors({}, self.init, tensor, rank, samples.described)[0])
        for mode in range(len(names)):
            wanted.setdefault(mode, set()).add("nonnegative")
        given, penalties = read_priors(wanted, self.init, tensor, rank, samples.described)
        return Plan(
            self._options(given=given),
            [POISSON],
            lambda _: CountStrategy(),
            Compressor(rank),
            Checks(),
            penalties,
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags


def _refuse_negative(given: Given | None) -> None:
    parts = [given.weights, *given.factors] if given else []
    if any(part is not None and part.real.min() < 0 for part in parts):
        raise ValueError("init has negative entries, but a model of counts cannot have any.")
