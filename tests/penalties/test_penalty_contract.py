"""What the solvers trust every penalty to do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_extending import FirstDifferences

from sk_corap._penalties import FREE, NONNEGATIVE, Equations
from sk_corap._penalties.by_component import ByComponent
from sk_corap._penalties.fixed import Fixed, PartlyFixed
from sk_corap._penalties.naming import KINDS
from sk_corap._penalties.smooth import Smooth
from sk_corap._penalties.sparse import Sparse
from sk_corap._penalties.unimodal import Unimodal

LENGTH, RANK = 12, 3
KNOWN = np.random.default_rng(0).random((LENGTH, RANK))
PENALTIES = {name: penalty for name, penalty in KINDS.items() if penalty} | {
    "free": FREE,
    "non-negative peak": Unimodal(nonnegative=True),
    "fixed": Fixed(KNOWN),
    "partly fixed": PartlyFixed(np.where([True, False, False], KNOWN, 0), NONNEGATIVE),
    "first differences": FirstDifferences(2.0),
    "non-negative and smooth": Smooth(df=5).with_signs(),
    "non-negative and sparse": Sparse(4).with_signs(),
    "by component": ByComponent([(np.array([0, 2]), Smooth(df=4)), (np.array([1]), NONNEGATIVE)]),
}


@pytest.fixture(params=PENALTIES.values(), ids=PENALTIES)
def penalty(request):
    equations = Equations(KNOWN**4, np.eye(RANK), strengths=np.ones(RANK))
    return request.param.tuned(KNOWN, equations, np.full(RANK, 0.02))


@pytest.mark.parametrize("has_holes", [False, True])
def test_a_step_stays_allowed_and_lowers_the_loss(penalty, has_holes, rng):
    design, targets = rng.standard_normal((20, RANK)), rng.standard_normal((LENGTH, 20))
    seen = rng.random(targets.shape) < (0.7 if has_holes else 1)
    grams, strengths = (seen[:, None] * design.T) @ design, rng.uniform(1, 9, RANK)
    equations = Equations(
        (seen * targets) @ design, grams if has_holes else grams[0], 1e-13, strengths
    )

    def loss(factor):
        return np.sum(seen * (targets - factor @ design.T) ** 2) + strengths @ penalty.value(factor)

    factor = penalty.project(rng.standard_normal((LENGTH, RANK)))
    losses = [loss(factor)]
    for _ in range(5):
        factor.flags.writeable = False
        factor = penalty.minimize(factor, equations)
        assert_allclose(penalty.project(factor), factor, atol=1e-9)
        losses.append(loss(factor))
    assert np.diff(losses).max() < 1e-9
    assert losses[-1] < losses[0] or penalty.is_known


def test_a_column_may_be_scaled_and_its_cost_grows_as_the_square(penalty, rng):
    factor, scales = penalty.project(rng.standard_normal((LENGTH, RANK))), rng.lognormal(size=RANK)
    assert_allclose(penalty.project(factor * scales), factor * scales, atol=1e-9)
    assert_allclose(penalty.value(factor * scales), penalty.value(factor) * scales**2)


def test_what_a_penalty_declares_is_true(penalty, rng):
    factor = penalty.project(rng.standard_normal((LENGTH, RANK)))
    assert penalty.has_value == penalty.value(factor).any()
    assert factor.min() >= 0 or not penalty.nonnegative
    assert np.allclose(penalty.project(-factor), -factor) or not penalty.any_sign
    if penalty.by_row:
        assert_allclose(penalty.project(factor[::-2]), factor[::-2])
