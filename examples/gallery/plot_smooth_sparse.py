"""
Smooth time courses and sparse markers
======================================

In strong noise, what you know of a factor's shape is worth many more measurements. We make up
subjects by genes by days, where each of three responses involves a few genes and has a smooth
course. The days are unevenly spaced, and nothing was measured on three of them.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from sk_corap import CoRAPCPD

rng = np.random.default_rng(0)
days = np.sort(np.append(rng.uniform(0, 20, 50), rng.uniform(20, 60, 30)))
courses = np.exp(-(((days[:, None] - [6, 18, 40]) / [4, 7, 12]) ** 2))
markers = np.zeros((150, 3))
for column in markers.T:
    column[rng.choice(150, 9, replace=False)] = rng.uniform(0.5, 1.5, 9)
courses, markers = (factor / np.linalg.norm(factor, axis=0) for factor in (courses, markers))

signal = np.einsum("ir,jr,kr->ijk", rng.normal(size=(12, 3)), markers, courses)
values = signal + 5 * signal.std() * rng.standard_normal(signal.shape)
values[:, :, [20, 60, 61]] = np.nan
X = xr.DataArray(values, {"day": days}, ("subject", "gene", "day"))

# %%
# Fit with and without the constraints
# ------------------------------------
# Neither constraint needs a strength. The fit chooses one for each column, and tells what it chose.
# The free model can say nothing of the empty days, so it goes without them.

free = CoRAPCPD(3, random_state=0).fit(X.dropna("day"))
shaped = CoRAPCPD(3, constraints={"gene": "sparse", "day": "smooth"}, random_state=0).fit(X)
print("Genes kept:", shaped.constraints_[1]["n_nonzero"])
print("Degrees of freedom:", shaped.constraints_[2]["df"].round(1))

# %%
# Compare both with the truth
# ---------------------------

figure, axes = plt.subplots(2, 2, figsize=(9, 5), sharex="col", sharey="col", layout="constrained")
errors = {}
for (left, right), (name, model) in zip(axes, {"Free": free, "Constrained": shaped}.items()):
    order = np.abs(markers.T @ model.factors_[1]).argmax(axis=1)
    genes, course = (factor[:, order] for factor in model.factors_[1:])
    at = model.mode_coords_[2]
    left.plot(genes, ".")
    right.plot(days, courses, color="0.8", linewidth=4)
    right.plot(at, course)
    left.set_ylabel(name)
    true = courses[np.isin(days, at)]
    errors[name] = np.linalg.norm(genes - markers), np.linalg.norm(course - true)
    print(f"{name}: errors of {errors[name][0]:.2f} in genes and {errors[name][1]:.2f} in days")
left.set_xlabel("gene")
right.set_xlabel("day (the truth is grey)")
plt.show()

# sphinx_gallery_start_ignore
assert shaped.converged_
assert np.all(np.divide(errors["Constrained"], errors["Free"]) < 0.6)
assert max(errors["Constrained"]) < 0.25
# sphinx_gallery_end_ignore
