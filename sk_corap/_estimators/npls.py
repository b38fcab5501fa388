"""The estimators whose components use the target."""

from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score

from .._npls.linear import Linear, discriminants, least_squares
from .._typing import Array
from .npls_base import BaseNPLS
from .targets import read_classes, read_numbers


class NPLSRegressor(MultiOutputMixin, RegressorMixin, BaseNPLS):
    """Regression by multiway partial least squares (N-PLS, Bro 1996).

    Each component has one vector of weights for each mode, chosen so that its scores covary most
    with what the earlier components have left of the targets. X and y are centred, and not scaled.
    A matrix gets the predictions of ``PLSRegression(scale=False)``.

    Parameters
    ----------
    rank : int, default=2
        The number of components. Choose it by cross-validation.
    sample_shape : tuple of int, default=None
        Read the rows of 2-D input as tensors of this shape, in C order.

    Attributes
    ----------
    coef_ : ndarray of shape (J, K, ...) or (n_targets, J, K, ...)
        The prediction for a complete sample is the sum of its entries times these, plus
        `intercept_`. There is an axis for the targets if `y` had one.
    intercept_ : float or ndarray of shape (n_targets,)
        The prediction for a sample of zeros.
    factors_ : list of ndarray of shape (length, rank)
        The scores of the training samples, and then the weights of each other mode. The weights
        are unit columns, whose largest entry is positive.
    mean_ : ndarray of shape (J, K, ...)
        The mean sample. It is NaN where no sample was observed, and those entries are never used.
    mode_names_ : list of str
        The names of the modes: an xarray's dimensions, or "mode 0", "mode 1", ...
    mode_coords_ : list of ndarray
        The labels along each mode. An array is empty where the input had none.
    n_features_in_ : int
        The length of axis 1 of the input.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names, if the input was a data frame with string names.
    format_version_ : int
        The version of the stored form, which later releases can open.

    See Also
    --------
    NPLSClassifier : The same components, for classes.
    CoRAPCPD : Components that describe X, whatever the target.

    Examples
    --------
    >>> from sk_corap import NPLSRegressor
    >>> from sk_corap.datasets import make_noisy_cp
    >>> X, truth = make_noisy_cp((100, 20, 10), rank=3, noise=0.1, random_state=0)
    >>> y = truth.factors[0][:, 0]
    >>> model = NPLSRegressor(rank=3).fit(X[:70], y[:70])
    >>> model.coef_.shape, round(model.score(X[70:], y[70:]), 2)
    ((20, 10), 1.0)
    """

    score, _metric = BaseNPLS.score, staticmethod(r2_score)

    def predict(self, X: Any) -> Array:
        """Predict the targets from each sample's scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            As for `transform`.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            With as many axes as the `y` of the fit.
        """
        outputs = self._outputs(X)
        return outputs[:, 0] if self._has_one_target else outputs

    def _targets(self, y: Any, counts: Array) -> Array:
        targets = read_numbers(y, counts)
        self._has_one_target = targets.ndim == 1
        return targets.reshape(len(targets), -1)

    def _linear(self, scores: Array, targets: Array, shares: Array) -> Linear:
        return least_squares(scores, targets, shares)


class NPLSClassifier(ClassifierMixin, BaseNPLS):
    """Classification by multiway partial least squares (N-PLS) and linear discriminant analysis.

    The components are those of `NPLSRegressor`, with a column of ones and zeros for each class as
    the targets. The classes' scores are then taken to be Gaussian, with one covariance for all.

    Parameters
    ----------
    rank : int, default=2
        The number of components. Choose it by cross-validation.
    sample_shape : tuple of int, default=None
        Read the rows of 2-D input as tensors of this shape, in C order.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels of the classes, sorted.
    coef_ : ndarray of shape (n_classes, J, K, ...), or (1, J, K, ...) for two classes
        The decision function of a complete sample is the sum of its entries times these, plus
        `intercept_`.
    intercept_ : ndarray of shape (n_classes,), or (1,) for two classes
        The decision function of a sample of zeros.
    factors_ : list of ndarray of shape (length, rank)
        The scores of the training samples, and then the weights of each other mode. The weights
        are unit columns, whose largest entry is positive.
    mean_ : ndarray of shape (J, K, ...)
        The mean sample. It is NaN where no sample was observed, and those entries are never used.
    mode_names_ : list of str
        The names of the modes: an xarray's dimensions, or "mode 0", "mode 1", ...
    mode_coords_ : list of ndarray
        The labels along each mode. An array is empty where the input had none.
    n_features_in_ : int
        The length of axis 1 of the input.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names, if the input was a data frame with string names.
    format_version_ : int
        The version of the stored form, which later releases can open.

    See Also
    --------
    NPLSRegressor : The same components, for numbers.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sk_corap import NPLSClassifier
    >>> digits = load_digits()
    >>> model = NPLSClassifier(rank=20).fit(digits.images[::2], digits.target[::2])
    >>> round(model.score(digits.images[1::2], digits.target[1::2]), 1)
    0.9
    """

    classes_: Array
    score, _metric = BaseNPLS.score, staticmethod(accuracy_score)

    def decision_function(self, X: Any) -> Array:
        """Return the logarithm of each class's probability, up to a constant for each sample.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            As for `transform`.

        Returns
        -------
        decisions : ndarray of shape (n_samples, n_classes), or (n_samples,) for two classes
            For two classes, the log odds of the second.
        """
        outputs = self._outputs(X)
        return outputs[:, 0] if len(self.classes_) == 2 else outputs

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class.

        With few samples these are too sure, since the components were chosen to part the classes.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            As for `transform`.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_classes)
            In the order of `classes_`.
        """
        return softmax(self._for_each_class(X), axis=1)

    def predict(self, X: Any) -> Array:
        """Return the most probable class of each sample.

        Parameters
        ----------
        X : array-like of shape (n_samples, J, K, ...)
            As for `transform`.

        Returns
        -------
        y : ndarray of shape (n_samples,)
            Labels from `classes_`.
        """
        best = self._for_each_class(X).argmax(axis=1)
        return self.classes_[best]

    def _for_each_class(self, X: Any) -> Array:
        outputs = self._outputs(X)
        return np.hstack([0 * outputs, outputs]) if len(self.classes_) == 2 else outputs

    def _targets(self, y: Any, counts: Array) -> Array:
        self.classes_, indicators = read_classes(y, counts)
        return indicators

    def _linear(self, scores: Array, targets: Array, shares: Array) -> Linear:
        linear = discriminants(scores, targets, shares)
        return Linear(*map(np.diff, linear)) if len(self.classes_) == 2 else linear
