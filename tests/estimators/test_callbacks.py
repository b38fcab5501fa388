"""scikit-learn's callbacks follow a fit, and its HTML view links to the manual."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from oracles import low_rank, punch
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr

from sk_corap import PARAFAC2, CoRAPCPD, CoupledCPD, NPLSClassifier, NPLSRegressor, PoissonCPD
from sk_corap.preprocessing import MultiwayScaler

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
needs_callbacks = pytest.mark.skipif(
    not hasattr(CoRAPCPD, "set_callbacks"), reason="scikit-learn has callbacks from release 1.9"
)
X, Y = load_digits().images[:60], load_digits().target[:60] % 2


class Recorder:
    """Notes every event, and asks to stop after some steps."""

    def __init__(self, patience=np.inf):
        self.events, self.models, self.patience = [], [], patience

    def setup(self, estimator, context):
        self.events.append("setup")

    def on_fit_task_begin(self, estimator, context):
        self.events.append(f"begin {context.task_name}")

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        self.events.append(f"end {context.task_name}")
        self.models.append(fitted_estimator)
        return len(self.models) >= self.patience

    def teardown(self, estimator, context):
        self.events.append("teardown")


class Propagated(Recorder):
    max_propagation_depth = None

    def on_fit_task_end(self, estimator, context):
        self.events.append(context.estimator_name)


@needs_callbacks
@pytest.mark.parametrize(
    ("model", "data", "weights"),
    [
        (CoRAPCPD(3), X, {}),
        (CoRAPCPD(3, nonnegative=True), punch(X, 0.1), {"sample_weight": np.arange(60) % 3}),
        (CoRAPCPD(3, constraints={1: "smooth"}), X, {"entry_weight": np.arange(1.0, 9)}),
        (CoRAPCPD(3, sample_shape=(8, 8)), scipy.sparse.coo_array(X.reshape(60, -1)), {}),
        (PoissonCPD(2), X[:8], {}),
        (CoupledCPD(2), {"upper": X[:, :4], "lower": X[:, 4:]}, {}),
        (PARAFAC2(2), list(X[:10]), {}),
    ],
    ids=["dense", "holes", "smooth", "sparse", "counts", "blocks", "ragged"],
)
@pytest.mark.filterwarnings("ignore::sk_corap.exceptions.UndeterminedWarning")
def test_callbacks_see_the_stages_and_their_models_and_change_nothing(model, data, weights):
    plain, recorder = model.set_params(random_state=0).fit(data, **weights), Recorder()
    followed = clone(model).set_callbacks(recorder).fit(data, **weights)
    assert_allclose(followed.relative_fit_, plain.relative_fit_, rtol=1e-6)
    assert recorder.events[:2] + recorder.events[-2:] == [
        "setup",
        "begin fit",
        "end fit",
        "teardown",
    ]
    steps = recorder.events[2:-2]
    assert [step.replace("begin", "end") for step in steps[::2]] == steps[1::2]
    assert "begin refining on the data" in steps
    fits = [each.score(data, **weights) for each in recorder.models if each is not None]
    assert len(fits) >= 3
    assert fits[-1] == pytest.approx(plain.score(data, **weights))
    assert 0 < abs(fits[0] - fits[-1]) < 0.2
    assert vars(followed.set_callbacks()).keys() == vars(plain).keys()


@needs_callbacks
def test_the_score_monitor_scores_each_component_and_needs_no_target_of_a_decomposition():
    from sklearn.callback import ScoringMonitor

    monitor = ScoringMonitor(scoring="r2")
    NPLSRegressor(3).set_callbacks(monitor).fit(X, Y)
    scores = [row["r2"] for row in monitor.get_logs().data if row["task_name"] == "component"]
    assert_allclose(scores, [NPLSRegressor(rank).fit(X, Y).score(X, Y) for rank in (1, 2, 3)])

    monitor = ScoringMonitor(scoring={"fit": lambda model, X, y: model.score(X)})
    model = CoRAPCPD(2, random_state=0).set_callbacks(monitor)
    model.fit_transform(X)
    assert monitor.get_logs().data[-1]["fit"] == pytest.approx(model.relative_fit_)


@needs_callbacks
def test_a_callback_can_stop_npls():
    model = NPLSClassifier(5).set_callbacks(Recorder(patience=2)).fit(X, Y)
    assert_allclose(model.transform(X), NPLSClassifier(2).fit(X, Y).transform(X))
    assert len(model.get_feature_names_out()) == 2


@needs_callbacks
@pytest.mark.filterwarnings("error")
def test_a_pipeline_passes_its_callbacks_to_every_step():
    recorder = Propagated()
    steps = MultiwayScaler(), CoRAPCPD(3, features="orthonormal"), NPLSClassifier()
    make_pipeline(*steps).set_callbacks(recorder).fit(X, Y)
    assert {type(step).__name__ for step in steps} < {*recorder.events}
    assert b"callback" not in pickle.dumps(steps)


@needs_callbacks
def test_callbacks_hear_of_a_batch_and_are_torn_down_after_an_error():
    model = CoRAPCPD(2).set_callbacks(recorder := Recorder())
    model.partial_fit(low_rank((20, 4, 3), 2)[0])
    assert recorder.events == ["setup", "begin fit", "end fit", "teardown"]
    with pytest.raises(ValueError, match="infinity"):
        model.fit(np.full((3, 3, 3), np.inf))
    assert recorder.events.count("teardown") == 2


@pytest.mark.slow
def test_a_fit_needs_no_callbacks_in_scikit_learn():
    code = (
        "import sys, numpy, sklearn.base, sklearn.metrics, sklearn.model_selection;"
        "sys.modules['sklearn.callback'] = None; import sk_corap; X = numpy.eye(4);"
        "model = sk_corap.CoRAPCPD(1).fit(X); sk_corap.NPLSRegressor(1).fit(X, range(4));"
        "assert not hasattr(model, 'set_callbacks')"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", ["CoRAPCPD", "NPLSRegressor", "preprocessing.MultiwayScaler"])
def test_the_html_view_links_to_the_manual(name, monkeypatch):
    model = {"C": CoRAPCPD, "N": NPLSRegressor, "p": MultiwayScaler}[name[0]]()
    monkeypatch.setenv("SK_CORAP_MANUAL", "https://example.org/manual/")
    link = f'href="https://example.org/manual/api.html#sk_corap.{name}"'
    assert link in estimator_html_repr(model)
    monkeypatch.setenv("SK_CORAP_MANUAL", "")
    assert "api.html" not in estimator_html_repr(model)
