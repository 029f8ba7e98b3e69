"""The effects on other outcomes, from one fit: further columns, rates, thresholds and visits.

Each outcome is a study of the fit's rows. `Analysis.with_outcome` fits what depends on it, and the
means of all the outcomes are then joined, with the errors that they share.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import is_number, listing, shown
from .._crossfit.engine import check_learners
from .._crossfit.folds import check_training_rows
from .._data.columns import Column
from .._data.outcomes import check_not_in_x, first_visits, read_outcomes, with_outcome
from .._data.study import Study
from .._results.answer import Answer, Family, Measure, Member
from .._results.intervals import JointEstimate, quotient, stacked
from .._runtime.workers import require_memory
from .analysis import Analysis
from .answer import answer_of, measure_of

_MOST_OUTCOMES, _MOST_THRESHOLDS = 500, 50
_BYTES_BY_UNIT = 150  # of one outcome: the terms of six means, and their copies
CLEAR_OF_ZERO = 4.0  # standard errors, for the mean of a denominator


@dataclass(frozen=True)
class OtherOutcome:
    """One outcome of a question, which has been checked and not yet fitted."""

    label: Any
    subject: str  # the words with which its errors and findings begin
    study: Study
    column: Column | None = None  # as it was read, unless the outcome comes from censored times
    measure: Measure | None = None  # if its mean has better words than "the mean of"


@dataclass(frozen=True)
class Estimated:
    """One outcome's answer, with means that keep each unit's terms so that they can be joined."""

    label: Any
    answer: Answer


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put `subject` before the message of a refusal, or of a learner's failure."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        kind = ValueError if isinstance(error, ValueError) else RuntimeError
        raise kind(f"{subject}: {error}") from error


def checked(analysis: Analysis, label: Any, subject: str, study: Study) -> OtherOutcome:
    """Refuse, before any outcome is fitted, one that the fit's folds and learners cannot serve."""
    fit = analysis.specification
    check_learners(study, fit.learners.for_other_outcome(study.schema))
    for _, _, train in replace(fit, quarters=[]).splits():
        check_training_rows(study, train)
    return OtherOutcome(label, subject, study)


def _of_column(
    analysis: Analysis, label: Any, subject: str, column: Column, study: Study | None = None
) -> OtherOutcome:
    rounds_range = analysis.specification.learners.are_presets
    with about(subject):
        study = with_outcome(study or analysis.study, column, rounds_range=rounds_range)
        return replace(checked(analysis, label, subject, study), column=column)


def _read_columns(outcomes: Any, analysis: Analysis, question: str) -> list[Column]:
    """The user's outcomes, for a fit whose rows could all have them."""
    if analysis.schema.over_time and analysis.schema.horizon is not None:
        raise ValueError(
            f"{question} needs outcomes that every row could have, but this fit has a horizon, and "
            "a row ends at its event. An outcome that death prevents is not missing at random. "
            "Give such rows a value, and fit with no horizon; or use effects_by_horizon."
        )
    return read_outcomes(outcomes, analysis.study)


def further_outcomes(
    analysis: Analysis, outcomes: Any, ratios: Any
) -> tuple[list[OtherOutcome], dict[Any, tuple[int, int]]]:
    """The checked arguments of `effects_on`. A rate has the positions of its two outcomes."""
    columns, ratios = _read_columns(outcomes, analysis, "effects_on"), ratios or {}
    if not isinstance(ratios, Mapping):
        raise TypeError(
            f"ratios must be a dict from a name to two columns of outcomes; got {ratios!r}."
        )
    names = [column.name for column in columns]
    if len(names) + len(ratios) > _MOST_OUTCOMES:
        raise ValueError(
            f"outcomes and ratios make {len(names) + len(ratios):,} outcomes, and the limit is "
            f"{_MOST_OUTCOMES}. Ask about them in families, within which p-values are adjusted."
        )
    if twice := [name for name, n in Counter(map(str, [*names, *ratios])).items() if n > 1]:
        raise ValueError(
            f"The name {listing(twice)} is used twice among outcomes and ratios. Give each its own."
        )
    n_bytes = _BYTES_BY_UNIT * len(analysis.study.sample) * (len(names) + len(ratios))
    require_memory(n_bytes, f"The influence values of {len(names)} outcomes", "Ask about fewer.")
    rates = {name: _read_rate(name, pair, columns, analysis.study) for name, pair in ratios.items()}
    others = []
    for column in columns:
        with about(subject := f"For the outcome {shown(column.name)}"):
            check_not_in_x(analysis.study, column)
        others.append(_of_column(analysis, column.name, subject, column))
    return others, rates


def _read_rate(name: Any, pair: Any, columns: list[Column], study: Study) -> tuple[int, int]:
    names = [column.name for column in columns]
    if not (isinstance(pair, list | tuple) and len(pair) == 2 and all(x in names for x in pair)):
        raise ValueError(
            f"The ratio {shown(name)} must be two columns of outcomes, its numerator and its "
            f"denominator, among {listing(names)}; got {pair!r}."
        )
    top, bottom = map(names.index, pair)
    seen = ~np.isnan(values := columns[bottom].numbers)
    shares = study.sample.weights[seen] / study.sample.weights[seen].sum()
    mean = shares @ values[seen]
    error = np.linalg.norm(shares * (values[seen] - mean))
    # An amount that is never negative is judged after its fit, since its mean cannot be zero.
    if seen.any() and values[seen].min() < 0 and abs(mean) < CLEAR_OF_ZERO * error:
        raise ValueError(
            f"The ratio {shown(name)} has the denominator {shown(pair[1])}, whose mean "
            f"({mean:.3g}, with a standard error of {error:.2g}) could be zero, so the ratio could "
            "be anything. Report the effects on the two outcomes instead."
        )
    return top, bottom


def at_thresholds(analysis: Analysis, thresholds: Any) -> list[OtherOutcome]:
    """For each of the user's `thresholds`, in rising order, the outcome of reaching it."""
    outcome, values = analysis.schema.outcome, analysis.study.sample.outcome_as_given
    if analysis.schema.horizon is not None:
        raise ValueError("With a horizon the outcome is an event. Use effects_by_horizon.")
    distinct, levels = np.unique(values[~np.isnan(values)]), list(outcome.levels)
    cuts = distinct[1:] if thresholds is None else _read_thresholds(thresholds, levels)
    if len(cuts) > _MOST_THRESHOLDS:
        raise ValueError(
            f"There would be {len(cuts):,} thresholds, and the limit is {_MOST_THRESHOLDS}. Pass "
            f"those that matter as `thresholds`, such as some quantiles of {outcome.name!r}."
        )
    others, is_whole = [], (cuts == cuts.round()).all()
    for cut in cuts.tolist():
        label = levels[int(cut)] if levels else int(cut) if is_whole else cut
        if not distinct[0] < cut <= distinct[-1]:
            raise ValueError(
                f"thresholds has {shown(label)}, which {'no' if cut > distinct[0] else 'every'} "
                f"value of {outcome.name!r} reaches. Leave it out."
            )
        reached = np.where(np.isnan(values), np.nan, values >= cut)
        column = Column(f"{outcome.name} >= {label}", reached)
        other = _of_column(analysis, label, f"At the threshold {shown(label)}", column)
        chance = Measure(column.name, f"the chance that {column.name}", True, True)
        others.append(replace(other, measure=chance))
    return others


def _read_thresholds(thresholds: Any, levels: list[Any]) -> Any:
    given = list(thresholds) if pd.api.types.is_list_like(thresholds) else [thresholds]
    if not given or not all(
        x in levels if levels else is_number(x) and np.isfinite(x) for x in given
    ):
        kind = f"levels of y, among {listing(levels)}" if levels else "numbers, in the units of y"
        raise ValueError(f"thresholds must list {kind}; got {thresholds!r}.")
    return np.unique(np.array([levels.index(x) for x in given] if levels else given, float))


def after_visits(analysis: Analysis, outcomes: Any) -> list[OtherOutcome]:
    """For each visit that has one, its outcome, in a study of the visits until then."""
    columns, others = _read_columns(outcomes, analysis, "effects_by_visit"), list[OtherOutcome]()
    if len(columns) != analysis.schema.n_visits:
        raise ValueError(
            f"outcomes has {len(columns)} columns, and the fit has {analysis.schema.n_visits} "
            "visits. Give one for each in order, which is all NaN if nothing was measured after it."
        )
    for visit, column in enumerate(columns, 1):
        if column.n_missing == len(column.numbers) and (others or visit < len(columns)):
            continue
        study = first_visits(analysis.study, visit)
        with about(subject := f"For {shown(column.name)}, the outcome after visit {visit}"):
            if not study.schema.exposures:
                raise ValueError("No exposure comes before it. Make that column all NaN.")
            check_not_in_x(study, column)
        others.append(_of_column(analysis, visit, subject, column, study))
    return others


def analysis_of(other: OtherOutcome, fit: Analysis) -> Analysis:
    """The analysis of another outcome, which is the `fit` itself if that has the same."""
    old, new = (
        (x.schema.horizon, x.schema.n_visits, x.schema.time_lost_to) for x in (fit, other.study)
    )
    first, second = (x.sample.outcome_as_given for x in (fit.study, other.study))
    if old == new and np.array_equal(first, second, equal_nan=True):
        return fit
    with about(other.subject):
        return fit.with_outcome(other.study)


def estimated(other: OtherOutcome, analysis: Analysis) -> Estimated:
    """What is kept of one outcome's analysis. Its models are let go."""
    means, measure = analysis.estimates.with_overall.joint_means(), measure_of(other.study.schema)
    answer, measure = answer_of(analysis, analysis.estimates), other.measure or measure
    return Estimated(other.label, replace(answer, means=means, outcome=measure))


def rate_of(name: Any, top: Estimated, bottom: Estimated, is_share: bool) -> Estimated:
    """The ratio of each mean of one outcome to the same mean of another, by the delta method."""
    over, under = top.answer, bottom.answer
    is_rate = over.outcome.non_negative and under.outcome.non_negative
    meaning = f"the mean of {top.label} over that of {bottom.label}"
    answer = replace(
        over,
        means=quotient(over.means, under.means),
        outcome=Measure(name, f"{name} ({meaning})", is_rate, is_rate and is_share),
        is_risk_or_rate=is_rate,
        data=[line for line in over.data if line in under.data],
        method=[line for line in over.method if line in under.method],
    )
    return Estimated(name, answer)


def with_rates(
    parts: list[Estimated], others: list[OtherOutcome], rates: Mapping[Any, tuple[int, int]]
) -> list[Estimated]:
    """The outcomes' estimates, and then those of the `rates` that are made of them."""
    values = [other.study.sample.outcome_as_given for other in others]
    return parts + [
        rate_of(name, parts[top], parts[bottom], not (values[top] > values[bottom]).any())
        for name, (top, bottom) in rates.items()
    ]


def family_of(axis: str, parts: list[Estimated], fit: Analysis) -> Answer:
    """One answer for all the outcomes, which keeps the covariance between them."""
    answers, schema = [part.answer for part in parts], fit.schema
    names = [f"{j}: {name}" for j, answer in enumerate(answers) for name in answer.means.names]
    means: JointEstimate = stacked([answer.means for answer in answers], names).compressed()
    members = [Member(x.label, x.answer.outcome, x.answer.is_risk_or_rate) for x in parts]

    def lines(of: str) -> list[str]:
        """The sentences that all the outcomes share, and then the others under their labels."""
        by_part = [getattr(answer, of) for answer in answers]
        shared = [line for line in by_part[0] if all(line in other for other in by_part)]
        shared += [line for line in by_part[-1] if line.startswith("Visit ") and line not in shared]
        return shared + [
            f"For the {axis} {part.label}: {' '.join(own)}"
            for part, given in zip(parts, by_part, strict=True)
            if (own := [line for line in given if line not in shared])
        ]

    unnamed = replace(schema, outcome=replace(schema.outcome, name="the outcome"))
    words = fit.estimand.words(unnamed)
    if schema.over_time and words.parts:  # An early outcome comes before some of the mediators.
        phrases = {"indirect": "runs through the mediators until then", "direct": "around them"}
        words = replace(words, parts=phrases)
    return replace(
        answers[-1],
        means=means,
        mediated=None,
        words=replace(words, title=f"Effects by {axis}", quotes_proportion=False),
        data=lines("data"),
        method=lines("method"),
        family=Family(axis, members, fit.specification.seed),
    )
