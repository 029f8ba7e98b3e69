"""What a reader needs to repeat a study, as plain values that quote none of its rows."""

import copy
import math
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._data.roles import ROLES
from .._data.sample import Schema
from .._data.study import Study
from .._runtime.cache import fingerprint, versions
from .analysis import Analysis

_LONGEST, _DEEPEST = 30, 8


def provenance_of(
    analysis: Analysis, parameters: dict[str, Any], moves: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """What `Result.study` shows. Pooling compares its `question`, `design` and `moves`."""
    study, sample, schema = analysis.study, analysis.study.sample, analysis.schema
    question = {"exposure": schema.exposure.name, "outcome": schema.outcome.name}
    question = as_json_value(
        analysis.estimand.settings(schema) | question | {"horizon": schema.horizon}
    )
    if schema.outcome.levels:
        question["levels of the outcome"] = [*map(str, schema.outcome.levels)]
    for role in "mediators", "intermediate", "covariates":
        question[role] = sorted(
            (as_json_value(column.name) for column in getattr(schema, role)), key=str
        )
    question |= as_json_value(_later_roles(schema))

    def sizes(codes: Any) -> str | None:
        return None if codes is None else _digest(np.sort(np.bincount(codes)).astype("<i8"))

    weighted = (sample.weights != 1).any()
    design = {
        "number of rows": len(sample),
        "sample_weight": _digest(np.sort(sample.weights).round(5)) if weighted else None,
        "groups": sizes(study.clusters),
        "strata": sizes(study.strata),
    }
    counts = {
        "rows": len(sample),
        "rows with zero weight": (~study.kept).sum(),
        "complete rows": sample.complete.sum(),
        "rows with an outcome": sample.seen.sum(),
        "clusters": None if study.clusters is None else study.clusters.max() + 1,
        "folds": len(analysis.specification.folds[0]),
        "repeats": len(analysis.specification.folds),
    }
    return {
        "question": question,
        "design": design,
        "parameters": parameters,
        "counts": as_json_value(counts),
        "fit": {"seed": int(analysis.specification.seed), "data": _data_digest(study)},
        "versions": versions(),
        "moves": moves,
    }


def as_json_value(value: Any, depth: int = 0) -> Any:
    """A value in a form that JSON can hold, with nothing that could quote a row.

    A function is given by its name. What could hold rows, such as an array, is given by its type
    and a digest.
    """
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, str | pd.Timestamp | pd.Interval):
        return str(value)
    name = getattr(value, "__name__", type(value).__name__)
    if depth < _DEEPEST and not isinstance(value, type):
        if isinstance(value, list | tuple) and len(value) <= _LONGEST:
            return [as_json_value(item, depth + 1) for item in value]
        if isinstance(value, dict) and (len(value) <= _LONGEST or not depth):
            return {str(key): as_json_value(item, depth + 1) for key, item in value.items()}
        if hasattr(value, "get_params") or hasattr(value, "get_n_splits"):
            parameters = (
                value.get_params(deep=False) if hasattr(value, "get_params") else vars(value)
            )
            return {
                "class": name,
                **{key: as_json_value(item, depth + 1) for key, item in parameters.items()},
            }
    with suppress(Exception):  # What cannot be pickled has no digest.
        return name if callable(value) else f"{name} {_digest(value)}"
    return name


def _later_roles(schema: Schema) -> dict[str, Any]:
    """The roles that two fits must share beyond the first exposure: the others, and every visit."""
    if not schema.over_time:
        if len(schema.exposures) == 1 and schema.models_gaps:
            return {}
        return {"exposure": ", ".join(str(exposure.name) for exposure in schema.exposures)}

    def named(role: str) -> str:
        blocks = (block for block in schema.blocks if block.role == role)
        return "; ".join(f"{x.visit}: {', '.join(sorted(map(str, x.names)))}" for x in blocks)

    times = ", ".join(f"{time:g}" for time in schema.visit_times)
    return {name: named(role) for name, role in ROLES.items()} | {"times": times}


def _data_digest(study: Study) -> str:
    """A hash of the data, by which pooling knows two imputations for the same one.

    Saved results hold it, so the arrays and their order must not change.
    """
    sample = study.sample.with_placeholders()
    arrays = [sample.covariates, sample.exposure, sample.intermediate, sample.later_features]
    exposures = []
    if not study.schema.models_gaps:
        exposures = [study.longitudinal.values[j] for j in study.longitudinal.exposures]
    elif len(study.schema.exposures) > 1:
        exposures = [sample.values[0]]
    return fingerprint([*arrays, sample.outcome_as_given, sample.follow_up, *exposures])[:16]


def _digest(value: Any) -> str:
    """A short hash of a value, which is the same in every process."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        value = value.tobytes()
    # joblib sorts a set before it hashes it, but not a frozen one.
    return fingerprint(set(value) if isinstance(value, frozenset) else value)[:16]


def of_further_question(
    provenance: dict[str, Any], settings: dict[str, Any], data: list[Any]
) -> dict[str, Any]:
    """The fit's provenance, with a further question's `settings` and any `data` of its own."""
    provenance = copy.deepcopy(provenance)
    provenance["question"] |= as_json_value(settings)
    if data:
        provenance["fit"]["data"] = fingerprint([provenance["fit"]["data"], *data])[:16]
    return provenance
