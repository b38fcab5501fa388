"""
PCA, CP and N-PLS
=================

Young corn and soybeans look much alike from the air. Here a linear classifier tells them apart in
patches of a hyperspectral image, from a few features of each patch. PCA and CP choose their
features without the labels, and N-PLS with them.

Data and labels: Baumgardner, Biehl and Landgrebe (2015), as shipped with TensorLy.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from tensorly.datasets import load_indian_pines

from sk_corap import CoRAPCPD, NPLSClassifier
from sk_corap.preprocessing import MultiwayScaler

# Patches of 3 x 3 pixels that do not overlap, each labelled by its centre.
CORN, SOYBEANS = 2, 11
pines = load_indian_pines()
patches = pines.tensor[:144, :144].reshape(48, 3, 48, 3, 200).swapaxes(1, 2)
labels = pines.ticks[0][1:144:3, 1:144:3]
chosen = np.isin(labels, [CORN, SOYBEANS])
shape, y = patches.shape[2:], labels[chosen] == SOYBEANS
X = patches[chosen].reshape(len(y), -1)  # PCA needs flat rows, and ours can fold them again

# %%
# Compare the accuracy
# --------------------
# All three end in linear discriminant analysis. PCA and N-PLS centre the data themselves.
# Neighbouring patches may be in both parts of a split, so other fields would be harder.


def classifiers(rank):
    cp = CoRAPCPD(rank, features="orthonormal", sample_shape=shape, random_state=0)
    return {
        "PCA": make_pipeline(PCA(rank, random_state=0), LinearDiscriminantAnalysis()),
        "CP": make_pipeline(MultiwayScaler(scale_mode=None), cp, LinearDiscriminantAnalysis()),
        "N-PLS": NPLSClassifier(rank, sample_shape=shape),
    }


ranks, folds = [1, 2, 4, 8, 16], StratifiedKFold(3, shuffle=True, random_state=0)
accuracy = {
    name: [cross_val_score(classifiers(rank)[name], X, y, cv=folds).mean() for rank in ranks]
    for name in ("PCA", "CP", "N-PLS")
}
for name, values in accuracy.items():
    print(f"{name:6}", *(f"{value:.2f}" for value in values))

# %%
# See which bands decide
# ----------------------
# Each model is linear, so it has one weight for each entry of a patch. With orthonormal features,
# ``inverse_transform`` takes the classifier's weights back to the patch. CP and PCA find much the
# same directions here, since both describe what varies most. N-PLS looks elsewhere.

pca, cp, npls = (model.fit(X, y) for model in classifiers(8).values())
weights = {
    "PCA": pca[-1].coef_ @ pca[0].components_,
    "CP": cp[1].inverse_transform(cp[-1].coef_),
    "N-PLS": npls.coef_,
}

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
for name, own in weights.items():
    left.plot(ranks, accuracy[name], "o-", label=name)
    spectrum = own.reshape(shape).sum(axis=(0, 1))
    right.plot(spectrum / np.linalg.norm(spectrum), linewidth=1)
left.set_xscale("log", base=2)
left.set_xticks(ranks, map(str, ranks))
left.set(xlabel="components", title="Cross-validated accuracy")
left.legend(frameon=False)
right.set(xlabel="band", ylabel="weight, for soybeans", title="What 8 components look at")
plt.show()

# sphinx_gallery_start_ignore
assert accuracy["N-PLS"][3] > max(accuracy["PCA"] + accuracy["CP"]) + 0.02
assert np.abs(np.subtract(accuracy["CP"], accuracy["PCA"])).max() < 0.03
assert cp[1].relative_fit_ > 0.5
by_hand = cp[0].transform(X) @ weights["CP"][0] + cp[-1].intercept_
assert np.allclose(by_hand, cp.decision_function(X))
# sphinx_gallery_end_ignore
