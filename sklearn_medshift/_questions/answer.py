"""The first answer of a fit: its effects, its tables of rows, and its data and method in words."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import by_user_name, listing, quoted_range
from .._crossfit.record import Record
from .._data.encoding import Encoder
from .._data.follow_up import EVENT
from .._data.longitudinal import LongitudinalData
from .._data.roles import CONFOUNDERS, COVARIATES, EXPOSURE, MEDIATORS, ROLES
from .._data.sample import Schema, ranks_in_words
from .._data.study import Study, StudyCounts
from .._data.variables import Block, Variable
from .._results.answer import OVERALL, Answer, Measure
from .._results.frames import NamedValues, Table
from .._results.intervals import JointEstimate
from .._typing import Array
from ..interventions._base import listed_labels
from .analysis import Analysis, Estimates
from .diagnostics import bias_table

_METHOD_NAMES = {
    "tmle": "targeted minimum loss estimation (TMLE)",
    "onestep": "one-step",
    "plugin": "plug-in, for comparison only: it has no valid standard error",
    "ipw": "weighting, for comparison only: it has no valid standard error",
}
_MANY_UNRECORDED = 0.1  # share of the mediators' values
_LISTED = 40  # the most columns that a sentence names


def answer_of(analysis: Analysis, estimates: Estimates, change: pd.Series | None = None) -> Answer:
    """A finished answer, which leaves the rows and the models behind."""
    estimand, schema = estimates.estimand, analysis.schema
    means, words = estimates.with_overall.joint_means().compressed(), estimand.words(schema)
    if change is not None:
        words = replace(words, question=f"{words.question} {_describe_change(change)}")
    return Answer(
        means,
        estimand.contrasts,
        estimates.with_overall.estimand.contrasts[OVERALL],
        estimand.draws_mediators_apart(schema),
        list(estimand.means),
        estimand.mediated,
        measure_of(schema),
        words,
        estimand.has_e_values,
        _is_risk_or_rate(analysis.study),
        [
            _describe_rows(analysis.study, means.degrees_of_freedom),
            *_describe_roles(analysis.study),
        ],
        _describe_method(estimates, len(analysis.specification.folds[0])),
    )


def measure_of(schema: Schema) -> Measure:
    """What the outcome measures: its name in a sentence, and the range that its mean can have."""
    outcome = schema.outcome
    phrase = f"the mean of {outcome.name}" if schema.horizon is None else f"the {outcome.name}"
    phrase = f"the mean rank of {outcome.name}" if outcome.levels else phrase
    non_negative = outcome.lower >= 0
    is_proportion = non_negative and outcome.lower + outcome.span <= 1
    return Measure(outcome.name, phrase, non_negative, is_proportion)


def _is_risk_or_rate(study: Study) -> bool:
    """Whether the outcome lies between 0 and 1, or counts up from a zero that some rows are at.

    A count has whole values, and a rate has many rows with no event. A temperature has neither.
    """
    measure, values = measure_of(study.schema), study.sample.outcome_as_given[study.sample.seen]
    fewest_zeros = 1 if (values == values.round()).all() else 2
    starts_at_zero = measure.non_negative and np.count_nonzero(values == 0) >= fewest_zeros
    return bool(measure.is_proportion or (starts_at_zero and not study.schema.outcome.levels))


def add_shares(answer: Answer, analysis: Analysis) -> Answer:
    """The answer with the effects that its proportion mediated is made of, which have no offset."""
    asked = analysis.estimand.without_offset()
    if answer.mediated is None or asked == analysis.estimand:
        return answer
    effects = analysis.asking(asked).estimates.effects()
    return replace(answer, shares=effects.only([answer.mediated, answer.whole]).compressed())


def exposure_change(
    record: Record, changes: list[pd.Series] | None = None
) -> pd.Series | pd.DataFrame | None:
    """What the intervention did to the exposure, averaged over the repeats and the visits.

    Exposures that act together each have a row. `changes` may be those of another delta.
    """
    if record.request.intervention is None:
        return None
    laws = record.laws()
    if not (changes := changes or [change for law in laws for change in law.changes]):
        return None
    if any(len(law.asked.columns) > 1 for law in laws):
        return Table(changes).groupby(level=0, sort=False).mean().rename_axis("exposure")
    names = {change.name for change in changes}
    name = names.pop() if len(names) == 1 else None
    return NamedValues(np.mean(changes, axis=0), changes[0].index, name=name)


def influence_table(estimates: Estimates, study: Study) -> pd.DataFrame:
    """Each row's influence value for each effect, on X's index.

    Each value includes its row's weight, so that with one repeat and no clusters or strata, their
    mean square over n is the variance of the uncorrected estimate.
    """
    influence = estimates.uncorrected.effect_values()[1]
    influence *= estimates.sampling.share * len(study.kept)
    return _on_index(dict(zip(estimates.names, influence, strict=True)), study, fill=0.0)


def predictions_table(analysis: Analysis) -> pd.DataFrame:
    """Each row's fold and out-of-fold predictions, on X's index."""
    folds = analysis.specification.fold_of_rows()
    predictions = analysis.record.nuisances().predictions
    return _on_index({"fold": folds, **predictions}, analysis.study, fill=np.nan)


def _on_index(columns: dict[str, Array], study: Study, fill: float) -> pd.DataFrame:
    """A table on X's index, from columns that cover the sample's rows or only its complete ones."""
    values, kept = np.empty((len(columns), len(study.kept))), np.flatnonzero(study.kept)
    for whole, column in zip(values, columns.values(), strict=True):
        if len(column) == len(whole):
            whole[:] = column
        else:
            whole[:] = fill
            whole[kept if len(column) == len(kept) else kept[study.sample.complete]] = column
    return Table(values.T, index=study.index, columns=list(columns), copy=False)


def _describe_roles(study: Study) -> list[str]:
    """Sentences on the columns, and on what is missing from them."""
    sample, schema = study.sample, study.schema
    lines = _describe_visits(study) if schema.over_time else _describe_columns(schema)
    if schema.outcome.levels:
        lines.append(ranks_in_words(schema.outcome.name, schema.outcome.levels))
    if schema.gaps:
        lacked = by_user_name(gap.name for gap in schema.gaps.values())
        lines.append(
            f"Rows that lack {' or '.join(map(str, lacked))}: "
            f"{(~sample.complete).sum():,}. They are kept, and assumed missing at random given the "
            + (
                "columns that every row has. Those that lack the outcome too are taken to have "
                "dropped out first, at random given what came before."
                if schema.drops_out
                else "columns that every row has, the outcome among them."
            )
        )
    if not schema.over_time:
        exposures = "exposure" + "s" * (len(schema.exposures) > 1)
        given = f"the covariates, {exposures}, intermediate confounders and mediators"
        return lines + _describe_gaps(study, given, schema.covariates)
    data = study.longitudinal
    if lost := (~data.ended & sample.seen).sum():
        lines.append(
            f"Rows whose outcome is known, but that have a gap before it: {lost:,}. They count as "
            "having dropped out at the gap."
        )
    lines += _describe_skips(data)
    filled = (block for block in data.blocks if block.role in {COVARIATES, CONFOUNDERS})
    encoders = tuple(encoder for block in filled for encoder in block.encoders)
    return lines + _describe_gaps(study, "all that was recorded before", encoders)


def _describe_skips(data: LongitudinalData) -> list[str]:
    """Sentences on the values that rows go on without, and on what the effects then mean."""
    if not any(block.gaps for block in data.blocks):
        return []
    shares = {role: data.share_unrecorded(role) for role in ROLES.values()}
    listed = ", ".join(f"{_percent(x)} of {role}s" for role, x in shares.items() if x)
    lines = [
        f"Rows go on after a gap. Values that were not recorded: {listed}. The total is safe from "
        "these gaps if each recorded exposure depends only on what was recorded before it."
    ]
    if shares[EXPOSURE]:
        lines[0] += (
            " An exposure that was not recorded is left alone, so the effects are those of "
            "intervening at the visits that are attended."
        )
    if late := {block.visit: None for block in data.blocks if block.awaited_until > -np.inf}:
        lines[0] += (
            f" Some seem to come late to visit {listing(late)}, so a row that is censored early "
            "without it is taken to have left before it, and not to have skipped it."
        )
    if data.last_mediators:
        lines.append(
            f"The split is not safe from them, and {_percent(shares[MEDIATORS])} of the mediators' "
            "values are missing. What runs through a value that was not recorded counts as "
            "direct, or is credited to a later mediator that resembles it."
            + " With so many, impute the gaps several times for the split, and pool the fits."
            * (shares[MEDIATORS] > _MANY_UNRECORDED)
        )
    return lines


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%"


def _describe_visits(study: Study) -> list[str]:
    """Sentences on the covariates, and on the columns and rows of each visit."""
    data, times = study.longitudinal, study.schema.visit_times
    lines = [f"Covariates: {_listed_names(data.blocks[0].encoders)}."]
    for visit in dict.fromkeys(block.visit for block in data.blocks[1:] if not block.ends):
        positions = [
            j
            for j, block in enumerate(data.blocks)
            if block.visit == visit and block.role in ROLES.values()
        ]
        when = f", at time {times[visit - 1]:g}" if len(times) else ""
        roles = "; ".join(_describe_block(data.blocks[j]) for j in positions)
        lines.append(f"Visit {visit}{when} ({data.seen(positions[0]).sum():,} rows): {roles}.")
    if unused := len(
        {block.visit for block in study.schema.blocks} - {block.visit for block in data.blocks}
    ):
        lines.append(f"Visits that are not before the horizon, and so are not used: {unused}.")
    return lines


def _describe_block(block: Block) -> str:
    role = next(name for name, role in ROLES.items() if role == block.role)
    if block.role == EXPOSURE:
        return f"{role} {', '.join(map(_describe_variable, block.variables))}"
    return f"{role} {_listed_names(block.encoders)}"


def _describe_change(change: pd.Series | pd.DataFrame) -> str:
    """A sentence on how far each exposure is moved. A change with no name is a mean over visits."""
    if isinstance(change, pd.DataFrame):
        return " ".join(_describe_change(row) for _, row in change.iterrows())
    subject, name = "It", change.name
    if name is None:
        subject = "At an average visit, and given the past as it was observed, it"
        name = "the exposure"
    moved = f"{subject} moves {100 * change['share_moved']:.3g}% of rows"
    if pd.isna(change["mean_before"]):
        return f"{moved}."
    before, after = change["mean_before"], change["mean_after"]
    return f"{moved}, and takes the mean of {name} from {before:.4g} to {after:.4g}."


def _describe_variable(variable: Variable) -> str:
    if variable.labels is None:
        steps = f", in steps of {variable.step:g}" if variable.step else ""
        ends = quoted_range(variable.lower, variable.upper)
        return f"{variable.name} (continuous, {ends}{steps})"
    return f"{variable.name} (discrete: {listed_labels(variable.labels)})"


def _listed_names(encoders: tuple[Encoder, ...]) -> str:
    """The columns' names, with their numbers of categories, by which a stray label shows."""
    names = []
    for name, places in by_user_name(encoder.name for encoder in encoders).items():
        labels, is_embedding = encoders[places[0]].labels, encoders[places[0]].name != name
        size = f" ({len(places)} numbers)" if is_embedding else f" ({len(labels)} categories)"
        names.append(f"{name}{size * bool(is_embedding or labels)}")
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return (", ".join(names[:_LISTED]) or "none") + more


def _describe_rows(study: Study, freedom: float) -> str:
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


def _describe_columns(schema: Schema) -> list[str]:
    intermediate = ", ".join(map(_describe_variable, schema.intermediate)) or "none"
    exposures = ", ".join(map(_describe_variable, schema.exposures))
    return [
        f"Exposure{'s' * (len(schema.exposures) > 1)}: {exposures}.",
        f"Intermediate confounders: {intermediate}.",
        f"Mediators: {_listed_names(schema.mediators)}.",
        f"Covariates: {_listed_names(schema.covariates)}.",
    ]


def _describe_gaps(study: Study, given: str, filled: tuple[Encoder, ...]) -> list[str]:
    """Sentences on censored or missing outcomes, and on gaps in the `filled` columns.

    `given` names the columns given which the outcome is assumed to be missing at random.
    """
    lines, horizon = [], study.schema.horizon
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
    if incomplete := tuple(encoder for encoder in filled if encoder.marks_missing):
        lines.append(
            f"Missing covariates ({_listed_names(incomplete)}) get indicators, and are filled with "
            "a mean. This assumes that what was recorded, with which values are missing, "
            "suffices to control confounding."
        )
    return lines


def _describe_method(estimates: Estimates, n_folds: int) -> list[str]:
    by_repeat = estimates.repeats_table()
    folds = (
        f"Its helper models (the nuisances) are cross-fitted: each of {n_folds} folds of rows is "
        "predicted from the others."
    )
    if n_folds == 1:
        folds = "Nuisances are not cross-fitted, so flexible learners make the intervals invalid."
    lines = [f"Estimator: {_METHOD_NAMES[estimates.method]}. {folds}"]
    if (bias := bias_table(estimates)) is not None:
        lines.append(_describe_bias(bias["correction"]))
    if len(by_repeat) > 1:
        spreads = ", ".join(f"{name} {value:.2g}" for name, value in by_repeat.std().items())
        lines.append(
            f"Averaged over {len(by_repeat)} repeated splits. Standard deviation of one split's "
            f"estimate: {spreads}."
        )
    return [*lines, estimates.estimand.assumptions]


def describe_all_rows(
    analysis: Analysis, counts: StudyCounts, n_clusters: int | None, correction: JointEstimate
) -> tuple[list[str], list[str]]:
    """The sentences on the data and on the method, where an `analysis` is of a training sample."""
    whole, n_folds = counts.whole, len(analysis.specification.folds[0])
    rows = f"Rows: {whole.rows:,}" + ", with sampling weights" * (whole.weight != whole.rows)
    rows += f", in {n_clusters:,} clusters (cluster-robust t intervals)" if n_clusters else ""
    if analysis.schema.horizon is not None:
        rows += f", of which {counts.endings[EVENT]:,} had the event by the horizon"
    elif min(whole.complete, whole.seen) < whole.rows:
        rows += f", of which {whole.complete:,} are complete and {whole.seen:,} have an outcome"
    sample = (
        f"The nuisances were trained on a sample of {len(analysis.study.sample):,} rows. The "
        "counts and ranges that follow are of that sample, as is the exposure's change."
    )
    method = [
        f"Estimator: {_METHOD_NAMES['onestep']}, on all the rows, with weights that are not "
        f"stabilised. Each row is scored by one of {n_folds} sets of nuisances, which did not "
        "see it."
    ]
    if analysis.specification.quarters:
        method.append(_describe_bias(pd.Series(correction.values, correction.names)))
    data = [f"{rows}.", sample, *_describe_roles(analysis.study)]
    return data, [*method, analysis.estimand.assumptions]


def _describe_bias(changes: pd.Series) -> str:
    measured = "The learners' bias was measured by training them on a quarter of the rows"
    if not changes.any():
        return f"{measured}, and could not be told from zero."
    listed = ", ".join(f"{name} {change:+.2g}" for name, change in changes.items())
    return f"{measured}. These corrections are included, and widen the intervals: {listed}."
