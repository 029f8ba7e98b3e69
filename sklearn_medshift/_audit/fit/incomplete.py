"""Censoring or gaps so heavy that few rows speak for many."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.analysis import Analysis
from ..._analysis.effects import Estimates
from ..._answers.finding import Finding
from ..._checks import listing
from ..._study.follow_up import CENSORED, SURVIVED
from ..._warnings import PositivityWarning

_FEWEST_AT_RISK, _FEWEST_COMPLETE = 10, 30
_MUCH_CENSORED, _MOST_CENSORED = 0.5, 0.75
_SMALL_CHANCE, _MOST_UNSEEN = 0.05, 0.1
_MOST_UNMATCHED, _STRAY_ROWS, _EXPECTED_ROWS = 0.05, 2, 20


def check(analysis: Analysis, estimates: Estimates) -> Iterator[Finding]:
    if analysis.study.sample.schema.timeline is not None:
        yield from _censoring(analysis)
    if analysis.study.sample.schema.gaps:
        yield from _gaps(analysis)


def _censoring(analysis: Analysis) -> Iterator[Finding]:
    sample, endings, unseen = analysis.study.sample, analysis.study.endings, []
    assert endings is not None
    censored, at_risk = endings[CENSORED] / len(sample), endings[SURVIVED]
    for repeat in analysis.repeats:
        observed = repeat.predictions.observed
        assert observed.follow_up is not None
        hidden = (observed.follow_up.uncensored < _SMALL_CHANCE) * (1 - observed.outcome_mean)
        unseen.append(repeat.sample.share @ hidden)
    text = (
        f"Censoring is heavy: {censored:.0%} of rows are censored before horizon="
        f"{sample.schema.horizon:g}, and {at_risk:,} are still at risk there."
    )
    if lost := np.mean(unseen) > _MOST_UNSEEN:
        text += f" About {np.mean(unseen):.0%} are of kinds that are hardly ever followed so long."
    few = at_risk < min(_FEWEST_AT_RISK, endings[CENSORED])
    if serious := bool(lost or few or censored > _MOST_CENSORED):
        text += " The risk then leans on few rows or on extrapolation. Choose an earlier horizon."
    if serious or censored > _MUCH_CENSORED:
        yield Finding("heavy_censoring", ("time",), text, serious, PositivityWarning)


def _gaps(analysis: Analysis) -> Iterator[Finding]:
    sample = analysis.study.sample
    names, complete = tuple(each.name for each in sample.schema.gaps.values()), sample.complete
    chances = np.mean([repeat.gaps.chances for repeat in analysis.repeats if repeat.gaps], axis=0)
    effective, faults = 1 / np.square(analysis.complete.sample.share).sum(), []
    if effective < min(_FEWEST_COMPLETE, 0.5 / np.square(sample.share).sum()):
        faults.append(f"they count as only {effective:.0f} of equal weight")
    # The rows that are least likely to be complete, as far as only a stray one or two are.
    order = np.argsort(chances, kind="stable")
    unlikely = order[np.cumsum(complete[order]) <= _STRAY_ROWS]
    share = sample.share[unlikely].sum()
    if share > _MOST_UNMATCHED and len(unlikely) * complete.mean() > _EXPECTED_ROWS:
        faults.append(f"{share:.0%} of the sample is of kinds that are hardly ever complete")
    if faults:
        yield Finding(
            "few_complete",
            names,
            f"{complete.sum():,} of {len(sample):,} rows have {listing(names)}, and "
            f"{'; and '.join(faults)}. The effects then lean on few rows or on extrapolation. "
            "Leave out the columns with the most gaps, or keep to rows that could have them.",
            category=PositivityWarning,
        )
