"""The effects as ratios of the same means, or of their odds."""

import numpy as np
import pandas as pd

from .._checks import check_option
from .._inference.intervals import interval_table
from .._typing import Array
from .effects import EFFECTS, Estimates

SCALES = ("difference", "ratio", "odds_ratio")


def scaled_table(estimates: Estimates, scale: str, alpha: float, *, e_values: bool) -> pd.DataFrame:
    check_option("scale", scale, SCALES)
    if scale == "difference":
        return estimates.effects_table(alpha)
    table = _ratios(estimates, scale, alpha)
    if e_values:
        # They are defined for risk ratios, which an odds ratio would overstate.
        risks = _ratios(estimates, "ratio", alpha)
        table["e_value"] = _e_value(risks["estimate"].to_numpy())
        table["e_value_ci"] = _e_value(
            np.clip(1, risks["ci_lower"].to_numpy(), risks["ci_upper"].to_numpy())
        )
    return table


def _ratios(estimates: Estimates, scale: str, alpha: float) -> pd.DataFrame:
    outcome, odds = estimates.outcome, scale == "odds_ratio"
    scaled, terms = estimates.terms_of(Estimates.mean_values)
    means, highest = outcome.lower + outcome.span * scaled, outcome.lower + outcome.span
    if odds and not (outcome.lower >= 0 and highest <= 1):
        raise ValueError(
            f'scale="odds_ratio" needs an outcome between 0 and 1, but {outcome.name!r} runs from '
            f"{outcome.lower:.4g} to {highest:.4g}. Code an event as 0 and 1, or use another scale."
        )
    if (outside := (means <= 0) | (odds & (means >= 1))).any():
        raise ValueError(
            f"scale={scale!r} needs means of {outcome.name!r} that are "
            f"{'between 0 and 1' if odds else 'positive'}, but the mean "
            f"{list(estimates.means)[outside.argmax()]!r} is {means[outside][0]:.4g}. Use "
            'scale="difference".'
        )
    complement = 1 - means if odds else 1
    logs = estimates.matrix @ np.log(means / complement)
    terms = estimates.matrix * outcome.span / (means * complement) @ terms
    nil = estimates.effect_values()[0] == 0
    logs[nil], terms[nil] = 0, 0 * terms[nil]
    table = interval_table(logs, terms, estimates.sampling.degrees_of_freedom, alpha, EFFECTS)
    limits = ["estimate", "ci_lower", "ci_upper"]
    table[limits] = np.exp(table[limits])
    return table


def _e_value(ratio: Array) -> Array:
    """VanderWeele and Ding (2017)."""
    ratio = np.maximum(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))
