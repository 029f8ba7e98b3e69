"""The effects as ratios of the same means, or of their odds."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import check_option
from .._inference.intervals import JointEstimate
from .._typing import Array
from .answer import Answer

SCALES = ("difference", "ratio", "odds_ratio")


def scaled_table(answer: Answer, scale: str, alpha: float) -> pd.DataFrame:
    check_option("scale", scale, SCALES)
    if scale == "difference":
        return answer.effects.table(alpha)
    table = _ratios(answer, scale, alpha)
    if answer.has_e_values:
        # They are defined for risk ratios, which an odds ratio would overstate.
        risks = _ratios(answer, "ratio", alpha)
        table["e_value"] = _e_value(risks["estimate"].to_numpy())
        table["e_value_ci"] = _e_value(
            np.clip(1, risks["ci_lower"].to_numpy(), risks["ci_upper"].to_numpy())
        )
    return table


def _ratios(answer: Answer, scale: str, alpha: float) -> pd.DataFrame:
    name, odds = answer.outcome.name, scale == "odds_ratio"
    if odds and not answer.outcome.is_proportion:
        raise ValueError(
            f'scale="odds_ratio" needs an outcome between 0 and 1, but {name!r} has values outside '
            "that range. Code an event as 0 and 1, or use another scale."
        )

    def logarithms(means: JointEstimate) -> JointEstimate:
        if (outside := (means.values <= 0) | (odds & (means.values >= 1))).any():
            raise ValueError(
                f"scale={scale!r} needs means of {name!r} that are "
                f"{'between 0 and 1' if odds else 'positive'}, but the mean "
                f"{means.names[outside.argmax()]!r} is {means.values[outside][0]:.4g}. Use "
                'scale="difference".'
            )
        complement = 1 - means.values if odds else 1
        terms = means.terms / (means.values * complement)[:, None]
        return replace(means, values=np.log(means.values / complement), terms=terms)

    logs = answer.means.only(answer.reported).mapped(logarithms)
    table = logs.contrast(answer.contrasts).table(alpha)
    limits = ["estimate", "ci_lower", "ci_upper"]
    table[limits] = np.exp(table[limits])
    return table


def _e_value(ratio: Array) -> Array:
    """VanderWeele and Ding (2017)."""
    ratio = np.maximum(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))
