"""Record the package's version in an estimator's pickle."""

import sys
import warnings
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.exceptions import InconsistentVersionWarning

_PACKAGE = __name__.partition(".")[0]
_KEY = f"_{_PACKAGE}_version"


class _OtherVersionWarning(InconsistentVersionWarning):
    """scikit-learn's own class, so that the same filter serves, with this package's name."""

    def __str__(self) -> str:
        return (
            f"This {self.estimator_name} was pickled by {_PACKAGE} {self.original_sklearn_version}"
            f" and is opened by {self.current_sklearn_version}, which may break it or change its "
            "results. Fit it again, or install the version that wrote it."
        )


class VersionedEstimator(BaseEstimator):
    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), _KEY: sys.modules[_PACKAGE].__version__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        written, current = state.pop(_KEY, "before 0.2.0"), sys.modules[_PACKAGE].__version__
        if written != current:
            warning = _OtherVersionWarning(
                estimator_name=type(self).__name__,
                current_sklearn_version=current,
                original_sklearn_version=written,
            )
            warnings.warn(warning, stacklevel=2)
        super().__setstate__(state)
