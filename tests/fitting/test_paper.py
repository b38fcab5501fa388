"""The paper's algorithm against a literal transcription of its equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, design, low_rank, model_fit, unfold

from sk_corap import CompressedCPD, CoRAPCPD
from sk_corap._compression.independent import independent_compression
from sk_corap._compression.sequential import sequential_compression
from sk_corap._sources.tensor import Tensor
from sk_corap._strategies import cores as core_strategy

SHAPE, RANK, WIDTH, M = (30, 28, 26), 4, 6, 3


def literal_triads(T, seed):
    rng, bases = np.random.default_rng(seed), []
    for mode in range(3):
        shape = [WIDTH if m == mode else n for m, n in enumerate(T.shape)]
        test_matrix, Tn = unfold(rng.standard_normal(shape), mode).T, unfold(T, mode)
        sketches = [
            np.linalg.matrix_power(Tn @ Tn.T, m) @ Tn @ test_matrix for m in range(1, M + 1)
        ]
        bases.append([np.linalg.svd(sketch)[0][:, :WIDTH] for sketch in sketches])
    return [(U, V, bases[2][-1]) for U, V in zip(*bases[:2])]


@pytest.fixture
def fusions(monkeypatch):
    """Record what the estimator hands to the fusion stage."""
    seen, fuse = [], core_strategy.fuse
    monkeypatch.setattr(
        core_strategy,
        "fuse",
        lambda *args: seen.append((args[0].problem.compression, args[1])) or fuse(*args),
    )
    return seen


@pytest.mark.parametrize("block", [1000, 2**19])
def test_cores_are_those_of_the_equations(block, monkeypatch):
    monkeypatch.setattr("sk_corap._sources.local._MEMORY_BLOCK", block)
    T, _ = low_rank(SHAPE, RANK, noise=2.0)
    found = independent_compression(Tensor.of(T), WIDTH, [1, 2, 3], np.random.default_rng(5))
    assert len(found.cores) == M
    for core, triad in zip(found.cores, literal_triads(T, 5)):
        rotations = [core.bases[mode].T @ triad[mode] for mode in range(3)]
        for rotation in rotations:  # a basis is defined up to a rotation
            assert_allclose(rotation.T @ rotation, np.eye(WIDTH), atol=1e-8)
        ours = np.einsum("abc,ai,bj,ck->ijk", core.tensor.to_array(), *rotations)
        assert_allclose(ours, np.einsum("abc,ai,bj,ck->ijk", T, *triad, optimize=True), atol=1e-7)


def test_selection_and_back_projection_are_those_of_the_equations(fusions):
    choices = []
    for seed in range(4):
        T, _ = low_rank(SHAPE, RANK, noise=2.0, seed=seed)
        for rule in ("core", "fit"):
            model = CoRAPCPD(RANK, M, 2, 1, sketch="independent", fusion=rule, refine=0)
            model.set_params(random_state=seed).fit(T)
            compression, models = fusions[-1]
            estimates, errors = [], []
            for core, factors, triad in zip(compression.cores, models, literal_triads(T, seed)):
                estimates.append(
                    dense(np.ones(RANK), [core.bases[n] @ factors[n] for n in range(3)])
                )
                difference = T - estimates[-1]
                inside = np.einsum("abc,ai,bj,ck->ijk", difference, *triad, optimize=True)
                errors.append(np.linalg.norm(inside if rule == "core" else difference))
            assert model.m_opt_ == np.argmin(errors) + 1
            assert_allclose(dense(*model.cp_tensor_), estimates[model.m_opt_ - 1], atol=1e-9)
            assert model.relative_fit_ == pytest.approx(model_fit(T, model), abs=1e-10)
            choices.append(model.m_opt_)
    assert choices[::2] != choices[1::2]


@pytest.mark.parametrize(("n_cores", "oversample"), [(1, 0), (2, 10), (4, 3)])
def test_the_default_path_couples_m_cores_of_the_asked_width(n_cores, oversample, fusions):
    X, _ = low_rank((40, 35, 30), 3, noise=1.0)
    model = CoRAPCPD(3, n_cores, oversample, random_state=0).fit(X)
    compression, _ = fusions[0]
    assert [core.tensor.shape for core in compression.cores] == [(3 + oversample,) * 3] * n_cores
    assert len({core.tensor.sq_norm for core in compression.cores}) == n_cores
    assert 1 <= model.m_opt_ <= n_cores


def test_the_shared_factor_is_fitted_to_all_cores_together(fusions):
    X, _ = low_rank((40, 35, 30), 3, noise=3.0)
    CoRAPCPD(3, 3, 3, 0, tol=1e-12, refine=0, random_state=0).fit(X)
    compression, models = fusions[0]
    mode = compression.shared_mode
    designs = [design([f for m, f in enumerate(model) if m != mode]) for model in models]
    fibres = [unfold(core.tensor.to_array(), mode).T for core in compression.cores]
    together = np.linalg.lstsq(np.vstack(designs), np.vstack(fibres), rcond=None)[0].T
    for model, own_design, own_fibres in zip(models, designs, fibres):
        alone = np.linalg.lstsq(own_design, own_fibres, rcond=None)[0].T
        assert np.linalg.norm(model[mode] - together) < 1e-3 * np.linalg.norm(alone - together)


def test_higher_power_orders_capture_more_in_the_same_two_passes(as_if_large):
    X, _ = low_rank((60, 60, 60), 5, noise=2.0)
    tensor = Tensor.of(X)
    found = sequential_compression(tensor, 5, 7, [0, 1, 3], np.random.default_rng(0))
    assert np.all(np.diff([core.tensor.sq_norm for core in found.cores]) > 0)
    assert tensor.source.n_passes == 2
    low, high = (CoRAPCPD(5, 1, 2, q, refine=0, random_state=0).fit(X) for q in (0, 3))
    assert high.relative_fit_ > low.relative_fit_


def test_hooi_fits_better_than_the_truncated_mlsvd():
    X, _ = low_rank(SHAPE, RANK, noise=2.0)
    plain, iterated = (
        CompressedCPD(RANK, 0, compression=name, refine=0, random_state=0).fit(X).relative_fit_
        for name in ("mlsvd", "hooi")
    )
    assert iterated > plain
