"""The estimator for several data sets that share their samples."""

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .. import _validation as check
from .._checks import CoupledChecks
from .._compression.compressor import Compressor
from .._families import FAMILIES
from .._fitting.result import Result
from .._labels import model_dataset
from .._models import Model, Part, Plan, Samples, Unit
from .._penalties import FREE
from .._sizes import check_size
from .._strategies import CoupledStrategy
from .._trace import Trace
from .._typing import Array, Seed
from . import block_inputs as inputs
from .base import Decomposition
from .block_parameters import block_families, block_priors, given_scales
from .parameters import stored_family, stored_name, stored_penalties
from .zeros import with_zeros

if TYPE_CHECKING:
    from tensorly.cp_tensor import CPTensor
    from xarray import Dataset


class CoupledCPD(Decomposition):
    """CP decomposition of several blocks of data that share their samples, and so their scores.

    Each block has its own loadings and weights, so a component may be absent from some. The sum
    of the blocks' weighted squared residuals is minimised over the observed entries.

    `X` is a dict of arrays by name, an ``xarray.Dataset`` or a `Blocks`. Each block has shape
    (n_samples, J, ...), and is dense or sparse, in memory, on disk or in Dask. A sample may lack
    some blocks, by NaN or by an absent label. `entry_weight` is a dict for some of the blocks.

    Parameters
    ----------
    rank : int, default=2
        The number of components in all blocks together.
    block_weights : "equal", "noise", None or dict of float, default="equal"
        What each block's squared residual is multiplied by. "equal" gives each block the same sum
        of squares, so that its units do not matter. "noise" is one over each block's estimated
        noise variance, and takes a few more fits. None takes the blocks as they are.
    nonnegative : bool, list of int or str, or dict, default=False
        Keep the factors of all modes, or of the listed ones, non-negative. Samples are mode 0. A
        list holds for every block that has such a mode, and a dict gives a bool or list by block.
    constraints : dict of dict, default=None
        For some blocks, their constraints by mode, as for `CoRAPCPD`. Mode 0 is shared.
    init : fitted CoupledCPD or dict, default=None
        A model to go on from, in place of a search. A dict has a CP model for some of the blocks,
        in any form that `CoRAPCPD` takes, and the first that has scores gives those of all.
    loss : {"squared", "huber", "cauchy", "bernoulli", "poisson"} or dict, default="squared"
        The loss of all blocks, or of some by name. The others then have "squared". The factors of a
        "bernoulli" block give log odds, and those of a "poisson" block log rates. Both have the
        prior of `BernoulliCPD`.
    alpha : "auto" or float, default="auto"
        A ridge penalty on the factors, as for `CoRAPCPD`. Unless it is 0, a sample that lacks
        entries or blocks gets its expected scores.
    refine : {"auto", "converge"}, default="auto"
        "converge" goes on until the components stop moving. "auto" does so within a budget, and
        otherwise warns.
    features : {"scores", "orthonormal"}, default="scores"
        What `transform` gives: each component's amount in a sample, or coordinates that keep the
        distances between the rebuilt, weighted samples. For those, ``refine="auto"`` stops as soon
        as the fit is flat, and `converged_` is often false.
    n_init : int, default=1
        The number of searches, of which the best is kept. Each tries many starts.
    max_iter : int, default=500
        As for `CoRAPCPD`, it limits each run of the solver.
    tol : float, default=1e-6
        The fit goes on at least until an iteration lowers the loss by less than this share.
    random_state : int, RandomState or Generator, default=None
        The seed. NumPy's global generator is never used.
    verbose : int, default=0
        1 shows the records of `trace_` and a progress bar on standard error.

    Attributes
    ----------
    weights_ : dict of ndarray of shape (rank,)
        The norm of each component in each block, in the data's units. The components are in
        descending order of their weighted size in all blocks together.
    factors_ : dict of list of ndarray of shape (length, rank)
        Each block's matrices of unit columns. The first is the samples', and the same in all.
    cp_tensors_ : dict of CPTensor
        A copy of both, for TensorLy.
    relative_fit_ : float
        ``1 - |X - model| / |X|`` over the observed entries of all the weighted blocks.
    relative_fits_ : dict of float
        The same for each block.
    explained_variance_ratio_ : ndarray of shape (rank,)
        For each component, the share of the weighted sum of squares that is lost if it is dropped
        and the others stay as they are. Components overlap, so the shares need not add up.
    explained_variance_ratios_ : dict of ndarray of shape (rank,)
        The same for each block, which shows the blocks that a component belongs to.
    block_weights_ : dict of float
        The weights that were used.
    noise_scale_ : dict of float
        Only for the blocks with a robust `loss`: the standard deviation of their noise.
    mode_names_, mode_coords_ : dict of list
        The name and the labels of each block's modes.
    alpha_ : float
        The ridge that was used.
    constraints_ : dict
        For each mode whose constraint had a strength to choose, what each component got.
        It goes by block, and then by mode.
    converged_ : bool
        Whether the components have settled, and not merely the fit.
    stability_ : ndarray of shape (rank,)
        Each component's cosine with its partner from an independent attempt. Interpret only those
        of 0.9 or more. It is 1 where the residual is white noise, and NaN without a search.
    undetermined_ : dict of list of ndarray
        For each block and mode, all the positions that an ``UndeterminedWarning`` was about.
    trace_ : list of dict
        The fit's steps in order, as for `CoRAPCPD`. They count the reads of the first block.
    n_iter_ : int
        The number of sweeps in the final refinement.
    n_passes_ : int
        How often the fit read the first block.
    fit_curve_, loss_curve_ : ndarray of shape (n_sweeps,)
        The relative fit after each of those sweeps, and what it leaves of 1.
    format_version_ : int
        The format of the stored attributes.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import CoupledCPD
    >>> rng = np.random.default_rng(0)
    >>> scores, a, b, c = (rng.normal(size=(length, 2)) for length in (30, 6, 5, 8))
    >>> X = {"spectra": np.einsum("ir,jr,kr->ijk", scores, a, b), "assays": scores @ c.T}
    >>> model = CoupledCPD(rank=2, random_state=0).fit(X)
    >>> model.transform(X).shape, round(model.relative_fits_["assays"], 6)
    ((30, 2), 1.0)
    """

    block_weights: Any
    nonnegative: Any
    constraints: Any
    init: Any
    loss: Any

    def __init__(
        self,
        rank: int = 2,
        *,
        block_weights: Any = "equal",
        nonnegative: Any = False,
        constraints: Any = None,
        init: Any = None,
        loss: Any = "squared",
        alpha: float | str = "auto",
        refine: str = "auto",
        features: str = "scores",
        n_init: int = 1,
        max_iter: int = 500,
        tol: float = 1e-6,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def inverse_transform(self, X: Any) -> dict[str, Array]:
        """Rebuild every block from the scores, also where a sample lacked it.

        Parameters
        ----------
        X : array-like of shape (n_samples, rank)
            What `transform` gives.

        Returns
        -------
        blocks : dict of ndarray of shape (n_samples, J, ...)
            In the data's units.
        """
        rebuilt = self._rebuilt(X)
        return dict(zip(self.factors_, rebuilt))

    def to_xarray(self) -> "Dataset":
        """Return a copy of the model with the data's labels. It needs the ``labels`` extra.

        Returns
        -------
        model : xarray.Dataset
            ``weights`` and ``explained_variance_ratios`` of dimensions (block, component),
            ``explained_variance_ratio``, ``stability``, and for each mode ``<name>_factor``.
            The block's name goes before that of a mode which has none, or the same as another's.
        """
        check_is_fitted(self)
        names = inputs.flat(inputs.distinct_names(self.mode_names_))
        overall = {
            "explained_variance_ratio": self.explained_variance_ratio_,
            "stability": self.stability_,
        }
        model = model_dataset(
            overall, inputs.flat(self.factors_), names, inputs.flat(self.mode_coords_)
        )
        block = "block_" if "block" in names else "block"
        dims = block, next(dim for dim in model.dims if dim not in names)
        return model.assign(
            weights=(dims, np.array([*self.weights_.values()])),
            explained_variance_ratios=(dims, np.array([*self.explained_variance_ratios_.values()])),
        ).assign_coords({block: list(self.weights_)})

    @property
    def cp_tensors_(self) -> "dict[str, CPTensor]":
        """A copy of each block's `weights_` and `factors_` as a TensorLy ``CPTensor``."""
        from .._tensorly import as_cp_tensor

        check_is_fitted(self)
        return {name: as_cp_tensor(self.weights_[name], own) for name, own in self.factors_.items()}

    def _open(self, X: Any, sample_weight: Any = None, entry_weight: Any = None) -> Samples:
        samples = inputs.open_blocks(X, sample_weight, entry_weight)
        return with_zeros(samples, block_families(self.loss, list(samples.described)))

    def _open_like(self, X: Any, sample_weight: Any = None, entry_weight: Any = None) -> Samples:
        weights = sample_weight, entry_weight
        samples = inputs.open_blocks_like(X, self._described, self.factors_, *weights)
        return with_zeros(samples, [stored_family(self._losses[b.name]) for b in samples.blocks])

    def _plan(self, samples: Samples) -> Plan:
        check.choice(self.refine, "refine", ("auto", "converge"))
        rank, names = check.integer(self.rank, "rank", 1), list(samples.described)
        for block in samples.blocks:
            check_size(block.tensor.shape, samples.dtype, rank, names=block.labels.names)
        given, penalties = block_priors(self, samples, rank)
        return Plan(
            self._options(given=given),
            block_families(self.loss, names),
            CoupledStrategy.of,
            Compressor(rank),
            CoupledChecks(names),
            penalties,
            given_scales(self.block_weights, names),
        )

    def _store_course(self, result: Result, trace: Trace, samples: Samples) -> None:
        super()._store_course(result, trace, samples)
        fitted, names = result.samples, [block.name for block in samples.blocks]
        self.relative_fits_, self.explained_variance_ratios_ = {}, {}
        for at, (name, term) in enumerate(zip(names, fitted.reported.terms)):
            self.relative_fits_[name] = term.relative_fit(fitted.deviances[at])
            shares = fitted.removal_costs[at] / (term.null_deviance or 1.0)
            self.explained_variance_ratios_[name] = shares

    def _store(self, model: Model, samples: Samples, result: Result, unit: Unit) -> None:
        parts, self._described = {part.name: part for part in model.parts}, samples.described
        self.mode_names_ = {name: about["mode_names_"] for name, about in self._described.items()}
        self.mode_coords_ = {name: about["mode_coords_"] for name, about in self._described.items()}
        self.weights_ = {name: part.weights for name, part in parts.items()}
        self.factors_ = {name: part.units for name, part in parts.items()}
        self.block_weights_ = {name: part.scale * part.scale for name, part in parts.items()}
        self._scales = {name: part.scale for name, part in parts.items()}
        self._losses = {name: stored_name(part.family) for name, part in parts.items()}
        self._learnt = {
            name: {each: getattr(part.family, each) for each in part.family.learnt}
            for name, part in parts.items()
        }
        for each in {name for family in FAMILIES.values() for name in family.learnt}:
            self.__dict__.pop(f"{each}_", None)
            if values := {name: own[each] for name, own in self._learnt.items() if each in own}:
                setattr(self, f"{each}_", values)
        self._sizes, self._noise = model.sizes, model.noise
        self._score_constraint = stored_name(model.penalties.get(0, FREE))

    def _stored_model(self) -> Model:
        parts = [
            Part(
                name,
                self.weights_[name],
                self.factors_[name],
                stored_family(self._losses[name]).with_learnt(self._learnt[name]),
                scale,
            )
            for name, scale in self._scales.items()
        ]
        penalties = stored_penalties({0: self._score_constraint})
        return Model(parts, self._sizes, penalties, self._open_like, self._noise)

    def _upgraded(self, state: dict[str, Any]) -> dict[str, Any]:
        if names := state.get("_scales"):  # Format 3 had only least squares.
            squared = {
                "_losses": dict.fromkeys(names, "squared"),
                "_learnt": {n: {} for n in names},
            }
            state = squared | state
        return super()._upgraded(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.dict = False, True
        tags.input_tags.sparse = isinstance(self.loss, str) and self.loss == "squared"
        return tags
