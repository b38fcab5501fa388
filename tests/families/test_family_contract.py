"""What the solvers trust every family to do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_extending import Gamma

from sk_corap._families import FAMILIES


@pytest.fixture(params=[*FAMILIES.values(), Gamma()], ids=lambda family: family.title)
def family(request):
    return request.param.with_learnt(dict.fromkeys(request.param.learnt, 0.3))


@pytest.fixture
def entries(family, rng):
    """Return entries that the family could have made, and a model that does not fit them."""
    x = family.mean(rng.uniform(0.5, 3, 200))
    return x, rng.uniform(0.5, 3, 200)


def test_the_deviance_is_least_where_the_model_expects_the_entry(family, rng):
    model = rng.uniform(0.5, 3, 200)
    x = family.mean(model)
    for step in (-0.01, 0.01):
        assert np.all(family.deviance(x, model + step) > family.deviance(x, model))
    assert family.deviance(x, model).min() > -1e-12
    assert np.all(np.diff(family.link(np.sort(x))) >= 0)


def test_the_bound_has_the_slope_of_the_deviance(family, entries):
    x, model = entries
    target, weights = family.majorize(x, model)
    slope = (family.deviance(x, model + 1e-6) - family.deviance(x, model - 1e-6)) / 2e-6
    assert_allclose(2 * weights * (model - target), slope, atol=1e-5)


def test_the_bound_lies_above_the_deviance(family, entries):
    x, model = entries
    target, weights = family.majorize(x, model)
    for step in np.linspace(-1, 1, 40) * (30 if family.has_global_bound else 0.05):
        rise = weights * ((target - model - step) ** 2 - (target - model) ** 2)
        assert np.all(family.deviance(x, model + step) - family.deviance(x, model) <= rise + 1e-9)


def test_with_weights_the_bound_still_has_the_slope_and_a_hole_has_no_say(family, entries, rng):
    (x, model), given = entries, rng.lognormal(size=200) * (rng.random(200) < 0.8)
    below, at, above = (
        family.evaluate(x * (given > 0), model + step, given, 1.0) for step in (-1e-6, 0, 1e-6)
    )
    slope = (above.deviance - below.deviance) / 2e-6
    assert_allclose(2 * at.weights * (model - at.target), slope, atol=1e-4)
    assert not np.any(at.deviance[given == 0])
    assert not np.any(at.weights[given == 0])
