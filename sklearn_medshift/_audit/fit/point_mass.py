"""A policy that gathers a continuous exposure on one value."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.analysis import Analysis
from ..._analysis.evidence import Exposed
from ..._checks import listing
from ..._results.finding import Finding
from ..._typing import Array
from ..._warnings import PositivityWarning


def check(analysis: Analysis, exposed: Exposed) -> Iterator[Finding]:
    exposure = exposed.asked.exposure
    if exposed.moved is None or exposure.is_discrete:
        return
    if masses := _new_point_masses(exposed.study.sample.exposure, exposed.moved):
        yield Finding(
            "point_mass",
            (exposure.name,),
            f"The policy makes a point mass in the continuous exposure {exposure.name!r}, at "
            f"{listing(masses, most=3)}. The standard errors are then not to be trusted. A policy "
            "that leaves such rows unchanged, as MTPShift does, avoids this.",
            category=PositivityWarning,
        )


def _new_point_masses(observed: Array, moved: Array) -> tuple[float, ...]:
    """Values onto which a policy gathers many others, where few rows were before."""
    values, counts = np.unique(moved, return_counts=True)
    crowded = counts >= max(0.01 * len(moved), 5)
    return tuple(
        float(value)
        for value, count in zip(values[crowded], counts[crowded], strict=True)
        if len(np.unique(observed[moved == value])) >= 5 and count > 10 * (observed == value).sum()
    )
