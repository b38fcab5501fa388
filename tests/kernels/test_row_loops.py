"""The equations of listed entries' slices, and their solutions, against dense formulas."""

import numpy as np
import pytest
from tensorly.tenalg import khatri_rao
from threadpoolctl import threadpool_limits

from sk_corap._algebra.entries import values_at
from sk_corap._algebra.matrices import solve_damped, solve_min_norm
from sk_corap._kernels import interrupts, poisson, rows
from sk_corap._sources.decoding import without_nan
from sk_corap._sparse import slices
from sk_corap._sparse.slices import Slices


@pytest.fixture(params=["quickest", "baseline", "not built"])
def variant(request, monkeypatch):
    if request.param == "baseline":
        monkeypatch.setattr(rows, "use_avx2", False)
    if request.param == "not built":
        monkeypatch.setattr(slices, "compiled_rows", lambda: None)


@pytest.mark.parametrize("shape", [(9, 70), (5, 8, 30), (3, 4, 5, 6), (2, 2**16, 2)])
@pytest.mark.parametrize("field", [1, 1 + 1j])
def test_the_equations_of_every_slice(variant, shape, field):
    rng = np.random.default_rng(0)

    def numbers(*size):
        return rng.normal(size=size) * field ** rng.random(size)

    is_long = max(shape) > 100
    seen = rng.random(shape) < (0.001 if is_long else 0.6)
    seen[-1] = False
    X, weights = numbers(*shape), rng.random(shape) * seen
    coords = tuple(np.transpose(rng.permutation(np.argwhere(seen))))
    listed = Slices(coords, shape)
    for rank in (2,) if is_long else (1, 3, 4, 10, 15, 19, 23, 30, 37):
        factors = [numbers(length, rank) for length in shape]
        for mode in (0, 2) if is_long else range(len(shape)):
            design = khatri_rao(factors, skip_matrix=mode)
            x, w = (np.moveaxis(a, mode, 0).reshape(shape[mode], -1) for a in (X, weights))
            given = (listed.arranged(a[coords], mode) for a in (X, weights))
            rhs, grams = listed.equations(factors, mode, *given)
            np.testing.assert_allclose(rhs, (x * w) @ design.conj(), atol=1e-10)
            np.testing.assert_allclose(grams, (design.T * w[:, None]) @ design.conj(), atol=1e-10)
            wanted = (design.T * (w[:, None] > 0)) @ design.conj()
            np.testing.assert_allclose(listed.equations(factors, mode)[1], wanted, atol=1e-10)


def test_threads_and_parts_change_no_bit(monkeypatch):
    rng, shape = np.random.default_rng(0), (50, 40, 30)
    listed = Slices([rng.integers(length, size=5000) for length in shape], shape)
    factors, values = [rng.random((length, 5)) for length in shape], rng.random(5000)
    whole = listed.equations(factors, 1, values)
    monkeypatch.setattr(interrupts, "WORK_BETWEEN_CHECKS", 10**4)
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            np.testing.assert_equal(listed.equations(factors, 1, values), whole)


def test_entries_and_factors_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="outside"):
        Slices(np.array([[0, 3], [1, 1]]), (3, 2))
    with pytest.raises(ValueError, match="do not suit"):
        Slices(np.array([[0, 2], [1, 1]]), (3, 2)).equations([np.ones((3, 2)), np.ones((1, 2))], 0)


@pytest.mark.parametrize(("n_rows", "rank"), [(1, 1), (7, 3), (8, 10), (19, 33), (3, 60)])
def test_each_row_solves_its_own_system(n_rows, rank):
    rng = np.random.default_rng(0)
    roots, solution = rng.normal(size=(n_rows, rank, 2 * rank)), rng.normal(size=(n_rows, rank))
    grams = roots @ roots.swapaxes(1, 2)
    grams[n_rows // 2 :][1:2], solution[n_rows // 2 :][1:2] = 0, 0  # a row with no entries
    rhs = np.einsum("ir,irs->is", solution, grams)
    np.testing.assert_allclose(solve_damped(rhs, grams, 1e-13), solution, atol=1e-9)


@pytest.mark.parametrize("size", [1e-60, 1e-9, 1.0, 1e40])
def test_logarithms_of_runs_of_equal_counts(size):
    rng = np.random.default_rng(0)
    counts = np.repeat(rng.choice([1, 1, 1, 2, 2.5, 300], 300), rng.integers(1, 40, 300))
    rates = size * rng.lognormal(size=len(counts))
    assert poisson.sum_logs(counts, rates) == pytest.approx(counts @ np.log(rates), rel=1e-11)


@pytest.mark.parametrize("shape", [(30, 20), (9, 8, 7, 6)])
def test_a_models_values_at_many_entries(shape):
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(length, 5)) for length in shape]
    coords = [rng.integers(length, size=40_000, dtype=np.uint32) for length in shape]
    wanted = np.prod([f[along] for f, along in zip(factors, coords)], axis=0).sum(axis=1)
    np.testing.assert_allclose(values_at(factors, coords), wanted, atol=1e-12)


@pytest.mark.parametrize("has_singular_row", [False, True])
def test_many_rows_get_their_solutions_of_least_norm(has_singular_row):
    rng = np.random.default_rng(0)
    designs, targets = rng.normal(size=(1200, 9, 3)), rng.normal(size=(1200, 9, 1))
    designs[5, 1:] *= not has_singular_row
    rhs, grams = (targets * designs).sum(axis=1), designs.swapaxes(1, 2) @ designs
    wanted = (np.linalg.pinv(designs) @ targets)[..., 0]
    np.testing.assert_allclose(solve_min_norm(rhs, grams, 1e-12), wanted, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, float, complex])
def test_holes_get_zeros_in_every_layout(rng, dtype):
    whole = np.where(rng.random((5, 6, 7)) < 0.3, np.nan, rng.normal(size=(5, 6, 7))).astype(dtype)
    whole.flags.writeable = False
    for values in (
        whole,
        whole.T,
        whole.transpose(1, 0, 2),
        whole[::-1, 1:, ::2],
        whole[:1, :, :1],
    ):
        np.testing.assert_array_equal(without_nan(values), np.nan_to_num(values), strict=True)
