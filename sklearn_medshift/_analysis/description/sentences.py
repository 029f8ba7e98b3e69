"""The data and the method of a fit, in sentences."""

import numpy as np
import pandas as pd

from ..._checks import quoted_range
from ..._study.encoding import Encoder
from ..._study.sample import Schema, Study
from ..._study.variables import Variable
from ...interventions._domain import listed_labels
from ..effects import Estimates

_METHOD_NAMES = {
    "tmle": "targeted minimum loss estimation (TMLE)",
    "onestep": "one-step",
    "plugin": "plug-in, for comparison only: it has no valid standard error",
    "ipw": "weighting, for comparison only: it has no valid standard error",
}
_LISTED = 40


def describe_change(change: pd.Series | pd.DataFrame) -> str:
    """It has no name if it is a mean over visits."""
    if isinstance(change, pd.DataFrame):
        return " ".join(describe_change(row) for _, row in change.iterrows())
    who, name = "It", change.name
    if name is None:
        who, name = "At an average visit, and given the past as it was observed, it", "the exposure"
    moved = f"{who} moves {100 * change['share_moved']:.3g}% of rows"
    if pd.isna(change["mean_before"]):
        return f"{moved}."
    before, after = change["mean_before"], change["mean_after"]
    return f"{moved}, and takes the mean of {name} from {before:.4g} to {after:.4g}."


def describe_variable(variable: Variable) -> str:
    if variable.labels is None:
        steps = f", in steps of {variable.step:g}" if variable.step else ""
        ends = quoted_range(variable.lower, variable.upper)
        return f"{variable.name} (continuous, {ends}{steps})"
    return f"{variable.name} (discrete: {listed_labels(variable.labels)})"


def listed_names(encoders: tuple[Encoder, ...]) -> str:
    """With the number of categories, by which a stray label gives itself away."""
    names = [
        f"{each.name} ({len(each.labels)} categories)" if each.labels else str(each.name)
        for each in encoders[:_LISTED]
    ]
    more = f" and {len(encoders) - _LISTED} more" if len(encoders) > _LISTED else ""
    return (", ".join(names) or "none") + more


def describe_rows(study: Study, freedom: float) -> str:
    sample = study.sample
    rows = f"Rows: {len(sample):,}"
    if (sample.weights != 1).any():
        rows += ", with sampling weights"
    if not study.kept.all():
        rows += f" ({(~study.kept).sum():,} more have zero weight)"
    if study.clusters is not None:
        rows += f", in {study.clusters.max() + 1:,} clusters (cluster-robust t intervals)"
    if study.strata is not None:
        rows += f", in {study.strata.max() + 1:,} strata ({freedom:,} degrees of freedom)"
    return f"{rows}."


def describe_columns(schema: Schema) -> list[str]:
    intermediate = ", ".join(map(describe_variable, schema.intermediate)) or "none"
    exposures = ", ".join(map(describe_variable, schema.exposures))
    return [
        f"Exposure{'s' * bool(schema.other_exposures)}: {exposures}.",
        f"Intermediate confounders: {intermediate}.",
        f"Mediators: {listed_names(schema.mediators)}.",
        f"Covariates: {listed_names(schema.covariates)}.",
    ]


def describe_roles(study: Study) -> list[str]:
    sample, schema = study.sample, study.sample.schema
    lines = describe_columns(schema)
    if schema.gaps:
        lines.append(
            f"Rows that lack {' or '.join(str(each.name) for each in schema.gaps.values())}: "
            f"{(~sample.complete).sum():,}. They are kept, and assumed missing at random given the "
            + (
                "columns that every row has. Those that lack the outcome too are taken to have "
                "dropped out first, at random given what came before."
                if schema.drops_out
                else "columns that every row has, the outcome among them."
            )
        )
    given = "the covariates, exposure, intermediate confounders and mediators"
    return lines + describe_gaps(study, given, schema.covariates)


def describe_gaps(study: Study, given: str, filled: tuple[Encoder, ...]) -> list[str]:
    """Of the outcome, which is missing at random `given` some columns; and of the `filled` ones."""
    lines, horizon = [], study.sample.schema.horizon
    if study.endings is not None:
        censored, events, competing, at_risk = np.bincount(study.endings, minlength=4)
        lines.append(
            f"By time {horizon:g}: {events:,} events, "
            + (f"{competing:,} competing events, " if competing else "")
            + f"{censored:,} rows censored and {at_risk:,} still at risk. Censoring is assumed "
            f"to be at random given {given}."
        )
    elif n_missing := (~study.sample.seen).sum():
        lines.append(f"Missing outcomes: {n_missing:,}, assumed missing at random given {given}.")
    if incomplete := tuple(each for each in filled if each.marks_missing):
        lines.append(
            f"Missing covariates ({listed_names(incomplete)}) get indicators, and are filled with "
            "a mean. This assumes that what was recorded, with which values are missing, "
            "suffices to control confounding."
        )
    return lines


def describe_method(estimates: Estimates, n_folds: int) -> list[str]:
    by_repeat = estimates.repeats_table()
    folds = (
        f"Its helper models (the nuisances) are cross-fitted: each of {n_folds} folds of rows is "
        "predicted from the others."
    )
    if n_folds == 1:
        folds = "Nuisances are not cross-fitted, so flexible learners make the intervals invalid."
    lines = [f"Estimator: {_METHOD_NAMES[estimates.method]}. {folds}"]
    if len(by_repeat) > 1:
        spreads = ", ".join(f"{name} {value:.2g}" for name, value in by_repeat.std().items())
        lines.append(
            f"Averaged over {len(by_repeat)} repeated splits. Standard deviation of one split's "
            f"estimate: {spreads}."
        )
    return [*lines, estimates.estimand.assumptions]
