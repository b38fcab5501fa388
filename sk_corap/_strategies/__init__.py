"""The heuristics for each kind of data. `_fitting/strategy.py` says what a strategy is."""

from .._data.listed import Listed
from .._data.sparse import Sparse
from .._fitting.strategy import Strategy
from .._problem import Problem
from .cores import CoreStrategy
from .counts import CountStrategy
from .coupled import CoupledStrategy
from .listed import ListedStrategy
from .profiles import ProfileStrategy
from .sparse import SparseStrategy

__all__ = ["CoreStrategy", "CountStrategy", "CoupledStrategy", "ProfileStrategy", "for_tensor"]


def for_tensor(problem: Problem, dense: CoreStrategy) -> Strategy:
    """Return the strategy for one tensor, given the one that it would get if it were dense."""
    for kind, strategy in ((Sparse, SparseStrategy), (Listed, ListedStrategy)):
        if isinstance(problem.terms[0].data, kind):
            return strategy(dense.search_effort)
    return dense
