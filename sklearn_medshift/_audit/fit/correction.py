"""An outcome model so far off that only the weights support the estimate."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.analysis import Analysis
from ..._analysis.effects import Estimates
from ..._results.finding import Finding
from .balance import CURE, FEWEST_ROWS, scaled_errors

_FAR, _VERY_FAR = 3.0, 5.0  # standard errors of an effect


def check(analysis: Analysis, estimates: Estimates) -> Iterator[Finding]:
    if analysis.complete.sample.has_outcome.sum() < FEWEST_ROWS:
        return
    errors = scaled_errors(estimates)
    moved = estimates.matrix @ [mean.estimate - mean.initial for mean in estimates.means.values()]
    # Models that were trained on a part of the rows are that much noisier, and no worse founded.
    allowance = analysis.trained_share**-0.5
    if (sizes := np.abs(moved) / errors).max() > _FAR * allowance:
        yield Finding(
            "large_correction",
            (),
            f"Targeting, or the one-step correction, moved the {estimates.names[sizes.argmax()]} "
            f"effect by {sizes.max():.1f} standard errors. The outcome model is then far off, "
            f"and the estimate and its interval hold only if the weights are right. {CURE}",
            serious=bool(sizes.max() > _VERY_FAR * allowance),
        )
