"""Find non-negative components of cell signalling, in data with holes.

Data: Orcutt-Jahns, Emmel, Snyder, Posner, Carlson and Meyer (2021), as shipped with TensorLy.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from tensorly.datasets import load_IL2data

from sk_corap import CoRAPCPD
from sk_corap.metrics import degeneracy
from sk_corap.plotting import plot_components, plot_convergence

data = load_IL2data()
X = xr.DataArray(data.tensor, coords=dict(zip(data.dims, data.ticks)))
X["doses"] = [f"{dose:.2g}" for dose in data.ticks[2]]  # as labels, they are evenly spaced
holes = np.isnan(X.values)
print(f"{dict(X.sizes)}, {holes.mean():.1%} missing")

model = CoRAPCPD(rank=3, nonnegative=True, random_state=0).fit(X)
print(f"Fit over the observed entries: {model.relative_fit_:.4f}")
print(f"Lowest cosine between components: {degeneracy(model):.2f}")
imputed = model.inverse_transform(model.transform(X))[holes]
print(f"The model fills the holes with values from {imputed.min():.2f} to {imputed.max():.2f}")

Path("output").mkdir(exist_ok=True)
plot_components(model)[0].figure.savefig("output/il2_components.png", dpi=80)
plot_convergence(model)[0].figure.savefig("output/il2_convergence.png", dpi=80)
print("The figures are in output/")
