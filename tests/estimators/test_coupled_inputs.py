"""Blocks, and CoupledCPD among labels, scikit-learn and bad input."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from sk_corap import Blocks, CoupledCPD, LazyTensor
from sk_corap.plotting import plot_components

pytestmark = pytest.mark.filterwarnings("error")
NAMES = [f"s{n}" for n in range(24)]


@pytest.fixture
def scores(rng):
    return rng.normal(size=(24, 2))


@pytest.fixture
def X(rng, scores):
    a, b, c = (rng.normal(size=(length, 2)) for length in (5, 4, 3))
    blocks = {"cube": np.einsum("ir,jr,kr", scores, a, b), "table": scores @ c.T}
    return {name: block + rng.normal(0, 0.02, block.shape) for name, block in blocks.items()}


@pytest.fixture
def labelled(X):
    coords = {"subject": NAMES, "dye": list("abcde"), "time": [0.0, 1, 2, 4]}
    frame = pd.DataFrame(X["table"], NAMES, pd.Index(list("xyz"), name="assay"))
    return {"cube": xr.DataArray(X["cube"], coords), "table": frame}


def fitted(X, **settings):
    return CoupledCPD(2, random_state=0, **settings).fit(X)


def test_labels_join_the_blocks_as_nan_would(X, labelled, rng):
    labelled = {"cube": labelled["cube"][:20], "table": labelled["table"].iloc[[*range(23, 3, -1)]]}
    X["cube"][20:], X["table"][:4] = np.nan, np.nan
    model, plain = fitted(labelled).set_output(transform="pandas"), fitted(X)
    frame = model.transform(labelled)
    assert frame.index.tolist() == NAMES[:20] + NAMES[:19:-1]
    assert_allclose(frame.loc[NAMES], plain.transform(X), atol=1e-3)
    assert_allclose(model.fit_transform(labelled), frame, atol=1e-9)
    for rows in ([22, 1, 1, 7], [0, 1], rng.random(24) < 0.5):
        pd.testing.assert_frame_equal(model.transform(Blocks(labelled)[rows]), frame.iloc[rows])


def test_new_data_may_be_in_any_order(labelled):
    model = fitted(labelled)
    cube = labelled["cube"].transpose("time", "subject", "dye").isel(dye=[4, 2, 0, 1, 3])
    shuffled = {"table": labelled["table"][::-1], "cube": cube}
    assert_allclose(model.transform(shuffled)[::-1], model.transform(labelled), atol=1e-12)


def test_a_shuffled_frame_is_joined_with_one_that_pandas_numbered(X):
    frames = {"a": pd.DataFrame(X["cube"][:, 0]), "b": pd.DataFrame(X["table"]).iloc[::-1]}
    assert_allclose(Blocks(frames)[[3]]["b"], X["table"][[3]])


def test_a_dataset_and_its_labelled_model(X, labelled):
    table = xr.DataArray(labelled["table"].rename_axis("subject")).T
    model = fitted(xr.Dataset({"cube": labelled["cube"], "table": table}))
    assert model.relative_fit_ == pytest.approx(fitted(X).relative_fit_)
    result = model.to_xarray()
    terms = result.weights.sel(block="table") * result.subject_factor * result.assay_factor
    assert abs(terms.sum("component") - table).max() < 0.1
    assert "cube mode 2_factor" in fitted(X).to_xarray()


def test_scikit_learn_splits_and_searches(X, scores, tmp_path):
    np.save(tmp_path / "cube.npy", X["cube"])
    blocks = Blocks(X | {"cube": np.load(tmp_path / "cube.npy", mmap_mode="r")})
    assert isinstance(blocks[:3]["cube"], LazyTensor)
    pipeline = make_pipeline(CoupledCPD(random_state=0), LinearRegression())
    search = GridSearchCV(pipeline, {"coupledcpd__rank": [1, 2]}, cv=2).fit(blocks, scores)
    assert search.best_params_ == {"coupledcpd__rank": 2}
    assert search.best_score_ > 0.99
    assert cross_val_score(CoupledCPD(random_state=0), blocks, cv=2).min() > 0.9
    copy, data = pickle.loads(pickle.dumps((search, blocks[:5])))
    assert_allclose(copy.predict(data), search.predict(X)[:5])


@pytest.mark.parametrize("unit", [1e-150, 1e150])
@pytest.mark.parametrize("weights", ["equal", None])
def test_extreme_units(X, unit, weights):
    scaled = {name: unit * block for name, block in X.items()}
    model, plain = (fitted(each, block_weights=weights) for each in (scaled, X))
    assert_allclose(model.weights_["cube"] / unit, plain.weights_["cube"], rtol=1e-4)
    assert model.score(scaled) == pytest.approx(plain.relative_fit_)


def test_the_plot_has_every_mode_and_the_shares(labelled):
    model = fitted(labelled)
    axes = plot_components(model, color_by=dict(zip(NAMES, "uv" * 12)))
    assert [panel.get_xlabel() for panel in axes[:4]] == ["subject", "dye", "time", "assay"]
    assert_allclose(axes[2].lines[1].get_ydata(), model.factors_["cube"][2][:, 1])
    share = model.explained_variance_ratios_["table"][0]
    assert axes[4].texts[1].get_text() == f"{share:.0%}"
    plt.close("all")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X | {"table": X["table"][1:]}, "different numbers of samples.*24.*23"),
        (lambda X: X | {"table": X["table"][:, 0]}, "block 'table'.*at least 2 dimensions"),
        (lambda X: X | {"table": X["table"] * np.inf}, "block 'table'.*[Ii]nf"),
        (lambda X: X["cube"], "must be a dict"),
        (lambda X: {}, "no blocks"),
    ],
)
def test_bad_blocks(X, change, message):
    model = fitted(X)
    for use in (model.fit, model.transform):
        with pytest.raises((ValueError, TypeError), match=message):
            use(change(X))
    assert model.score(X) > 0.9


def test_bad_names_shapes_and_labels(X, labelled):
    model, table = fitted(X), labelled["table"]
    for use, given, message in [
        (model.transform, {"cube": X["cube"]}, "missing the block.*'table'"),
        (model.transform, X | {"more": X["cube"]}, "unknown block.*'more'"),
        (model.transform, X | {"cube": X["cube"][:, 1:]}, r"block 'cube'.*\(5, 4\)"),
        (model.fit, X | {"cube": X["cube"] * np.nan}, "block 'cube'.*Every entry"),
        (model.fit, labelled | {"table": table.rename(str.upper)}, "no sample in common"),
        (model.fit, labelled | {"table": table.rename({"s1": "s0"})}, "repeated.*'s0'"),
        (model.fit, labelled | {"table": table[::-1], "bare": X["table"]}, "by position"),
        (CoupledCPD(block_weights={"cube": 1}).fit, X, "missing the block.*'table'"),
        (CoupledCPD(block_weights={"cube": 1, "table": 0}).fit, X, "is 0"),
        (CoupledCPD(block_weights="same").fit, X, "block_weights must be"),
        (CoupledCPD(nonnegative={"cub": True}).fit, X, "unknown block.*'cub'"),
        (CoupledCPD(nonnegative=[3]).fit, X, "no block has a mode 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            use(given)
