"""Censoring so heavy that few rows speak for many."""

from collections.abc import Iterator

from ..._analysis.analysis import Analysis
from ..._analysis.evidence import Evidence
from ..._results.finding import Finding
from ..._study.follow_up import CENSORED, SURVIVED
from ..._warnings import PositivityWarning

_FEWEST_AT_RISK = 10
_MUCH_CENSORED, _MOST_CENSORED, _MOST_UNFOLLOWED = 0.5, 0.75, 0.1


def check(rows: Evidence, asked: Analysis) -> Iterator[Finding]:
    endings, horizon = rows.census.endings, asked.study.sample.schema.horizon
    if not endings[CENSORED]:
        return
    censored, at_risk = endings[CENSORED] / endings.sum(), endings[SURVIVED]
    text = (
        f"Censoring is heavy: {censored:.0%} of rows are censored before horizon={horizon:g}, and "
        f"{at_risk:,} are still at risk there."
    )
    if lost := rows.unfollowed > _MOST_UNFOLLOWED:
        text += f" About {rows.unfollowed:.0%} are of kinds that are hardly ever followed so long."
    few = at_risk < min(_FEWEST_AT_RISK, endings[CENSORED])
    if serious := bool(lost or few or censored > _MOST_CENSORED):
        text += " The risk then leans on few rows or on extrapolation. Choose an earlier horizon."
    if serious or censored > _MUCH_CENSORED:
        yield Finding("heavy_censoring", ("time",), text, serious, PositivityWarning)
