"""The answer, in one or two plain sentences and in the outcome's units."""

import numpy as np
import pandas as pd

from .._answers.answer import OVERALL, Answer


def lead(answer: Answer, alpha: float) -> str:
    """It speaks of rises and falls, so it reads the same under either sign."""
    effects, words = answer.effects.table(alpha), answer.words
    seen = OVERALL if answer.unlinked else answer.whole
    if answer.unlinked:
        effects = pd.concat([effects, answer.overall_table(alpha).loc[[OVERALL]]])
    limits = ["ci_lower", "ci_upper"][:: words.rise]
    changes = words.rise * effects[["estimate", *limits]]
    sizes = np.abs(np.r_[changes.loc[seen, "estimate"], effects["std_error"]])
    sizes = np.r_[sizes, changes["estimate"].abs() * (sizes[0] == 0)]
    largest = sizes[np.isfinite(sizes)].max(initial=0) or 1
    decimals = max(2 - int(np.floor(np.log10(largest))), 0)

    def number(value: float, sign: str = "+") -> str:
        return f"{round(value, decimals) + 0.0:{sign},.{decimals}f}"

    def with_interval(effect: str) -> str:
        estimate, lower, upper = changes.loc[effect]
        return number(estimate) + (
            "" if np.isnan(lower) else f" ({number(lower)} to {number(upper)})"
        )

    outcome, level = answer.outcome.phrase, f"{100 * (1 - alpha):g}% interval"
    total, lower, upper = changes.loc[seen]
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
    parts = [f"{with_interval(effect)} {phrase}" for effect, phrase in words.parts.items()]
    whole = "Of that change"
    if answer.unlinked:
        whole = "With the mediators drawn apart from the intermediate confounders, the change is "
        whole += f"{with_interval(answer.whole)}. Of that change"
    parts[1:] = [*parts[1:-1], *(f"and {each}" for each in parts[1:][-1:])]
    split = f" {whole}, {', '.join(parts)}{words.offset}." if parts else ""
    return f"{words.action} {first}.{split}"
