"""The one-step effects on any number of new rows, from the fitted nuisances.

The rows are summed where they are: in memory, or partition by partition on a Dask cluster. Only
totals come back, with the sums of each unit for the standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._crossfit.engine import Engine
from .._crossfit.means import NO_ROWS, Terms, combine, term_columns
from .._data.new_rows import DistributionShift, NewRows, read_new_rows, read_part
from .._data.sample import Schema, row_keys
from .._data.study import Study
from .._estimands.base import Estimand, WithOverall
from .._results.finding import Finding
from .._results.intervals import JointEstimate, UnitSums, quotient
from .._runtime.partitions import aligned, compute, delayed_call, is_partitioned, quietly, sent_once
from .._runtime.progress import in_steps
from .._typing import Array
from .analysis import Analysis
from .bias import bias_factors
from .evidence import Evidence, evidence_of, merged

_ROWS_PER_BUCKET = 500_000  # the most clusters that one task must hold
_AT_ONCE = 4  # the partitions that one task adds up
NO_USABLE_ROWS = (
    "X has no row with a positive weight and with its exposure, intermediate confounders and "
    "mediators, and y where the fit always had it. Pass rows that have them."
)
_CHUNK_ROWS = 50_000
# The audit's checks of the columns. They need rows in one place, so only one part gets them.
_ColumnChecks = Callable[[NewRows], list[Finding]]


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

    @property
    def schema(self) -> Schema:
        return self.engine.study.schema

    def read(self, X: Any, y: Any, sample_weight: Any, groups: Any, strata: Any) -> NewRows:
        """The new rows that these nuisances can score."""
        return self.engine.scorable(read_new_rows(self.schema, X, y, sample_weight, groups, strata))

    def analyse(self, study: Study) -> Analysis:
        """The one-step analysis of these rows."""
        return Analysis.of(self.estimand, self.on(study))

    def on(self, study: Study) -> Engine:
        """The engine, with its predictions for these rows."""
        keys = row_keys(study.sample.covariates)
        place = np.searchsorted(self.keys, keys)
        known = place < len(self.keys)
        known[known] = self.keys[place[known]] == keys[known]
        folds = (keys % np.uint64(self.n_folds)).astype(int)
        # A row of the fit goes to the model that did not see it.
        folds[known] = self.folds[place[known]]
        return self.engine.on(study, folds)


@dataclass(frozen=True)
class Evaluation:
    """The means on a set of new rows, with what the audit needs to know of those rows."""

    means: JointEstimate  # those of `WithOverall`
    evidence: list[Evidence]
    shift: DistributionShift
    findings: list[Finding]  # about the columns


@dataclass(frozen=True)
class _Part:
    """All that a partition brings back, beside the sums of its units."""

    totals: list[Array]  # each of `Engine.summands` added up over some weighted rows
    evidence: list[list[Evidence]]
    shift: DistributionShift | None
    findings: list[Finding]
    has_usable_rows: bool


def scorer_of(analysis: Analysis) -> Scorer:
    """The scorer of a fit, which keeps the first repeat's models and a hash of each row."""
    specification, keys = analysis.specification, row_keys(analysis.study.sample.covariates)
    distinct, first, counts = np.unique(keys, return_index=True, return_counts=True)
    keys, folds = distinct[counts == 1], specification.fold_of_rows()[first[counts == 1]]
    engine = analysis.engine.without_rows(to_score=True)
    return Scorer(analysis.estimand, engine, len(specification.folds[0]), keys, folds)


def has_usable_rows(study: Study) -> bool:
    """Whether any row has all that comes before its outcome, so that some correct the plug-in."""
    if not study.schema.over_time:
        return bool(study.sample.complete.any())
    data = study.longitudinal
    last = max(j for j, block in enumerate(data.blocks) if not block.ends)
    return bool((data.seen(last) | data.ended).any())


def evaluate_rows(
    scorer: Scorer, X: Any, y: Any, design: dict[str, Any], check: _ColumnChecks
) -> Evaluation:
    """Estimate the means on new rows, which may be in memory or in Dask partitions.

    `design` has those of sample_weight, groups and strata that were given.
    """
    clustered = "groups" in design
    if not is_partitioned(X):
        if lazy := [
            name for name, argument in {"y": y, **design}.items() if is_partitioned(argument)
        ]:
            raise TypeError(f"{lazy[0]} is a Dask collection, but X is not. Call .compute() on it.")
        part, units = _sum_part(scorer, X, y, design, check)
        return _evaluation(scorer, [part], _unit_sums(units) if clustered else units)

    pieces, n_rows = aligned({"X": X, "y": y, **design})
    if not n_rows:
        raise ValueError("X has 0 samples. Pass a table with rows.")
    shared = sent_once(scorer)
    checks = [sent_once(check), *[None] * (len(pieces) - 1)]
    tasks = [
        delayed_call(quietly, _sum_part, shared, piece.pop("X"), piece.pop("y"), piece, piece_check)
        for piece, piece_check in zip(pieces, checks, strict=True)
    ]
    sums = [delayed_call(_item, task, 1) for task in tasks]
    if clustered:
        n_buckets = 1 + n_rows // _ROWS_PER_BUCKET
        buckets = [delayed_call(_into_buckets, clusters, n_buckets) for clusters in sums]
        sums = [_gathered([of_partition[j] for of_partition in buckets]) for j in range(n_buckets)]
    result = delayed_call(
        tuple,
        [[delayed_call(_item, task, 0) for task in tasks], delayed_call(UnitSums.joined, sums)],
    )
    parts, units = compute(result, [task[1] for task in tasks])
    return _evaluation(scorer, parts, units)


def _sum_part(
    scorer: Scorer,
    X: Any,
    y: Any,
    design: dict[str, Any],
    check: _ColumnChecks | None = None,
) -> tuple[_Part, Any]:
    """Score one partition, and return its totals and the sums of its units.

    With clusters, those sums are a frame to which other partitions may add. Otherwise they are the
    rows' `UnitSums`.
    """
    new, labels = read_part(X, y, design, scorer.read)
    n_rows = 0 if new is None else len(new.study.sample)
    width = len(_summed_means(scorer.estimand)) * len(term_columns(NO_ROWS, None))
    width *= 1 + len(scorer.engine.specification.quarters)

    def by_unit(columns: Array, labels: pd.DataFrame, *, occupied: bool) -> Any:
        rows = _labelled(columns, labels, occupied=occupied)
        return _by_cluster([rows]) if "groups" in labels else _unit_sums(rows)

    units = [by_unit(np.zeros((len(labels) - n_rows, width)), labels[n_rows:], occupied=False)]
    usable = new is not None and has_usable_rows(new.study)
    part = _Part([], [], new.shift if new else None, check(new) if check and new else [], usable)
    for start in in_steps(range(0, n_rows, _CHUNK_ROWS)):
        assert new is not None
        rows = np.arange(start, min(start + _CHUNK_ROWS, n_rows))
        scored, columns = scorer.on(new.study.take(rows)).summands()
        if (population := scorer.estimand.population) is not None:
            members, zeros = (
                population.members(scored.study.sample.values[0]),
                np.zeros((4, len(rows))),
            )
            of_members = term_columns(Terms(members, zeros, zeros), None)
            columns = np.hstack([columns, np.tile(of_members, (len(columns), 1, 1, 1))])
        columns = columns * new.study.sample.weights[rows]
        part.totals.append(columns.sum(axis=-1))
        part.evidence.append(evidence_of(scored))
        units.append(by_unit(columns.reshape(width, -1).T, labels.iloc[rows], occupied=True))
    return part, (_by_cluster if "groups" in labels else UnitSums.joined)(units)


def _evaluation(scorer: Scorer, parts: list[_Part], units: UnitSums) -> Evaluation:
    """Join the partitions' totals and the units' sums into the means and their errors."""
    outcome = scorer.schema.outcome
    evidence = [chunk for part in parts for chunk in part.evidence]
    if not any(part.has_usable_rows for part in parts):
        raise ValueError(NO_USABLE_ROWS)
    if units.clustered and units.occupied.sum() == 1:
        raise ValueError("groups has 1 cluster, which gives no standard error. Pass more.")
    totals = np.sum([total for part in parts for total in part.totals], axis=0)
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
    first, *quarters = joints
    means = _corrected(first, quarters, scorer.estimand) if quarters else first
    return Evaluation(
        replace(
            means,
            values=outcome.lower + outcome.span * means.values,
            terms=outcome.span * means.terms,
        ),
        [merged(list(at_exposure)) for at_exposure in zip(*evidence, strict=True)],
        reduce(add, (part.shift for part in parts if part.shift)),
        [finding for part in parts for finding in part.findings],
    )


def _summed_means(estimand: Estimand) -> list[str]:
    """The means whose terms are summed. A last one is that of any population's members."""
    return [*WithOverall(estimand).means, *["members"] * (estimand.population is not None)]


def _corrected(
    means: JointEstimate, quarters: list[JointEstimate], estimand: Estimand
) -> JointEstimate:
    """The scaled means less the learners' bias, as `Estimates` has it for rows in one place."""
    growth = replace(
        means,
        values=np.mean([quarter.values for quarter in quarters], axis=0) - means.values,
        terms=np.mean([quarter.terms for quarter in quarters], axis=0) - means.terms,
    )
    bias = bias_factors(means, growth, estimand.contrasts) * growth.values
    return replace(means, values=means.values - bias, terms=np.column_stack([means.terms, bias]))


def _gathered(frames: list[Any]) -> Any:
    """The delayed `UnitSums` of one bucket of clusters, from each partition's frame of it.

    The frames are added up as they come, so that memory follows the clusters and not the rows.
    """
    total: list[Any] = []
    for start in range(0, len(frames), _AT_ONCE):
        total = [delayed_call(_by_cluster, total + frames[start : start + _AT_ONCE])]
    return delayed_call(_unit_sums, total[0])


def _item(outcome: Any, position: int) -> Any:
    """One item of the pair from `_sum_part`, which `quietly` has wrapped."""
    return outcome[0][position]


def _labelled(columns: Array, labels: pd.DataFrame, *, occupied: bool) -> pd.DataFrame:
    """A frame of `columns` (rows, quantities), indexed by any groups and strata in `labels`."""
    rows = pd.DataFrame(columns, pd.MultiIndex.from_frame(labels) if labels.shape[1] else None)
    rows["occupied"] = occupied
    return rows


def _by_cluster(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """The sum of some frames' rows within each cluster."""
    units = pd.concat([frame for frame in frames if len(frame)] or frames)
    return units.groupby(level=list(units.index.names), sort=False).sum()


def _into_buckets(clusters: pd.DataFrame, n_buckets: int) -> list[pd.DataFrame]:
    """Split clusters by a hash of their labels, so that all partitions split them alike."""
    labels = clusters.index.get_level_values("groups").astype(str).to_numpy(object)
    bucket = pd.util.hash_array(labels) % np.uint64(n_buckets)
    return [clusters[bucket == j] for j in range(n_buckets)]


def _unit_sums(units: pd.DataFrame) -> UnitSums:
    """The `UnitSums` of a frame whose rows are single rows or whole clusters."""
    names = units.index.names
    strata = units.index.get_level_values("strata").to_numpy(object) if "strata" in names else None
    sums, occupied = units.drop(columns="occupied").to_numpy(float).T, units["occupied"] > 0
    ones = np.ones(len(units))
    return UnitSums(sums, ones, occupied.to_numpy(int), strata, "groups" in names).compressed()
