"""Classify land cover from CP scores, with a grid search over `oversample` and `M`.

Data and labels: Baumgardner, Biehl and Landgrebe (2015), as shipped with TensorLy.
"""

import warnings

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline
from tensorly.datasets import load_indian_pines

from sk_corap import CoRAPCPD
from sk_corap.exceptions import DegeneracyWarning

# Cut Indian Pines into patches of 3 x 3 pixels that do not overlap, labelled by their centres.
pines = load_indian_pines()
X = pines.tensor[:144, :144].reshape(48, 3, 48, 3, 200).swapaxes(1, 2).reshape(-1, 3, 3, 200)
y = pines.ticks[0][1:144:3, 1:144:3].ravel()
common = (y > 0) & (np.bincount(y)[y] >= 30)  # 0 is unlabelled
X, y = X[common], y[common]
X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)

# Components that cancel are hard to interpret, but they make features as good as any.
warnings.simplefilter("ignore", DegeneracyWarning)
pipeline = Pipeline([("cp", CoRAPCPD(25, random_state=0)), ("lda", LinearDiscriminantAnalysis())])
search = GridSearchCV(pipeline, {"cp__oversample": [2, 10], "cp__M": [1, 2, 3]}, cv=3)
search.fit(X_train, y_train)
print(f"{len(X)} patches of {len(set(y))} classes. Best settings: {search.best_params_}")
print(f"Accuracy on held-out patches of the same fields: {search.score(X_test, y_test):.3f}")
