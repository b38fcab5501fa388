"""
Fluorescence, from scatter to report
====================================

These are the usual steps with excitation-emission spectra: cut the scatter, normalise the samples,
validate the model by halves, compare it with known loadings, and report each component's peak
intensity. The data follow a reaction, so they also have a mode for time. Without one, every step is
the same.

Data: Nikolajsen, Booksh, Hansen and Bro (2003), as shipped with TensorLy.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from tensorly.datasets import load_kinetic

from sk_corap import CoRAPCPD
from sk_corap.metrics import factor_match_score
from sk_corap.model_selection import split_half

data = load_kinetic()
modes = ["sample", "emission", "excitation", "minutes"]
raw = xr.DataArray(data.tensor, coords=dict(zip(modes, data.ticks)))
raw = raw.where(~data.missing_values_position).drop_isel(sample=data.outlier_measurements_idx)
raw = raw.isel(minutes=slice(None, None, 3))

# %%
# Cut the scatter, and normalise
# ------------------------------
# Scatter does not follow the model, so make holes of it, and not zeros. Rayleigh scatter lies at
# the excitation's wavelength and at twice that, which these spectra do not reach. The Raman band of
# water, 3400 cm⁻¹ from the excitation, crosses one corner.
#
# Giving each sample the same size keeps the strongest ones from deciding the spectra. We set a
# third of the samples aside, to play another study later.

shift = 1e7 / raw.excitation - 1e7 / raw.emission
is_rayleigh = (raw.emission < raw.excitation + 15) | (abs(raw.emission - 2 * raw.excitation) < 15)
cut = raw.where(~is_rayleigh & (abs(shift - 3400) > 300))
normalised = cut / np.sqrt((cut**2).mean(modes[1:]))
is_ours = np.arange(len(cut)) % 3 > 0
X = normalised[is_ours]

# %%
# Fit, and validate by halves
# ---------------------------
# Each number is the match of a component's loadings between the models of two halves of the
# samples. A common demand is 0.95 in both spectra.

model = CoRAPCPD(3, nonnegative=True, random_state=0).fit(X)
halves = split_half(X, 3, estimator=model, n_splits=3, per_component=True)
print(pd.DataFrame(halves, columns=modes[1:]).rename_axis("component").round(3))

# %%
# Compare with known loadings
# ---------------------------
# A paper or a database gives a table for each of the two spectra. These data come with none, so we
# make such tables from the samples that we set aside. In your work, read them from a file and
# interpolate them to your wavelengths. ``None`` stands for each mode that the source does not give.
# Expect a lower match from another laboratory than from these samples of the same series.

other = CoRAPCPD(3, nonnegative=True, random_state=0).fit(normalised[~is_ours]).to_xarray()
known = {mode: other[f"{mode}_factor"].to_pandas() for mode in ("emission", "excitation")}
match = factor_match_score(model, [None, *known.values(), None], per_component=True)
print(f"Match with the known spectra: {match.round(3)}")

# %%
# Report the peak intensities
# ---------------------------
# A score depends on how the loadings are scaled. The peak intensity, or Fmax, does not: it is the
# component's largest fluorescence in a sample, in the instrument's units. Take the scores of the
# data as they were before they were normalised.

peaks = np.prod([factor.max(axis=0) for factor in model.factors_[1:]], axis=0)
fmax = pd.DataFrame(model.transform(cut) * peaks, cut["sample"].to_index())
print(fmax.rename_axis(columns="component").head().round())

figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for panel, mode in zip(axes, known):
    at = modes.index(mode)
    panel.plot(model.mode_coords_[at], model.factors_[at])
    panel.plot(known[mode], "k:", linewidth=1)
    panel.set(xlabel=f"{mode} (nm)", ylabel="loading")
axes[0].set_title("Our spectra, and the known ones dotted")
fmax.plot(ax=axes[2], style="o", markersize=3, ylabel="Fmax").legend(title="component")
plt.show()

# sphinx_gallery_start_ignore
assert model.converged_
assert halves.min() > 0.95
assert match.min() > 0.95
alone = model.inverse_transform(model.transform(cut) * [1, 0, 0])
assert np.allclose(alone.max(axis=(1, 2, 3)), fmax[0])
assert 0 < int(cut.isnull().all("sample").sum()) < 0.1 * cut[0].size
# sphinx_gallery_end_ignore
