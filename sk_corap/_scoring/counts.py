"""The most likely scores of counts, by the compiled Newton steps."""

from typing import cast

from .._algebra.models import component_weights
from .._caching import cached
from .._data import as_data
from .._data.counts import CountData
from .._problem import Problem, Term
from .._sparse.weighted_counts import WeightedCounts
from .._typing import Array
from .least_squares import SampleFit


class CountFit(SampleFit):
    """Its components are measured by their sums of squares, like those of any other model."""

    is_one_solve = False

    @staticmethod
    def takes(problem: Problem) -> bool:
        """Take one tensor of counts."""
        return not problem.has_equations

    @cached
    def scores(self) -> Array:
        """The most likely scores."""
        (term,) = self.problem.terms
        return cast(CountData, term.data).under(term.family).scores(self._factors[1:])

    def _removal_costs(self, at: int, term: Term) -> Array:
        tensor, counts = term.data.tensor, cast(CountData, term.data).counts
        if isinstance(counts, WeightedCounts):
            costs = counts.removal_costs(self.factors)
        elif term.data.mean_weight < 1:  # Nothing has summed the components over the holes.
            costs = component_weights(self.factors) ** 2
        else:
            squares = SampleFit(Problem.of(as_data(tensor).in_double()), self._factors)
            squares.scores = self.scores
            costs = squares.removal_costs[0]
        return costs * (term.null_deviance or 1.0) / (tensor.sq_norm or 1.0)
