"""Levels of the exposure that have few rows."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.analysis import Analysis
from ..._analysis.effects import Estimates
from ..._answers.finding import Finding
from ..._checks import listing
from ..._warnings import PositivityWarning

_FEW_ROWS = 10
_LEANED_ON = 0.05  # of the intervened law


def check(analysis: Analysis, estimates: Estimates) -> Iterator[Finding]:
    sample, estimand = analysis.complete.sample, analysis.estimand
    variable = sample.schema.exposure
    if variable.labels is None:
        return
    counts = np.bincount(variable.codes(sample.exposure), minlength=variable.n_levels)
    if not (rare := counts < _FEW_ROWS).any():
        return
    if not estimates.laws:
        serious = rare[variable.codes(np.array(estimand.levels))].any()
    else:
        # The thin tail of a count is ordinary; a stray third level beside two is not.
        gained = estimates.laws[0].probabilities @ sample.share - counts / len(sample)
        serious = (~rare).sum() <= 2 or gained[rare].sum() > _LEANED_ON
    yield Finding(
        "rare_level",
        (variable.name,),
        f"The exposure {variable.name!r} has few rows ({listing(counts[rare])}) at the level "
        f"{listing(variable.labels[rare])}. Estimates that lean on it are unreliable; consider "
        "merging levels.",
        bool(serious),
        PositivityWarning,
    )
