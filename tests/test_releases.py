"""What a release promises to later ones: its names, its arguments and its stored models."""

import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import design, low_rank

import sk_corap
from sk_corap import RAPCPD, CompressedCPD, CoRAPCPD, DirectCPD
from sk_corap._storage import FORMAT_VERSION

STORED = Path(__file__).parent / "stored"
MODULES = [
    "constraints",
    "datasets",
    "exceptions",
    "metrics",
    "model_selection",
    "plotting",
    "preprocessing",
]
CLASSES = {  # each with its first format
    **dict.fromkeys(["CoRAPCPD", "RAPCPD", "CompressedCPD", "DirectCPD", "MultiwayScaler"], 1),
    "PoissonCPD": 2,
    "CoupledCPD": 3,
    "PARAFAC2": 3,
    **dict.fromkeys(["BernoulliCPD", "NPLSRegressor", "NPLSClassifier"], 4),
}


def opened(name, version):
    return pickle.loads((STORED / f"format_{version}" / f"{name}.pkl").read_bytes())


def entries(arrays):
    """Flatten an array, or a list or a dict of arrays."""
    parts = arrays.values() if isinstance(arrays, dict) else arrays
    return np.concatenate([np.ravel(part) for part in parts])


def public_interface():
    """Return a line for every public name, method and signature."""
    lines = []
    for module in (sk_corap, *(getattr(sk_corap, name) for name in MODULES)):
        for name in sorted(set(module.__all__) - set(MODULES)):
            value = getattr(module, name)
            lines.append(f"{module.__name__}.{name}{arguments(value)}")
            for member in sorted(dir(value)) if inspect.isclass(value) else ():
                found = inspect.getattr_static(value, member)
                home = getattr(getattr(found, "fget", found), "__module__", None) or ""
                if home.startswith("sk_corap") and not member.startswith("_"):
                    lines.append(f"{module.__name__}.{name}.{member}{arguments(found)}")
    return lines


def arguments(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return ""
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return str(inspect.Signature(bare))


def test_the_public_interface_is_the_pinned_one():
    assert public_interface() == (STORED / "interface.txt").read_text().splitlines()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("name", "version"),
    [(name, v) for name, first in CLASSES.items() for v in range(first, FORMAT_VERSION + 1)],
)
def test_models_of_every_format_open_whole(name, version):
    stored = opened(name, version)
    model, X = stored["model"], stored["X"]
    assert type(model).__name__ == name
    assert_allclose(model.transform(X), stored["transformed"], atol=1e-9)
    if "y" in stored:
        rebuilt = getattr(model, "decision_function", model.predict)(X)
    elif name == "PARAFAC2":
        rebuilt = model.reconstruct(X)
    else:
        rebuilt = model.inverse_transform(stored["transformed"])
    assert_allclose(entries(rebuilt), entries(stored["rebuilt"]), atol=1e-9)
    fresh = type(model)(**model.get_params()).fit(X, stored.get("y"))
    assert set(vars(model)) == set(vars(fresh))
    assert model.format_version_ == FORMAT_VERSION


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_stored_model_gives_incomplete_samples_the_scores_that_it_gave():
    stored = opened("priors", 4)
    assert_allclose(stored["model"].transform(stored["X"]), stored["transformed"], atol=1e-9)
    old = opened("CoRAPCPD", 3)
    model, X = old["model"].set_params(features="scores"), old["X"][:1].copy()
    X[0, 1:] = np.nan
    rows = design(model.factors_[1:])[np.isfinite(X).ravel()]
    slope = (X[np.isfinite(X)] - rows @ (scores := model.transform(X)[0])) @ rows
    assert_allclose(slope * scores, 0, atol=1e-8)  # Older formats have least-squares scores.


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_stored_stream_goes_on(version):
    stored = opened("stream", version)
    model = stored["model"].partial_fit(stored["later"])
    assert model.n_samples_seen_ == len(stored["X"]) + len(stored["later"])
    assert_allclose(model.transform(stored["X"]), stored["transformed later"], atol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_stored_labels_still_align_new_data(version):
    stored = opened("labelled", version)
    X = xr.DataArray(stored["X"], dims=["run", "dye", "hour"], coords={"dye": list("abcde")})
    turned = X.isel(dye=slice(None, None, -1)).transpose("run", "hour", "dye")
    assert_allclose(stored["model"].transform(turned), stored["transformed"], atol=1e-9)


def test_models_cross_processes(tmp_path):
    X, _ = low_rank((12, 11, 10), 2, noise=0.1)
    models = [kind(2).fit(X) for kind in (CoRAPCPD, RAPCPD, CompressedCPD, DirectCPD)]
    joblib.dump((models, X), tmp_path / "in.joblib")
    code = (
        "import joblib, pickle; models, X = joblib.load('in.joblib');"
        "open('out.pkl', 'wb').write(pickle.dumps([(m, m.transform(X)) for m in models]))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    found = pickle.loads((tmp_path / "out.pkl").read_bytes())
    for model, (returned, scores) in zip(models, found, strict=True):
        assert_allclose(scores, model.transform(X))
        assert_array_equal(returned.weights_, model.weights_)


def test_a_model_is_plain_and_the_size_of_its_factors(Estimator):
    model = Estimator(5, verbose=1).fit(low_rank((90, 80, 70), 5, noise=0.1)[0])
    stored = pickle.dumps(model)
    assert len(stored) < sum(factor.nbytes for factor in model.factors_) + 2500
    assert b"sk_corap._" not in stored
    for value in vars(model).values():
        for item in value if isinstance(value, list) else [value]:
            for part in item.values() if isinstance(item, dict) else [item]:
                assert part is None or isinstance(part, np.ndarray | int | float | str)


class Wrapped(sk_corap.CoRAPCPD):
    def __init__(self, size):
        super().__init__(size)
        self.size = size


def test_a_users_subclass_gains_newer_parameters():
    model = Wrapped(1).fit(np.ones((2, 2, 2)))
    del model.features
    assert pickle.loads(pickle.dumps(model)).transform(np.ones((1, 2, 2))).shape == (1, 1)


def test_a_newer_format_is_refused(Estimator):
    model = Estimator(1).fit(np.ones((2, 2, 2)))
    model.format_version_ += 1
    with pytest.raises(ValueError, match="Upgrade sk_corap"):
        pickle.loads(pickle.dumps(model))
