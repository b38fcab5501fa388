"""Slow, plain computations that share no code with the package."""

import numpy as np


def dense(weights, factors):
    operands = [weights, [0]]
    for mode, factor in enumerate(factors, start=1):
        operands += [factor, [mode, 0]]
    return np.einsum(*operands, range(1, len(factors) + 1), optimize=True)


def draw(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def low_rank(shape, rank, noise=0.0, dtype=float, seed=0):
    """Return a tensor and its Gaussian factors."""
    rng = np.random.default_rng(seed)
    factors = [draw(rng, (length, rank), np.result_type(dtype, float)) for length in shape]
    X = dense(np.ones(rank), factors)
    extra = draw(rng, shape, X.dtype)
    X = X + noise * np.linalg.norm(X) / np.linalg.norm(extra) * extra
    return np.ascontiguousarray(X, dtype), factors


def fit_of(X, weights, factors):
    """Return the relative fit over the entries that are not NaN, in double precision."""
    wide = np.result_type(X.dtype, factors[0].dtype, float)
    model = dense(weights.astype(wide), [factor.astype(wide) for factor in factors])
    observed = ~np.isnan(X)
    return 1 - np.linalg.norm((X - model)[observed]) / np.linalg.norm(X[observed].astype(wide))


def model_fit(X, model):
    return fit_of(X, model.weights_, model.factors_)


def unfold(X, mode):
    return np.moveaxis(X, mode, 0).reshape(X.shape[mode], -1)


def design(factors):
    """Return the matrix whose columns are the flattened components."""
    ones = np.ones(1)
    columns = [dense(ones, [f[:, [r]] for f in factors]) for r in range(factors[0].shape[1])]
    return np.stack([column.ravel() for column in columns], axis=1)


def punch(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def assert_same_model(first, second, tol=1e-6):
    assert abs(first.relative_fit_ - second.relative_fit_) < tol
    np.testing.assert_allclose(first.weights_, second.weights_, rtol=100 * tol)
    for ours, theirs in zip(first.factors_, second.factors_):
        np.testing.assert_allclose(ours, theirs, atol=100 * tol)


def drawn(problem, rank, rng):
    """Return positive random factors of the shapes that a problem has."""
    return [rng.random((length, rank)) for length in problem.shape]
