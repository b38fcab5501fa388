"""What the four estimators for measurements share: everything but their compression."""

from abc import abstractmethod
from functools import partial
from inspect import signature
from typing import Any

from sklearn.utils import Tags

from .. import _policy as policy
from .. import _validation as check
from .._checks import Checks
from .._compression.compressor import Compressor
from .._fitting.result import Result
from .._models import Model, Plan, Samples, Unit
from .._sizes import check_size
from .._solvers.nls import GAUSS_NEWTON
from .._strategies import CoreStrategy, for_tensor
from .._warnings import warn
from .parameters import ConstraintNames, read_family, read_priors, wanted_penalties
from .tensor import TensorDecomposition

#: The parameters that only say how dense cores are made and solved.
_FOR_CORES = ("sketch", "compression", "oversample", "n_power_iter", "fusion", "solver")


class BaseCPD(TensorDecomposition):
    """A CP decomposition by least squares or a robust loss. Subclasses say how it is compressed."""

    solver: str
    nonnegative: bool | list[int]
    constraints: ConstraintNames | None
    init: Any
    loss: Any

    #: Whether the user's solver goes on from the core to the full tensor.
    _solves_directly = False

    @abstractmethod
    def _compressor(self, rank: int) -> Compressor:
        """Check the subclass's own parameters, and say how the tensor is compressed."""

    def _fusion(self) -> str:
        return "fit"

    def _plan(self, samples: Samples) -> Plan:
        family, rank = read_family(self.loss), check.integer(self.rank, "rank", 1)
        compressor, tensor = self._compressor(rank), samples.blocks[0].tensor
        check_size(tensor.shape, tensor.dtype, rank, names=samples.labels.names)
        wanted = wanted_penalties(self.nonnegative, self.constraints, samples.labels.names)
        given, penalties = read_priors(wanted, self.init, tensor, rank, samples.described)
        solver = check.choice(self.solver, "solver", ("auto", "als", "nls"))
        options = self._options(
            given=given, direct_solver=solver if self._solves_directly else None
        )
        dense = CoreStrategy(policy.search_effort(compressor.n_cores), 1, solver, self._fusion())
        return Plan(
            options, [family], partial(for_tensor, dense=dense), compressor, Checks(), penalties
        )

    def _store(self, model: Model, samples: Samples, result: Result, unit: Unit) -> None:
        self._warn_of_unused(result)
        super()._store(model, samples, result, unit)
        self.m_opt_ = (result.fit.start.core_index or 0) + 1

    def _warn_of_unused(self, result: Result) -> None:
        """Name the parameters that differ from their defaults, and had no effect on this fit."""
        problem, data, reasons = result.problem, result.problem.terms[0].data, {}
        if not data.tensor.can_be_sketched:
            reasons = dict.fromkeys(_FOR_CORES, "it is for the cores of a dense X")
        if self._solves_directly:
            reasons.pop("solver", None)
            if refusal := GAUSS_NEWTON.refusal(problem):
                reasons["solver"] = refusal
        if not reasons:  # Reading the signature takes a twentieth of a small fit.
            return
        defaults = {name: p.default for name, p in signature(type(self)).parameters.items()}
        for name, why in reasons.items():
            value = getattr(self, name, None)
            if name in defaults and value not in (defaults[name], "als"):
                warn(f"{name}={value!r} has no effect here, since {why}.", UserWarning)

    def _upgraded(self, state: dict[str, Any]) -> dict[str, Any]:
        if "format_version_" in state:
            # Format 1 kept no record, and never checked that the components had settled. Before
            # format 3 the ridge was always a number, and format 1 had none.
            state = {"trace_": [], "converged_": False, **state}
            state = state if "alpha_" in state else state | {"alpha_": float(state.get("alpha", 0))}
        return super()._upgraded({"alpha": 0.0} | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = isinstance(self.loss, str) and self.loss == "squared"
        return tags
