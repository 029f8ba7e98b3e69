"""A stand-in for the exposure's model, where the design fixed the chances of exposure."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils import column_or_1d
from sklearn.utils.validation import check_is_fitted

from .._checks import is_number, listing
from .._runtime.cache import VersionedEstimator
from .._typing import Array
from ._fitting import check_weights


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
        if y is None:
            raise ValueError("KnownPropensity requires y to be passed, but the target y is None.")
        y = column_or_1d(np.asarray(y), warn=True)
        check_weights(sample_weight, len(y))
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
            count = "one class" if len(self.classes_) == 1 else f"{len(self.classes_)} classes"
            raise ValueError(
                f"The exposure has {count} ({listing(self.classes_)}), so one probability does not "
                "describe it. Only binary classification is supported by a number or a column. "
                "Give KnownPropensity a dict with a chance for each level."
            )
        self.predict_proba(X)
        return self

    def predict_proba(self, X: Any) -> Array:
        """The chances of ``classes_`` for each row."""
        check_is_fitted(self)
        given, n_rows = (
            self.probability,
            (X if hasattr(X, "shape") else np.asarray(X, object)).shape[0],
        )
        if isinstance(given, dict):
            chances = np.tile(
                np.array([given[level] for level in self.classes_.tolist()], float), (n_rows, 1)
            )
        else:
            if not is_number(given) and given not in list(getattr(X, "columns", ())):
                raise ValueError(
                    f"probability={given!r} of KnownPropensity is neither a number, a dict nor a "
                    f"covariate. The covariates are {listing(getattr(X, 'columns', ())) or 'none'}."
                )
            treated = (
                np.full(n_rows, given, float) if is_number(given) else np.asarray(X[given], float)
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
        most_probable = self.predict_proba(X).argmax(axis=1)
        return self.classes_[most_probable]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # It reads at most one column of X, and learns nothing.
        tags.no_validation = tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.classifier_tags.poor_score = True
        tags.classifier_tags.multi_class = isinstance(self.probability, dict)
        return tags
