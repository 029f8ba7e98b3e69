"""What the means need of the data, and the holes in which the data lack it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._crossfit.counterfactuals import Held, Hold
from .._crossfit.record import Demand, Record
from .._data.encoding import Encoder, split_features
from .._data.study import Study
from .._estimands.base import Estimand
from .._typing import Array
from ..interventions._base import Intervention
from ..interventions._joint import Change
from .analysis import Analysis
from .holes import Hole, find_holes

MOST_UNSUPPORTED = 0.02  # share of the rows
_MEDIATORS = 3  # the place of their block at one time, after the covariates and two others


@dataclass(frozen=True)
class Unmet:
    """A hole in which a demand sends rows to a value that hardly any row there has."""

    demand: Demand
    hole: Hole
    n_rows: int  # that are reached, and are in the hole
    n_met: int
    share: float  # of all that are reached, which are sent there and are in no earlier hole


def demands_of(record: Record) -> list[Demand]:
    """The record's demands or, if it holds the mediators, those on the mediators.

    What such a question needs of the exposure is what the fit needed, and was judged there.
    """
    held = dict.fromkeys(mean for mean in record.request.means.values() if isinstance(mean, Held))
    if not held:
        if (population := record.request.population) is None:
            return record.demands()
        among = population.members(record.complete.sample.values[0]) > 0
        return [replace(demand, among=among) for demand in record.demands()]
    sample, demands = record.complete.sample, list[Demand]()
    for mean in held:
        reached, side = ~np.isnan(np.hstack(sample.values)).any(axis=1), mean.real.side
        if isinstance(side, Intervention):
            levels = Change(side, sample.schema.exposures).constant
            side = None if levels is None else Hold.at(levels)
        if side is not None:
            reached &= side.near(sample.values[0])
        met = reached & mean.hold.near(sample.mediators)
        if not any(np.array_equal(reached, demand.reached) for demand in demands):
            demands.append(Demand((), mean.hold, (_MEDIATORS, 0), None, reached, reached, met))
    return demands


def unmet_demands(
    study: Study, demands: list[Demand], columns: Mapping[Any, pd.Series]
) -> Iterator[Unmet]:
    """The holes, among some `columns` of the study's rows, to which many rows are sent."""
    for demand in demands:
        weights = study.sample.weights * demand.reached
        weights = weights if demand.among is None else weights * demand.among
        sent = weights * (demand.sent & ~demand.met) / (weights.sum() or 1)
        if sent.sum() <= MOST_UNSUPPORTED:
            continue
        for hole in find_holes(columns, demand.reached, demand.met, study.clusters):
            inside = hole.holds(columns) & demand.reached
            if (share := float(sent @ inside)) > MOST_UNSUPPORTED:
                yield Unmet(demand, hole, int(inside.sum()), int(demand.met[inside].sum()), share)
                sent = sent * ~inside


def past_columns(study: Study, block: int) -> dict[Any, pd.Series]:
    """The columns that come before a block, with the user's labels, as `find_holes` takes them."""
    sample, schema = study.sample, study.schema
    if schema.over_time:
        data = study.longitudinal
        blocks = [(data.blocks[j], data.values[j]) for j in data.before(block) if j]
    else:
        blocks = list(zip(schema.blocks, sample.values, strict=True))[: block - 1]
    columns = decoded(schema.covariates, sample.covariates)
    for earlier, values in blocks:
        if not earlier.variables:
            columns |= decoded(earlier.encoders, values)
        for variable, column in zip(earlier.variables, values.T, strict=False):
            labels = () if variable.labels is None else tuple(variable.labels.tolist())
            if labels and not (variable.ordered and labels == tuple(variable.values)):
                columns[variable.name] = _categories(variable.codes(column), labels)
            else:
                columns[variable.name] = _numbers(column)
    return columns


def holes_to_avoid(analysis: Analysis, columns: Mapping[Any, pd.Series]) -> list[Hole]:
    """The holes, among `columns` of all the rows, in which the intervention has no support."""
    record, complete = analysis.record, analysis.study.sample.complete
    demands = [x for x in demands_of(record) if _is_of_the_intervention(x, analysis.estimand)]
    columns = {name: column[complete] for name, column in columns.items()}
    unmet = unmet_demands(record.complete, demands, columns)
    return list(dict.fromkeys(each.hole for each in unmet))


def _is_of_the_intervention(demand: Demand, estimand: Estimand) -> bool:
    """Whether a demand comes from intervening, and not from the control or the reference."""
    if estimand.changed_by is None:
        return demand.hold == getattr(estimand.means[estimand.scored_mean], "side", None)
    variable, intervention = demand.variables[0], estimand.at_visit(demand.visit or 1)
    part = intervention and intervention._for(variable.name)
    if part is None or part._is_tilt:
        return False
    return part._constant(variable) in (None, demand.hold.atoms[0][0])


def decoded(encoders: tuple[Encoder, ...], features: Array) -> dict[Any, pd.Series]:
    """The columns behind some features, as `find_holes` takes them."""
    columns = {}
    for encoder, block in zip(encoders, split_features(encoders, features), strict=True):
        values, gaps = encoder.to_values(block), encoder.marks_missing & (block[:, -1] == 1)
        if encoder.labels:
            columns[encoder.name] = _categories(np.where(gaps, -1, values), encoder.labels)
        elif not encoder.holds_objects:
            columns[encoder.name] = _numbers(np.where(gaps, np.nan, values))
    return columns


def _categories(codes: Array, labels: tuple[Any, ...]) -> pd.Series:
    """A categorical column. Rows that lack the column have placeholders, which become codes too."""
    names = pd.Index(labels, dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), names))


def _numbers(values: Array) -> pd.Series:
    """A column of numbers. Zeros and ones are categories, since "is 1" reads better than "> 0"."""
    if ((values == 0) | (values == 1) | np.isnan(values)).all():
        return _categories(values, (0, 1))
    return pd.Series(values, dtype=float)
