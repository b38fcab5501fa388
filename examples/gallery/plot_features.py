"""
Features in a grid search
=========================

CP turns each sample into a few features, as PCA does, and can be tuned in a pipeline like any other
step. Here it describes patches of a hyperspectral image, and a classifier names the land cover.
The search covers the two settings of the compression: the width of the cores, R′ =
``rank + oversample``, and their number, ``M``. They seldom matter much, as you will see, so in your
own work search over the rank first.

Data and labels: Baumgardner, Biehl and Landgrebe (2015), as shipped with TensorLy.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC
from tensorly.datasets import load_indian_pines

from sk_corap import CoRAPCPD

# Patches of 3 x 3 pixels that do not overlap, each labelled by its centre. 0 means no label.
pines = load_indian_pines()
patches = pines.tensor[:144, :144].reshape(48, 3, 48, 3, 200).swapaxes(1, 2)
labels = pines.ticks[0][1:144:3, 1:144:3]
common = (labels > 0) & (np.bincount(labels.ravel())[labels] >= 30)
X, y = patches[common], labels[common]
X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)
print(f"{len(X)} patches of shape {X.shape[1:]}, in {len(set(y))} classes")

# %%
# Search
# ------
# ``features="orthonormal"`` keeps the distances between samples, which a downstream model relies
# on. Such features need no settled components, so each fit ends after a few sweeps.

cp = CoRAPCPD(20, features="orthonormal", random_state=0)
pipeline = Pipeline([("cp", cp), ("svm", SVC(C=1000))])
grid = {"cp__M": [1, 2, 3], "cp__oversample": [0, 10]}
search = GridSearchCV(pipeline, grid, cv=3).fit(X_train, y_train)
accuracy = search.score(X_test, y_test)
print(f"Best settings: {search.best_params_}")
print(f"Accuracy on held-out patches of the same fields: {accuracy:.3f}")

# %%
# Look at the result
# ------------------
# The bars show the spread over the folds. A difference between settings that is smaller than that
# is no reason to leave the defaults. The maps include the training patches.

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
means, spreads = (search.cv_results_[f"{of}_test_score"].reshape(3, 2) for of in ("mean", "std"))
for n, extra in enumerate(grid["cp__oversample"]):
    at = np.add(grid["cp__M"], 0.1 * n - 0.05)
    axes[0].errorbar(at, means[:, n], spreads[:, n], fmt="o", label=f"R′ = {cp.rank + extra}")
axes[0].set(xlabel="M", xticks=grid["cp__M"], title="Cross-validated accuracy")
axes[0].margins(y=0.3)
axes[0].legend(frameon=False, ncols=2, loc="upper center")
for panel, title, crops in zip(axes[1:], ["True land cover", "Predicted"], [y, search.predict(X)]):
    picture = np.full(labels.shape, np.nan)
    picture[common] = np.searchsorted(np.unique(y), crops)
    panel.imshow(picture, cmap="Paired", vmin=-0.5, vmax=11.5)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()

# sphinx_gallery_start_ignore
assert np.isfinite(means).all()
assert accuracy > 0.75
# sphinx_gallery_end_ignore
