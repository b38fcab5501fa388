"""
Predict links from zeros and ones
=================================

Which people are related, and how? We make up a network with six kinds of link, hide a fifth of the
answers, and predict them. ``BernoulliCPD`` models the log odds of a link, so its predictions are
probabilities. Least squares, at the same rank, is there for comparison.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit
from sklearn.calibration import CalibrationDisplay
from sklearn.metrics import PrecisionRecallDisplay, log_loss

from sk_corap import BernoulliCPD, CoRAPCPD

rng = np.random.default_rng(0)
factors = [rng.standard_normal((length, 3)) for length in (50, 50, 6)]
chances = expit(2 * np.einsum("ir,jr,kr->ijk", *factors) - 3)
links = rng.random(chances.shape) < chances
hidden = rng.random(links.shape) < 0.2
X = np.where(hidden, np.nan, links)
print(f"{links.mean():.0%} of the possible links exist")

# %%
# Fit, and predict the hidden entries
# -----------------------------------
# Three components make the links, and a fourth says that they are rare.

models = {
    "Bernoulli": BernoulliCPD(4, random_state=0),
    "least squares": CoRAPCPD(4, random_state=0),
}
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
losses = {"truth": log_loss(links[hidden], chances[hidden])}
for name, model in models.items():
    predicted = model.fit(X).predict_entries(np.nonzero(hidden)).clip(1e-3, 1 - 1e-3)
    losses[name] = log_loss(links[hidden], predicted)
    PrecisionRecallDisplay.from_predictions(links[hidden], predicted, name=name, ax=left)
    CalibrationDisplay.from_predictions(links[hidden], predicted, n_bins=8, name=name, ax=right)
print("Log loss:", ", ".join(f"{name} {loss:.3f}" for name, loss in losses.items()))
plt.show()

# sphinx_gallery_start_ignore
assert losses["Bernoulli"] < 1.15 * losses["truth"] < losses["least squares"]
# sphinx_gallery_end_ignore
