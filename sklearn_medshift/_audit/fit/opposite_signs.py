"""A total effect that points away from what would really be seen."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.analysis import Analysis
from ..._analysis.effects import Estimates
from ..._results.answer import OVERALL
from ..._results.finding import Finding
from ..._results.intervals import JointEstimate

_EVIDENCE = 2.5  # standard errors; two effects near zero differ in sign by chance


def check(analysis: Analysis, estimates: Estimates) -> Iterator[Finding]:
    if estimates.estimand.unlinks(analysis.study.sample.schema):
        yield from judge(estimates.with_overall.effects(), estimates.estimand.whole)


def judge(effects: JointEstimate, whole: str) -> Iterator[Finding]:
    pair = effects.only([whole, OVERALL])
    if np.prod(pair.values) < 0:
        clear = abs(np.subtract(*pair.values)) > _EVIDENCE * np.linalg.norm(
            np.subtract(*pair.terms)
        )
        yield Finding(
            "opposite_signs",
            (),
            f"The {whole} effect ({pair.values[0]:.3g}) and the overall effect "
            f"({pair.values[1]:.3g}) differ in sign{'' if clear else ', though that may be chance'}"
            ". The first draws the mediators apart from the intermediate confounders, so only the "
            "overall effect says what would really happen. Decide by overall_effect(), and read "
            "the other effects as a description of the mechanism.",
            serious=bool(clear),
        )
