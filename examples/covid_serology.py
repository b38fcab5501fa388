"""Choose the rank of antibody measurements, look for outliers, and classify the samples.

Data: Zohar et al. (2020), as arranged by Tan et al. (2021) and shipped with TensorLy.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tensorly.datasets import load_covid19_serology

from sk_corap import CoRAPCPD
from sk_corap.model_selection import select_rank, split_half
from sk_corap.plotting import plot_components, plot_outliers, plot_rank_selection
from sk_corap.preprocessing import MultiwayScaler

data = load_covid19_serology()
status, antigens, receptors = data.ticks
raw = data.tensor
X = xr.DataArray(
    MultiwayScaler(scale_mode=2).fit_transform(raw),
    dims=data.dims,
    coords={"antigens": antigens, "receptors": receptors},
)

selection = select_rank(X, range(1, 6), random_state=0)
print(selection)
print(f"Split-half agreement: {split_half(X, selection.rank, random_state=0):.3f}")

model = CoRAPCPD(selection.rank, random_state=0).fit(X)
Path("output").mkdir(exist_ok=True)
plot_rank_selection(selection)[0].figure.savefig("output/covid_rank.png", dpi=80)
plot_components(model)[0].figure.savefig("output/covid_components.png", dpi=80)
plot_outliers(model, X).figure.savefig("output/covid_outliers.png", dpi=80)

# The data do not say which samples share a patient, so a patient may be in both parts of a split.
infected = np.asarray(status) != "Negative"
pipeline = make_pipeline(
    MultiwayScaler(scale_mode=2), model, StandardScaler(), LogisticRegression()
)
folds = StratifiedKFold(5, shuffle=True, random_state=0)
auc = cross_val_score(pipeline, raw, infected, cv=folds, scoring="roc_auc")
print(f"Infected against negative: area under the ROC curve {auc.mean():.3f}")
print("The figures are in output/")
