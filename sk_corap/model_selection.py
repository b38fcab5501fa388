"""Choose the rank, check that components repeat, and put intervals on their loadings.

Held-out `score` cannot choose a rank: it rises for ever, since every component gives each new
sample one more free score.
"""

from collections.abc import Iterable
from typing import Any

from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from . import _validation as check
from ._analysis.resampling import BootstrapResult, bootstrap
from ._estimators.base import Decomposition
from ._estimators.corap import CoRAPCPD
from ._models import Model, Plan, Samples
from ._refusals import Declared, Need, refuse_conflicts
from ._selection import blocks, entries, evidence, halves
from ._selection.blocks import BlockValidation
from ._selection.choice import Choice
from ._selection.folds import Dealing
from ._selection.result import RankSelection
from ._sources.threads import borrowed_threads
from ._typing import Seed
from ._warnings import warn

__all__ = [
    "BlockValidation",
    "BootstrapResult",
    "RankSelection",
    "bootstrap",
    "cross_validate_blocks",
    "cross_validate_entries",
    "select_rank",
    "split_half",
]

# Pickles name a class by its module.
BlockValidation.__module__ = BootstrapResult.__module__ = RankSelection.__module__ = __name__

_RANK_CHOICE = Declared("select_rank or cross_validate_entries", (Need.OPEN_COMPONENTS,))
_HALVES = Declared("split_half", (Need.OPEN_COMPONENTS,))
_INIT = Declared("an estimator that has an init", lacks=(Need.OPEN_COMPONENTS,))
_SOME_COMPONENTS = Declared("a constraint on only some components", lacks=(Need.OPEN_COMPONENTS,))


def select_rank(
    X: Any,
    ranks: Iterable[int],
    *,
    estimator: Decomposition | None = None,
    n_restarts: int = 2,
    sample_weight: Any = None,
    entry_weight: Any = None,
    random_state: Seed = None,
) -> RankSelection:
    """Choose a rank by comparing the components, and the residual, with the noise.

    If some model leaves only noise, the choice is the largest such whose components all stand
    above it. The noise must be independent, but its size may differ from entry to entry. Real
    residuals seldom are noise. The choice is then the largest stable model without degeneracy that
    has a consistent core, or whose weakest component stands clear of the residual's strongest term.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
        What the estimator takes. One compression serves all candidates.
    ranks : iterable of int
        The candidates.
    estimator : estimator of this package, default=None
        Gives the kind of model, and the other settings. None means ``CoRAPCPD()``.
    n_restarts : int, default=2
        The most further fits at each rank, to measure its stability. They end once one agrees
        with the model, or fits as well.
    sample_weight, entry_weight : array-like, default=None
        As for the estimator's `fit`.
    random_state : int, RandomState or Generator, default=None
        The seed. None leaves that to the estimator.

    Returns
    -------
    selection : RankSelection
        The choice as ``.rank``, and why as ``.reason``. The columns of ``.table`` are:

        - ``rank``, ``fit``, ``core_consistency`` and ``degeneracy``;
        - ``ridge``, the ``alpha_`` that ``alpha="auto"`` had to add against components that
          cancel, which rules a rank out;
        - ``stability``, the lowest match of a component in the best restart, as ``stability_`` is;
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
    model = _configured(_RANK_CHOICE, estimator, candidates[-1], random_state)
    samples, plan = _opened(model, X, sample_weight, entry_weight)
    _refuse_set_places(plan)
    with borrowed_threads(), samples.progress(check.verbosity(model.verbose)):
        rng = check.generator(model.random_state)
        choice = evidence.select(samples, plan, candidates, n_restarts, rng)
    return _announced(choice)


def cross_validate_entries(
    X: Any,
    ranks: Iterable[int],
    *,
    estimator: Decomposition | None = None,
    fibres: int | str | None = None,
    n_folds: int = 5,
    sample_weight: Any = None,
    entry_weight: Any = None,
    random_state: Seed = None,
) -> RankSelection:
    """Choose a rank by how well its model predicts entries that it has not seen.

    The entries are dealt into folds at random. Each fold in turn is treated as missing, and is
    predicted by a model of the others. The choice is the smallest rank whose error is within one
    standard error of the least.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
        What the estimator takes. Missing entries count for nothing. A file is not loaded, and
        a sparse tensor stays sparse, although its zeros are held out like any other entry.
    ranks : iterable of int
        The candidates.
    estimator : estimator of this package, default=None
        Gives the kind of model, and the other settings. None means ``CoRAPCPD()``. Of Poisson
        counts, the single events are dealt into the folds, unless `fibres` are asked for.
    fibres : int or str, default=None
        A mode, by number or name, along which entries are held out together, such as whole
        spectra or time courses. Use it where the noise of neighbours is correlated, since a surplus
        component would predict a single entry's noise from theirs. Blocks that lack the mode, and
        matrices, have single entries held out.
    n_folds : int, default=5
        The number of folds.
    sample_weight, entry_weight : array-like, default=None
        As for the estimator's `fit`. They weigh the held-out entries too.
    random_state : int, RandomState or Generator, default=None
        The seed. None leaves that to the estimator.

    Returns
    -------
    selection : RankSelection
        The choice as ``.rank``, and why as ``.reason``. The columns of ``.table`` are:

        - ``rank``;
        - ``error``, the held-out squared error as a share of the held-out sum of squares, or for
          another loss the held-out deviance as a share of one constant's;
        - ``error_std``, its standard deviation over the folds;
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
    model = _configured(_RANK_CHOICE, estimator, candidates[-1], random_state)
    samples, plan = _opened(model, X, sample_weight, entry_weight)
    _refuse_set_places(plan)
    dealing = Dealing(n_folds, _fibre_modes(fibres, samples))
    with borrowed_threads(), samples.progress(check.verbosity(model.verbose)):
        rng = check.generator(model.random_state)
        choice = entries.cross_validate(samples, plan, candidates, dealing, rng)
    return _announced(choice)


def split_half(
    X: Any,
    rank: int,
    *,
    estimator: Decomposition | None = None,
    n_splits: int = 5,
    per_component: bool = False,
    sample_weight: Any = None,
    entry_weight: Any = None,
    random_state: Seed = None,
) -> Any:
    """Fit random halves of the samples, and measure how well their components agree.

    Parameters
    ----------
    X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
        What the estimator takes, with two samples or more. The halves are not copied.
    rank : int
        The number of components.
    estimator : estimator of this package, default=None
        Gives the kind of model, and the other settings. None means ``CoRAPCPD()``.
    n_splits : int, default=5
        The number of random splits.
    per_component : bool, default=False
        Return the match of each component in each mode, in place of one mean.
    sample_weight, entry_weight : array-like, default=None
        As for the estimator's `fit`. They follow their samples into the halves.
    random_state : int, RandomState or Generator, default=None
        The seed. None leaves that to the estimator.

    Returns
    -------
    score : float, or ndarray of shape (rank, n_modes - 1)
        The factor match score of the two halves without the samples' mode, averaged over the
        splits. It is near 1 if the components belong to the population, not to some samples.
        For `~sk_corap.PARAFAC2`, it is that of the loadings alone.

        With `per_component`, there is a row for each component, in the order of a fit to all the
        samples, and a column for each mode but the first. Blocks give their modes in turn.
        PARAFAC2's profiles are compared by their cosines with each other.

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
    model = _configured(_HALVES, estimator, rank, random_state)
    samples, plan = _opened(model, X, sample_weight, entry_weight)
    verbose, rng = check.verbosity(model.verbose), check.generator(model.random_state)
    with borrowed_threads():
        pairs = halves.fitted_pairs(samples, plan, n_splits, verbose, rng)
    if not per_component:
        return float(halves.matches(pairs).mean())
    return halves.matches_by_mode(pairs, _whole_model(model, X, sample_weight, entry_weight))


def cross_validate_blocks(
    X: Any,
    estimator: Decomposition,
    *,
    n_folds: int = 5,
    sample_weight: Any = None,
    entry_weight: Any = None,
    random_state: Seed = None,
) -> BlockValidation:
    """Check on held-out samples whether the blocks of a coupled model share their components.

    A fit cannot show that: a block with many variables can follow any scores, even those of
    unrelated samples. Here each fold of the samples is left out of a fit in turn, and each of its
    blocks is predicted from its other blocks.

    Parameters
    ----------
    X : dict of array-like, xarray.Dataset or Blocks
        Two blocks or more. A block is judged on the samples that have it and some other.
    estimator : CoupledCPD
        Gives the rank and the other settings. It is not changed.
    n_folds : int, default=5
        The number of folds.
    sample_weight, entry_weight : array-like and dict of array-like, default=None
        As for the estimator's `fit`. They weigh the held-out samples too.
    random_state : int, RandomState or Generator, default=None
        The seed. None leaves that to the estimator.

    Returns
    -------
    validation : BlockValidation
        ``.q2[block]`` is how well the other blocks predict it. ``.agreement[block]`` has, for each
        component, the correlation between its scores from that block alone and from the others.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import CoupledCPD
    >>> from sk_corap.model_selection import cross_validate_blocks
    >>> rng = np.random.default_rng(0)
    >>> scores, a, b, c = (rng.normal(size=(length, 2)) for length in (40, 6, 5, 8))
    >>> X = {"spectra": np.einsum("ir,jr,kr->ijk", scores, a, b), "assays": scores @ c.T}
    >>> round(cross_validate_blocks(X, CoupledCPD(2), random_state=0).q2["assays"], 2)
    1.0
    """
    n_folds, model = check.integer(n_folds, "n_folds", 2), _cloned(estimator, random_state)
    samples = model._open(X, sample_weight, entry_weight)
    if len(samples.blocks) < 2:
        raise ValueError(
            "cross_validate_blocks predicts each block from the others, so it needs a CoupledCPD "
            "and two blocks or more."
        )
    whole = _whole_model(model, X, sample_weight, entry_weight)
    with borrowed_threads():
        rng = check.generator(model.random_state)
        return blocks.cross_validate(samples, model._plan(samples), whole, n_folds, rng)


def _candidates(ranks: Iterable[int]) -> list[int]:
    listed = list(ranks) if isinstance(ranks, Iterable) else []
    if not listed:
        raise ValueError(
            f"ranks must list one candidate or more, as in range(1, 7), got {ranks!r}."
        )
    return sorted({check.integer(rank, "Each entry of ranks", 1) for rank in listed})


def _cloned(estimator: Decomposition, random_state: Seed) -> Decomposition:
    if not isinstance(estimator, Decomposition):
        raise TypeError(f"estimator must be a decomposition of sk_corap, got {estimator!r}.")
    model = clone(estimator)
    model.features = "scores"  # Other features would leave the components unsettled.
    return model if random_state is None else model.set_params(random_state=random_state)


def _configured(
    tool: Declared, estimator: Decomposition | None, rank: int, random_state: Seed
) -> Decomposition:
    model = _cloned(CoRAPCPD() if estimator is None else estimator, random_state)
    if getattr(model, "init", None) is not None:
        refuse_conflicts(tool, _INIT)
    return model.set_params(rank=rank)


def _opened(
    model: Decomposition, X: Any, sample_weight: Any, entry_weight: Any
) -> tuple[Samples, Plan]:
    samples = model._open(X, sample_weight, entry_weight)
    plan = model._plan(samples)
    plan.refuse_conflicts(samples)
    return samples, plan


def _refuse_set_places(plan: Plan) -> None:
    if any(kind.keeps_places for kind in plan.penalties.values()):
        refuse_conflicts(_RANK_CHOICE, _SOME_COMPONENTS)


def _whole_model(model: Decomposition, X: Any, sample_weight: Any, entry_weight: Any) -> Model:
    """Fit all the samples, which puts the components in the order that the user knows."""
    return model.fit(X, sample_weight=sample_weight, entry_weight=entry_weight)._model()


def _fibre_modes(fibres: int | str | None, samples: Samples) -> list[int | None]:
    """Return for each block the mode along which it is held out in fibres, if it has that mode."""
    if fibres is None:
        return [None] * len(samples.blocks)
    by_block = [list(block.labels.names) for block in samples.blocks]
    if (order := max(map(len, by_block))) < 3:
        raise ValueError(
            "fibres needs a tensor of three modes or more. A fibre of a matrix is a whole row or "
            "column, which nothing else predicts."
        )
    check.mode(fibres, "fibres", order, [n for names in by_block if len(names) > 2 for n in names])

    def mode(names: list[str]) -> int | None:
        has_it = fibres in (names if isinstance(fibres, str) else range(-len(names), len(names)))
        return check.mode(fibres, "fibres", len(names), names) if has_it and names[2:] else None

    return [*map(mode, by_block)]


def _announced(choice: Choice) -> RankSelection:
    if choice.warning:
        warn(choice.warning, ConvergenceWarning)
    return choice.published()
