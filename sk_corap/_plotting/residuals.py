"""Draw one sample's data, its model and its residual side by side."""

from numbers import Integral
from typing import Any

import numpy as np

from .._analysis.residuals import OneSample, one_sample
from .._analysis.samples import SampleFits, as_fitted, fit_samples
from .._labels.matching import locate, plain
from .._typing import Array
from .canvas import add_notes, panels, printed
from .modes import Mode, choose


def plot_residuals(
    model: Any,
    X: Any,
    *,
    sample: Any = None,
    sample_weight: Any = None,
    entry_weight: Any = None,
    ax: Any = None,
) -> Array:
    """Draw a sample, its model and their difference, which should look like noise.

    A matrix is drawn as an image, with its holes in grey. Of a sample with more modes, the matrix
    with the largest residual is drawn. Coupled blocks get a row each.

    Parameters
    ----------
    model : fitted estimator or CP model
        As for `~sk_corap.metrics.sample_residuals`.
    X : array-like of shape (n_samples, J, K, ...), blocks, or sequence of matrices
        The training data, or new samples. Complex values are drawn by their modulus.
    sample : label or int, default=None
        The sample to draw, by its label or else its position. None takes the one with the largest
        mean squared residual.
    sample_weight : array-like of shape (n_samples,), default=None
        Multiplies the squared residuals in that choice.
    entry_weight : array-like that broadcasts to X, or a dict of those by block, default=None
        As for `transform`. The residuals are multiplied by the roots of the weights.
    ax : array-like of Axes of shape (3,) or (n_blocks, 3), default=None
        Where to draw.

    Returns
    -------
    axes : ndarray of Axes of shape (3,), or (n_blocks, 3) for coupled data
        The panels of the data, the model and the residual.

    Examples
    --------
    >>> from sk_corap.datasets import make_noisy_cp
    >>> from sk_corap.plotting import plot_residuals
    >>> X, truth = make_noisy_cp((20, 15, 10), rank=2, noise=0.1, random_state=0)
    >>> X[6, 3] += 1
    >>> plot_residuals(truth, X)[0].get_title()
    'data of sample 6'
    """
    fits = as_fitted(fit_samples(X, model, sample_weight, entry_weight), model)
    at = _position(fits, sample)
    name = f"sample {printed(fits.labels[at] if len(fits.labels) else at)}"
    axes = panels(ax, 3, [3.3] * 3, 3.1, rows=len(fits.blocks)).reshape(-1, 3)
    for block, row in zip(fits.blocks, axes):
        found, place = _worst_matrix(one_sample(fits, block, at))
        is_weighted = block.block.entry_weights is not None
        (_draw_images if found.data.ndim == 2 else _draw_curves)(row, found)
        titles = f"{block.part.name or 'data'} of {name}{place}", "model", "residual"
        for panel, title in zip(row, titles):
            panel.set_title(title, fontsize="medium")
        if is_weighted:
            row[2].set_title("weighted residual", fontsize="medium")
    add_notes(axes[0, 0], model, whole_figure=ax is None)
    return axes if fits.model.parts[0].name else axes[0]


def _position(fits: SampleFits, sample: Any) -> int:
    count = fits.samples.count
    if sample is None:
        n_observed = np.maximum(sum(block.n_observed for block in fits.blocks), 1)
        return int(np.argmax(fits.weights * fits.squared_residuals().sum(axis=1) / n_observed))
    at = locate(plain([sample]), fits.labels) if len(fits.labels) else None
    if at is not None and at[0] >= 0:
        return int(at[0])
    if isinstance(sample, Integral) and -count <= int(sample) < count:
        return int(sample) % count
    raise ValueError(f"sample must be a label or a position among {count} samples, got {sample!r}.")


def _worst_matrix(found: OneSample) -> tuple[OneSample, str]:
    """Keep a sample's first two modes, where the residual is largest. Also say where that is."""
    if found.data.ndim <= 2:
        return found, ""
    squares = np.nansum(np.abs(found.residual) ** 2, axis=(0, 1))
    where = np.unravel_index(squares.argmax(), squares.shape)
    about = zip(found.names[2:], found.coords[2:], where)
    place = ", ".join(f"{name} {printed(own[at] if len(own) else at)}" for name, own, at in about)
    data, model, residual = (values[(..., *where)] for values in found[:3])
    return OneSample(data, model, residual, found.names[:2], found.coords[:2]), f"\nat {place}"


def _real(found: OneSample) -> list[Array]:
    return [np.abs(values) if values.dtype.kind == "c" else values for values in found[:3]]


def _modes(found: OneSample) -> list[Mode]:
    about = zip(found.names, found.coords, found.data.shape)
    return [choose(name, labels, np.zeros((length, 1)), False) for name, labels, length in about]


def _draw_curves(row: Array, found: OneSample) -> None:
    (mode,) = _modes(found)
    order = np.argsort(mode.x, kind="stable")
    row[1].sharey(row[0])
    for panel, values in zip(row, _real(found)):
        style = {"marker": "o" if len(order) <= 60 or mode.kind != "line" else "", "markersize": 3}
        panel.plot(mode.x[order], values[order], ls="-" if mode.kind == "line" else "", **style)
        panel.axhline(0, color="0.75", lw=0.6, zorder=0)
        mode.set_axis(panel)
        panel.set_xlabel(mode.name)


def _draw_images(row: Array, found: OneSample) -> None:
    """Data and model share their colours. The residual has its own, with zero as white."""
    from matplotlib import colormaps

    across, up = _modes(found)
    order = np.ix_(np.argsort(across.x, kind="stable"), np.argsort(up.x, kind="stable"))
    data, model, residual = _real(found)
    seen = model if np.isnan(data).all() else np.append(data, model[~np.isnan(data)])
    low, high, peak = np.nanmin(seen), np.nanmax(seen), np.nanmax(np.abs(residual), initial=0) or 1
    scales = [("viridis", low, high)] * 2 + [("RdBu_r", -peak, peak)]
    for at, (panel, values, (name, least, most)) in enumerate(zip(row, _real(found), scales)):
        mesh = panel.pcolormesh(
            np.sort(across.x),
            np.sort(up.x),
            np.ma.masked_invalid(values[order].T),
            shading="nearest",
            cmap=colormaps[name].with_extremes(bad="0.8"),
            vmin=least,
            vmax=most,
            rasterized=True,
        )
        across.set_axis(panel)
        panel.set_xlabel(across.name)
        if up.texts is not None:
            shown = slice(None, None, -(-len(up.x) // 20))
            panel.set_yticks(up.x[shown], up.texts[shown], fontsize="small")
        elif up.x.dtype.kind in "iu":
            panel.locator_params(axis="y", integer=True)
        if at:
            panel.tick_params(labelleft=False)
            panel.figure.colorbar(mesh, ax=panel, pad=0.02)
    row[0].set_ylabel(up.name)
