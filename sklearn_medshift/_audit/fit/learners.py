"""A learner that does worse than none."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.analysis import Analysis
from ..._analysis.effects import Estimates
from ..._results.finding import Finding

# Nats, or outcome variances, by which a learner trails a constant.
_WORSE, _FAR_WORSE = 0.05, 0.25


def poor_learners(analysis: Analysis) -> dict[str, float]:
    """Those that clearly trail a constant, and by how much."""
    losses = analysis.losses or analysis.direct_losses()
    n_intermediate, poor = len(analysis.study.sample.schema.intermediate) or 1, {}
    for name in losses[0]:
        excess = np.mean([each[name].held_out - each[name].constant for each in losses])
        excess /= n_intermediate if name.startswith("intermediate") else 1
        if excess > _WORSE:
            poor[name] = float(excess)
    return poor


def check(analysis: Analysis, estimates: Estimates) -> Iterator[Finding]:
    for name, excess in poor_learners(analysis).items():
        text = f"The {name} nuisance predicts worse than a constant. Regularise its learner."
        yield Finding("poor_learner", (), text, excess > _FAR_WORSE, is_caveat=True)
