"""The rules that read a table of evidence, and the sentences that explain them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._policy import DEGENERATE, SIMILAR
from .._typing import Array
from . import policy
from .result import RankSelection

Table = dict[str, Array]


@dataclass(frozen=True)
class Choice:
    """A rank before it is put into words.

    Attributes
    ----------
    grounds : str
        The sentence that says why.
    rivals : dict
        For each other rank that some evidence favours, a clause that says which.
    doubt : str
        Any other sentence that the user must be warned with.
    """

    rank: int
    table: Table
    columns: tuple[str, ...]
    grounds: str
    rivals: dict[int, str] = field(default_factory=dict)
    doubt: str = ""

    @property
    def warning(self) -> str:
        """All that is doubtful, or nothing."""
        clauses = "; ".join(f"rank {rank} {why}" for rank, why in sorted(self.rivals.items()))
        split = f"The evidence is split: rank {self.rank} was chosen, but {clauses}."
        return f"{split if clauses else ''} {self.doubt}".strip()

    def published(self) -> RankSelection:
        """Return it as the user gets it."""
        reason = f"{self.grounds} {self.warning}".strip()
        return RankSelection(self.rank, self.table, reason, self.columns, (*sorted(self.rivals),))

    def after_scaling(self, plain: "Choice") -> "Choice":
        """Say that this choice is from scaled slices, and overrules the `plain` one."""
        grounds = (
            f"The noise is uneven, so the table is for slices scaled to even it. {self.grounds}"
        )
        why = "is all that the data support as they are, so scale them before you fit"
        return replace(self, grounds=grounds, rivals={**self.rivals, plain.rank: why})


def by_diagnostics(table: Table, is_matrix: bool = False) -> Choice:
    """Choose by the noise if some rank leaves nothing else, and otherwise among stable models."""
    ranks, structured = table["rank"], _by_structure(table)
    white = np.flatnonzero(_is_sound(table) & (table["leftover"] <= 1))
    if not len(white):
        doubt = (
            "No candidate rank gives consistent, stable components above the noise, so the "
            "smallest was chosen. Try lower ranks, or centre and scale the data."
        )
        columns = ("core_consistency", "stability", "weakest")
        return structured or Choice(int(ranks[0]), table, columns, "", {}, doubt)

    at = white[-1]
    chosen = _by_noise(table, at, is_matrix)
    if is_matrix or _consistent(table)[at] or not structured or not 1 < structured.rank < ranks[at]:
        return chosen
    # Real data often have ever weaker components, which cross the noise at no rank in particular.
    if table["weakest"][at] < policy.CLEAR * table["leftover"][at]:
        why = "is where the components fade into the noise"
        return replace(structured, rivals={**structured.rivals, chosen.rank: why})
    if _clear(table)[at]:
        return chosen
    why = "is the largest with a consistent core or a clear gap"
    return replace(chosen, rivals={**chosen.rivals, structured.rank: why})


def is_eligible(row: Mapping[str, float]) -> bool:
    """Tell whether a rank could be chosen, if its restarts agreed."""
    return bool(_is_sound(row) and (row["leftover"] <= 1 or _clear(row) or _consistent(row)))


def by_error(ranks: list[int], errors: Array) -> Choice:
    """Choose the smallest rank within a standard error of the best, from (n_folds, n_ranks) errors.

    The folds differ far more than the ranks do, so the error is that of the paired differences.
    """
    mean, n_folds = errors.mean(axis=0), len(errors)
    best = int(mean.argmin())
    excess = errors - errors[:, [best]]
    table = {
        "rank": np.array(ranks),
        "error": mean,
        "error_std": errors.std(axis=0, ddof=1),
        "excess": excess.mean(axis=0),
        "excess_se": excess.std(axis=0, ddof=1) / n_folds**0.5,
    }
    at = int(np.argmax(table["excess"] <= table["excess_se"] + policy.SAME_ERROR))
    figure = f"{mean[at]:.4g} (standard deviation {table['error_std'][at]:.2g} in {n_folds} folds)"
    grounds = f"Rank {ranks[at]} has the least held-out error, {figure}."
    if at != best:
        grounds = (
            f"Rank {ranks[at]} is the smallest whose held-out error, {figure}, is within a "
            f"standard error of the least, {mean[best]:.4g} at rank {ranks[best]}."
        )
    # One fold whose components have run away can spoil the mean of a better rank.
    wins = (errors < errors[:, [at]] - policy.SAME_ERROR).sum(axis=0)
    rivals = {
        rank: f"predicts better in {won} folds of {n_folds}"
        for rank, won in zip(ranks, wins)
        if won >= max(n_folds - 1, 2)
    }
    doubt = _at_the_end(table["rank"], at, "the held-out error is still falling")
    return Choice(ranks[at], table, ("error", "excess"), grounds, rivals, doubt)


def _by_noise(table: Table, at: int, is_matrix: bool) -> Choice:
    ranks, weakest, stability = table["rank"], table["weakest"], table["stability"]
    grounds = (
        f"Rank {ranks[at]} is the largest that leaves only noise and has no component that noise "
        f"could give: its weakest explains {weakest[at]:.3g} times the most that noise could, and "
        f"one more would explain {table['leftover'][at]:.2g} times that."
    )
    # A matrix's components rotate freely, so their stability says nothing.
    close = (weakest > policy.NEAR_NOISE) & (stability > SIMILAR) & (ranks > ranks[at])
    rivals = {
        int(ranks[other]): f"is stable too, and its weakest is at {weakest[other]:.3g}"
        for other in np.flatnonzero(close & (not is_matrix))[-1:]
    }
    doubt = ""
    if stability[at] <= SIMILAR and not is_matrix:
        doubt = (
            f"The evidence is split: rank {ranks[at]} leaves only noise, but restarts find other "
            f"components (stability {stability[at]:.2f}), so they may not be unique."
        )
    return Choice(int(ranks[at]), table, ("weakest", "leftover"), grounds, rivals, doubt)


def _by_structure(table: Table) -> Choice | None:
    """Take the largest stable model with a clear gap or a consistent core, if there is one.

    Consistency collapses on nearly parallel columns, and a gap closes on scatter or outliers.
    Either is enough, since neither holds by chance.
    """
    ranks, gap = table["rank"], table["gap"]
    stable = _is_sound(table) & (table["stability"] > SIMILAR)
    clear, sound = (np.flatnonzero(stable & rule(table)).tolist() for rule in (_clear, _consistent))
    if not len(clear) + len(sound):
        return None
    # What follows a far wider gap is detail, such as scatter or the largest outliers.
    widest = max(gap[clear], default=0)
    at = max(n for n in (*clear, *sound) if gap[n] * policy.FAR_WIDER >= widest)
    clause, column = (_gap_clause, "gap") if at in clear else (_core_clause, "core_consistency")
    grounds = (
        f"The data do not end in noise at one rank. Rank {ranks[at]} is stable "
        f"({table['stability'][at]:.2f}) and {clause(table, at)}, and no higher rank does as well."
    )
    favoured = {other: _core_clause(table, other) for other in sound[-1:] if ranks[other] > 1}
    favoured |= {n: _gap_clause(table, n) for n in clear if gap[n] > gap[at] or n > at}
    rivals = {int(ranks[other]): why for other, why in favoured.items() if other != at}
    doubt = _at_the_end(ranks, at, "its residual is not yet noise")
    return Choice(int(ranks[at]), table, (column, "stability"), grounds, rivals, doubt)


def _is_sound(table: Mapping[str, Any]) -> Any:
    """A model that needs a ridge counts as degenerate, since its components cancel without it."""
    return (table["weakest"] > 1) & (table["degeneracy"] > DEGENERATE) & (table["ridge"] == 0)


def _clear(table: Mapping[str, Any]) -> Any:
    """The first component is often the mean, whose gap says nothing."""
    return (table["gap"] > policy.CLEAR) & (table["rank"] > 1)


def _consistent(table: Mapping[str, Any]) -> Any:
    return table["core_consistency"] > policy.CONSISTENT


def _gap_clause(table: Table, at: int) -> str:
    return f"has a clear gap (its weakest component explains {table['gap'][at]:.3g} times the next)"


def _core_clause(table: Table, at: int) -> str:
    return f"has a consistent core ({table['core_consistency'][at]:.0f})"


def _at_the_end(ranks: Array, at: int, sign: str) -> str:
    if len(ranks) == 1 or at < len(ranks) - 1:
        return ""
    return f"The largest candidate, {ranks[at]}, was chosen, and {sign}. Try higher ranks too."
