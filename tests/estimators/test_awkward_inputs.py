"""Inputs that trouble CP users, on the four estimators and on coupled_cpd."""

import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import assert_same_model, dense, fit_of, low_rank, punch
from sklearn.exceptions import ConvergenceWarning

from sk_corap import RAPCPD, CompressedCPD, CoRAPCPD, DirectCPD, coupled_cpd
from sk_corap._sources.local import LocalSource
from sk_corap._strategies import cores as core_strategy
from sk_corap.datasets import make_noisy_cp
from sk_corap.exceptions import MissingDataWarning, TooLargeError


@pytest.fixture(params=[CoRAPCPD, RAPCPD, CompressedCPD, DirectCPD, coupled_cpd])
def decompose(request):
    """Return a function from a tensor to its CPTensor and reported fit."""

    def run(X, rank, **settings):
        settings = {"random_state": 0} | settings
        if request.param is coupled_cpd:
            result = coupled_cpd([X, X], rank, **settings)
            return result.cp_tensors[0], result.relative_fits[0]
        model = request.param(rank, **settings).fit(X)
        assert model.score(X) == pytest.approx(model.relative_fit_, abs=1e-5)
        return model.cp_tensor_, model.relative_fit_

    return run


def single_entry():
    X = np.zeros((14, 15, 16))
    X[1, 2, 3] = -2
    return X


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["auto", pytest.param("als", marks=pytest.mark.slow), "nls"])
@pytest.mark.parametrize(
    ("X", "rank"),
    [
        *[(np.ones((2, 3, 4)), rank) for rank in (1, 2, 5)],
        (np.ones((30, 30, 30), np.float32), 3),
        (np.ones((1, 1), np.float32), 2),
        (low_rank((20, 20, 20), 2)[0], 6),
        (low_rank((20, 20, 20), 2, dtype=np.float32)[0], 6),
        (low_rank((20, 20, 20), 2, dtype=complex)[0], 4),
        pytest.param(low_rank((20, 20, 20), 2, dtype=complex)[0], 25, marks=pytest.mark.slow),
        (single_entry(), 1),
        (single_entry(), 3),
    ],
)
def test_surplus_rank(decompose, X, rank, solver):
    cp_tensor, fit = decompose(X, rank, solver=solver)
    assert min(fit, fit_of(X, *cp_tensor)) > 1 - 1e-6
    assert_allclose(np.linalg.norm(cp_tensor.factors[0], axis=0), 1, atol=1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("dtype", "gap", "tol"), [(float, 1e-6, 1e-9), (np.float32, 1e-4, 1e-6)])
def test_scores_on_nearly_equal_components(dtype, gap, tol, rng):
    X, factors = low_rank((9, 8, 7), 3, dtype=dtype)
    model = CoRAPCPD(3, random_state=0).fit(X)
    for factor in factors[1:]:
        factor[:, 1] = factor[:, 0] + gap * rng.standard_normal(len(factor))
    model.factors_ = [(f / np.linalg.norm(f, axis=0)).astype(dtype) for f in factors]
    X = dense(np.ones(3), model.factors_).astype(dtype)
    assert model.score(X) > 1 - tol


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(3, 4), (3, 4, 5), (20, 20, 20), (2, 2, 2)])
def test_all_zeros(decompose, shape):
    (weights, factors), fit = decompose(np.zeros(shape), 3)
    assert fit == 1
    assert not weights.any()
    assert all(np.isfinite(factor).all() for factor in factors)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_zero_sample_has_zero_scores(Estimator, nonnegative):
    X = dense(np.ones(2), [abs(f) for f in low_rank((20, 15, 14), 2)[1]])
    X[3] = 0
    model = Estimator(2, nonnegative=nonnegative, random_state=0)
    assert not model.fit_transform(X)[3].any()
    assert not model.transform(X)[3].any()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("form", ["uint8", "uint16", "int64", "bool", "lists", "matrices"])
def test_integers_and_lists(decompose, form):
    X = dense(np.ones(2), [abs(f) for f in low_rank((15, 14, 13), 2)[1]])
    top = {"uint16": 65535, "int64": 2**52, "bool": 1}.get(form, 255)
    X = np.round(np.minimum(X / X.mean() / 2, 1) * top)
    given = X.tolist() if form == "lists" else list(X) if form == "matrices" else X.astype(form)
    assert_allclose(dense(*decompose(given, 2)[0]), dense(*decompose(X, 2)[0]), rtol=1e-9)


def test_unequal_matrices(decompose):
    with pytest.raises(ValueError, match=r"sample 2 has shape \(3, 5\)"):
        decompose([np.ones((3, 4)), np.ones((3, 4)), np.ones((3, 5)), np.ones((2, 2))], 1)


LAYOUTS = {
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=2)[:, :, ::2],
    "transposed": lambda X: X.transpose(1, 2, 0).copy().transpose(2, 0, 1),
    "big-endian": lambda X: X.astype(">f8"),
    "masked": np.ma.masked_array,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_model(decompose, layout, small_blocks):
    X, _ = low_rank((24, 22, 20), 3, noise=0.3)
    given = LAYOUTS[layout](X)
    given.flags.writeable = False
    assert_allclose(dense(*decompose(given, 3)[0]), dense(*decompose(X, 3)[0]), atol=1e-7)


@pytest.mark.parametrize(
    "layout", ["uint8", *(pytest.param(name, marks=pytest.mark.slow) for name in LAYOUTS)]
)
def test_no_layout_is_copied_whole(layout):
    X, _ = low_rank((260, 260, 260), 2)
    given = (X > 0).astype(np.uint8) if layout == "uint8" else LAYOUTS[layout](X)
    tracemalloc.start()
    CoRAPCPD(2, random_state=0).fit(given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


@pytest.mark.parametrize(("dtype", "error"), [(np.complex64, 1e-4), (np.complex128, 1e-8)])
def test_complex_input_keeps_its_dtype(decompose, dtype, error):
    X, _ = low_rank((20, 21, 22), 3, dtype=dtype)
    cp_tensor, _ = decompose(X, 3)
    assert 1 - fit_of(X, *cp_tensor) < error
    assert {factor.dtype for factor in cp_tensor.factors} == {np.dtype(dtype)}


def test_real_and_complex_may_be_mixed_between_fit_and_transform(Estimator):
    X, _ = low_rank((10, 9, 8), 2)
    real, imaginary = (Estimator(2, random_state=0).fit(data) for data in (X, 1j * X))
    assert_allclose(real.transform(1j * X), 1j * real.transform(X), atol=1e-9)
    assert_allclose(imaginary.inverse_transform(imaginary.transform(X)), X, atol=1e-8)


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        *[(np.float64, scale) for scale in (1e-300, 1e-160, 1e-12, 1e12, 1e160, 1e300)],
        *[(np.float32, scale) for scale in (1e-35, 1e-20, 1e-9, 1e9, 1e20, 1e35)],
        (np.complex64, 1e30),
    ],
)
@pytest.mark.parametrize("holes", [0, 0.1])
def test_extreme_magnitudes(decompose, dtype, scale, holes):
    X = punch(low_rank((16, 15, 14), 2, noise=0.1)[0], holes).astype(dtype)
    (weights, _), fit = decompose(X * dtype(scale), 2)
    (expected, _), expected_fit = decompose(X, 2)
    assert fit == pytest.approx(expected_fit, abs=1e-5)
    assert_allclose(weights.astype(float) / scale, expected, rtol=1e-3)


def test_a_result_that_overflows_is_refused(decompose):
    with pytest.raises(ValueError, match="overflows float32"):
        decompose(np.full((10, 10, 10), 3e38, np.float32), 1)


def test_diverging_components(decompose):
    with pytest.warns(ConvergenceWarning, match="degenerate|did not converge"):
        cp_tensor, fit = decompose(np.arange(24).reshape(3, 4, 2), 2)
    assert np.isfinite(dense(*cp_tensor)).all()
    assert fit > 0.99


@pytest.mark.parametrize("seed", [lambda: 3, lambda: np.random.RandomState(3)])
def test_seeds(decompose, seed):
    X, _ = low_rank((20, 19, 18), 3, noise=0.5)
    results = []
    for global_seed in (1, 2):
        np.random.seed(global_seed)  # noqa: NPY002
        results.append(decompose(X, 3, random_state=seed())[0])
        decompose(X, 3, random_state=None)
        assert np.random.random() == np.random.RandomState(global_seed).random()  # noqa: NPY002
    for first, second in zip(*(result.factors for result in results)):
        assert_array_equal(first, second)


def test_shapes_in_transform(Estimator):
    X, _ = low_rank((40, 20, 15), 2)
    model = Estimator(2).fit(X)
    assert model.transform(X[:1]).shape == (1, 2)
    for method in (model.transform, model.score):
        with pytest.raises(ValueError, match=r"\(20, 15\).*\(5, 15, 20\)"):
            method(np.ones((5, 15, 20)))
        with pytest.raises(ValueError, match=r"shape \(20, 15\), but X has shape \(20, 15\).*None"):
            method(X[0])
    with pytest.raises(ValueError, match=r"\(n_samples, 2\)"):
        model.inverse_transform(np.ones((4, 3)))


@pytest.mark.parametrize("X", [np.ones(5), 3.0, np.ones((0, 3, 3)), np.ones((3, 3, 0)), []])
def test_too_few_dimensions_or_entries(decompose, X):
    with pytest.raises(ValueError, match="shape"):
        decompose(X, 1)


@pytest.mark.parametrize("solver", ["auto", "als", "nls"])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_no_tolerance_runs_every_iteration(Estimator, solver, noise):
    X, _ = low_rank((20, 19, 18), 3, noise=noise)
    model = Estimator(3, solver=solver, tol=0, max_iter=7, random_state=0)
    assert model.set_params(refine=0).fit(X).n_iter_ == 7  # These are the solver's iterations,
    assert model.set_params(refine=5).fit(X).n_iter_ == 5  # and these are sweeps over the data.
    assert coupled_cpd([X], 3, solver=solver, tol=0, max_iter=7).n_iter == 7


@pytest.mark.parametrize("noise", [0.01, 0.1, 1.0])
def test_one_iteration_warns(Estimator, noise):
    X, _ = low_rank((20, 19, 18), 3, noise=noise)
    with pytest.warns(ConvergenceWarning, match="Increase max_iter"):
        Estimator(3, max_iter=1, tol=1e-12, refine=0, random_state=0).fit(X)
    with pytest.warns(ConvergenceWarning, match="Increase max_iter"):
        coupled_cpd([X, X[:9]], 3, max_iter=1, random_state=0)


@pytest.mark.parametrize("noise", [0.01, 0.1, 1.0])
def test_a_refinement_makes_up_for_one_iteration(Estimator, noise):
    X, _ = low_rank((20, 19, 18), 3, noise=noise)
    model = Estimator(3, max_iter=1, random_state=0).fit(X)
    assert model.converged_
    assert_same_model(model, Estimator(3, random_state=0).fit(X), 1e-5)


def test_a_refinement_that_is_cut_short_warns(Estimator):
    X, _ = make_noisy_cp((20, 19, 18), 3, 0.01, collinearity=0.95, random_state=0)
    with pytest.warns(ConvergenceWarning, match="Increase max_iter"):
        assert not Estimator(3, max_iter=1, random_state=0).fit(X).converged_


def test_verbose_speaks_before_the_first_slow_stage(Estimator, capsys, monkeypatch):
    X, _ = low_rank((20, 19, 18), 3)
    Estimator(3).fit(X)
    assert capsys.readouterr() == ("", "")
    early, fold = [], LocalSource.fold
    monkeypatch.setattr(
        LocalSource,
        "fold",
        lambda *args: early.append(capsys.readouterr().err) or fold(*args),
    )
    model = Estimator(3, verbose=1).fit(X)
    assert "compressing" in early[0]
    assert f"read {model.n_passes_}" in capsys.readouterr().err


def test_holes_are_not_zeros(decompose):
    X, _ = low_rank((20, 19, 18), 3)
    holed = punch(X, 0.3)
    garbage = np.where(np.isnan(holed), np.inf, X)
    for given in (holed, np.ma.masked_invalid(garbage), list(np.ma.masked_invalid(garbage))):
        assert fit_of(X, *decompose(given, 3)[0]) > 1 - 1e-8


@pytest.mark.parametrize(("mode", "name"), [(0, r"sample\(s\) 4"), (2, r"slice\(s\) 4 of mode 2")])
@pytest.mark.filterwarnings("ignore::sk_corap.exceptions.MissingDataWarning")
def test_a_wholly_missing_slice(decompose, mode, name):
    X, _ = low_rank((20, 19, 18), 3)
    np.moveaxis(X, mode, 0)[4] = np.nan
    with pytest.warns(MissingDataWarning, match=name):
        cp_tensor, _ = decompose(X, 3)
    assert fit_of(X, *cp_tensor) > 1 - 1e-8
    factor = cp_tensor.factors[mode]
    # A sample gets the others' mean scores, if the model has any use for them.
    wanted = np.delete(factor, 4, axis=0).mean(axis=0) if factor[4].any() and not mode else 0
    np.testing.assert_allclose(factor[4], wanted, atol=1e-6)


def test_nothing_observed(decompose):
    with pytest.raises(ValueError, match="Every entry"):
        decompose(np.full((20, 19, 18), np.nan), 2)


@pytest.mark.parametrize("value", [np.inf, -np.inf, complex(0, np.inf)])
def test_inf_is_located(decompose, value, small_blocks):
    X = np.ones((20, 19, 18), type(value))
    X[0, 0, 0], X[17, 2, 5] = np.nan, value
    with pytest.raises(ValueError, match=r"infinity.*\(17, 2, 5\)"):
        decompose(X, 2)
    with pytest.raises(ValueError, match=r"infinity.*\(17, 2, 5\)"):
        CoRAPCPD(1).fit(np.ones(X.shape)).transform(X)


def test_text_is_refused(decompose):
    with pytest.raises(TypeError, match="must hold numbers"):
        decompose(np.full((3, 3, 3), "a"), 1)


def test_labelled_input(Estimator):
    X, _ = low_rank((20, 6, 5), 2, noise=0.1)
    bare = Estimator(2, random_state=0).fit(X)
    frame = pd.DataFrame(X.reshape(20, 30))
    for given in (frame, frame.astype("Float64")):
        assert_same_model(Estimator(2, sample_shape=(6, 5), random_state=0).fit(given), bare)
    labelled = xr.DataArray(X, dims=["run", "nm", "dye"], coords={"dye": list("abcde")})
    model = Estimator(2, random_state=0).fit(labelled)
    assert_same_model(model, bare)
    assert model.mode_names_ == ["run", "nm", "dye"]
    assert list(model.mode_coords_[2]) == list("abcde")


@pytest.mark.parametrize(
    ("settings", "shape", "advice"),
    [
        ({"rank": 10**6}, (20, 20, 20), "Lower the rank"),
        ({"rank": 10**200}, (20, 20, 20), "Lower the rank"),
        ({"M": 10**9}, (20, 20, 20), "Lower M"),
        ({"oversample": 10**9}, (10**4,) * 3, "oversample"),
        ({"rank": 5}, (15,) * 10, "merge modes"),
        ({"sketch": "independent"}, (10**6,) * 3, "sequential"),
    ],
)
def test_absurd_requests_are_refused_at_once(settings, shape, advice):
    with pytest.raises(TooLargeError, match=f"would need about .*(iB|bytes).*{advice}"):
        CoRAPCPD(**settings).fit(np.broadcast_to(1.0, shape))


def test_a_huge_reconstruction_is_refused():
    model = CoRAPCPD(1).fit(np.ones((2, 100, 100)))
    with pytest.raises(TooLargeError, match="fewer samples"):
        model.inverse_transform(np.broadcast_to(1.0, (10**10, 1)))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="uses an address-space limit")
def test_limits_follow_a_memory_cap():
    program = """
import resource, numpy as np
from sk_corap import CoRAPCPD
from sk_corap.datasets import make_noisy_cp
from sk_corap.exceptions import TooLargeError
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
print(round(CoRAPCPD(3).fit(np.ones((100, 100, 100))).relative_fit_, 6))
try:
    CoRAPCPD(2, oversample=1000).fit(np.broadcast_to(1.0, (600, 600, 600)))
except TooLargeError as error:
    print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=120)
    assert output.startswith("1.0\n")
    assert "can have 4.0 GiB" in output


def test_a_failed_fit_leaves_the_earlier_model_whole(monkeypatch):
    model = CoRAPCPD(2, random_state=0).fit(low_rank((10, 9, 8), 2)[0])
    before = dict(vars(model))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(ConvergenceWarning):
            model.fit(np.arange(24).reshape(3, 4, 2))

    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(core_strategy, "gevd_start", interrupt)
    with pytest.raises(KeyboardInterrupt, match="decomposing"):
        model.fit(np.ones((4, 5, 6, 7)))
    assert vars(model).keys() == before.keys()
    assert all(value is before[name] for name, value in vars(model).items())
