"""The answer, in one or two plain sentences and in the outcome's units."""

import numpy as np
import pandas as pd

from .._analysis.estimands import Estimand, Stochastic
from .._study.sample import Schema

_NAMED_MEDIATORS = 3


def action(estimand: Estimand, schema: Schema) -> str:
    """What is done, in words that can begin a sentence."""
    exposure = schema.exposure
    if isinstance(estimand, Stochastic):
        return estimand.intervention._action(exposure)
    treated, control = map(exposure.label, (estimand.treated, estimand.control))
    return f"Setting {exposure.name} to {treated}, and not to {control},"


def answer(effects: pd.DataFrame, estimand: Estimand, schema: Schema, alpha: float) -> str:
    """It speaks of rises and falls, so it reads the same under either sign."""
    changes = effects[["estimate", "ci_lower", "ci_upper"]]
    if estimand.sign_in_words.startswith("natural"):
        changes = -changes[["estimate", "ci_upper", "ci_lower"]]
    sizes = np.abs(np.r_[changes.loc["total", "estimate"], effects["std_error"]])
    largest = np.nanmax(np.r_[sizes, changes["estimate"].abs() * (sizes[0] == 0)]) or 1
    decimals = max(2 - int(np.floor(np.log10(largest))), 0)

    def number(value: float, sign: str = "+") -> str:
        return f"{round(value, decimals) + 0.0:{sign},.{decimals}f}"

    def with_interval(effect: str) -> str:
        estimate, lower, upper = changes.loc[effect]
        return number(estimate) + (
            "" if np.isnan(lower) else f" ({number(lower)} to {number(upper)})"
        )

    name, level = schema.outcome.name, f"{100 * (1 - alpha):g}% interval"
    outcome = f"the mean of {name}" if schema.horizon is None else f"the {name}"
    total, lower, upper = changes.loc["total"]
    if total == 0:
        first = f"leaves {outcome} unchanged"
    elif lower <= 0 <= upper:
        first = f"has no clear effect on {outcome}: the change is {number(total)} "
        first += f"({level} {number(lower)} to {number(upper)})"
    else:
        near, far = (number(each, "-") for each in sorted([abs(lower), abs(upper)]))
        interval = (
            "this method gives no interval" if np.isnan(lower) else f"{level} {near} to {far}"
        )
        verb = "raises" if total > 0 else "lowers"
        first = f"{verb} {outcome} by {number(abs(total), '-')} ({interval})"
    first = f"{action(estimand, schema)} {first}."
    if not schema.mediators:
        return first
    *others, last = (str(each.name) for each in schema.mediators)
    through = f"{', '.join(others)} and {last}" if others else last
    through = through if len(others) < _NAMED_MEDIATORS else f"the {len(others) + 1} mediators"
    offset = isinstance(estimand, Stochastic) and estimand.baseline == "natural"
    return (
        f"{first} Of that change, {with_interval('indirect')} runs through {through}, and "
        f"{with_interval('direct')} around {'them' if others else 'it'}"
        + ('; both hold an offset that baseline="null" removes.' if offset else ".")
    )
