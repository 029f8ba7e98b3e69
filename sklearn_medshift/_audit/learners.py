"""A learner that does worse than none."""

from collections.abc import Iterator

import pandas as pd

from .finding import Finding

_WORSE = 0.05  # nats, or outcome variances, by which a learner may trail a constant unremarked


def check_losses(losses: pd.DataFrame) -> Iterator[Finding]:
    for name in losses.index[losses["loss"] > losses["constant_loss"] + _WORSE]:
        yield Finding(
            f"The {name} nuisance predicts worse than a constant. Regularise its learner.",
            UserWarning,
        )
