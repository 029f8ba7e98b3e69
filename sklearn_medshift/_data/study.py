"""A sample with what ties it to the user's table, its counts, and other views of the same rows."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from .._typing import Array
from ..learners._features import Kind
from .encoding import layout_of, split_features
from .follow_up import Times, timeline_between
from .gaps import without_outcome
from .longitudinal import LongitudinalData
from .objects import NO_OBJECT
from .sample import Sample, Schema, blocks_at_one_time
from .variables import Block, Variable, as_variable

# Only the commonest outcomes and the heaviest clusters are kept. The checks ask whether there are
# few, and when there are few, all are kept.
MOST_CLUSTERS, _MOST_OUTCOMES = 1000, 20
_BEFORE_ALL_TIMES = np.array([-2.0])  # An unknown time is read as -1.


@dataclass(frozen=True)
class Counts:
    """The size of one set of rows, such as a whole study or one level of its exposure."""

    rows: int
    complete: int
    seen: int  # rows whose outcome is known
    weight: float
    outcomes: Counter[float]  # rows, by outcome
    clusters: Counter[int]  # weight, by cluster; empty with no clusters

    @property
    def events(self) -> int:
        """The number of rows whose outcome is known and is not the commonest one."""
        return self.seen - max(self.outcomes.values(), default=0)

    def __add__(self, other: "Counts") -> "Counts":
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        for name, most in ("outcomes", _MOST_OUTCOMES), ("clusters", MOST_CLUSTERS):
            sums[name] = Counter(dict(sums[name].most_common(most)))
        return Counts(**sums)


@dataclass(frozen=True)
class StudyCounts:
    """The counts of some rows, as a whole and at each level of an exposure."""

    whole: Counts
    by_level: dict[float, Counts]  # empty for a continuous exposure
    endings: Array  # with a horizon, the number of rows with each ending

    def __add__(self, other: "StudyCounts") -> "StudyCounts":
        by_level = {
            level: counts + other.by_level[level] for level, counts in self.by_level.items()
        }
        return StudyCounts(self.whole + other.whole, by_level, self.endings + other.endings)


@dataclass(frozen=True)
class Study:
    """All that is read from X, y and the design, at one time or over several visits."""

    sample: Sample
    # What policies and bounds see, on X's index: the covariates, and over time every later column.
    history: pd.DataFrame
    index: pd.Index  # of X
    indexed: bool  # whether that index is the user's own
    kept: Array  # (rows of X,): whether the weight is positive
    # (rows,) codes, for the standard errors. The sample has none if folds must split them.
    clusters: Array | None = None
    # (units,) the stratum of each cluster, or else of each row; then of units with no weight.
    strata: Array | None = None
    times: Times | None = None  # y as it was given, if there is a horizon
    depth: Array | None = None  # (rows,) how many blocks each row has, if rows drop out

    @property
    def schema(self) -> Schema:
        return self.sample.schema

    @property
    def covariates(self) -> pd.DataFrame:
        """The covariates with the user's own labels."""
        if not self.schema.over_time:
            return self.history
        return self.history.iloc[:, : len(self.schema.covariates)]

    @property
    def endings(self) -> Array | None:
        """How each row's follow-up ends by the horizon, if there is one."""
        if self.times is None or self.schema.horizon is None:
            return None
        return self.times.endings(self.schema.horizon)

    @cached_property
    def longitudinal(self) -> LongitudinalData:
        """The blocks in the order of time, for a study in which rows drop out."""
        assert self.depth is not None
        visits = LongitudinalData.before_outcome(self.sample, self.depth, self.history)
        return visits.with_outcome(self.times)

    @cached_property
    def counts(self) -> StudyCounts:
        """The counts of all the rows, and of those at each level of the first exposure."""
        everyone, endings = np.ones(len(self.sample), bool), self.endings
        counts = self.counts_by_level(self.schema.exposure, self.sample.exposure, everyone)
        if endings is None:
            return counts
        return replace(counts, endings=np.bincount(endings, minlength=4))

    def counts_by_level(self, exposure: Variable, values: Array, rows: Array) -> StudyCounts:
        """The counts of the rows that a mask picks, by the `values` of one exposure."""
        count = partial(count_rows, self.sample, self.clusters)
        by_level = {level: count(rows & (values == level)) for level in exposure.values}
        return StudyCounts(count(rows), by_level, np.zeros(4, int))

    def take(self, rows: Array) -> "Study":
        """The study of the rows at these positions. `kept` and the strata are not updated."""
        return replace(
            self,
            sample=self.sample.take(rows),
            history=self.history.iloc[rows],
            clusters=None if self.clusters is None else self.clusters[rows],
            times=None if self.times is None else self.times.take(rows),
            depth=None if self.depth is None else self.depth[rows],
        )

    def complete_rows(self) -> "Study":
        """The study of the rows that have none of the modelled gaps."""
        return self.take(np.flatnonzero(self.sample.complete)) if self.schema.gaps else self

    def without_outcome(self) -> "Study":
        """The same study, as if every row had left before its outcome."""
        n_rows = len(self.sample)
        times = None if self.times is None else Times(np.full(n_rows, -1.0), np.zeros(n_rows))
        return replace(self, sample=without_outcome(self.sample), times=times)

    def of_exposure(self, block: int, column: int) -> "Study":
        """One exposure as a small study: the rows that have it, with their past as covariates."""
        if self.schema.models_gaps:  # It is then the grid's, whose one exposure has no other past.
            return self
        data = self.longitudinal
        seen, past = data.recorded(block, column), data.before(block)
        encoders = tuple(encoder for j in past for encoder in data.blocks[j].encoders)
        features = [data.blocks[j].features(data.values[j][seen]) for j in past]
        blocks = blocks_at_one_time((data.blocks[block].variables[column],), (), ())
        study, zeros = self.take(np.flatnonzero(seen)), np.zeros((seen.sum(), 1))
        sample = replace(
            study.sample,
            schema=replace(
                self.schema, covariates=encoders, blocks=blocks, over_time=False, placeholders=None
            ),
            covariates=np.hstack(features or [zeros]),
            values=(data.values[block][seen][:, [column]], zeros[:, :0], zeros),
            layout=layout_of(encoders, Kind.MAJOR),
        )
        return replace(study, sample=sample, history=data.history_at(block, seen), depth=None)


def with_only_mediators(study: Study, block: tuple[int, ...]) -> Study:
    """A study of one time, in which the mediators outside `block` are intermediate confounders."""
    sample, schema = study.sample, study.schema
    encoders, features = schema.mediators, split_features(schema.mediators, sample.mediators)
    others = [j for j in range(len(encoders)) if j not in block]
    variables = *schema.intermediate, *(as_variable(encoders[j], features[j]) for j in others)
    first = len(schema.exposures) + len(schema.intermediate)
    order = [*range(first), *(first + j for j in (*others, *block))]
    schema = replace(
        schema,
        blocks=blocks_at_one_time(schema.exposures, variables, tuple(encoders[j] for j in block)),
        gaps={new: schema.gaps[old] for new, old in enumerate(order) if old in schema.gaps},
    )
    moved = [encoders[j].to_values(features[j]) for j in others]
    values = np.column_stack([sample.intermediate, *moved]), np.hstack([features[j] for j in block])
    sample = replace(sample, schema=schema, values=(sample.values[0], *values))
    return replace(study, sample=sample)


def in_blocks(study: Study, schema: Schema | None = None) -> Study:
    """A study of one time, laid out as one visit. Only its complete rows may be estimated from.

    Rows that a fit is to score are laid out by that fit's `schema`.
    """
    schema = _schema_in_blocks(study) if schema is None else schema
    sample = replace(study.sample, schema=schema, follow_up=None)
    return replace(study, sample=sample, depth=depth_at_one_time(sample))


def _schema_in_blocks(study: Study) -> Schema:
    sample, schema = study.sample, study.schema
    placeholders = map(placeholders_for, schema.blocks, sample.values)
    schema = replace(
        schema,
        gaps={},
        drops_out=False,
        stayers_have_gaps=False,
        placeholders=(_column_means(sample.covariates), *placeholders),
    )
    if study.times is None or schema.horizon is None:
        return schema
    timeline = timeline_between(_BEFORE_ALL_TIMES, study.times, schema.horizon)
    return replace(schema, visit_times=_BEFORE_ALL_TIMES, timeline=timeline)


def placeholders_for(block: Block, values: Array) -> Array:
    """What stands in each column's gaps: a value that a variable can take, or a feature's mean."""
    if block.variables:
        return np.array([variable.lower for variable in block.variables])
    keys = [x.holds_objects and j == 0 for x in block.encoders for j in range(x.width)]
    return np.where(keys or False, NO_OBJECT, _column_means(values))


def _column_means(values: Array) -> Array:
    """Each column's mean apart from its gaps, or 0 if these rows never have it."""
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def depth_at_one_time(sample: Sample) -> Array:
    """How many blocks each row has before its first gap, with the covariates as the first."""
    pairs = zip(sample.schema.blocks, sample.values, strict=True)
    has_block = [~np.isnan(values).any(axis=1) for block, values in pairs if block.encoders]
    return 1 + np.logical_and.accumulate(has_block).sum(axis=0)


def count_rows(sample: Sample, clusters: Array | None, rows: Array) -> Counts:
    """The counts of the rows that a mask picks."""
    weights = sample.weights[rows]
    return Counts(
        len(weights),
        int(sample.complete[rows].sum()),
        int(sample.seen[rows].sum()),
        float(weights.sum()),
        _heaviest(sample.outcome[rows & sample.seen], None, _MOST_OUTCOMES),
        Counter() if clusters is None else _heaviest(clusters[rows], weights, MOST_CLUSTERS),
    )


def _heaviest(values: Array, weights: Array | None, most: int) -> Counter:
    """The `most` values with the largest total weight, or the most rows, and those totals."""
    distinct, position = np.unique(values, return_inverse=True)
    totals = np.bincount(position, weights)
    kept = np.argsort(-totals, kind="stable")[:most]
    return Counter(dict(zip(distinct[kept].tolist(), totals[kept].tolist(), strict=True)))
