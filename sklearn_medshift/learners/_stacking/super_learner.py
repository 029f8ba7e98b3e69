"""The Super Learner: a convex combination of learners, weighed on cross-validated predictions."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets

from ..._typing import Array
from .base import SuperLearner


class SuperLearnerRegressor(RegressorMixin, SuperLearner):
    """Stack regressors with the convex weights of least cross-validated squared error.

    Parameters
    ----------
    estimators : list of (str, estimator), optional
        The members. By default GLMs with and without interactions, and LightGBM.
    cv : int, splitter or iterable of splits, default=5
        An integer gives shuffled folds that keep ``groups`` whole.
    n_jobs : int, optional
        Members fitted at once.
    random_state : int or RandomState, optional
        Fixes the folds, and seeds the members that have no seed.

    Attributes
    ----------
    weights_ : ndarray of shape (n_members,)
        Non-negative and summing to one.
    cv_risk_ : ndarray of shape (n_members,)
        Cross-validated mean squared error.
    estimators_ : list
        The fitted members; None for those with no weight, which are not refitted.
    named_estimators_ : Bunch
        The same, by name.

    Examples
    --------
    >>> from sklearn.datasets import make_regression
    >>> from sklearn.dummy import DummyRegressor
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y = make_regression(n_features=3, random_state=0)
    >>> members = [("mean", DummyRegressor()), ("line", LinearRegression())]
    >>> SuperLearnerRegressor(members).fit(X, y).weights_
    array([0., 1.])
    """

    def predict(self, X: Any) -> Array:
        """The weighted mean of the members' predictions."""
        return self._combine(X)

    def _encode(self, y: Array) -> Array:
        return y.astype(float)


class SuperLearnerClassifier(ClassifierMixin, SuperLearner):
    """Stack classifiers with the convex weights of least cross-validated log loss.

    Parameters
    ----------
    estimators : list of (str, estimator), optional
        The members, each with ``predict_proba``. By default GLMs with and without
        interactions, and LightGBM.
    cv : int, splitter or iterable of splits, default=5
        An integer gives shuffled, stratified folds that keep ``groups`` whole.
    n_jobs : int, optional
        Members fitted at once.
    random_state : int or RandomState, optional
        Fixes the folds, and seeds the members that have no seed.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    weights_ : ndarray of shape (n_members,)
        Non-negative and summing to one.
    cv_risk_ : ndarray of shape (n_members,)
        Cross-validated log loss.
    estimators_ : list
        The members, fitted to class codes 0, 1, ...; None for those with no weight.
    named_estimators_ : Bunch
        The same, by name.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> SuperLearnerClassifier(random_state=0).fit(X, y).predict_proba(X).shape
    (150, 3)
    """

    classes_: Array

    def predict_proba(self, X: Any) -> Array:
        """The weighted mean of the members' probabilities."""
        return self._combine(X)

    def predict(self, X: Any) -> Array:
        """The most probable class."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _encode(self, y: Array) -> Array:
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        return codes
