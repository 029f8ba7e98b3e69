"""A stand-in for the exposure's model, where the design fixed the chances of exposure."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from .._checks import is_number, listing
from .._runtime.cache import VersionedEstimator
from .._typing import Array


class KnownPropensity(ClassifierMixin, VersionedEstimator):
    """The chances of exposure that a trial or an A/B test assigned. Pass it as `exposure_learner`.

    Parameters
    ----------
    probability : float, dict or str
        The chance of the treated level (the larger number, true or yes) of two; a chance for
        each level, by its label; or the name of a covariate that holds each row's chance of the
        treated level.

    Examples
    --------
    >>> KnownPropensity({"a": 0.2, "b": 0.8}).fit([[0], [0]], ["b", "a"]).predict_proba([[0]])
    array([[0.2, 0.8]])
    """

    classes_: Array

    def __init__(self, probability: Any) -> None:
        self.probability = probability

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "KnownPropensity":
        """Check the chances against the levels of y. Nothing is learned."""
        self.classes_ = np.unique(y)
        if isinstance(self.probability, dict):
            if absent := [
                level for level in self.classes_.tolist() if level not in self.probability
            ]:
                raise ValueError(
                    f"probability of KnownPropensity lacks the level {listing(absent)}."
                )
            self.classes_ = np.array(sorted(self.probability))
        elif len(self.classes_) != 2:
            raise ValueError(
                f"The exposure has the levels {listing(self.classes_)}, so one probability does "
                "not describe it. Give KnownPropensity a dict with a chance for each level."
            )
        self.predict_proba(X)
        return self

    def predict_proba(self, X: Any) -> Array:
        """The chances of ``classes_`` for each row."""
        check_is_fitted(self)
        given = self.probability
        if isinstance(given, dict):
            chances = np.tile(
                np.array([given[level] for level in self.classes_.tolist()], float), (len(X), 1)
            )
        else:
            if not is_number(given) and given not in list(getattr(X, "columns", ())):
                raise ValueError(
                    f"probability={given!r} of KnownPropensity is neither a number, a dict nor a "
                    f"covariate. The covariates are {listing(getattr(X, 'columns', ())) or 'none'}."
                )
            treated = (
                np.full(len(X), given, float) if is_number(given) else np.asarray(X[given], float)
            )
            chances = np.column_stack([1 - treated, treated])
        if not (chances > 0).all() or np.abs(chances.sum(axis=1) - 1).max() > 1e-6:
            raise ValueError(
                f"probability={given!r} of KnownPropensity must give every level a chance strictly "
                "between 0 and 1, and the chances must sum to 1."
            )
        return chances

    def predict(self, X: Any) -> Array:
        """The most probable level."""
        return self.classes_[self.predict_proba(X).argmax(axis=1)]
