"""The most likely scores of counts, by the compiled Newton steps."""

from typing import cast

from .._caching import cached
from .._data import as_data
from .._data.counts import CountData
from .._problem import Problem, Term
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
        if (costs := counts.removal_costs(self.factors)) is None:
            squares = SampleFit(Problem.of(as_data(tensor).in_double()), self._factors)
            squares.scores = self.scores
            costs = squares.removal_costs[0]
        return costs * (term.null_deviance or 1.0) / (tensor.sq_norm or 1.0)
