"""PARAFAC2, for samples that differ in length or whose profiles shift."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .. import _validation as check
from .._algebra.matrices import unit_columns
from .._algebra.models import gram
from .._checks import ProfileChecks
from .._compression.compressor import Compressor
from .._families import GAUSSIAN
from .._fitting.result import Result
from .._labels import model_dataset
from .._labels.matching import same
from .._labels.naming import Labels
from .._memory import require
from .._models import Block, Model, Part, Plan, Samples, Unit
from .._sources.threads import borrowed_threads
from .._strategies import ProfileStrategy
from .._typing import Array, Seed
from .base import Decomposition
from .matrices import Matrices, open_matrices
from .parameters import ConstraintNames
from .profile_parameters import Stored, constraints_of, profile_priors, stored_constraints
from .weights import sample_weights

if TYPE_CHECKING:
    from xarray import Dataset


class PARAFAC2(Decomposition):
    """Decompose matrices that have the same columns, but their own rows.

    Sample ``i`` is modelled as ``profiles_[i] * scores_[i] @ loadings_.T``. Each sample has its own
    profiles, so they may shift and differ in length. They have unit columns, and the same Gram
    matrix in all samples, which is what makes the components unique.

    `X` is a sequence of real arrays, SciPy sparse matrices or data frames, or a 3-D array in which
    rows of NaN at a sample's end are padding. Columns with labels are matched by label.
    `entry_weight` broadcasts to each sample, or is a sequence with the weights of each.

    Parameters
    ----------
    rank : int, default=2
        The number of components. Every sample needs at least as many rows and columns.
    nonnegative : bool or list of modes, default=False
        Which modes have no negative entries. Modes 0, 1 and 2 may also be called "scores",
        "profiles" and "loadings", or by the data's own names. True means all three.
    constraints : dict, default=None
        ``{mode: name or list of names}``, as for `CoRAPCPD`. The profiles may be "nonnegative",
        "unimodal" (one peak in each sample) or "orthogonal". Those bind new samples too.
    init : dict, fitted PARAFAC2, its Dataset or a Parafac2Tensor, default=None
        A model of this rank to go on from, in place of a search, or what is known of one by mode,
        such as ``{"loadings": spectra}``. A column of NaN is not known. Labels are aligned. Of the
        profiles, only their Gram matrix is used.
    alpha : "auto" or float, default="auto"
        The ridge, as for `CoRAPCPD`. "auto" adds a mild one only if components would diverge, as
        they often do in PARAFAC2. With non-negative profiles, it adds one unless the other two
        modes are non-negative as well.
    refine : {"auto", "converge"}, default="auto"
        "auto" works within a budget that suits the data's size, and warns if the components have
        not settled by then. "converge" searches longer, and goes on until they have.
    n_init : int, default=1
        The number of searches, of which the best is kept. One search tries many starts.
    max_iter : int, default=500
        The most rounds of the refinement. One run of the solver may take 20 times as many sweeps.
    tol : float, default=3e-3
        A fit ends when its components are at rest, and an iteration lowers the squared residual
        by less than this share.
    random_state : int, RandomState or Generator, default=None
        The seed.
    verbose : int, default=0
        Whether to show the progress.

    Attributes
    ----------
    scores_ : ndarray of shape (n_samples, rank)
        What `transform` gives for the training data. The largest component is first.
    profiles_ : list of ndarray of shape (n_rows, rank)
        Each training sample's profiles, without padding.
    loadings_ : ndarray of shape (n_columns, rank)
        With unit columns.
    profile_gram_ : ndarray of shape (rank, rank)
        The cosines between the profiles of any one sample.
    weights_ : ndarray of shape (rank,)
        The norm of each column of `scores_`. A component of weight zero is zero in every mode.
    relative_fit_ : float
        ``1 - |X - model| / |X|`` over the observed entries.
    explained_variance_ratio_ : ndarray of shape (rank,)
        What the squared residual would rise by without each component, over ``|X|^2``.
    alpha_ : float
        The ridge that was used.
    constraints_ : dict
        For each mode whose constraint had a strength to choose, what each component got.
    converged_ : bool
        Whether the components came to rest.
    stability_ : ndarray of shape (rank,)
        Each component's cosine with its partner from an independent attempt. Interpret only those
        of 0.9 or more. It is 1 where the residual is white noise, and NaN without a search.
    undetermined_ : list of ndarray
        For each mode, all the positions that an ``UndeterminedWarning`` was about.
    n_iter_ : int
        The sweeps over the data in the last refinement.
    n_passes_ : int
        How often the fit read the data.
    fit_curve_, loss_curve_ : ndarray of shape (n_sweeps,)
        The relative fit after each of those sweeps, and what it leaves of 1.
    trace_ : list of dict
        Each stage of the fit, with the fit at which it ended and the reason.
    n_features_in_ : int
        The number of columns.
    mode_names_, mode_coords_ : list
        The three modes' names, and their labels or empty arrays. The rows have labels here only
        if all samples share them.
    profile_coords_ : list of ndarray
        The labels of each training sample's rows, or empty arrays.

    See Also
    --------
    CoRAPCPD : Gives all samples the same profiles, and is less sensitive to noise.

    Notes
    -----
    The data leave three kinds of signs open. Each component's loadings are given a positive largest
    entry. Its scores are given the sign that makes them positive in most samples. Each sample's
    scores are given a positive sum, and a single one is negative only where that fits the sample
    clearly better. The profiles take up these signs, unless they are non-negative.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import PARAFAC2
    >>> rng = np.random.default_rng(0)
    >>> spectra = rng.random((12, 2))
    >>> def run(length, shift):
    ...     peaks = np.exp(-((np.arange(length)[:, None] - shift - [10, 14]) ** 2) / 8)
    ...     return peaks * rng.uniform(1, 3, 2) @ spectra.T
    >>> X = [run(30 + 2 * at, at) for at in range(8)]
    >>> model = PARAFAC2(rank=2, random_state=0).fit(X)
    >>> round(model.relative_fit_, 4), model.profiles_[1].shape
    (1.0, (32, 2))
    >>> model.transform([run(50, 20)]).shape
    (1, 2)
    """

    nonnegative: Any
    constraints: ConstraintNames | None
    init: Any
    scores_: Array
    profiles_: list[Array]
    loadings_: Array
    weights_: Array
    mode_names_: list[str]
    mode_coords_: list[Array]
    _common: Array
    _constraints: Stored

    def __init__(
        self,
        rank: int = 2,
        *,
        nonnegative: bool | list[int | str] = False,
        constraints: ConstraintNames | None = None,
        init: Any = None,
        alpha: float | str = "auto",
        refine: str = "auto",
        n_init: int = 1,
        max_iter: int = 500,
        tol: float = 3e-3,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def profiles(self, X: Any, entry_weight: Any = None) -> list[Array]:
        """Return the profiles of any samples.

        Parameters
        ----------
        X : sequence of matrices of shape (n_rows, n_columns), or 3-D array
            As for `transform`.
        entry_weight : array-like that broadcasts to each sample, or a list of those, default=None
            As for `transform`.

        Returns
        -------
        profiles : list of ndarray of shape (n_rows, rank)
            With unit columns, and without padding.
        """
        return self._fitted(X, entry_weight)[0]

    def reconstruct(self, X: Any, entry_weight: Any = None) -> list[Array]:
        """Return the models of any samples, which also have values in their holes.

        Parameters
        ----------
        X : sequence of matrices of shape (n_rows, n_columns), or 3-D array
            As for `transform`.
        entry_weight : array-like that broadcasts to each sample, or a list of those, default=None
            As for `transform`.

        Returns
        -------
        models : list of ndarray of shape (n_rows, n_columns)
            Dense, without padding, and with the columns in the order of the fit.
        """
        profiles, scores, size = self._fitted(X, entry_weight)
        require(8 * size, "The samples' models", "Rebuild fewer samples at a time.")
        return [own * amounts @ self.loadings_.T for own, amounts in zip(profiles, scores)]

    def to_xarray(self) -> "Dataset":
        """Return a copy of the model with the data's labels. It needs the ``labels`` extra.

        Returns
        -------
        model : xarray.Dataset
            ``weights``, ``explained_variance_ratio``, and ``<name>_factor`` for each mode, with
            unit columns. The profiles' factor has the dimensions (samples, rows, component), and
            is padded with NaN.
        """
        check_is_fitted(self)
        names, longest = self.mode_names_, max(map(len, self.profiles_))
        sizes = {
            "weights": self.weights_,
            "explained_variance_ratio": self.explained_variance_ratio_,
            "stability": self.stability_,
        }
        padded = np.full((len(self.profiles_), longest, len(self.weights_)), np.nan)
        for place, profiles in zip(padded, self.profiles_):
            place[: len(profiles)] = profiles
        factors = [
            self.scores_ / np.where(self.weights_, self.weights_, 1),
            padded[0],
            self.loadings_,
        ]
        dataset = model_dataset(sizes, factors, names, self.mode_coords_)
        name, one = next((n, v) for n, v in dataset.data_vars.items() if v.attrs.get("mode") == 1)
        return cast("Dataset", dataset.assign({name: ((names[0], *one.dims), padded, one.attrs)}))

    def _open(self, X: Any, sample_weight: Any = None, entry_weight: Any = None) -> Samples:
        matrices = open_matrices(X, check.integer(self.rank, "rank", 1), None, entry_weight)
        return _samples(matrices, [], sample_weight)

    def _open_like(self, X: Any, sample_weight: Any = None, entry_weight: Any = None) -> Samples:
        matrices = open_matrices(X, len(self.weights_), self, entry_weight)
        return _samples(matrices, [self._common, self.loadings_], sample_weight)

    def _plan(self, samples: Samples) -> Plan:
        check.choice(self.refine, "refine", ("auto", "converge"))
        options = self._options()
        if options.rank > (n_columns := samples.blocks[0].tensor.shape[1]):
            raise ValueError(
                f"rank={self.rank} is more than the samples' {n_columns} column(s), which cannot "
                "tell so many profiles apart. Lower the rank."
            )
        given, penalties = profile_priors(self, samples, options.rank)
        return Plan(
            replace(options, given=given),
            [GAUSSIAN],
            lambda _: ProfileStrategy(),
            Compressor(options.rank),
            ProfileChecks(),
            penalties,
        )

    def _store(self, model: Model, samples: Samples, result: Result, unit: Unit) -> None:
        data, (_, self._common, self.loadings_) = samples.described, model.parts[0].units
        self.scores_, self.weights_ = model.training_scores, model.sizes
        self.profiles_ = data.by_sample(result.samples.profiles)
        self.profile_gram_ = gram(unit_columns(self._common))
        self._constraints = stored_constraints(model.penalties, model.rank)
        self.n_features_in_, self.profile_coords_ = data.samples.shape[1], data.row_coords
        self.mode_names_ = data.names
        self.mode_coords_ = [data.coords[0], _shared(data.row_coords), data.coords[2]]

    def _stored_model(self) -> Model:
        units = [
            self.scores_ / np.where(self.weights_, self.weights_, 1),
            self._common,
            self.loadings_,
        ]
        penalties = constraints_of(self._constraints, len(self.weights_))
        part = Part(
            "", self.weights_, units, profiles=self.profiles_, profile_coords=self.profile_coords_
        )
        return Model([part], self.weights_, penalties, self._open_like)

    def _fitted(self, X: Any, entry_weight: Any) -> tuple[list[Array], Array, int]:
        """Return the profiles and the scores of any samples, and their number of entries."""
        model = self._model()
        fitted, unit, samples = model.fit_samples(model.read(X, None, entry_weight))
        with borrowed_threads():
            model.check(fitted, unit, samples)
        data, scores = samples.described, unit.to_user(fitted.scores, samples.dtype)
        return data.by_sample(fitted.profiles), scores, data.samples.size

    def _upgraded(self, state: dict[str, Any]) -> dict[str, Any]:
        if "_nonnegative" in state:  # Format 3 knew no other constraint.
            signs = [["nonnegative"] for _ in state["weights_"]]
            state["_constraints"] = dict.fromkeys(state.pop("_nonnegative"), signs)
        return super()._upgraded(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.input_tags.sparse = True
        return tags


def _shared(row_coords: list[Array]) -> Array:
    """Return the longest sample's labels, if those of every other are their beginning."""
    longest = max(row_coords, key=len)
    is_shared = all(len(labels) and same(longest[: len(labels)], labels) for labels in row_coords)
    return longest if is_shared else np.empty(0)


def _samples(data: Matrices, loadings: list[Array], sample_weight: Any) -> Samples:
    labels, ragged = Labels(data.names, data.coords), cast(Any, data.samples)
    block = Block("", ragged, labels, ragged.take, None, data.weights, loadings)
    weights = sample_weights(sample_weight, ragged.n_samples, labels)
    return Samples([block], ragged.n_samples, ragged.dtype, data.index, labels, data, weights)
