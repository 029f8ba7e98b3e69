"""A fitted study, from which every question starts: its engine, its record and its estimates.

This is the one place that chooses between the engines.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._chain.engine import ChainEngine
from .._chain.gaps import ChainWithGaps
from .._crossfit.choice import Learners
from .._crossfit.counterfactuals import AtLevel, Nudged
from .._crossfit.engine import Engine, Work
from .._crossfit.folds import Specification
from .._crossfit.means import EFFICIENT_METHODS, Mean, average_repeats, require_influence
from .._crossfit.quarters import shortfall
from .._crossfit.record import Deferred, Loss, Record
from .._data.sample import Outcome, Schema
from .._data.study import Study
from .._estimands.base import Decomposition, Estimand, WithOverall
from .._estimands.two_levels import TwoWindows
from .._grid.engine import GridEngine
from .._results.frames import Table
from .._results.intervals import JointEstimate, Sampling, contrast_matrix, split_terms
from .._typing import Array
from ..learners._members import is_frozen
from .bias import Measured

_GRID_REPEATS = 3  # the grid's repeats for each of a chain's, which has more regressions to fit
# These learners get their columns in another order from the chain than from the grid.
_REORDERED = {"outcome", "intermediate", "intermediate_given_mediators", "missingness", "censoring"}
_Values = Callable[["Estimates"], tuple[Array, Array]]


def choose_engine(schema: Schema, estimand: Estimand) -> type[Engine]:
    """The grid where it can serve, since it is faster and gives a curve for free; else the chain.

    The grid takes one exposure at one time, which is nudged or set to a level. Windows, paths and
    mediators that are held need the chain's graphs.
    """
    has_one_exposure = not schema.over_time and len(schema.exposures) == 1
    has_plain_means = all(isinstance(mean, Nudged | AtLevel) for mean in estimand.means.values())
    if has_one_exposure and has_plain_means and not isinstance(estimand, Decomposition):
        return GridEngine
    return ChainWithGaps if schema.gaps else ChainEngine


@dataclass(frozen=True)
class Estimates:
    """An estimand's means with their influence values, from which effects and errors follow."""

    estimand: Estimand
    # `averages` and `by_repeat` are on the scaled outcome, and have every mean of `with_overall`.
    averages: dict[str, Mean]  # over repeats
    sampling: Sampling
    outcome: Outcome
    method: str
    by_repeat: list[dict[str, Mean]]
    # By mean, the learners' bias and each row's part in it, which estimates and row values lose.
    bias: dict[str, tuple[float, Array]] = field(default_factory=dict)
    members: Array | None = None  # (rows,) of a `Population`, by whose mean every mean is divided
    growth: JointEstimate | None = None  # of the `averages`, with a quarter of the training rows

    @classmethod
    def of(cls, estimand: Estimand, record: Record, method: str) -> "Estimates":
        """The estimates in a record, corrected for the learners' bias if it has quarters."""
        study, means = record.study, record.means
        sampling = Sampling(study.sample.share, study.clusters, study.strata)
        plain = cls(estimand, means, sampling, study.schema.outcome, method, record.by_repeat)
        if estimand.population is not None:
            plain = replace(plain, members=estimand.population.members(study.sample.values[0]))
        return plain._corrected(record.by_quarter) if record.by_quarter else plain

    def _corrected(self, by_quarter: list[dict[str, Mean]]) -> "Estimates":
        """These estimates, with the bias that the quarters show beside the first repeat."""
        names, first = list(self.averages), self.by_repeat[0]
        quartered = average_repeats(by_quarter)
        growth = np.array([quartered[name].estimate - first[name].estimate for name in names])
        rows = np.array([quartered[name].values - first[name].values for name in names])
        terms, span = self.sampling.terms(rows - growth[:, None]), self.outcome.span
        plain = self.of_means(names)
        measured = Measured(plain, replace(plain, values=span * growth, terms=span * terms))
        factors = measured.factors(self.estimand.contrasts, self.outcome)
        bias = zip(factors * growth, factors[:, None] * rows, strict=True)
        return replace(self, bias=dict(zip(names, bias, strict=True)), growth=measured.growth)

    def measured(self) -> Measured:
        """Every mean of `with_overall`, before any correction for bias."""
        return Measured(self.uncorrected.of_means(list(self.averages)), self.growth)

    @property
    def uncorrected(self) -> "Estimates":
        """These estimates with the learners' bias left in."""
        return replace(self, bias={})

    @property
    def means(self) -> dict[str, Mean]:
        """The estimand's means, by name, averaged over the repeats and not corrected for bias."""
        return {name: self.averages[name] for name in self.estimand.means}

    @property
    def with_overall(self) -> "Estimates":
        """These estimates, with the overall effect and the means that it needs added."""
        return replace(self, estimand=WithOverall(self.estimand))

    @property
    def repeats(self) -> list["Estimates"]:
        """The estimates of each repeat alone."""
        return [replace(self, averages=means) for means in self.by_repeat]

    @property
    def names(self) -> list[str]:
        """The names of the effects."""
        return list(self.estimand.contrasts)

    @property
    def matrix(self) -> Array:
        """The contrasts that make effects of means, of shape (effects, means)."""
        return contrast_matrix(self.estimand.contrasts, list(self.means))

    def require_influence(self, question: str) -> None:
        """Refuse a question if the method gives no valid influence values."""
        require_influence(self.method, question)

    def mean_values(self, names: Collection[str], rows: Array | None = None) -> tuple[Array, Array]:
        """Estimates (means,) and centred influence values (means, rows), in the units of y."""
        chosen, means = slice(None) if rows is None else rows, [self.averages[x] for x in names]
        values = np.array([mean.values[chosen] for mean in means])
        estimates = np.array([mean.estimate for mean in means])
        for j, name in enumerate(names if self.bias else ()):
            estimates[j] -= self.bias[name][0]
            values[j] -= self.bias[name][1][chosen]
        if rows is not None:
            for j, mean in enumerate(means):
                weights = self.sampling.share[rows]
                weights = weights if mean.averaging is None else weights * mean.averaging[rows]
                estimates[j] = weights @ values[j] / (weights.sum() or np.nan)
        if self.members is None:
            values -= estimates[:, None]
        else:
            members = self.members[chosen]
            size = np.average(members, weights=self.sampling.share[chosen]) or np.nan
            estimates /= size
            values = (values - estimates[:, None] * members) / size
        if self.method not in EFFICIENT_METHODS:
            values[:] = np.nan
        return self.outcome.lower + self.outcome.span * estimates, self.outcome.span * values

    def joint(self, values: _Values, names: object, rows: Array | None = None) -> JointEstimate:
        """The joint estimate of any quantities, with error from sampling, bias and splitting.

        `values` takes an `Estimates` to the quantities, and to their centred influence values
        (quantities, rows) in the `rows`.
        """
        estimates, influence = values(self.uncorrected)
        sums = (self.sampling if rows is None else self.sampling.within(rows)).unit_sums(influence)
        # The rate at which the bias falls is not known, so all of it counts as error too. That
        # term is there even if it is zero, so that the terms of several estimates line up.
        plain, estimates = estimates, values(self)[0] if self.bias else estimates
        terms = [sums.terms(), (plain - estimates)[:, None]]
        if len(self.by_repeat) > 1:
            splits = np.array([values(repeat)[0] for repeat in self.uncorrected.repeats])
            terms.append(split_terms(splits.T))
        return JointEstimate(names, estimates, np.hstack(terms), sums.degrees_of_freedom)

    def joint_means(self, rows: Array | None = None) -> JointEstimate:
        """The joint estimate of the means, in the rows at these positions or in all."""
        return self.of_means(list(self.means), rows)

    def of_means(self, names: list[str], rows: Array | None = None) -> JointEstimate:
        """The joint estimate of any of the `averages`, in the rows at these positions or in all."""
        return self.joint(lambda estimates: estimates.mean_values(names, rows), names, rows)

    def effects(self, rows: Array | None = None) -> JointEstimate:
        """The joint estimate of the effects, in the rows at these positions or in all."""
        return self.joint_means(rows).contrast(self.estimand.contrasts)

    def effect_values(self) -> tuple[Array, Array]:
        """Estimates (effects,) and centred influence values (effects, rows)."""
        means = JointEstimate(list(self.means), *self.mean_values(self.means), np.inf)
        effects = means.contrast(self.estimand.contrasts)
        return effects.values, effects.terms

    def repeats_table(self) -> pd.DataFrame:
        """The effects in each repeat, with a row for each."""
        rows = [repeat.effect_values()[0] for repeat in self.repeats]
        return Table(rows, columns=self.names).rename_axis("repeat")


@dataclass(frozen=True)
class Analysis:
    """An estimand, the engine that was fitted for it, and the record that the engine returned."""

    estimand: Estimand
    engine: Engine
    record: Record

    @classmethod
    def of(cls, estimand: Estimand, engine: Engine, known: Record | None = None) -> "Analysis":
        """Have a fitted engine estimate the means, reusing any that are `known`."""
        return cls(estimand, engine, engine.estimate(known))

    @property
    def study(self) -> Study:
        return self.record.study

    @property
    def schema(self) -> Schema:
        return self.study.schema

    @property
    def specification(self) -> Specification:
        return self.engine.specification

    @property
    def losses(self) -> Deferred[list[dict[str, Loss]]]:
        return self.record.losses

    @cached_property
    def estimates(self) -> Estimates:
        return Estimates.of(self.estimand, self.record, self.engine.estimation.method)

    def asking(self, estimand: Estimand) -> "Analysis":
        """The analysis of a like estimand, such as another delta, from the same nuisances."""
        return self.of(estimand, self.engine.asking(estimand.request(self.schema)), self.record)

    def with_outcome(self, study: Study) -> "Analysis":
        """The analysis of another outcome, in a `study` of the same rows, on the same folds."""
        fit, study = self.specification, self.engine.arrange(study)
        learners = fit.learners.for_other_outcome(study.schema)
        specification = replace(fit, sample=study.sample, learners=learners)
        if lack := shortfall(study, fit.folds[0], fit.quarters):
            specification = replace(specification, quarters=[], why_no_quarters=lack)
        return self.of(self.estimand, self.engine.with_outcome(study, specification))

    def further(self, estimand: Estimand, work: Work) -> "Analysis":
        """Analyse any other estimand, with the fit's learners and folds, by the engine it needs."""
        engine, study = choose_engine(self.schema, estimand), estimand.arranged(self.study)
        if engine is type(self.engine) and study is self.study:
            return self.asking(estimand)
        fit, study = self.specification, engine.arrange(study)
        _check_frozen(fit.learners)
        fewer = 1 if engine is type(self.engine) else _GRID_REPEATS
        folds = fit.folds[: max(round(len(fit.folds) / fewer), 1)]
        specification = replace(fit, sample=study.sample, folds=folds)
        request, estimation = estimand.request(study.schema), self.engine.estimation
        fitted = engine.fit(study, request, specification, estimation, work, predicts=False)
        return self.of(estimand, fitted)


def require_one_exposure(analysis: Analysis, question: str) -> None:
    """Refuse a question that is defined only for one exposure with no window."""
    if len(analysis.schema.exposures) > 1 or isinstance(analysis.estimand, TwoWindows):
        raise ValueError(
            f"{question} is for one exposure, with no window. Fit one exposure with any others "
            "among the covariates, or cut a continuous one into levels."
        )


def require_everyone(estimand: Estimand, question: str) -> None:
    """Refuse a question about other rows than the fit's population."""
    if estimand.population is not None:
        raise ValueError(
            f"{question} is about rows with any exposure, but the fit has population="
            f'"{estimand.population.name}". Fit it with population="all".'
        )


def combine_estimates(estimand: Estimand, parts: list[Estimates]) -> Estimates:
    """The estimates of an estimand whose means have been estimated in several `parts`.

    Each mean comes from the first part that has it, so that tables agree.
    """
    sources: dict[Any, tuple[Estimates, str]] = {}
    for part in parts:
        for name, mean in WithOverall(part.estimand).means.items():
            sources.setdefault(mean, (part, name))
    source_of = {name: sources[mean] for name, mean in WithOverall(estimand).means.items()}
    by_repeat = [
        {name: part.by_repeat[j][key] for name, (part, key) in source_of.items()}
        for j in range(min(len(part.by_repeat) for part in parts))
    ]
    averages = {name: part.averages[key] for name, (part, key) in source_of.items()}
    bias = {name: part.bias[key] for name, (part, key) in source_of.items() if part.bias}
    return replace(
        parts[0], estimand=estimand, averages=averages, by_repeat=by_repeat, bias=bias, growth=None
    )


def _check_frozen(learners: Learners) -> None:
    """Refuse a frozen learner that knows its columns by position, since a chain reorders them."""
    for name, learner in learners.overrides.items():
        if name in _REORDERED and is_frozen(learner) and not hasattr(learner, "feature_names_in_"):
            raise ValueError(
                f"This question gives {name}_learner its columns in another order, and that frozen "
                "model knows them only by position. Train it on a DataFrame, or do not freeze it."
            )
