"""Non-negative modes."""

import numpy as np
import pytest
from oracles import dense, low_rank, punch

from sk_corap import CoRAPCPD
from sk_corap.datasets import make_noisy_cp
from sk_corap.metrics import mean_relative_error


@pytest.mark.parametrize("holes", [0, 0.2])
def test_non_negative_factors_are_recovered(Estimator, holes):
    X, truth = make_noisy_cp((30, 28, 26), 4, nonnegative=True, random_state=0)
    model = Estimator(4, nonnegative=True, random_state=0).fit(punch(X, holes))
    assert min(factor.min() for factor in model.factors_) >= 0
    assert mean_relative_error(truth, model) < 1e-12


@pytest.mark.parametrize("modes", [[0], [1, 2], [0, -1]])
def test_only_the_chosen_modes_are_constrained(modes):
    _, factors = low_rank((30, 28, 26), 3)
    for mode in modes:
        factors[mode] = abs(factors[mode])
    X = dense(np.ones(3), factors) + 0.3 * np.random.default_rng(1).standard_normal((30, 28, 26))
    model = CoRAPCPD(3, nonnegative=modes, random_state=0).fit(X)
    assert {m for m in range(3) if model.factors_[m].min() >= 0} == {m % 3 for m in modes}
    assert mean_relative_error(factors, model) < 1e-3


@pytest.mark.filterwarnings("ignore::sk_corap.exceptions.WeakComponentWarning")
def test_negative_data_have_a_zero_non_negative_model():
    model = CoRAPCPD(2, nonnegative=True, random_state=0).fit(-np.ones((5, 4, 3)))
    assert not model.weights_.any()
    assert model.relative_fit_ == pytest.approx(0)


def test_complex_data_cannot_be_non_negative():
    with pytest.raises(ValueError, match="complex"):
        CoRAPCPD(nonnegative=True).fit(np.ones((3, 3, 3), complex))
