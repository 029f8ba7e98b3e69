"""One question at several horizons, on the folds of the fit."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import is_number
from .._crossfit.engine import Work, check_learners
from .._data.study import study_at
from .._results.answer import Answer
from .._results.intervals import JointEstimate, LargestError, stacked
from .analysis import Analysis

_MOST_HORIZONS = 50


def read_horizons(times: Any, analysis: Analysis) -> list[float]:
    """Read the user's `times` as distinct horizons in ascending order, each of them usable."""
    if analysis.study.times is None:
        raise ValueError(
            "effects_by_horizon needs a time to an event. Fit with `horizon`, and a y that has the "
            "columns 'time' and 'event'."
        )
    given = list(times) if pd.api.types.is_list_like(times, allow_sets=False) else []
    if not given or not all(is_number(time) and 0 < time < np.inf for time in given):
        raise ValueError(
            f"times must list positive numbers, in the units of y's 'time'; got {times!r}."
        )
    if len(given) > _MOST_HORIZONS:
        raise ValueError(
            f"times has {len(given):,} horizons, but each costs a fit. The limit is "
            f"{_MOST_HORIZONS}."
        )
    horizons = sorted(set(map(float, given)))
    for horizon in horizons:  # A bad one is refused before any is fitted.
        analysis.estimand.check(study_at(analysis.study, horizon).complete_rows())
    return horizons


def at_horizon(analysis: Analysis, horizon: float, work: Work) -> Analysis:
    """The analysis at a horizon, which is fitted again unless that is the fit's horizon."""
    if horizon == analysis.schema.horizon:
        return analysis
    study = study_at(analysis.study, horizon)
    check_learners(study, analysis.specification.learners)
    return analysis.refitted(study, work)


def horizons_table(
    means: dict[float, JointEstimate], answer: Answer, alpha: float, seed: int
) -> pd.DataFrame:
    """The effects and then the risks at each horizon, with bands that hold over all horizons."""
    contrasts = {**answer.contrasts, **{name: {name: 1.0} for name in answer.reported}}
    rows, tables = [at_time.contrast(contrasts) for at_time in means.values()], []
    for name in contrasts:
        table = LargestError(stacked([row.only([name]) for row in rows], None), seed).table(alpha)
        table.insert(0, "effect", name)
        table.insert(0, "horizon", list(means))
        tables.append(table if name in answer.contrasts else table.assign(p_value=np.nan))
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
