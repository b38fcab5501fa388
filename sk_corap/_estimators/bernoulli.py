"""The estimator for zeros and ones."""

from dataclasses import replace
from functools import partial
from typing import Any

from sklearn.utils import Tags

from .. import _policy as policy
from .. import _validation as check
from .._checks import Checks
from .._compression.compressor import Compressor
from .._families.bernoulli import Bernoulli
from .._fitting.result import Result
from .._models import Model, Plan, Samples, Unit
from .._sizes import check_size
from .._strategies import CoreStrategy, for_tensor
from .._typing import Seed, Shape
from .parameters import ConstraintNames, read_priors, wanted_penalties
from .tensor import TensorDecomposition
from .zeros import with_zeros


class BernoulliCPD(TensorDecomposition):
    """CP decomposition of zeros and ones, whose factors give the log odds of a one.

    The input is dense with NaN for missing entries, or a list of the observed entries. A sparse
    array whose absent entries are zeros is made dense, if memory allows.

    `inverse_transform` and `predict_entries` give probabilities. `score` is the share of the
    deviance that is explained, against one constant probability. The model has no intercept, so
    where ones are rare, one component goes to that.

    Parameters
    ----------
    rank : int, default=2
        The number of components.
    alpha : "auto" or float, default="auto"
        The precision of a Gaussian prior on the factors' entries, which shrinks the scores too.
        "auto" is 1. With 0, the log odds grow without end wherever a component can tell the zeros
        from the ones.
    constraints : dict, default=None
        ``{mode: constraint or list of constraints}``, as for `CoRAPCPD`.
    init : CP model, default=None
        A model of the log odds to go on from, in any form that `CoRAPCPD` takes.
    refine : {"auto", "converge"} or int, default="auto"
        "converge" goes on until the components stop moving. "auto" does so within a budget, and
        otherwise warns. A number is the most sweeps, and must be at least 1.
    features : {"scores", "orthonormal"}, default="scores"
        What `transform` gives: each component's amount in a sample, or coordinates in the
        orthonormal basis nearest to the components.
    sample_shape : tuple of int, default=None
        Read the rows of 2-D input as tensors of this shape, in C order.
    n_init : int, default=1
        The number of attempts, of which the best is kept.
    max_iter : int, default=500
        As for `CoRAPCPD`, it limits each run of the solver.
    tol : float, default=1e-4
        The fit goes on at least until a sweep lowers the loss by less than this share.
    random_state : int, RandomState or Generator, default=None
        The seed. NumPy's global generator is never used.
    verbose : int, default=0
        1 shows the stages and a progress bar on standard error.

    Attributes
    ----------
    weights_ : ndarray of shape (rank,)
        The norm of each component's log odds, descending.
    factors_ : list of ndarray of shape (length, rank)
        One matrix of unit columns for each mode, samples first.
    relative_fit_ : float
        The share of the training tensor's deviance that is explained.
    explained_variance_ratio_ : ndarray of shape (rank,)
        The share of that deviance which is lost without each component.
    alpha_ : float
        The precision of the prior.
    constraints_ : dict
        For each mode whose constraint had a strength to choose, what was chosen.
    stability_ : ndarray of shape (rank,)
        Each component's match in an independent attempt, or NaN if the fit made none.
    converged_ : bool
        Whether the components have settled, and not merely the fit.
    stability_ : ndarray of shape (rank,)
        Each component's cosine with its partner from an independent attempt. Interpret only those
        of 0.9 or more. It is 1 where the residual is white noise, and NaN without a search.
    undetermined_ : list of ndarray
        For each mode, all the positions that an ``UndeterminedWarning`` was about.
    trace_ : list of dict
        The fit's steps in order: stage, start, fit, reads so far, and reason.
    n_iter_ : int
        The number of sweeps in the final refinement.
    n_passes_ : int
        How often the fit read the entries.
    fit_curve_, loss_curve_ : ndarray of shape (n_sweeps,)
        The share of the deviance that is explained after each of those sweeps, and what is left.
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
    PoissonCPD : For counts.
    CoupledCPD : For a binary block beside blocks of other kinds.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import BernoulliCPD
    >>> rng = np.random.default_rng(0)
    >>> odds = np.exp(np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 25, 2))))
    >>> chances = odds / (1 + odds)
    >>> model = BernoulliCPD(rank=2, random_state=0)
    >>> scores = model.fit_transform(rng.random(chances.shape) < chances)
    >>> bool(np.abs(model.inverse_transform(scores) - chances).mean() < 0.05)
    True
    """

    constraints: ConstraintNames | None
    init: Any
    _score_loss = "bernoulli"

    def __init__(
        self,
        rank: int = 2,
        *,
        alpha: float | str = "auto",
        constraints: ConstraintNames | None = None,
        init: Any = None,
        refine: int | str = "auto",
        features: str = "scores",
        sample_shape: Shape | None = None,
        n_init: int = 1,
        max_iter: int = 500,
        tol: float = 1e-4,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def _open(self, X: Any, sample_weight: Any = None, entry_weight: Any = None) -> Samples:
        return with_zeros(super()._open(X, sample_weight, entry_weight), [Bernoulli()])

    def _open_like(self, X: Any, sample_weight: Any = None, entry_weight: Any = None) -> Samples:
        return with_zeros(super()._open_like(X, sample_weight, entry_weight), [Bernoulli()])

    def _plan(self, samples: Samples) -> Plan:
        rank, tensor = check.integer(self.rank, "rank", 1), samples.blocks[0].tensor
        check_size(tensor.shape, tensor.dtype, rank, names=samples.labels.names)
        wanted = wanted_penalties(False, self.constraints, samples.labels.names)
        given, penalties = read_priors(wanted, self.init, tensor, rank, samples.described)
        # The prior is the family's own, since it shrinks the scores of new samples too.
        options = replace(self._options(given=given), alpha=0.0)
        strategy = partial(for_tensor, dense=CoreStrategy(budget_factor=policy.LIKELIHOOD_EFFORT))
        return Plan(options, [self._family()], strategy, Compressor(rank), Checks(), penalties)

    def _family(self) -> Bernoulli:
        return Bernoulli() if (alpha := check.ridge(self.alpha)) is None else Bernoulli(alpha)

    def _store(self, model: Model, samples: Samples, result: Result, unit: Unit) -> None:
        super()._store(model, samples, result, unit)
        self.alpha_ = self._family().ridge

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags
