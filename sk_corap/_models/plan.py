"""All that an estimator's parameters say about a fit, before any data are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._checks import Checks
from .._compression.compressor import Compressor
from .._data import Data, open_data
from .._families import Family
from .._fitting.job import Job, Options
from .._fitting.strategy import Strategy
from .._labels.naming import Labels
from .._penalties import Penalties, Penalty
from .._problem import Problem
from .._refusals import NO_REFINEMENT, Declared, Need, Part, refuse_conflicts
from .._sizes import check_equations_size
from .._sources.tensor import Tensor
from .._trace import Trace
from .evening import evened, in_scaled_slices
from .noise_weights import noise_scales
from .posing import Unit, equal_scales, posed
from .samples import Samples, in_block


@dataclass(frozen=True)
class Plan:
    """The parts of a fit.

    Attributes
    ----------
    families : list of Family
        The loss of each block.
    strategy : callable
        Returns the strategy for the problem, once its data have been scanned.
    penalties : mapping
        By factor: the scores come first, and then each block's own modes.
    block_scales : list of float, "equal" or "noise"
        The root of each block's weight, or the rule that gives it.
    """

    options: Options
    families: Sequence[Family]
    strategy: Callable[[Problem], Strategy]
    compressor: Compressor
    checks: Checks
    penalties: Penalties = field(default_factory=dict)
    block_scales: Sequence[float] | str = (1.0,)
    shared_mode: int = 0

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.options.rank

    def refuse_conflicts(self, samples: Samples, *others: Part) -> None:
        """Raise unless these parts go with the samples, with each other, and with some `others`."""
        common = [*others, *[NO_REFINEMENT] * (self.options.refine == 0)]
        before = 0
        for block, family in zip(samples.blocks, self.families):
            modes = range(len(block.labels.names))
            bound = {mode: self.penalties.get(before + mode if mode else 0) for mode in modes}
            penalties = [on_mode(kind, mode, block.labels) for mode, kind in bound.items() if kind]
            with in_block(block.name):
                refuse_conflicts(*common, family, *penalties, *samples.parts_of(block))
            before += len(modes) - 1

    def job(self, samples: Samples, rng: np.random.Generator) -> tuple[Job, Unit, Sequence[float]]:
        """Scan and compress weighted samples. Also return the unit, and the blocks' scales."""
        data, (samples, slices) = [], evened(samples, self.families, self.penalties)
        for block, family in zip(samples.blocks, self.families):
            with in_block(block.name):
                data.append(self.scanned(block.tensor, family, rng))
        if (given := self.options.given) is not None:
            if samples.kept is not None:
                given = given.of_samples(samples.kept, samples.sample_weights)
            given = given.with_scaled_rows(slices)
        options = replace(self.options, given=given)
        plan = replace(self, options=options, penalties=in_scaled_slices(self.penalties, slices))

        def pose(scales: Sequence[float]) -> tuple[Job, Unit, Sequence[float]]:
            problem, unit = posed(samples, data, self.families, scales, self.rank, self.shared_mode)
            self.checks.before_fit(problem, [block.name for block in samples.blocks])
            return plan.job_of(problem, rng), unit._replace(slices=slices), scales

        if not isinstance(self.block_scales, str):
            return pose(self.block_scales)
        equal = equal_scales(data, self.families)
        is_equal = self.block_scales == "equal"
        return pose(
            equal if is_equal else noise_scales(lambda each: pose(each)[0], np.array(equal))
        )

    def job_of(self, problem: Problem, rng: np.random.Generator) -> Job:
        """Return the job of fitting some terms under the plan's penalties."""
        penalties = dict(self.penalties)
        # A tool may fit some of the samples, of which a penalty along all of them says nothing.
        if 0 in penalties and penalties[0].length not in (None, problem.shape[0]):
            penalties[0] = penalties[0].for_rows
        problem, trace = replace(problem, penalties=penalties), Trace(problem.terms[0].data.tensor)
        return Job(problem, self.strategy(problem), self.options, rng, trace)

    def scanned(self, tensor: Tensor, family: Family, rng: np.random.Generator) -> Data:
        """Scan one tensor, and make its cores unless a given start leaves no use for them."""
        given = self.options.given
        needs_cores = given is None or given.needs_search or self.options.n_init > 1
        data = open_data(tensor, family, partial(self.compressor, rng=rng) if needs_cores else None)
        if data.has_weights and not tensor.can_be_sketched:
            check_equations_size(tensor.shape, tensor.dtype, self.rank)
        if not data.mean_weight:
            raise ValueError(
                "Every entry of X is missing (NaN or masked), so there is nothing to fit."
            )
        return data


def on_mode(penalty: Penalty, mode: int, labels: Labels) -> Declared:
    """Return what a penalty declares on one mode. On the samples, it may tie them together."""
    lacks = (*penalty.lacks, *[Need.SEPARATE_SAMPLES] * (not mode and not penalty.by_row))
    place = labels.mode(mode) if mode else "the samples"
    return Declared(f"{penalty.title} on {place}", penalty.needs, lacks)
