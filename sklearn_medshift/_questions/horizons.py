"""The other outcomes of a time to an event: the risks at several horizons, and the time free."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import is_number
from .._data.follow_up import COMPETING, EVENT
from .._data.outcomes import study_at, with_time_lost
from .._results.answer import Answer, Measure
from .._results.intervals import LargestError, stacked
from .analysis import Analysis
from .outcomes import Estimated, OtherOutcome, checked

_MOST_HORIZONS = 50
_COMPETING = (
    "A row with a competing event loses no time to event 1, so whatever brings such events sooner "
    "seems to gain time here. Read these effects beside those on the time free of any event."
)


def _require_times(analysis: Analysis, question: str) -> None:
    if analysis.study.times is None:
        raise ValueError(
            f"{question} needs a time to an event. Fit with `horizon`, and a y that has the "
            "columns 'time' and 'event'."
        )


def at_horizons(analysis: Analysis, times: Any) -> list[OtherOutcome]:
    """The risk at each of the user's distinct `times`, in ascending order."""
    _require_times(analysis, "effects_by_horizon")
    given = list(times) if pd.api.types.is_list_like(times, allow_sets=False) else []
    if not given or not all(is_number(time) and 0 < time < np.inf for time in given):
        raise ValueError(
            f"times must list positive numbers, in the units of y's 'time'; got {times!r}."
        )
    if len(given) > _MOST_HORIZONS:
        raise ValueError(
            f"times has {len(given):,} horizons, but each costs most of a fit. The limit is "
            f"{_MOST_HORIZONS}."
        )
    others = []
    for horizon in sorted(set(map(float, given))):
        study = study_at(analysis.study, horizon)
        analysis.estimand.check(study.complete_rows())
        others.append(checked(analysis, horizon, f"At horizon {horizon:g}", study))
    return others


def horizons_table(answer: Answer, alpha: float) -> pd.DataFrame:
    """The effects and then the risks at each horizon, with bands that hold over all horizons."""
    assert answer.family is not None
    contrasts = {**answer.contrasts, **{name: {name: 1.0} for name in answer.reported}}
    rows, tables = [at_time.means.contrast(contrasts) for at_time in answer.members], []
    for name in contrasts:
        curve = stacked([row.only([name]) for row in rows], None)
        table = LargestError(curve, answer.family.seed).table(alpha)
        table.insert(0, "effect", name)
        table.insert(0, "horizon", [member.label for member in answer.family.members])
        tables.append(table if name in answer.contrasts else table.assign(p_value=np.nan))
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def times_lost(analysis: Analysis) -> list[OtherOutcome]:
    """The time lost to event 1 and, if some rows have a competing event, that lost to any."""
    _require_times(analysis, "restricted_mean")
    study, others = analysis.study, []
    kinds: dict[str, tuple[int, ...]] = {"the event": (EVENT,)}
    if np.any(study.endings == COMPETING):
        kinds = {"event 1": (EVENT,), "any event": (EVENT, COMPETING)}
    for label, endings in kinds.items():
        lost = with_time_lost(study, endings, f"time lost to {label}")
        others.append(checked(analysis, label, f"For the time free of {label}", lost))
    return others


def time_free(lost: Estimated, fit: Analysis) -> Answer:
    """The answer for the time that is left of the horizon, from that for the time `lost`."""
    answer, schema, name = lost.answer, fit.schema, f"time free of {lost.label}"
    name += f" up to time {schema.horizon:g}"
    means = replace(answer.means, values=schema.horizon - answer.means.values)
    words = fit.estimand.words(replace(schema, outcome=replace(schema.outcome, name=f"the {name}")))
    caveat = [_COMPETING] * (lost.label == "event 1")
    return replace(
        answer,
        means=replace(means, terms=-means.terms),
        mediated=None if fit.estimand.has_offset else answer.mediated,
        outcome=Measure(name, f"the mean {name}", True, False),
        words=replace(words, title=f"Effects on the mean {name}", effects=words.effects + caveat),
        is_risk_or_rate=False,
    )
