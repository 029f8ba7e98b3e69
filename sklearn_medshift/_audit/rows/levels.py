"""Levels of the exposure that have few rows."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.analysis import Analysis
from ..._analysis.evidence import Evidence
from ..._checks import listing
from ..._results.finding import Finding
from ..._warnings import PositivityWarning

_FEW_ROWS = 10
_LEANED_ON = 0.05  # of the intervened law


def check(rows: Evidence, asked: Analysis) -> Iterator[Finding]:
    variable, levels = rows.asked.exposure, rows.asked.levels
    counts = np.array([arm.complete for arm in rows.census.by_level.values()])
    if variable.labels is None or not (rare := counts < _FEW_ROWS).any():
        return
    if levels:
        serious = rare[variable.codes(np.array(levels))].any()
    else:
        # The thin tail of a count is ordinary; a stray third level beside two is not.
        gained = rows.intervened - counts / max(counts.sum(), 1)
        serious = (~rare).sum() <= 2 or gained[rare].sum() > _LEANED_ON
    few = f"few rows ({listing(counts[rare])})" if counts[rare].any() else "no row"
    yield Finding(
        "rare_level",
        (variable.name,),
        f"The exposure {variable.name!r} has {few} at the level {listing(variable.labels[rare])}. "
        "Estimates that lean on it are unreliable.",
        bool(serious),
        PositivityWarning,
        cure="Consider merging levels.",
    )
