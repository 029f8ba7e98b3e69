"""The effects over several imputations of one study."""

from pickle import PicklingError
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd

from .._answers.answer import Answer
from .._inference.pooling import pooled_table
from .._runtime.fingerprint import fingerprint
from .analysis import Analysis


def pooled_effects(answers: list[Answer], alpha: float) -> pd.DataFrame:
    effects = [answer.effects for answer in answers]
    values, errors = np.swapaxes([(each.values, each.errors) for each in effects], 0, 1)
    return pooled_table(values, errors, effects[0].degrees_of_freedom, alpha, effects[0].names)


def check_same_question(analyses: list[Analysis]) -> None:
    first = _question(analyses[0])
    for position, analysis in enumerate(analyses[1:], 1):
        for name, value in _question(analysis).items():
            if not _same(value, first[name]):
                shown = (
                    ""
                    if isinstance(value, np.ndarray | None)
                    else f" ({first[name]!r} and {value!r})"
                )
                raise ValueError(
                    f"models[0] and models[{position}] differ in {name}{shown}, so they ask "
                    "different questions. Fit clones of one estimator to imputations of one study."
                )


def _question(analysis: Analysis) -> dict[str, Any]:
    study, schema = analysis.study, analysis.study.sample.schema
    question = analysis.estimand.settings(schema) | {
        "exposure": schema.exposure.name,
        "horizon": schema.horizon,
        "the outcome's name": schema.outcome.name,
    }
    for role in "mediators", "intermediate", "covariates":
        question[role] = sorted((each.name for each in getattr(schema, role)), key=str)
    return question | {
        "their number of rows": len(study.sample),
        "sample_weight": np.sort(study.sample.weights).round(5),
        "groups": None if study.clusters is None else np.sort(np.bincount(study.clusters)),
        "strata": None if study.strata is None else np.sort(np.bincount(study.strata)),
    }


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, FunctionType) and isinstance(second, FunctionType):
        # A lambda in a loop is a new object each time.
        return first.__code__ == second.__code__ and all(map(_same, _bound(first), _bound(second)))
    if not callable(first):
        return np.array_equal(np.asarray(first, object), np.asarray(second, object))
    try:
        return fingerprint(first) == fingerprint(second)
    except PicklingError:
        return False


def _bound(function: FunctionType) -> list[Any]:
    """The values that a function was made with."""
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values(), *cells]
