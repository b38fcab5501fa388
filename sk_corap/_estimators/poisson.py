"""The estimator for counts."""

from dataclasses import replace
from typing import Any, Self

from sklearn.utils import Tags

from .. import _validation as check
from .._checks import Checks
from .._compression.compressor import Compressor
from .._families.negative_binomial import NegativeBinomial
from .._families.poisson import Poisson
from .._fitting.result import Result
from .._models import Model, Plan, Samples, Unit
from .._sizes import check_size
from .._starts.given import Given
from .._strategies import CountStrategy
from .._typing import Seed, Shape
from .exposure import exposed
from .parameters import ConstraintNames, read_priors, wanted_penalties
from .tensor import TensorDecomposition


class PoissonCPD(TensorDecomposition):
    """Non-negative CP decomposition of counts, by maximum Poisson likelihood.

    The model's values are expected counts. The input may be sparse, dense with NaN for missing
    entries, or a list of the observed entries, and need not be whole numbers. A weight multiplies
    an entry's deviance. It needs the compiled kernels.

    `transform` gives each sample's most likely scores. `score` is the share of the deviance
    that is explained, against one constant rate.

    Parameters
    ----------
    rank : int, default=2
        The number of components.
    dispersion : float or "auto", default=0.0
        A count's variance is ``mean + dispersion * mean**2``: above 0, the negative binomial.
        "auto" estimates it. Every cell then takes memory and time, even the zeros of a sparse X,
        and an `entry_weight` w marks an entry as a count over the exposure w, divided by w.
    alpha : float, default=0.0
        A prior that adds this count to each slice of each component, in all modes but the
        samples. It keeps the rates above zero where a count has not been seen yet. Try 0.1.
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
        orthonormal basis nearest to the components. For those, ``refine="auto"`` makes one start,
        and stops as soon as the deviance is flat.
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
    dispersion_ : float
        The dispersion that was used. "auto" gives 0 unless the counts clearly show one.
    alpha_ : float
        The prior's count.
    constraints_ : dict
        Empty, since no constraint on counts has a strength to choose.
    converged_ : bool
        Whether the model is optimal to within `tol`.
    stability_ : ndarray of shape (rank,)
        Each component's cosine with its partner from an independent attempt. Interpret only those
        of 0.9 or more. It is 1 where the residual is white noise, and NaN without a search.
    undetermined_ : list of ndarray
        For each mode, all the positions that an ``UndeterminedWarning`` was about.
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

    dispersion: float | str
    constraints: ConstraintNames | None
    init: Any
    _weights_called = "entry_weight or exposure"
    _score_loss = "poisson"

    def __init__(
        self,
        rank: int = 2,
        *,
        dispersion: float | str = 0.0,
        alpha: float = 0.0,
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

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        entry_weight: Any = None,
        *,
        exposure: Any = None,
    ) -> Self:
        """Find the most likely model of the counts.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            The counts. NaN and masked entries are missing. It is never changed.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How often each sample counts.
        entry_weight : array-like that broadcasts to X, default=None
            What each entry's deviance is multiplied by. Zero means missing.
        exposure : array-like that broadcasts to X, default=None
            Known multipliers of the rates, such as library sizes or durations. The model then gives
            the rates for an exposure of 1. Labels are aligned by name.

        Returns
        -------
        self : object
            The fitted estimator. If the fit fails, an earlier model stays whole.
        """
        return super().fit(X, y, sample_weight, exposed(entry_weight, exposure))

    def fit_transform(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        entry_weight: Any = None,
        *,
        exposure: Any = None,
    ) -> Any:
        """Fit the counts, and return their scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            As for `fit`.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How often each sample counts.
        entry_weight : array-like that broadcasts to X, default=None
            What each entry's deviance is multiplied by. Zero means missing.
        exposure : array-like that broadcasts to X, default=None
            As for `fit`.

        Returns
        -------
        scores : ndarray of shape (n_samples, rank)
            The same as `fit` and then `transform`.
        """
        return super().fit_transform(X, y, sample_weight, exposed(entry_weight, exposure))

    def transform(self, X: Any, entry_weight: Any = None, *, exposure: Any = None) -> Any:
        """Return each sample's most likely scores, given the other modes' factors.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            Samples like those seen in `fit`. Labels are matched as by `CoRAPCPD.transform`.
        entry_weight : array-like that broadcasts to X, default=None
            What each entry's deviance is multiplied by. Zero means missing.
        exposure : array-like that broadcasts to X, default=None
            The exposures of these samples. Those of the fit are not remembered.

        Returns
        -------
        scores : ndarray of shape (n_samples, rank)
            They carry the components' sizes. One Dask array gives a lazy one, unless there is a
            weight, an exposure or a dispersion, or `set_output` asks for a frame.
        """
        return super().transform(X, exposed(entry_weight, exposure))

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        entry_weight: Any = None,
        *,
        exposure: Any = None,
    ) -> float:
        """Return the share of the deviance that the round trip through `transform` explains.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            As for `transform`.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How often each sample counts.
        entry_weight : array-like that broadcasts to X, default=None
            What each entry's deviance is multiplied by. Zero means missing.
        exposure : array-like that broadcasts to X, default=None
            The exposures of these samples. Those of the fit are not remembered.

        Returns
        -------
        fit : float
            1 for a perfect model, and 0 for one that is no better than a constant rate.
        """
        return super().score(X, y, sample_weight, exposed(entry_weight, exposure))

    def _plan(self, samples: Samples) -> Plan:
        rank, tensor = check.integer(self.rank, "rank", 1), samples.blocks[0].tensor
        names, family = samples.labels.names, self._family()
        check_size(tensor.shape, tensor.dtype, rank, names=names)
        wanted = wanted_penalties(False, self.constraints, names)
        _refuse_negative(read_priors({}, self.init, tensor, rank, samples.described)[0])
        for mode in range(len(names)):
            wanted.setdefault(mode, set()).add("nonnegative")
        given, penalties = read_priors(wanted, self.init, tensor, rank, samples.described)
        return Plan(
            replace(self._options(given=given), alpha=0.0),
            [family],
            lambda _: CountStrategy(),
            Compressor(rank),
            Checks(),
            penalties,
        )

    def _family(self) -> Poisson:
        alpha = check.number(self.alpha, "alpha")
        if isinstance(self.dispersion, str) and self.dispersion == "auto":
            return NegativeBinomial(alpha, is_open=True)
        dispersion = check.number(self.dispersion, "dispersion", '"auto" or ')
        return NegativeBinomial(alpha, dispersion) if dispersion else Poisson(alpha)

    def _store(self, model: Model, samples: Samples, result: Result, unit: Unit) -> None:
        super()._store(model, samples, result, unit)
        self.alpha_ = float(self.alpha)
        self.dispersion_ = getattr(model.parts[0].family, "dispersion", 0.0)

    def _upgraded(self, state: dict[str, Any]) -> dict[str, Any]:
        return super()._upgraded({"dispersion_": 0.0} | state if "weights_" in state else state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags


def _refuse_negative(given: Given | None) -> None:
    parts = [given.weights, *given.factors] if given else []
    if any(part is not None and part.real.min() < 0 for part in parts):
        raise ValueError("init has negative entries, but a model of counts cannot have any.")
