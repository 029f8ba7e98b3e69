"""An intervention that sends rows where the data have none."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.analysis import Analysis
from ..._analysis.effects import Estimates
from ..._answers.finding import Finding
from ..._checks import listing
from ..._warnings import PositivityWarning

_MOST_UNSUPPORTED = 0.02


def check(analysis: Analysis, estimates: Estimates) -> Iterator[Finding]:
    laws, exposure = estimates.laws, analysis.study.sample.schema.exposure.name
    share = analysis.complete.sample.share
    lost = [share @ law.unsupported for law in laws if law.unsupported is not None]
    yield from judge(exposure, float(np.mean(lost or 0)))
    if laws and laws[0].point_masses:
        yield Finding(
            "point_mass",
            (exposure,),
            f"The policy makes a point mass in the continuous exposure {exposure!r}, at "
            f"{listing(laws[0].point_masses, most=3)}. The standard errors are then not to be "
            "trusted. A policy that leaves such rows unchanged, as MTPShift does, avoids this.",
            category=PositivityWarning,
        )


def judge(exposure: object, lost: float) -> Iterator[Finding]:
    if lost > _MOST_UNSUPPORTED:
        yield Finding(
            "no_support",
            (exposure,),
            f"The intervention sends {lost:.0%} of rows to values of {exposure!r} where "
            "the data have no support: outside its range, between its steps or heaps, or where "
            "rows like them are not seen. The effects there are extrapolated. Use a smaller "
            "delta, bounds, or whole steps.",
            category=PositivityWarning,
        )
