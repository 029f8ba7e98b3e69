"""A policy that gathers a continuous exposure on one value."""

from collections.abc import Iterator

from ..._analysis.analysis import Analysis
from ..._analysis.effects import Estimates
from ..._answers.finding import Finding
from ..._checks import listing
from ..._warnings import PositivityWarning


def check(analysis: Analysis, estimates: Estimates) -> Iterator[Finding]:
    laws, exposure = estimates.laws, analysis.study.sample.schema.exposure.name
    if laws and laws[0].point_masses:
        yield Finding(
            "point_mass",
            (exposure,),
            f"The policy makes a point mass in the continuous exposure {exposure!r}, at "
            f"{listing(laws[0].point_masses, most=3)}. The standard errors are then not to be "
            "trusted. A policy that leaves such rows unchanged, as MTPShift does, avoids this.",
            category=PositivityWarning,
        )
