"""The coupled decomposition as a plain function, in which any mode may be the shared one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _validation as check
from .._algebra.matrices import double
from .._algebra.models import standard_form
from .._checks import Checks, verdict
from .._compression.compressor import Compressor
from .._families import GAUSSIAN
from .._fitting import driver
from .._fitting.job import Options
from .._labels import default_labels
from .._labels.naming import Labels
from .._models import Plan, Samples, Unit
from .._problem import of_modes
from .._sources.opening import open_source
from .._sources.tensor import Tensor
from .._sources.threads import borrowed_threads
from .._strategies import CoupledStrategy
from .._tensorly import as_cp_tensor
from .._typing import Array, Factors, Seed
from .._warnings import warn_of_empty_slices
from .weights import tensor_block

if TYPE_CHECKING:
    from tensorly.cp_tensor import CPTensor


@dataclass(frozen=True)
class CoupledCPDResult:
    """What `coupled_cpd` returns.

    Attributes
    ----------
    cp_tensors : list of CPTensor
        One model a tensor, with unit columns and the same factor in the shared mode. All have the
        components in one order: by descending sum of squared weights.
    relative_fits : ndarray of shape (n_tensors,)
        ``1 - |X - model| / |X|`` for each tensor, over its observed entries.
    n_iter : int
        The iterations of the coupled solver.
    stop_reason : {"exact", "tol", "max_iter"}
        The residual was down to rounding error, it had stopped falling, or iterations ran out.
    loss_curve : ndarray of shape (n_iter,)
        The relative residual of all tensors together, after each iteration.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import coupled_cpd
    >>> coupled_cpd([np.ones((2, 3, 4)), np.ones((5, 4))], rank=1).stop_reason
    'exact'
    """

    cp_tensors: list["CPTensor"]
    relative_fits: Array
    n_iter: int
    stop_reason: str
    loss_curve: Array


def coupled_cpd(
    tensors: Sequence[Any],
    rank: int,
    *,
    shared_mode: int = -1,
    solver: str = "auto",
    n_init: int = 1,
    max_iter: int = 1000,
    tol: float = 1e-8,
    random_state: Seed = None,
) -> CoupledCPDResult:
    """Decompose several tensors that have one factor in common.

    The sum of the squared residuals is minimised, with no ridge. So a tensor counts in proportion
    to its squared norm: scale the tensors to weigh them. `CoupledCPD` is the estimator for tensors
    that share their samples, with weights, constraints, labels and `transform`.

    Parameters
    ----------
    tensors : sequence of array-like
        Real or complex, each of order 2 or more. They may differ in order, and in the length of
        every mode but the shared one. NaN and masked entries are missing.
    rank : int
        The number of components.
    shared_mode : int, default=-1
        The mode that has the same factor in all tensors.
    solver : {"auto", "als", "nls"}, default="auto"
        As for `CoRAPCPD`. Holes always use ALS.
    n_init : int, default=1
        The number of starts, of which the best is kept.
    max_iter : int, default=1000
        The most iterations of one run of the solver.
    tol : float, default=1e-8
        The solver stops when an iteration lowers the squared residual by less than this share.
    random_state : int, RandomState or Generator, default=None
        The seed.

    Returns
    -------
    result : CoupledCPDResult
        The models, how well each fits, and why the solver stopped.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_corap import coupled_cpd
    >>> rng = np.random.default_rng(0)
    >>> shared = rng.normal(size=(6, 2))
    >>> tensors = [
    ...     np.einsum("ir,jr,kr->ijk", rng.normal(size=(i, 2)), rng.normal(size=(j, 2)), shared)
    ...     for i, j in [(4, 5), (7, 3)]
    ... ]
    >>> coupled_cpd(tensors, rank=2, random_state=0).relative_fits.round(6)
    array([1., 1.])
    """
    rank, n_init = check.integer(rank, "rank", 1), check.integer(n_init, "n_init", 1)
    solver, max_iter, tol = check.solver_settings(solver, max_iter, tol)
    direct_solver = "nls" if solver == "nls" else None
    options = Options(rank, max_iter, tol, max_iter, 0.0, n_init, direct_solver)
    samples, count = _open_all(tensors, shared_mode), len(tensors)
    plan = Plan(options, [GAUSSIAN] * count, CoupledStrategy.of, Compressor(rank), Checks())
    plan = replace(plan, block_scales=[1.0] * count, shared_mode=shared_mode)
    with borrowed_threads():
        job, unit, _ = plan.job(samples, check.generator(random_state))
        problem, solution = job.posed, driver.fit(job).refined
        parts = problem.parts(problem.cleared(solution.factors))
        fits = [term.relative_fit(term.deviance(part)) for term, part in zip(problem.terms, parts)]
    cp_tensors, order = _published(parts, shared_mode, unit, samples.dtype)
    if tol and solution.stop_reason == "max_iter":
        verdict.warn_unconverged(max_iter)
    for term, part in zip(problem.terms, parts):
        seen = of_modes(problem.observed_rows, term.modes)
        warn_of_empty_slices({mode: np.flatnonzero(~rows) for mode, rows in seen.items()})
        if solution.stop_reason != "exact":
            verdict.warn_if_diverging(term.data.tensor, [f[:, order] for f in term.unscaled(part)])
    curve = np.sqrt(np.maximum(solution.history, 0) / (problem.sq_norm or 1.0))
    reason = solution.stop_reason if solution.stop_reason in ("exact", "max_iter") else "tol"
    return CoupledCPDResult(cp_tensors, np.array(fits), len(curve), reason, curve)


def _open_all(arrays: Sequence[Any], shared_mode: int) -> Samples:
    if not isinstance(arrays, list | tuple) or not arrays:
        raise ValueError("tensors must be a list of one or more arrays.")
    tensors = [Tensor(open_source(array)) for array in arrays]
    for number, tensor in enumerate(tensors):
        length = tensor.shape[check.mode(shared_mode, "shared_mode", len(tensor.shape))]
        if length != tensors[0].shape[shared_mode]:
            raise ValueError(
                f"The shared mode has length {tensors[0].shape[shared_mode]} in tensor 0, but "
                f"{length} in tensor {number}, of shape {tensor.shape}."
            )
    dtype, blocks = np.result_type(*(tensor.dtype for tensor in tensors)), []
    for number, (array, tensor) in enumerate(zip(arrays, tensors)):
        tensor.compute_in(double(dtype))
        labels = Labels(*default_labels(len(tensor.shape)))
        blocks.append(tensor_block(f"tensor {number}", array, tensor, labels, None))
    return Samples(blocks, tensors[0].shape[shared_mode], dtype, None, blocks[0].labels)


def _published(
    models: list[Factors], shared_mode: int, unit: Unit, dtype: np.dtype
) -> tuple[list["CPTensor"], Array]:
    """Return the models in standard form, and the order into which components were sorted."""
    forms = [standard_form(model, int(shared_mode % len(model) == 0)) for model in models]
    order = np.argsort(-sum(weights**2 for weights, _ in forms), kind="stable")
    return [
        as_cp_tensor(
            unit.to_user(weights[order], np.finfo(dtype).dtype),
            [factor[:, order].astype(dtype) for factor in units],
        )
        for weights, units in forms
    ], order
