"""The one-step effects on any number of new rows, from the fitted nuisances."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._crossfit.engine import Engine
from .._crossfit.means import NO_ROWS, Terms, combine, term_columns
from .._data.new_rows import DistributionShift, NewRows, read_new_rows
from .._data.sample import Schema, row_keys
from .._data.study import Study
from .._estimands.base import Estimand, WithOverall
from .._results.finding import Finding
from .._results.intervals import JointEstimate, UnitSums, quotient
from .._runtime.cache import cache_key, cached
from .._runtime.partitions import Partitions, is_partitioned
from .._typing import Array
from .analysis import Analysis
from .bias import Measured
from .evidence import Evidence, evidence_of
from .sums import ColumnChecks, Sums, sum_in_memory, sum_partitions

_CLUSTERS_BY_PARTITION = 200_000  # that are expected at most


@dataclass(frozen=True)
class Scorer:
    """The fitted nuisances, apart from the rows that they were fitted on.

    One of the first repeat's fold models scores each new row, as do that fold's quarters. The row's
    covariates choose the fold: within any group of them, each model is as valid as the others.
    """

    estimand: Estimand
    engine: Engine  # with no rows
    n_folds: int
    # These are the hashes and folds of the fit's rows whose covariates are unique. They are arrays
    # because a pandas index is not safe among threads.
    keys: Array  # (known,) ascending
    folds: Array  # (known,)
    fit_key: str | None = None  # of the nuisances, if the fit was cached

    @property
    def schema(self) -> Schema:
        return self.engine.study.schema

    def read(self, X: Any, y: Any, sample_weight: Any, groups: Any, strata: Any) -> NewRows:
        """The new rows that these nuisances can score."""
        return self.engine.scorable(read_new_rows(self.schema, X, y, sample_weight, groups, strata))

    def like(self, analysis: Analysis) -> "Scorer":
        """The scorer of a like estimand, from an analysis by the same nuisances."""
        engine = analysis.engine.without_rows(to_score=True)
        return replace(self, estimand=analysis.estimand, engine=engine)

    def analyse(self, study: Study, memory: Any = None) -> Analysis:
        """The one-step analysis of these rows. With `memory`, all deltas share predictions."""
        folds, shared = self.folds_of(study), None
        if self.fit_key and memory is not None and self.engine.shares_predictions:
            predict = partial(self.engine.predictions_in, study, folds)
            key = self.fit_key, self.engine.request.levels, study.sample
            shared = cached(predict, key, None, memory)
        return Analysis.of(self.estimand, self.engine.on(study, folds, shared))

    def folds_of(self, study: Study) -> Array:
        """The fold whose models are to score each row."""
        keys = row_keys(study.sample.covariates)
        place = np.searchsorted(self.keys, keys)
        known = place < len(self.keys)
        known[known] = self.keys[place[known]] == keys[known]
        folds = (keys % np.uint64(self.n_folds)).astype(int)
        # A row of the fit goes to the model that did not see it.
        folds[known] = self.folds[place[known]]
        return folds


@dataclass(frozen=True)
class Evaluation:
    """The means on a set of new rows, with what the audit needs to know of those rows."""

    means: JointEstimate  # those of `WithOverall`
    evidence: list[Evidence]
    shift: DistributionShift
    findings: list[Finding]  # about the columns


@dataclass(frozen=True)
class _Terms:
    """The `Summands` of `evaluate`: each term of each mean apart, so that it can be stabilised."""

    scorer: Scorer

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of repeats, of means, and of `term_columns`."""
        n_repeats = 1 + len(self.scorer.engine.specification.quarters)
        return n_repeats, len(_summed_means(self.scorer.estimand)), len(term_columns(NO_ROWS, None))

    @property
    def width(self) -> int:
        return int(np.prod(self.shape))

    def read(self, number: int, X: Any, y: Any, *design: Any) -> NewRows:
        return self.scorer.read(X, y, *design)

    def of(self, number: int, study: Study, rows: Array) -> tuple[Array, dict[Any, list[Evidence]]]:
        scored, columns = self.scorer.engine.on(study, self.scorer.folds_of(study)).summands()
        if (population := self.scorer.estimand.population) is not None:
            members, zeros = population.members(study.sample.values[0]), np.zeros((4, len(rows)))
            of_members = term_columns(Terms(members, zeros, zeros), None)
            columns = np.hstack([columns, np.tile(of_members, (len(columns), 1, 1, 1))])
        return columns.reshape(self.width, -1), {0: evidence_of(scored)}


def scorer_of(analysis: Analysis, memory: Any) -> Scorer:
    """The scorer of a fit, which keeps the first repeat's models and a hash of each row."""
    specification, keys = analysis.specification, row_keys(analysis.study.sample.covariates)
    distinct, first, counts = np.unique(keys, return_index=True, return_counts=True)
    keys, folds = distinct[counts == 1], specification.fold_of_rows()[first[counts == 1]]
    engine = analysis.engine.without_rows(to_score=True)
    fit_key = None if memory is None else cache_key(specification, specification.learners)
    return Scorer(analysis.estimand, engine, len(specification.folds[0]), keys, folds, fit_key)


def evaluate_rows(scorer: Scorer, arguments: dict[str, Any], check: ColumnChecks) -> Evaluation:
    """Estimate the means on new rows, which may be in memory or in Dask partitions.

    `arguments` has X, y, and those of sample_weight, groups and strata that were given.
    """
    X, terms = arguments["X"], _Terms(scorer)
    if not is_partitioned(X):
        return _evaluation(terms, *sum_in_memory(terms, arguments, check))
    if hasattr(X, "columns") and (names := scorer.schema.roles.names) is not None:
        needed = {names[j] for j in scorer.schema.roles.by_position}
        arguments = arguments | {"X": X[[name for name in X.columns if name in needed]]}
    partitions = Partitions.of(arguments)
    n_clusters = _CLUSTERS_BY_PARTITION * len(partitions.pieces) * ("groups" in arguments)
    return _evaluation(terms, *sum_partitions(terms, partitions, n_clusters, check))


def _evaluation(summands: _Terms, sums: Sums, units: UnitSums) -> Evaluation:
    """Make the means and their errors from the totals and the units' sums."""
    scorer, totals = summands.scorer, sums.totals.reshape(summands.shape)
    outcome = scorer.schema.outcome
    names, has_population = _summed_means(scorer.estimand), scorer.estimand.population is not None
    # A population's weights average its share of these rows over that of the fit's, and not one.
    stabilize = scorer.engine.estimation.stabilize and not has_population
    pairs = [combine(of_mean, stabilize=stabilize) for of_mean in np.concatenate(totals)]
    scaled, coefficients = zip(*pairs, strict=True)
    terms = block_diag(*coefficients) @ units.terms()
    by_repeat = zip(np.reshape(scaled, totals.shape[:2]), np.split(terms, len(totals)), strict=True)
    joints = [JointEstimate(names, *pair, units.degrees_of_freedom) for pair in by_repeat]
    if has_population:
        if not joints[0].values[-1]:
            raise ValueError("No row of X is in the fit's population. Pass rows with both levels.")
        joints = [quotient(joint.only(names[:-1]), joint.only(names[-1:])) for joint in joints]
    lower, span = outcome.lower, outcome.span
    joints = [replace(x, values=lower + span * x.values, terms=span * x.terms) for x in joints]
    means = Measured.of(joints).corrected(scorer.estimand.contrasts, outcome)
    assert sums.shift is not None
    return Evaluation(means, sums.evidence[0], sums.shift, sums.findings)


def _summed_means(estimand: Estimand) -> list[str]:
    """The means whose terms are summed. A last one is that of any population's members."""
    return [*WithOverall(estimand).means, *["members"] * (estimand.population is not None)]
