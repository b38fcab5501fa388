"""
Monitor batches of unequal length
=================================

A reactor logs eight sensors during each batch. The batches differ in length, and their phases come
early or late. We model the good ones, watch new ones, and name the sensor behind an alarm. We make
up the batches, so that we know which are faulty.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sk_corap import PARAFAC2
from sk_corap.metrics import sample_residuals, screen_samples
from sk_corap.model_selection import select_rank
from sk_corap.plotting import plot_components, plot_outliers, plot_rank_selection
from sk_corap.preprocessing import MultiwayScaler

rng = np.random.default_rng(0)
names = ["feed", "jacket", "core", "pressure", "stirrer", "coolant", "off-gas", "level"]
sensors = pd.Index(names, name="sensor")
units = np.array([20, 80, 90, 3, 400, 15, 0.5, 1])
# How far each sensor follows the charging, the reaction and the cooling.
responses = np.array(
    [
        [1.0, 0.6, 0.2, 0.1, 0.7, 0.0, 0.1, 0.8],
        [0.1, 0.3, 1.0, 0.9, 0.5, 0.4, 0.8, 0.2],
        [0.0, 0.5, 0.2, 0.1, 0.4, 1.0, 0.4, 0.6],
    ]
)


def batch():
    """Return the sensors' readings above their idle levels, each in its own unit."""
    minutes = pd.Index(np.arange(rng.integers(60, 80)), name="minute")
    peaks = rng.uniform(0, 12) + np.array([12, 24, 36])
    phases = np.exp(-(((minutes.to_numpy()[:, None] - peaks) / 7) ** 2))
    readings = phases * rng.uniform(0.6, 1.4, 3) @ responses
    return pd.DataFrame(units * (readings + rng.normal(0, 0.02, readings.shape)), minutes, sensors)


good = pd.Series({f"G{n}": batch() for n in range(30)}).rename_axis("batch")
new = pd.Series({f"N{n}": batch() for n in range(8)}).rename_axis("batch")
new["N2"]["pressure"] += 0.01 * np.arange(len(new["N2"]))  # This gauge drifts.
new["N5"].loc[30:45, "coolant"] *= 0.5  # This valve sticks for a while.

# %%
# Scale the sensors, so that their units do not decide the model, and choose the rank. The readings
# are zero while the reactor is idle, so they need no centring.

scaler = MultiwayScaler(center=False).fit(good)
X = scaler.transform(good)
selection = select_rank(X, range(1, 5), estimator=PARAFAC2(), random_state=0)
plot_rank_selection(selection)

# %%
# Each component is one phase: its size in each batch, its course, and the sensors that follow it.

model = PARAFAC2(selection.rank, random_state=0).fit(X)
plot_components(model)

# %%
# New batches get the same scaling. The good batches set the limits.

X_new = scaler.transform(new)
screening = screen_samples(X_new, model, reference=X)
print(screening)
plot_outliers(model, X_new, reference=X)

# %%
# Split each alarm's residual over the sensors. The faulty one stands out, although the model
# spreads a part of its error over the others.

by_sensor = pd.DataFrame(sample_residuals(X_new, model, by="sensor"), new.index, sensors)
alarms = by_sensor[screening.flagged]
# sphinx_gallery_start_ignore
assert len(alarms)
# sphinx_gallery_end_ignore
print(alarms.idxmax(axis=1))
_, ax = plt.subplots(figsize=(7, 3), layout="constrained")
alarms.T.plot.bar(ax=ax, rot=0, ylabel="squared residual")
plt.show()

# sphinx_gallery_start_ignore
assert selection.rank == 3
assert alarms.idxmax(axis=1).to_dict() == {"N2": "pressure", "N5": "coolant"}
# sphinx_gallery_end_ignore
