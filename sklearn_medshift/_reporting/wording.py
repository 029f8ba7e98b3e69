"""The effects of each estimator, in words."""

import pandas as pd

from .._analysis.estimands import Stochastic
from .._study.sample import Schema
from .summary import Wording


def _what_was_done(change: pd.Series) -> str:
    moved = f"It moves {100 * change['share_moved']:.3g}% of rows"
    if pd.isna(change["mean_before"]):
        return f"{moved}."
    before, after = change["mean_before"], change["mean_after"]
    return f"{moved}, and takes the mean of {change.name} from {before:.4g} to {after:.4g}."


def stochastic_wording(schema: Schema, estimand: Stochastic, change: pd.Series) -> Wording:
    intervention, sign = estimand.intervention._describe(schema.exposure), estimand.sign_in_words
    rise_is_positive = sign.startswith("intervened")

    def minus(*means: str) -> str:
        return " minus ".join(means[::-1] if rise_is_positive else means)

    exposure, outcome = schema.exposure.name, schema.outcome.name
    natural = "natural: with no intervention."
    if schema.intermediate:
        natural += (
            " The mediators are drawn apart from the intermediate confounders, so this is not "
            f"the plain mean of {outcome}."
        )
    means = [
        natural,
        f"exposure_only: {exposure} is changed, and the mediators keep their natural distribution.",
        f"intervened: {exposure} is changed, and the mediators follow.",
    ]
    start, rest = "natural", minus("exposure_only", "intervened")
    offset = (
        f"With no change, direct and indirect are equal and opposite, not zero: exposure_only "
        f'redraws {exposure} apart from the mediators. baseline="null" removes that offset.'
    )
    if estimand.baseline == "null":
        means.append(f"redrawn: {exposure} is redrawn unchanged, apart from the mediators.")
        start, rest = "redrawn", "total minus direct"
        offset = 'With baseline="null", all three effects are zero when nothing is changed.'
    if not schema.mediators:
        offset = "There are no mediators, so direct is the total effect and indirect is zero."
    effects = [
        f"direct: the part that runs around the mediators ({minus(start, 'exposure_only')}).",
        f"indirect: the part that runs through the mediators ({rest}).",
        f"total: their sum ({sign}).",
        f"Sign: {sign}, so an intervention that raises {outcome} has a "
        f"{'positive' if rise_is_positive else 'negative'} effect.",
        offset,
    ]
    title = "Direct and indirect effects of a stochastic intervention"
    question = f"Intervention: {intervention}. {_what_was_done(change)}"
    return Wording(title, question, effects, means)


def interventional_wording(
    schema: Schema, levels: tuple[float, float], proportion: pd.Series
) -> Wording:
    exposure, outcome = schema.exposure.name, schema.outcome.name
    treated, control = (f"{exposure} = {schema.exposure.label(level)}" for level in levels)
    mediated = "not reported, as the total effect cannot be told from zero"
    if pd.notna(proportion["ci_lower"]):
        mediated = "{estimate:.3g} ({ci_lower:.3g} to {ci_upper:.3g})".format_map(proportion)
    effects = [
        "direct: the part that runs around the mediators (exposure_only minus control).",
        "indirect: the part that runs through the mediators (treated minus exposure_only).",
        "total: their sum (treated minus control).",
        f"Sign: treated minus control, so a treatment that raises {outcome} has a positive effect; "
        "the effects of a stochastic intervention have the opposite sign by default.",
        f"Proportion mediated: {mediated}.",
    ]
    means = [
        f"control: everyone has {control}, with the mediators distributed as under it.",
        f"exposure_only: everyone has {treated}, with the mediators distributed as under control.",
        f"treated: everyone has {treated}, with the mediators distributed as under it.",
    ]
    title = f"{'Interventional' if schema.intermediate else 'Natural'} direct and indirect effects"
    question = f"Comparison: {treated} (treated) against {control} (control)."
    return Wording(title, question, effects, means)
