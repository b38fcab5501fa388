"""The table of refusals in the manual is what the code declares, and what it does."""

import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import sparse
from oracles import dense

from sk_corap import PARAFAC2, BernoulliCPD, CoRAPCPD, PoissonCPD
from sk_corap._refusals import Need
from sk_corap.model_selection import cross_validate_entries, select_rank, split_half
from sk_corap.preprocessing import MultiwayScaler

FACTORS = [np.random.default_rng(length).random((length, 2)) for length in (8, 6, 5)]
X, Y = dense(np.ones(2), FACTORS), FACTORS[0][:, 0]
KNOWN, PARTLY_KNOWN = (
    [FACTORS[0], factor, None] for factor in (FACTORS[1], FACTORS[1] * [1, np.nan])
)

#: What each side in the table does to a call. Most sides stand for several variants.
SIDES = {
    "A robust `loss`": [{"loss": "huber"}, {"loss": "cauchy"}],
    "A sparse array of zeros": [{"X": sparse.COO(X)}],
    "Centring": [{"call": lambda _, X: MultiwayScaler().fit(X)}],
    "`entry_weight`": [{"weights": {"entry_weight": X}}],
    "`refine=0`": [{"refine": 0}],
    "`sample_weight`": [{"weights": {"sample_weight": Y}}],
    "`partial_fit`": [{"call": lambda model, X: model.partial_fit(X)}],
    "A constraint that ties the samples": [
        *({"constraints": {0: name}} for name in ("unimodal", "orthogonal")),
        {"constraints": {0: "fixed"}, "init": KNOWN},
    ],
    'Columns of NaN in a `"fixed"` mode': [{"constraints": {1: "fixed"}, "init": PARTLY_KNOWN}],
    "Choosing or validating the rank": [
        {"call": lambda model, X: select_rank(X, [1, 2], estimator=model)},
        {"call": lambda model, X: cross_validate_entries(X, [1, 2], estimator=model)},
        {"call": lambda model, X: split_half(X, 2, estimator=model)},
    ],
    "`init`": [{"init": KNOWN}],
    "`BernoulliCPD`": [{"kind": BernoulliCPD, "X": X.mean() < X}],
    '`"smooth"` or `"sparse"`': [{"constraints": {1: name}} for name in ("smooth", "sparse")],
    "`PoissonCPD`": [{"kind": PoissonCPD}],
    "The profiles of `PARAFAC2`": [{"kind": PARAFAC2}],
    '`"fixed"`': [{"constraints": {1: "fixed"}}],
    "Complex data": [{"X": X * 1j}],
    "Signs, peaks or counts": [
        {"nonnegative": True},
        *({"constraints": {1: name}} for name in ("unimodal", "smooth", "sparse")),
        {"kind": PoissonCPD},
    ],
}


def table():
    """Return each pair of sides that the manual lists."""
    text = (Path(__file__).parents[1] / "docs" / "limits.md").read_text()
    section = text.partition("## Combinations that are refused")[2].partition("\n## ")[0]
    rows = [line.split(" | ") for line in re.findall(r"(?m)^\| (.*) \|$", section)[1:]]
    return [
        (first[0].upper() + first[1:], second[0].upper() + second[1:])
        for firsts, seconds, _ in rows
        for first in firsts.split("; ")
        for second in seconds.split("; ")
    ]


def attempt(kind=CoRAPCPD, X=X, weights=None, call=None, **settings):
    model = kind(2, random_state=0, **settings)
    return call(model, X) if call else model.fit(X, **weights or {})


def reasons(first, second):
    """Try every variant of a pair, and return the needs for which they are refused."""
    found = set()
    for settings in (one | other for one in SIDES[first] for other in SIDES[second]):
        with pytest.raises(ValueError, match="cannot be combined with") as refusal:
            attempt(**settings)
        found |= {need for need in Need if need.value in str(refusal.value)}
    return found


@pytest.mark.parametrize(("first", "second"), table())
def test_each_pair_in_the_table_is_refused_for_one_reason(first, second):
    assert len(reasons(first, second)) == 1


def test_the_table_has_every_reason_that_the_code_declares():
    assert set().union(*(reasons(*pair) for pair in table())) == set(Need)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_what_the_table_leaves_out_is_fitted():
    names = [
        *("A robust `loss`", "A sparse array of zeros", "`entry_weight`", "`refine=0`"),
        *("`sample_weight`", "A constraint that ties the samples", "`init`", "Complex data"),
        'Columns of NaN in a `"fixed"` mode',
    ]
    refused = {frozenset(pair) for pair in table()}
    for first, second in combinations(names, 2):
        one, other = SIDES[first][0], SIDES[second][0]
        # The first constraint that ties the samples is one of peaks.
        is_refused = {first, second} in (*refused, {names[5], "Complex data"})
        if not is_refused and not one.keys() & other.keys():
            assert attempt(**one | other, max_iter=3).relative_fit_ > 0, (first, second)
