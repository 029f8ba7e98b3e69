"""Finish an answer: leave the rows and the models behind."""

from dataclasses import replace

import pandas as pd

from .._results.answer import OVERALL, Answer, Measure
from .._study.sample import Schema
from .analysis import Analysis
from .description.sentences import describe_change, describe_method, describe_rows
from .effects import Estimates


def measure_of(schema: Schema) -> Measure:
    outcome = schema.outcome
    phrase = f"the mean of {outcome.name}" if schema.horizon is None else f"the {outcome.name}"
    non_negative = outcome.lower >= 0
    is_proportion = non_negative and outcome.lower + outcome.span <= 1
    return Measure(outcome.name, phrase, non_negative, is_proportion)


def answer_of(analysis: Analysis, estimates: Estimates, change: pd.Series | None = None) -> Answer:
    estimand, schema = estimates.estimand, analysis.study.sample.schema
    means, words = estimates.with_overall.joint_means().compressed(), estimand.words(schema)
    if change is not None:
        words = replace(words, question=f"{words.question} {describe_change(change)}")
    return Answer(
        means,
        estimand.contrasts,
        estimates.with_overall.estimand.contrasts[OVERALL],
        estimand.unlinks(schema),
        list(estimand.means),
        estimand.mediated,
        measure_of(schema),
        words,
        estimand.has_e_values,
        [describe_rows(analysis.study, means.degrees_of_freedom), *analysis.describe_roles()],
        describe_method(estimates, len(analysis.specification.folds[0])),
    )


def add_shares(answer: Answer, analysis: Analysis, estimates: Estimates) -> Answer:
    """An offset is there with no change, and is no share of the whole effect."""
    asked = analysis.estimand.without_offset()
    if answer.mediated is None or asked == analysis.estimand:
        return answer
    effects = analysis.asking(asked).estimate(estimates).effects()
    return replace(answer, shares=effects.only([answer.mediated, answer.whole]).compressed())
