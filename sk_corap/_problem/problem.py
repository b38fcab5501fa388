"""Terms, penalties and a ridge. Coupling is two terms that name the same factor."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from math import inf
from typing import Any

import numpy as np

from .. import _policy as policy
from .._algebra.matrices import TINY, diagonal_of, times_gram
from .._algebra.models import hadamard, movement
from .._caching import cached
from .._compression.cores import NO_CORES, Compression, Subspace
from .._data import Data, ReducedData
from .._penalties import FREE, Equations, Penalties, Penalty
from .._sources.tensor import Bases
from .._typing import Array, Factors, Modes, Shape
from .scaling import balanced, even_share, other_columns, sq_norms
from .term import Term, of_modes


@dataclass(frozen=True)
class Problem:
    """Minimise the terms' deviances plus the penalties. Factor 0 is the one that all terms share.

    Attributes
    ----------
    penalties : mapping
        Those of the factors that are not free. The value of a column is multiplied by the squared
        norms of its component's other columns.
    ridge : float
        Multiplies each term's factors' sum of squares, with each component spread evenly.
    data_eps : float
        The precision of the user's data. Cores are held in double precision, and a surplus
        component would otherwise chase the data's rounding errors.
    """

    terms: tuple[Term, ...]
    penalties: Penalties = field(default_factory=dict)
    ridge: float = 0.0
    data_eps: float = 0.0

    @classmethod
    def of(
        cls,
        data: Data,
        penalties: Penalties | None = None,
        ridge: float = 0.0,
        data_eps: float = 0.0,
    ) -> "Problem":
        """Pose least squares on one data set."""
        return cls((Term(data),), penalties or {}, ridge, data_eps)

    @classmethod
    def of_term(cls, term: Term) -> "Problem":
        """Pose one term alone, with its factors in the order of its modes."""
        modes = tuple(range(len(term.modes)))
        return cls((term if modes == term.modes else term.changed(modes=modes),))

    @classmethod
    def coupling(
        cls, terms: Sequence[Term], shared_mode: int = 0, data_eps: float = 0.0
    ) -> "Problem":
        """Let the terms share one mode. Each term's own factors follow, in its modes' order."""
        own, coupled = count(1), []
        for term in terms:
            shared = shared_mode % len(term.shape)
            modes = tuple(0 if mode == shared else next(own) for mode in range(len(term.shape)))
            coupled.append(term if modes == term.modes else term.changed(modes=modes))
        return cls(tuple(coupled), data_eps=data_eps)

    def with_terms(self, terms: Sequence[Term]) -> "Problem":
        """Pose the problem on other terms, which may be its own."""
        if all(new is old for new, old in zip(terms, self.terms)):
            return self
        return Problem(tuple(terms), self.penalties, self.ridge, self.data_eps)

    def holding_loadings(self) -> "Problem":
        """Return the problem that gives the scores. Neither the ridge nor a cost shrinks them."""
        kept = {at: kind for at, kind in self.penalties.items() if not kind.has_value}
        return Problem(self.terms, kept | {0: self.penalty(0).for_rows}, 0.0, self.data_eps)

    # --- What the parts declare

    @cached
    def shape(self) -> Shape:
        """The length of each factor."""
        lengths = {at: n for term in self.terms for at, n in zip(term.modes, term.shape)}
        return tuple(lengths[at] for at in range(len(lengths)))

    @property
    def is_coupled(self) -> bool:
        """Whether the factors are other than the modes of one data set, in their order."""
        return len(self.terms) > 1 or self.terms[0].modes[0] != 0

    @property
    def order(self) -> Modes:
        """The factors in the order of a sweep."""
        return (*range(1, len(self.shape)), 0) if self.is_coupled else self.terms[0].data.order

    @property
    def compression(self) -> Compression:
        """The cores of the whole problem. Those of coupled terms have no basis in common."""
        return NO_CORES if self.is_coupled else self.terms[0].data.compression

    @cached
    def eps(self) -> float:
        """The precision of the products with the data."""
        return max(term.data.eps for term in self.terms)

    @property
    def is_complex(self) -> bool:
        """Whether the factors are complex."""
        return self.terms[0].data.tensor.dtype.kind == "c"

    @property
    def is_least_squares(self) -> bool:
        """Whether every term is a squared error."""
        return all(term.is_least_squares for term in self.terms)

    @property
    def is_complete(self) -> bool:
        """Whether it is least squares, and all entries of each term count alike."""
        return all(term.is_complete for term in self.terms)

    @property
    def is_plain(self) -> bool:
        """Whether it is complete, and all its factors are free."""
        return not self.penalties and self.is_complete

    @property
    def is_bounded(self) -> bool:
        """Whether a sweep measures only a bound on the deviance."""
        return any(term.is_bounded or term.data.is_imputed for term in self.terms)

    @property
    def has_equations(self) -> bool:
        """Whether every term, or its bound, has normal equations."""
        return all(term.data.has_equations for term in self.terms)

    @cached
    def has_ridge(self) -> bool:
        """Whether it has a ridge, or some term has one of its own."""
        return bool(self.ridge) or self.has_own_ridges

    @property
    def has_own_ridges(self) -> bool:
        """Whether the family of some term has a ridge, which shrinks every sample's scores too."""
        return any(term.ridge for term in self.terms)

    @property
    def has_profiles(self) -> bool:
        """Whether each sample has rows of its own."""
        return any(term.data.ragged_mode is not None for term in self.terms)

    @property
    def binds_profiles(self) -> bool:
        """Whether a penalty is on rows that each sample has to itself, and so on no factor."""
        return any(
            (mode := term.data.ragged_mode) is not None
            and term.modes[mode] in self.penalties
            and not self.penalty(term.modes[mode]).by_gram
            for term in self.terms
        )

    @property
    def keeps_places(self) -> bool:
        """Whether a penalty tells the components apart, so that none may be added or moved."""
        return any(kind.keeps_places for kind in self.penalties.values())

    @property
    def mean_weight(self) -> float:
        """The least share of any term's entries that is observed."""
        return min(term.mean_weight for term in self.terms)

    @property
    def sq_norm(self) -> float:
        """The size of the problem: for least squares, the data's sum of squares."""
        return sum(term.sq_norm for term in self.terms)

    def penalty(self, at: int) -> Penalty:
        """Return what a factor may be."""
        return self.penalties.get(at, FREE)

    def product_cost(self, width: int) -> int:
        """Count the operations of one product of all the data with `width` columns."""
        return sum(term.product_cost(width) for term in self.terms)

    def sweep_cost(self, rank: int) -> int:
        """Estimate the operations of a sweep."""
        return sum(term.sweep_cost(rank) for term in self.terms)

    # --- Rounding

    @property
    def damping(self) -> float:
        """The share of their diagonal that keeps singular equations solvable."""
        return max(1e-13, 100 * self.eps**1.5)

    @cached
    def rounding(self) -> float:
        """A deviance or a gain so small that it is only rounding error."""
        return (30 * max(self.eps, self.data_eps)) ** 2 * self.sq_norm

    @property
    def unresolved(self) -> float:
        """A squared residual that the normal equations cannot tell from zero."""
        return max(self.rounding, precision(0.0) * self.sq_norm)

    def doubt(self, factors: Factors) -> float:
        """Bound the rounding error of a model's loss. Large components that cancel add to it."""
        return precision(self.eps) * (self.sq_norm + self.sq_weights(factors).sum())

    # --- Models

    def parts(self, factors: Factors) -> list[Factors]:
        """Return the model of each term."""
        return [term.part(factors) for term in self.terms]

    def joined(self, parts: Sequence[Sequence[Any]]) -> Factors:
        """Undo `parts`. The shared factor is taken from the first."""
        factors: dict[int, Array] = {}
        for term, part in zip(self.terms, parts):
            factors = dict(zip(term.modes, part)) | factors
        return [factors[at] for at in range(len(factors))]

    def balanced(self, factors: Factors) -> Factors:
        """Spread each component evenly over the modes."""
        return balanced(self.terms, factors)

    def cleared(self, factors: Factors) -> Factors:
        """Set to zero the rows of which no term has an entry, since no sweep would change them."""
        seen = self.observed_rows
        return [f * seen[at][:, None] if at in seen else f for at, f in enumerate(factors)]

    @cached
    def observed_rows(self) -> dict[int, Array]:
        """Mark the rows of which some term has an entry, for each factor that has other rows."""
        if not any(term.data.empty_slices or term.rows is not None for term in self.terms):
            return {}
        seen: dict[int, Array] = {}
        for term in self.terms:
            for mode, at in enumerate(term.modes):
                seen[at] = term.observed(mode) | seen.get(at, False)
        return {at: rows for at, rows in seen.items() if not rows.all()}

    def sq_weights(self, factors: Factors) -> Array:
        """Return each component's sum of squares."""
        return np.sum([hadamard(part) for part in self.parts(sq_norms(factors))], axis=0)

    def movement(self, before: Factors, after: Factors) -> float:
        """Return the largest change of a component, relative to its size."""
        return max(map(movement, self.parts(before), self.parts(after)))

    def ceiling(self, start: Factors) -> float:
        """Return the sum of squared weights at which a run from `start` counts as diverging."""
        if self.has_ridge or not self.has_equations:  # The components of counts cannot cancel.
            return inf
        # A start may have large components at a proper optimum, and then they must grow further.
        usual = self.sq_norm / self.mean_weight
        own = np.clip(self.sq_weights(start).sum(), usual, policy.DIVERGING * usual)
        return policy.DIVERGING * float(own)

    # --- The value

    def deviance(self, factors: Factors) -> float:
        """Sum the terms entry by entry, which is accurate even near an exact fit."""
        return sum(term.deviance(term.part(factors)) for term in self.terms)

    def quick_deviance(
        self, factors: Factors, equations: tuple[Array, Array] | None = None, at: int = 0
    ) -> float:
        """Return the deviance: for nothing, given the equations of one factor.

        That formula cancels near an exact fit, and there the residual is summed outright.
        """
        if not self.has_equations:
            return self.deviance(factors)
        if equations is None or not all(at in term.modes for term in self.terms):
            bound = self.bound(factors)
            return bound.quick_deviance(factors, bound.equations(factors, 0))
        (rhs, gram), factor, size = equations, factors[at], self.sq_norm
        deviance = size + float(np.vdot(factor, times_gram(factor, gram) - 2 * rhs).real)
        if self.eps > 1e-10:  # In single precision, large components that cancel matter too.
            size += self.sq_weights(factors).sum()
        return deviance if deviance > self.eps**0.5 * size else self.deviance(factors)

    def cost(self, factors: Factors) -> float:
        """Return what the ridge and the penalties add to the deviance."""
        if not (self.has_ridge or self._valued):
            return 0.0
        squares = sq_norms(factors)
        cost = sum(
            (self.ridge + term.ridge) * len(part) * even_share(part).sum()
            for term, part in zip(self.terms, self.parts(squares))
        )
        for at, kind in self._valued.items():
            cost += kind.value(factors[at]) @ other_columns(self.terms, squares, at)
        return float(cost)

    def relative_fit(self, deviance: float) -> float:
        """Turn a deviance into the measure of fit that the user sees."""
        if len(self.terms) == 1:
            return self.terms[0].relative_fit(deviance)
        family = min((term.family.reported for term in self.terms), key=lambda f: f.is_quadratic)
        return family.relative_fit(deviance, sum(term.null_deviance for term in self.terms))

    # --- One factor's equations

    def bound(self, factors: Factors, caution: float = 1.0) -> "Problem":
        """Return a least-squares problem that touches this one at a model, and lies above it."""
        return self.with_terms([term.bound(term.part(factors), caution) for term in self.terms])

    def learn(self, bound: "Problem", rank: int) -> None:
        """Suit the families' parameters to the model at which a `bound` was taken."""
        for term, its_bound in zip(self.terms, bound.terms):
            term.learn(its_bound, rank, max(self.eps, self.data_eps))

    def equations(self, factors: Factors, at: int) -> tuple[Array, Array]:
        """Return the normal equations of one factor, summed over the terms that have it."""
        (rhs, gram), *more = (
            term.equations(term.part(factors), term.modes.index(at))
            for term in self.terms
            if at in term.modes
        )
        for more_rhs, more_gram in more:
            rhs, gram = rhs + more_rhs, gram + more_gram
        return rhs, gram

    def penalized(
        self, factors: Factors, at: int, equations: tuple[Array, Array], overwrite: bool = False
    ) -> Equations:
        """Add the ridge to a factor's equations, and the costs of the other factors' columns.

        If it may `overwrite` them, a Gram matrix for each row is not copied.
        """
        rhs, gram = equations
        if not (self.has_ridge or self._valued):
            return Equations(rhs, gram, self.damping)
        squares, gram = sq_norms(factors), gram if overwrite and gram.ndim > 2 else gram.copy()
        diagonal_of(gram)[...] += self._ridges(squares, at, self.ridge)
        for other in self._valued.keys() - {at}:
            strengths = other_columns(self.terms, squares, other, at)
            diagonal_of(gram)[...] += self._valued[other].value(factors[other]) * strengths
        own = other_columns(self.terms, squares, at) if at in self._valued else None
        return Equations(rhs, gram, self.damping, own)

    def score_ridges(self, factors: Factors) -> Array:
        """Return what the terms' own ridges add to the diagonal of each sample's equations."""
        # The ridge of a component that has all but vanished must not dwarf the others' equations.
        return np.minimum(self._ridges(sq_norms(factors), 0, 0.0), 1e5)

    def _ridges(self, squares: list[Array], at: int, common: float) -> Array:
        terms = (term for term in self.terms if at in term.modes)
        even = sum((common + term.ridge) * even_share(term.part(squares)) for term in terms)
        return even / (squares[at] + TINY)

    @cached
    def _valued(self) -> dict[int, Penalty]:
        return {at: kind for at, kind in self.penalties.items() if kind.has_value}

    # --- Quicker and smaller forms

    def compact(self) -> "Problem":
        """Leave out the slices of zeros, but in factors that tie their rows or that terms share."""

        def smaller(term: Term) -> Term:
            own = [
                at for at in term.modes if self.penalty(at).by_row and (at or len(self.terms) == 1)
            ]
            return term.changed(data=term.data.compact(map(term.modes.index, own)))

        return self.with_terms([smaller(term) for term in self.terms])

    def trimmed(self, factors: Sequence[Any]) -> list[Any]:
        """Keep the rows of full-size factors that belong to a `compact` problem. None stays."""
        parts = [
            [f if f is None else t.data.tensor.trimmed(f, m) for m, f in enumerate(t.part(factors))]
            for t in self.terms
        ]
        return self.joined(parts)

    def padded(self, factors: Factors) -> Factors:
        """Undo `trimmed`, with rows of zeros."""
        parts = [
            [term.data.tensor.padded(f, mode) for mode, f in enumerate(term.part(factors))]
            for term in self.terms
        ]
        return self.joined(parts)

    def for_sweeps(self, factors: Factors, deviance: float) -> "Problem":
        """Take the quickest form of each term that is precise enough near such a model."""
        if len(self.terms) > 1 and all(term.arrays for term in self.terms):
            return self  # The compiled sweeps take all terms in one precision.
        share = deviance / (self.sq_norm or 1.0)
        return self.with_terms(
            [term.for_sweeps(term.part(factors), share * term.sq_norm) for term in self.terms]
        )

    def on(self, reduced: "Reduced", factors: Factors, deviance: float) -> "Problem":
        """Pose the problem on reduced terms, in a precision that suits such a full-size model."""
        return replace(self, terms=reduced.terms).for_sweeps(reduced.reduce(factors), deviance)

    def reduced_to(self, smaller: Sequence[ReducedData]) -> "Reduced":
        """Put smaller data in the place of each term's. A shared mode must have one basis."""
        pairs = list(zip(self.terms, smaller))
        bases = {term.modes[m]: basis for term, own in pairs for m, basis in own.bases.items()}
        return Reduced(tuple(term.changed(data=own.data) for term, own in pairs), bases)

    @property
    def can_compress(self) -> bool:
        """Whether `around` can make the problem smaller."""
        others = [term for term in self.terms if not self._is_kept(term)]
        return bool(others) and all(t.can_compress for t in others) and not self.binds_profiles

    def around(self, factors: Factors, directions: Sequence[Bases]) -> "Reduced":
        """Compress each term to the span of a model and of more `directions`.

        At an optimum, the terms' pulls on the shared factor cancel only in their sum. So its mode
        is compressed in all of them alike, or in none.
        """
        if any(self._is_kept(term) or term.shape != term.data.shape for term in self.terms):
            directions = [
                {at: columns for at, columns in more.items() if at} for more in directions
            ]
        return self.reduced_to(
            [
                ReducedData(term.data, {})
                if self._is_kept(term)
                else term.around(
                    term.part(factors),
                    [of_modes(more, term.modes) for more in directions],
                    self.kept_whole(term),
                )
                for term in self.terms
            ]
        )

    def kept_whole(self, term: Term) -> Penalties:
        """Return the modes of a term whose factors stay at full size when it is compressed."""
        shared = {0: FREE} if len(self.terms) > 1 else {}
        return of_modes({**shared, **self.penalties}, term.modes)

    def _is_kept(self, term: Term) -> bool:
        """Tell whether a term is small and has holes, so that only the others are compressed."""
        is_small = term.data.tensor.size <= policy.LOADED_ENTRIES
        return len(self.terms) > 1 and is_small and term.is_least_squares and not term.is_complete


@dataclass(frozen=True)
class Reduced(Subspace):
    """Cheap terms with nearly the same optimum as a problem's, for coordinates in `bases`."""

    terms: tuple[Term, ...]
    bases: Bases = field(default_factory=dict)

    def is_same_as(self, problem: Problem) -> bool:
        """Tell whether these are the problem's own terms."""
        return all(ours is theirs for ours, theirs in zip(self.terms, problem.terms))


def precision(eps: float) -> float:
    """Return the rounding error of a loss, as a share of the sums of squares that it came from."""
    return max(2 * eps, 1e-14)
