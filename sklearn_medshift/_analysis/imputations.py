"""The effects over several imputations of one study."""

from typing import Any

import numpy as np
import pandas as pd

from .._inference.intervals import standard_errors
from .._inference.pooling import pooled_table
from .._runtime.definitions import CannotFollowError
from .._runtime.fingerprint import fingerprint
from .analysis import Analysis
from .effects import EFFECTS, Estimates
from .estimands import Stochastic


def pooled_effects(fits: list[Estimates], alpha: float) -> pd.DataFrame:
    for each in fits:
        each.require_influence("pool")
    effects, terms = zip(*(each.effect_terms() for each in fits), strict=True)
    errors, freedom = np.array([*map(standard_errors, terms)]), fits[0].sampling.degrees_of_freedom
    return pooled_table(np.array(effects), errors, freedom, alpha, EFFECTS)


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
    study, estimand, schema = analysis.study, analysis.estimand, analysis.study.sample.schema
    question: dict[str, Any] = {
        "estimator": "a stochastic intervention"
        if isinstance(estimand, Stochastic)
        else "two levels",
        "exposure": schema.exposure.name,
        "horizon": schema.horizon,
        "the outcome's name": schema.outcome.name,
    }
    for role in "mediators", "intermediate", "covariates":
        question[role] = sorted((each.name for each in getattr(schema, role)), key=str)
    if isinstance(estimand, Stochastic):
        parameters = estimand.intervention.get_params(deep=False)
        question |= {"intervention": type(estimand.intervention).__name__, **parameters}
        question |= {"baseline": estimand.baseline, "sign": estimand.sign}
    else:
        question |= {name: schema.exposure.label(level) for name, level in vars(estimand).items()}
    return question | {
        "their number of rows": len(study.sample),
        "sample_weight": np.sort(study.sample.weights).round(5),
        "groups": None if study.clusters is None else np.sort(np.bincount(study.clusters)),
        "strata": None if study.strata is None else np.sort(np.bincount(study.strata)),
    }


def _same(first: Any, second: Any) -> bool:
    if not callable(first):
        return np.array_equal(np.asarray(first, object), np.asarray(second, object))
    try:  # a lambda in a loop is a new object each time
        return first is second or fingerprint(first) == fingerprint(second)
    except CannotFollowError:
        return False
