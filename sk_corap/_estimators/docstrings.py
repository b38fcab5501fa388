"""The parts of the numpydoc that all four estimators share."""

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)

_RANK = """rank : int, default=2
        The number of components, R. It may exceed a mode's length."""

_OVERSAMPLE = """oversample : int, default=10
        Each mode is compressed to ``rank + oversample`` directions (R'), or left whole if it is
        no longer than that."""

_SKETCH = """sketch : {"sequential", "independent"}, default="sequential"
        "sequential" projects one mode first and sketches the others from the result, in two
        reads. "independent" sketches every mode from the full tensor, as in the paper. Sparse
        input has a sketch of its own."""

_PARAMETERS = """solver : {"auto", "als", "nls"}, default="auto"
        "auto" and "als" are alternating least squares (ALS) with momentum. "nls" is damped
        Gauss-Newton in the solve of the cores, and in `DirectCPD`'s solve of complete data without
        constraints or entry weights. The search and the refinement always use ALS. A fit warns if
        this, or a parameter of the cores, is set and cannot be used.
    refine : {"auto", "converge"} or int, default="auto"
        The effort on the full tensor. "converge" goes on until the components stop moving. "auto"
        does so wherever that is cheap, and otherwise warns. A number is the most sweeps, and 0 is
        the paper's method.
    nonnegative : bool or list of int or str, default=False
        Keep the factors of all modes, or of the listed ones, non-negative. Samples are mode 0.
    constraints : dict, default=None
        ``{mode: constraint or list of them}``, with modes by number or name. Each column of the
        mode's factor is "nonnegative", "unimodal" (one peak), "smooth", "sparse", "orthogonal" to
        the others, or "fixed" at `init` but for its scale. The first goes with the next three.
        `sk_corap.constraints` has those four with settings. On the samples' mode, only
        "nonnegative" binds `transform`, which fits each sample on its own.
    init : CPTensor, (weights, factors), fitted estimator or Dataset, default=None
        A model of this rank to go on from, in place of the cores and the search. The Dataset is
        that of `to_xarray`. A factor may be None, and that of the samples may be of other samples.
        A column of NaN is not known: in a "fixed" mode it is learnt, and the others are held.
        Labels are aligned. `clone` keeps an estimator fitted.
    alpha : "auto" or float, default="auto"
        A ridge penalty on the factors. "auto" uses none where least squares has an optimum, a mild
        one where its components would diverge, and where holes leave the model loose, the one that
        predicts held-out entries. A number does not depend on the data's scale: 1e-3 is mild. With
        0 the fit is pure least squares. Otherwise an incomplete sample gets its expected scores.
    loss : {"squared", "huber", "cauchy"}, default="squared"
        "huber" grows only linearly beyond 1.345 times `noise_scale_`, which limits an outlier's
        pull. "cauchy", at 2.385 times that scale, all but ignores gross outliers. `transform` uses
        the same loss and scale.
    features : {"scores", "orthonormal"}, default="scores"
        What `transform` gives: each component's amount in a sample, or coordinates in the
        orthonormal basis nearest to the components. Those keep the distances between the rebuilt
        samples, which suits a downstream model. They depend only on the components' span, so
        ``refine="auto"`` then stops as soon as the fit is flat, and `converged_` is often false.
    sample_shape : tuple of int, default=None
        Read the rows of 2-D input as tensors of this shape, in C order.
    n_init : int, default=1
        The number of attempts, of which the best is kept. Each after the first searches from
        many new starts, even where the residual looks like noise. With `init`, the first goes
        on from that.
    max_iter : int, default=500
        The most iterations of the solve of the cores, or of `DirectCPD`'s solve. A refinement may
        make 20 times as many sweeps.
    tol : float, default=<tol>
        The coupled solve and the refinement go on at least until an iteration lowers the loss by
        less than this share. It has no effect on the starts.
    random_state : int, RandomState or Generator, default=None
        The seed. NumPy's global generator is never used.
    verbose : int, default=0
        1 shows the records of `trace_` and a progress bar on standard error."""

_ATTRIBUTES = """weights_ : ndarray of shape (rank,)
        The norm of each component: real, non-negative and descending. With a fixed mode, the
        components keep the order of `init` instead. With `sample_weight`, they are in the order of
        their weighted norms.
    factors_ : list of ndarray of shape (length, rank)
        One matrix of unit columns for each mode, samples first. Each column's largest entry is
        real and positive, except in the first free or orthogonal mode, which takes up the sign,
        and in fixed or unimodal modes, which keep theirs.
    relative_fit_ : float
        ``1 - |X - model| / |X|`` over the observed entries of the training tensor, with any
        weights, and whatever the `loss`.
    explained_variance_ratio_ : ndarray of shape (rank,)
        For each component, the share of the observed sum of squares that is lost if it is dropped
        and the others stay as they are. Components overlap, so the shares need not add up.
    alpha_ : float
        The ridge that was used, in the unit of `alpha`.
    noise_scale_ : float
        Only with a robust `loss`: the standard deviation of the Gaussian noise that would give the
        residuals' median size. With `entry_weight`, it is that of the residuals times the roots of
        their weights.
    constraints_ : dict
        For each mode whose constraint had a strength to choose, what each component got:
        ``{mode: {"df": array}}`` or ``{mode: {"n_nonzero": array}}``.
    converged_ : bool
        Whether the components have settled, and not merely the fit.
    stability_ : ndarray of shape (rank,)
        Each component's cosine with its partner from an independent attempt. Interpret only those
        of 0.9 or more. It is 1 where the residual is white noise, and NaN without a search.
    undetermined_ : list of ndarray
        For each mode, all the positions that an ``UndeterminedWarning`` was about.
    trace_ : list of dict
        The fit's steps in order. Each has the ``stage``, the ``start`` that it followed, the
        ``fit`` reached, the ``reads`` so far, and the ``reason`` why it stopped.
    m_opt_ : int
        The core that the winning start came from, counted from 1.
    n_iter_ : int
        The refinement's sweeps over the data, or with ``refine=0`` the coupled solve's iterations.
    n_passes_ : int
        How often the fit read the tensor.
    loss_curve_ : ndarray of shape (n_iterations,)
        The relative residual after each iteration: on one core, then on the coupled cores, and last
        on the data, for `n_iter_` sweeps. With a robust `loss`, those are by that loss.
    fit_curve_ : ndarray of shape (n_sweeps,)
        The relative fit after each sweep over the full tensor.
    mode_names_ : list of str
        The names of the modes: an xarray's dimensions, or "mode 0", "mode 1", ...
    mode_coords_ : list of ndarray
        The labels along each mode. An array is empty where the input had none.
    n_features_in_ : int
        The length of axis 1 of the input.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names, if the input was a data frame with string names.
    format_version_ : int
        The version of the stored form, which later releases can open."""


def shared_docs(tol: str = "3e-3") -> Callable[[Class], Class]:
    """Fill the placeholders in an estimator's docstring."""
    parts = {
        "<rank>": _RANK,
        "<oversample>": _OVERSAMPLE,
        "<sketch>": _SKETCH,
        "<parameters>": _PARAMETERS.replace("<tol>", tol),
        "<attributes>": _ATTRIBUTES,
    }

    def fill(cls: Class) -> Class:
        text = cls.__doc__ or ""
        # Python 3.13 strips a docstring's indentation, so the parts must lose theirs too.
        indent = "\n    " if "\n    <rank>" in text else "\n"
        for placeholder, part in parts.items():
            text = text.replace(placeholder, part.replace("\n    ", indent))
        cls.__doc__ = text
        return cls

    return fill
