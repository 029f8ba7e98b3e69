"""See whether a pipeline, a scorer or a search made the present call, to word a message.

scikit-learn does not tell an estimator, and some mistakes leave no trace in the data. This is the
only file that looks at the call stack, and no number depends on what it finds.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from types import FrameType
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

_DEPTH = 25  # frames of the call stack that are searched
_ENOUGH_ROWS = 1000  # to fit on; with more, a search's subsample is not blamed for an error


@dataclass(frozen=True)
class Upstream:
    """The steps of a pipeline that stand in front of the estimator."""

    steps: list[Any]
    X: Any  # the data as the first step received it


def find_upstream(estimator: Any) -> Upstream | None:
    """Return the steps before `estimator` in the pipeline that is calling it, if there are any."""
    upstream = None
    for arguments in _calls_from("sklearn.pipeline"):
        pipeline = arguments.get("self")
        if isinstance(pipeline, Pipeline) and pipeline.steps[-1][1] is estimator:
            # A pipeline can be the last step of another.
            steps = [step for _, step in pipeline.steps[:-1] if hasattr(step, "get_params")]
            upstream = Upstream(steps + (upstream.steps if upstream else []), arguments.get("X"))
            estimator = pipeline
    return upstream if upstream and upstream.steps else None


def called_by_a_metric() -> bool:
    """Whether a scorer made of a metric, such as "r2", is asking for predictions."""
    return any("response_method" in arguments for arguments in _calls_from("sklearn.metrics"))


def subsample_hint() -> str:
    """What to add to a message if a search is trying the estimator on a few of its rows; else "".

    A halving search starts with four to twenty. Its worker processes see only the split.
    """
    for arguments in _calls_from("sklearn.model_selection"):
        train, test = arguments.get("train"), arguments.get("test")
        shape = getattr(arguments.get("X"), "shape", None)
        if not (shape and isinstance(train, np.ndarray) and isinstance(test, np.ndarray)):
            continue
        if len(train) < _ENOUGH_ROWS and len(train) + len(test) < shape[0]:
            return (
                f" This split fits on {len(train):,} and scores on {len(test):,} of the "
                f"{shape[0]:,} rows. In a halving search, raise min_resources to several hundred "
                "rows or more."
            )
    return ""


@contextmanager
def blaming_a_subsample() -> Iterator[None]:
    """Add any `subsample_hint` to a refusal, since a few rows can fail almost any check."""
    try:
        yield
    except ValueError as error:
        if (hint := subsample_hint()) not in str(error):
            raise ValueError(f"{error}{hint}") from error
        raise


def stacklevel_of_user() -> int:
    """Return the `stacklevel` that points the caller's warning at the user's code.

    That is the nearest frame outside this package.
    """
    package, frames = f"{__name__.partition('.')[0]}.", list(_frames())[2:]
    inside = [frame.f_globals.get("__name__", "").startswith(package) for frame in frames]
    return [*inside, False].index(False) + 1


def warn_user(message: str) -> None:
    """Raise a plain `UserWarning` that points at the user's code."""
    warnings.warn(message, UserWarning, stacklevel=stacklevel_of_user())


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _calls_from(package: str) -> Iterator[dict[str, Any]]:
    """Yield the local variables of each nearby call that runs in `package`, innermost first."""
    for frame in islice(_frames(), _DEPTH):
        if frame.f_globals.get("__name__", "").startswith(package):
            yield frame.f_locals
