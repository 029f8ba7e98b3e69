"""Classifiers whose probabilities are distorted on purpose."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import StackingClassifier

from ..._results.finding import Finding
from .inputs import Inputs

# The values of each parameter that leave the classes as they are.
_NEUTRAL: dict[str, tuple[Any, ...]] = {
    "class_weight": (),
    "class_weights": (),
    "auto_class_weights": (),
    "class_prior": (),
    "priors": (),
    "sampling_strategy": (),
    "fit_prior": (True,),
    "scale_pos_weight": (1,),
    # LightGBM has several names for each of these.
    **dict.fromkeys(["is_unbalance", "unbalance", "unbalanced_sets"], (False, "false")),
    **{
        f"{side}_{name}": (1,)
        for side in ("pos", "neg")
        for name in ("bagging_fraction", "bagging", "sub_row", "subsample")
    },
}


def check(inputs: Inputs) -> Iterator[Finding]:
    learners = inputs.specification.learners
    given = {f"{name}_learner": learner for name, learner in learners.overrides.items()}
    for parameter, learner in {"classifier": learners.classifier, **given}.items():
        if habits := list(dict.fromkeys(_habits("", learner))):
            yield Finding(
                "class_weights",
                (),
                f"{parameter} reweighs or resamples the classes ({', '.join(habits)}), so what it "
                "predicts are not probabilities, and the weights and effects built on them are "
                "biased. Remove that, or wrap the learner in CalibratedClassifierCV.",
            )


def _habits(name: str, value: Any, candidates: bool = False) -> Iterator[str]:
    """Through estimators, lists of steps and the grids of searches."""
    name = name.rpartition("__")[2]
    if name in _NEUTRAL:
        for each in value if candidates and isinstance(value, list | tuple) else [value]:
            if not _is_neutral(each, _NEUTRAL[name]):
                yield f"{name}={each!r}"
    elif hasattr(value, "fit_resample"):
        yield f"resampling by {type(value).__name__}"
    elif isinstance(value, StackingClassifier):  # its last step learns probabilities afresh
        yield from _habits("", value.final_estimator)
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _habits("", each, candidates)
    elif isinstance(value, dict):
        for key, each in value.items():
            yield from _habits(str(key), each, candidates=True)
    elif hasattr(value, "get_params") and not isinstance(value, type | CalibratedClassifierCV):
        for key, each in value.get_params(deep=False).items():
            yield from _habits(key, each)


def _is_neutral(value: Any, neutral: tuple[Any, ...]) -> bool:
    if isinstance(value, dict):
        return set(value.values()) <= {1}
    return value is None or any(
        isinstance(value, int | float | str | np.generic) and value == x for x in neutral
    )
