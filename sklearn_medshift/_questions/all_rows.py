"""The means of all the rows of a partitioned study, from nuisances trained on a sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pandas.util import hash_array

from .._crossfit.means import row_values
from .._data.census import Census, digest_of
from .._data.frames import as_codes
from .._data.new_rows import NewRows
from .._data.study import MOST_CLUSTERS, Study
from .._data.training_sample import TrainingSample
from .._estimands.base import WithOverall
from .._results.curve import Curve
from .._results.intervals import JointEstimate, UnitSums
from .._runtime.partitions import Partitions
from .._runtime.progress import in_steps
from .._typing import Array
from ..interventions._base import meaning
from .analysis import Analysis
from .answer import exposure_change
from .bias import Measured
from .curve import DeltaGrid, curve_of
from .evidence import Evidence, evidence_of
from .new_rows import Scorer
from .subgroups import members_of
from .sums import Sums, sum_partitions

_Verdict = TypeVar("_Verdict")
_MOST_LEVELS = 50  # of a column whose subgroups are estimated on all the rows


@dataclass(frozen=True)
class Folds:
    """Which fold's models score each row: ones that saw neither the row nor its cluster."""

    digests: dict[int, int]  # of each partition, as it was counted
    starts: dict[int, int]  # the position of its first row
    by_cluster: bool  # whether a key is the hash of a cluster, and not the position of a row
    keys: Array  # (known,) those of the training sample, rising
    folds: Array  # (known,) the fold that held each out
    n_folds: int

    @classmethod
    def of(cls, analysis: Analysis, sample: TrainingSample, census: Census) -> "Folds":
        by_cluster, specification = (
            analysis.study.sample.clusters is not None,
            analysis.specification,
        )
        keys = sample.clusters if by_cluster else sample.positions.astype(np.uint64)
        keys, first = np.unique(np.asarray(keys), return_index=True)
        folds = specification.fold_of_rows()[first]
        return cls(
            census.digests, census.starts, by_cluster, keys, folds, len(specification.folds[0])
        )

    def in_rows(self, number: int, study: Study, rows: Array) -> Array:
        """The folds (rows,) of a study of the `rows` of one partition."""
        keys = (self.starts[number] + rows).astype(np.uint64)
        keys = np.asarray(study.clusters) if self.by_cluster else keys
        place = np.searchsorted(self.keys, keys).clip(0, len(self.keys) - 1)
        by_hash = (hash_array(keys) % np.uint64(self.n_folds)).astype(int)
        return np.where(self.keys[place] == keys, self.folds[place], by_hash)


@dataclass(frozen=True)
class _RowValues:
    """The `Summands` of some estimands' means, in all rows or in each level of a column.

    For each level there is first each row's count, and then its influence value for every estimand,
    repeat and mean.
    """

    scorers: list[Scorer]
    folds: Folds
    column: Any = None
    levels: tuple[Any, ...] = (None,)

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """For each scorer, the numbers of its repeats and of its means."""
        n_repeats = 1 + len(self.scorers[0].engine.specification.quarters)
        return [(n_repeats, len(WithOverall(x.estimand).means)) for x in self.scorers]

    @property
    def width(self) -> int:
        return len(self.levels) * (1 + sum(repeats * means for repeats, means in self.shapes))

    def read(self, number: int, X: Any, y: Any, *design: Any) -> NewRows:
        if digest_of(X, y) != self.folds.digests[number]:
            raise ValueError(
                "Its rows have changed since the fit first read them. The collection must give "
                "the same rows each time: fit again, on one that is persisted or stays as it is."
            )
        return self.scorers[0].read(X, y, *design)

    def of(self, number: int, study: Study, rows: Array) -> tuple[Array, dict[Any, list[Evidence]]]:
        folds, (first, *others) = self.folds.in_rows(number, study, rows), self.scorers
        shared = first.engine.predictions_in(study, folds)
        scored, columns = first.engine.on(study, folds, shared).summands()
        by_scorer = [row_values(columns)]
        by_scorer += [row_values(x.engine.on(study, folds, shared).summands()[1]) for x in others]
        population, count = first.estimand.population, np.ones(len(rows))
        count = count if population is None else population.members(study.sample.values[0])
        values = np.vstack([count, *(x.reshape(-1, len(rows)) for x in by_scorer)])
        if self.column is None:
            return values, {0: evidence_of(scored)}
        codes, labels = as_codes(study.covariates[self.column], repr(self.column))
        known = {meaning(level): j for j, level in enumerate(self.levels)}
        by_level, evidence = np.zeros((len(self.levels), *values.shape)), {}
        for label, members in zip(labels, members_of(codes), strict=True):
            by_level[j := known[meaning(label)]][:, members] = values[:, members]
            evidence[j] = evidence_of(scored, members)
        return by_level.reshape(self.width, -1), evidence

    def measured(self, sums: Sums, units: UnitSums) -> list[list[Measured]]:
        """The means by level and then by scorer."""
        totals = np.split(sums.totals, len(self.levels))
        by_level = zip(totals, np.split(units.terms(), len(self.levels)), strict=True)
        return [self._of_level(*pair, units.degrees_of_freedom) for pair in by_level]

    def _of_level(self, totals: Array, terms: Array, freedom: float) -> list[Measured]:
        outcome, measured, start = self.scorers[0].schema.outcome, [], 0
        means = totals[1:] / (count := totals[0] or np.nan)
        terms = outcome.span * (terms[1:] - np.outer(means, terms[0])) / count
        for scorer, shape in zip(self.scorers, self.shapes, strict=True):
            rows = start + np.arange(shape[0] * shape[1]).reshape(shape)
            names, start = list(WithOverall(scorer.estimand).means), start + rows.size
            values = outcome.lower + outcome.span * means[rows]
            by_repeat = zip(values, terms[rows], strict=True)
            measured.append(Measured.of([JointEstimate(names, *x, freedom) for x in by_repeat]))
        return measured


@dataclass(frozen=True)
class AllRows:
    """A study's partitioned rows, which can be read again for each further question."""

    partitions: Partitions
    folds: Folds
    n_clusters: float  # roughly; 0 if there are none

    def measure(self, scorers: list[Scorer]) -> tuple[list[Measured], Sums, UnitSums]:
        """Each scorer's means in one pass, with the sums that have the evidence of the first."""
        summands = _RowValues(scorers, self.folds)
        sums, units = sum_partitions(summands, self.partitions, self.n_clusters)
        return summands.measured(sums, units)[0], sums, units

    def by_level(
        self, scorer: Scorer, column: Any, levels: pd.Index
    ) -> list[tuple[Measured, list[Evidence]]]:
        """The means and the evidence in each level of a covariate, in one pass."""
        if len(levels) > _MOST_LEVELS:
            raise ValueError(
                f"labels={column!r} has over {_MOST_LEVELS} values, which is the most for "
                "partitioned rows. Add a covariate that sorts them into groups, and fit again."
            )
        summands = _RowValues([scorer], self.folds, column, tuple(levels))
        sums, units = sum_partitions(summands, self.partitions, self.n_clusters)
        by_level = []
        for j, (measured,) in enumerate(summands.measured(sums, units)):
            # A subgroup's degrees of freedom are those of its own clusters, if it has few.
            if 0 < (count := len(sums.evidence[j][0].counts.whole.clusters)) < MOST_CLUSTERS:
                freedom = min(max(count - 1, 1), units.degrees_of_freedom)
                measured = replace(
                    measured, means=replace(measured.means, degrees_of_freedom=freedom)
                )
            by_level.append((measured, sums.evidence[j]))
        return by_level


def trace_in_all_rows(
    analysis: Analysis,
    grid: DeltaGrid,
    judge: Callable[[Analysis], _Verdict],
    scorer: Scorer,
    rows: AllRows,
) -> tuple[Curve, list[_Verdict]]:
    """A curve from all the rows, in one pass. Each point is judged in the training sample."""
    analysis = replace(analysis, engine=analysis.engine.for_many_deltas())
    scorers, verdicts, changes = [], [], []
    for estimand in in_steps(grid.estimands):
        scorers.append(scorer.like(asked := analysis.asking(estimand)))
        verdicts.append(judge(asked))
        changes.append(exposure_change(asked.record))
    return curve_of(analysis, grid, enumerate(rows.measure(scorers)[0]), changes), verdicts
