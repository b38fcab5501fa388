"""
Predicting what was not measured
================================

Antibodies in 438 blood samples were measured against 6 antigens, with 11 receptors. Suppose that
each sample had been tested against only some of the antigens. Can a model fill in the others?

Data: Tan, Murphy, Alpay, Taylor and Meyer (2021), as shipped with TensorLy.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_covid19_serology

from sk_corap import CoRAPCPD

truth = load_covid19_serology().tensor
is_tested = np.random.default_rng(0).random(truth.shape[:2]).argsort(axis=1) < 2
X = np.where(is_tested[:, :, None], truth, np.nan)
holes = np.isnan(X)

# %%
# Each sample now has two of the six antigens. Plain least squares fits those closely, and so gives
# wild values for the rest. The default chooses its ridge on antigens that it holds out in turn, and
# gives each sample its expected scores.

filled = {"the mean of other samples": np.broadcast_to(np.nanmean(X, axis=0), X.shape)}
with warnings.catch_warnings(action="ignore"):  # Six components are too many to interpret here.
    for name, alpha in (("least squares", 0.0), ("the default", "auto")):
        model = CoRAPCPD(6, alpha=alpha, random_state=0)
        filled[name] = model.inverse_transform(model.fit_transform(X))

errors = {name: np.sqrt(np.mean((values - truth)[holes] ** 2)) for name, values in filled.items()}
figure, panels = plt.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
for panel, (name, values) in zip(panels, filled.items()):
    panel.plot(truth[holes], values[holes], ".", markersize=1)
    panel.axline((0, 0), slope=1, color="0.3", linewidth=1)
    panel.set(title=f"{name}: error {errors[name]:.2f}", xlabel="measured", ylim=(-8, 8))
panels[0].set_ylabel("predicted")
plt.show()
print({name: round(float(error), 2) for name, error in errors.items()})

# sphinx_gallery_start_ignore
assert errors["the default"] < 0.7 * errors["the mean of other samples"]
assert errors["the default"] < 0.7 * errors["least squares"]
# sphinx_gallery_end_ignore
