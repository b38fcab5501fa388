"""Choose the rank, check that components repeat, and put intervals on their loadings.

Held-out `score` cannot choose a rank: it rises for ever, since every component gives each new
sample one more free score.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from . import _validation as check
from ._analysis.resampling import BootstrapResult, bootstrap
from ._estimators.corap import CoRAPCPD
from ._estimators.least_squares import BaseCPD
from ._estimators.parafac2 import PARAFAC2
from ._estimators.poisson import PoissonCPD
from ._models import Plan, Samples
from ._refusals import Declared, Need
from ._selection import counts, entries, evidence, halves, ragged_halves
from ._selection.choice import Choice
from ._selection.fits import Fits
from ._selection.folds import Dealing
from ._selection.result import RankSelection
from ._sources.threads import borrowed_threads
from ._typing import Seed
from ._warnings import warn

__all__ = [
    "BootstrapResult",
    "RankSelection",
    "bootstrap",
    "cross_validate_entries",
    "select_rank",
    "split_half",
]

# Pickles name a class by its module.
BootstrapResult.__module__ = RankSelection.__module__ = __name__


def select_rank(
    X: Any,
    ranks: Iterable[int],
    *,
    estimator: BaseCPD | None = None,
    n_restarts: int = 2,
    random_state: Seed = None,
) -> RankSelection:
    """Choose a rank by comparing the components, and the residual, with the noise.

    If some model leaves only noise, the choice is the largest such whose components all stand
    above it. The noise must be independent, but its size may differ from entry to entry. Real
    residuals seldom are noise. The choice is then the largest stable model without degeneracy that
    has a consistent core, or whose weakest component stands clear of the residual's strongest term.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...)
        Anything that `fit` takes. One compression serves all candidates.
    ranks : iterable of int
        The candidates.
    estimator : estimator of this package, default=None
        Gives the other settings, such as `nonnegative`. None means ``CoRAPCPD()``.
    n_restarts : int, default=2
        Further starts at each rank, to measure its stability.
    random_state : int, RandomState or Generator, default=None
        The seed. None leaves that to the estimator.

    Returns
    -------
    selection : RankSelection
        The choice as ``.rank``, and why as ``.reason``. The columns of ``.table`` are:

        - ``rank``, ``fit``, ``core_consistency`` and ``degeneracy``;
        - ``ridge``, the ``alpha_`` that ``alpha="auto"`` had to add, which rules a rank out;
        - ``stability``, the lowest factor match score between the model and its restarts;
        - ``weakest``, what its least significant component explains, and ``leftover``, what one
          more rank-1 term would, each in units of the most that it could explain of noise;
        - ``gap``, what its least useful component explains, in units of that further term.

    Warns
    -----
    ConvergenceWarning
        If the evidence is split, no candidate is sound, or a higher one may be better.

    See Also
    --------
    cross_validate_entries : Choose the rank that predicts best.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.model_selection import select_rank
    >>> X, _ = make_noisy_cp((30, 30, 30), rank=3, noise=0.05, random_state=0)
    >>> select_rank(X, range(1, 7), random_state=0).rank
    3
    """
    candidates, n_restarts = _candidates(ranks), check.integer(n_restarts, "n_restarts", 1)
    model = _configured(estimator, candidates[-1], random_state)
    if isinstance(model, PoissonCPD):
        raise TypeError(
            "select_rank judges least-squares models, and cannot take a PoissonCPD. Use "
            "cross_validate_entries, which compares the ranks by their held-out deviance."
        )
    samples, plan = _opened(X, model, "select_rank")
    with borrowed_threads(), samples.progress(check.verbosity(model.verbose)):
        fits = Fits(plan.job(samples, check.generator(model.random_state))[0], plan)
        choice = evidence.select(fits, candidates, n_restarts)
    return _announced(choice)


def cross_validate_entries(
    X: Any,
    ranks: Iterable[int],
    *,
    estimator: BaseCPD | PoissonCPD | None = None,
    fibres: int | str | None = None,
    n_folds: int = 5,
    random_state: Seed = None,
) -> RankSelection:
    """Choose a rank by how well its model predicts entries that it has not seen.

    The entries are dealt into folds at random. Each fold in turn is treated as missing, and is
    predicted by a model of the others. The choice is the smallest rank whose error is within one
    standard error of the least.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...)
        Anything that `fit` takes. Missing entries count for nothing. A file is not loaded, and
        a sparse tensor stays sparse, although its zeros are held out like any other entry.
    ranks : iterable of int
        The candidates.
    estimator : estimator of this package, default=None
        Gives the other settings, such as `nonnegative`. None means ``CoRAPCPD()``. With a
        `PoissonCPD`, the single events that were counted are dealt into the folds, and the error
        is their deviance, as a share of one constant rate's.
    fibres : int or str, default=None
        A mode, by number or name, along which entries are held out together, such as whole
        spectra or time courses. Use it where the noise of neighbours is correlated, since a surplus
        component would predict a single entry's noise from theirs.
    n_folds : int, default=5
        The number of folds.
    random_state : int, RandomState or Generator, default=None
        The seed. None leaves that to the estimator.

    Returns
    -------
    selection : RankSelection
        The choice as ``.rank``, and why as ``.reason``. The columns of ``.table`` are:

        - ``rank``;
        - ``error``, the held-out squared error as a share of the held-out sum of squares, and
          ``error_std``, its standard deviation over the folds;
        - ``excess``, the error less the best rank's, and ``excess_se``, its standard error.

    Warns
    -----
    ConvergenceWarning
        If the evidence is split, a higher rank may be better, or overdispersed counts have made
        the choice lower than the held-out error suggests.

    See Also
    --------
    select_rank : Choose the rank whose components can be interpreted.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.model_selection import cross_validate_entries
    >>> X, _ = make_noisy_cp((20, 20, 20), rank=2, noise=0.5, random_state=0)
    >>> selection = cross_validate_entries(X, [1, 2, 3], random_state=0)
    >>> selection.rank, round(float(selection.table["error"][1]), 1)
    (2, 0.2)
    """
    candidates, n_folds = _candidates(ranks), check.integer(n_folds, "n_folds", 2)
    model = _configured(estimator, candidates[-1], random_state)
    rng = check.generator(model.random_state)
    if isinstance(model, PoissonCPD):
        return _announced(_cross_validate_counts(X, model, candidates, fibres, n_folds, rng))
    samples, plan = _opened(X, model, "cross_validate_entries")
    dealing = Dealing(n_folds, _fibre_mode(fibres, samples.labels.names))
    with borrowed_threads(), samples.progress(check.verbosity(model.verbose)):
        choice = entries.cross_validate(samples.blocks[0].tensor, plan, candidates, dealing, rng)
    return _announced(choice)


def split_half(
    X: Any,
    rank: int,
    *,
    estimator: BaseCPD | PoissonCPD | PARAFAC2 | None = None,
    n_splits: int = 5,
    random_state: Seed = None,
) -> float:
    """Fit random halves of the samples, and measure how well their components agree.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...)
        Anything that `fit` takes, with two samples or more. The halves are not copied.
    rank : int
        The number of components.
    estimator : estimator of this package, default=None
        Gives the other settings. None means ``CoRAPCPD()``.
    n_splits : int, default=5
        The number of random splits.
    random_state : int, RandomState or Generator, default=None
        The seed. None leaves that to the estimator.

    Returns
    -------
    score : float
        The factor match score of the two halves without the samples' mode, averaged over the
        splits. It is near 1 if the components belong to the population, not to some samples.
        For `~sk_corap.PARAFAC2`, it is that of the loadings alone.

    Warns
    -----
    WeakComponentWarning
        If, in most splits, some component does not repeat or explains no more than noise would.
        The score is a mean, so it can stay high with one component too many.
    DegeneracyWarning
        If in some halves components cancel each other, or would without a ridge.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.model_selection import split_half
    >>> X, _ = make_noisy_cp((40, 20, 20), rank=3, noise=0.1, random_state=0)
    >>> split_half(X, 3, random_state=0) > 0.99
    True
    """
    n_splits = check.integer(n_splits, "n_splits", 1)
    if isinstance(estimator, PARAFAC2):
        seed = estimator.random_state if random_state is None else random_state
        ragged = clone(estimator).set_params(rank=rank, random_state=seed)
        return ragged_halves.agreement(X, ragged, n_splits, check.generator(seed))
    model = _configured(estimator, rank, random_state)
    samples, plan = _opened(X, model, "split_half")
    verbose = check.verbosity(model.verbose)
    return halves.agreement(samples, plan, n_splits, verbose, check.generator(model.random_state))


def _opened(X: Any, model: BaseCPD | PoissonCPD, tool: str) -> tuple[Samples, Plan]:
    samples = model._open(X)
    plan = model._plan(samples)
    needs = [Need.LEAST_SQUARES, Need.ZEROS_OR_ARRAY] * isinstance(model, BaseCPD)
    plan.refuse_conflicts(samples, Declared(tool, needs))
    return samples, plan


def _candidates(ranks: Iterable[int]) -> list[int]:
    listed = list(ranks) if isinstance(ranks, Iterable) else []
    if not listed:
        raise ValueError(
            f"ranks must list one candidate or more, as in range(1, 7), got {ranks!r}."
        )
    return sorted({check.integer(rank, "Each entry of ranks", 1) for rank in listed})


def _configured(
    estimator: BaseCPD | PoissonCPD | None, rank: int, random_state: Seed
) -> BaseCPD | PoissonCPD:
    if estimator is not None and not isinstance(estimator, BaseCPD | PoissonCPD):
        raise TypeError(f"estimator must be a CP estimator of sk_corap, got {estimator!r}.")
    if estimator is not None and estimator.init is not None:
        raise ValueError(
            "The estimator has an init, which sets its rank and steers every fit to the same "
            'components. To choose or check a rank, leave out init and any "fixed" constraint.'
        )
    model = (CoRAPCPD() if estimator is None else clone(estimator)).set_params(rank=rank)
    return model if random_state is None else model.set_params(random_state=random_state)


def _cross_validate_counts(
    X: Any,
    model: PoissonCPD,
    ranks: list[int],
    fibres: int | str | None,
    n_folds: int,
    rng: np.random.Generator,
) -> Choice:
    if fibres is not None:
        raise ValueError(
            "fibres cannot be combined with PoissonCPD, for which single events are held out. To "
            "hold out fibres, use CoRAPCPD(nonnegative=True)."
        )
    samples, plan = _opened(X, model, "cross_validate_entries")
    with borrowed_threads(), samples.progress(check.verbosity(model.verbose)):
        return counts.cross_validate(samples.blocks[0].tensor, plan, ranks, n_folds, rng)


def _fibre_mode(fibres: int | str | None, names: Sequence[str]) -> int | None:
    if fibres is None:
        return None
    if len(names) < 3:
        raise ValueError(
            "fibres needs a tensor of three modes or more. A fibre of a matrix is a whole row or "
            "column, which nothing else predicts."
        )
    return check.mode(fibres, "fibres", len(names), names)


def _announced(choice: Choice) -> RankSelection:
    if choice.warning:
        warn(choice.warning, ConvergenceWarning)
    return choice.published()
