"""PARAFAC2 on samples whose holes are not at random, or whose signs differ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from sk_corap import PARAFAC2

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def runs(rng, scores, loadings):
    """Return runs without noise, whose peaks shift together."""
    result = []
    for own in scores:
        times = np.arange(rng.integers(40, 50))[:, None] - rng.uniform(0, 8)
        peaks = np.exp(-((times - 10 - 5 * np.arange(len(own))) ** 2) / 16)
        result.append(peaks / np.linalg.norm(peaks, axis=0) * own @ loadings.T)
    return result


@pytest.mark.parametrize(("seed", "nonnegative"), [(0, False), (1, False), (2, True)])
def test_peaks_that_the_detector_clips_are_rebuilt(seed, nonnegative):
    rng = np.random.default_rng(seed)
    clean = runs(rng, rng.uniform(1, 5, (12, 3)), rng.exponential(size=(24, 3)) ** 1.3)
    limit = np.quantile(truth := np.vstack(clean), 0.96)
    X = [np.where(x > limit, np.nan, rng.normal(x, 0.02)) for x in clean]
    model = PARAFAC2(3, nonnegative=nonnegative, random_state=0).fit(X)
    errors = (np.vstack(model.reconstruct(X)) - truth)[truth > limit]
    assert np.sqrt(np.mean(errors**2)) < 0.06


@pytest.fixture(scope="module")
def sensors():
    """Two compounds, of which the second hardly shows beyond the first four sensors."""
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0.3, 1, (12, 2))
    loadings[4:, 1] *= 1e-3
    scores = rng.normal([8, 5], [2, 0.5], (70, 2))
    X = [rng.normal(x, 0.02) for x in runs(rng, scores, loadings)]
    lacking = [np.where(np.arange(12) < 4, np.nan, x) for x in X[60:]]
    return X[:60], X[60:], lacking


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("weights", [{}, {"sample_weight": np.tile([10, 90], 30)}])
def test_a_component_that_a_sample_hardly_shows_gets_its_usual_score(sensors, nonnegative, weights):
    X, new, lacking = sensors
    model = PARAFAC2(2, nonnegative=nonnegative, random_state=0).fit(X, **weights)
    found, complete = model.transform(lacking), model.transform(new)
    assert_allclose(found[:, 1], model.scores_[:, 1].mean(), rtol=0.15)
    assert_allclose(found[:, 0], complete[:, 0], rtol=0.03)


def test_training_samples_that_lack_sensors_get_usual_scores_too(sensors):
    X, _, lacking = sensors
    model = PARAFAC2(2, nonnegative=True, random_state=0).fit(X + lacking)
    assert_allclose(model.scores_[60:, 1], model.scores_[:60, 1].mean(), rtol=0.15)
    assert_allclose(model.transform(lacking)[:, 1], model.scores_[:60, 1].mean(), rtol=0.15)


def test_only_incomplete_samples_are_drawn_to_the_mean_and_not_without_alpha(sensors):
    X, new, lacking = sensors
    model, plain = (
        PARAFAC2(2, nonnegative=True, alpha=alpha, random_state=0).fit(X) for alpha in ("auto", 0.0)
    )
    assert_allclose(model.transform(new + lacking)[:10], plain.transform(new), rtol=1e-4)
    with pytest.warns(ConvergenceWarning):
        assert plain.transform(lacking)[:, 1].max() > 2 * plain.scores_[:, 1].max()


def test_the_model_is_refined_again_where_samples_take_other_signs():
    rng = np.random.default_rng(0)
    scores = rng.uniform(1, 3, (15, 3)) * np.where(rng.random((15, 3)) < 0.25, -1, 1)
    clean = runs(rng, scores, rng.random((12, 3)))
    X = [rng.normal(x, 0.02) for x in clean]
    rebuilt = PARAFAC2(3, random_state=0).fit(X).reconstruct(X)
    found, planted = (np.linalg.norm(np.vstack(X) - np.vstack(each)) for each in (rebuilt, clean))
    assert found < 0.9 * planted  # The profiles take up a quarter of the noise's sum of squares.
