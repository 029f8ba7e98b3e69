"""What a user's own function did to the exposure, by which pooling tells two of them apart.

Code cannot say that: the same lines do other things when a global has changed.
"""

from collections.abc import Iterator
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from .._data.study import Study
from .._estimands.longitudinal import Longitudinal
from .._results.comparison import MEAN_MOVE, OTHER_TRENDS
from .._typing import Array
from ..interventions._joint import Change
from .analysis import Analysis

# A range reaches this many standard errors to each side, as if every row were drawn afresh. It also
# allows for a few rows more or less, and for a constant that is taken from each imputation.
_ERRORS, _ROWS, _SLACK = 3.0, 1.0, 0.025
_MOST_TRENDS, _MOST_RANKED = 6, 5000  # that are named; rows
_WAVES = 2, 3, 4, 6  # half-periods over a column's ranks


def moves_of(analysis: Analysis) -> dict[str, dict[str, dict[str, list[float]]]]:
    """For each regime and exposure that a user's function moves, some statistics of the moves.

    Each is given as the range in which other imputations could put it. The function is called, so
    this must be done with the fit, before anything that it reads can change.
    """
    moves: dict[str, Any] = {}
    if not any(part._has_own_function for part in analysis.estimand.interventions):
        return moves
    study = analysis.study.complete_rows()
    for regime, change, rows, observed, history in _changes(analysis, study):
        steps = change.move(observed[None], history)[0] - observed
        weights = study.sample.weights[rows]
        clusters = None if study.clusters is None else study.clusters[rows]
        few = np.random.default_rng(0).permutation(len(steps))[:_MOST_RANKED]
        columns = dict(history.iloc[few].items())
        for domain, values in zip(change.domains, observed[few].T, strict=True):
            columns[domain.name] = pd.Series(values)
        for j, part, domain in change.parts:
            if part._has_own_function:
                step = np.where(np.abs(steps[:, j]) > domain.tolerance, steps[:, j], 0)
                of_few = weights[few], None if clusters is None else clusters[few]
                moves.setdefault(regime, {})[str(domain.name)] = {
                    "share moved": _range(1.0 * (step != 0), step != 0, weights, clusters),
                    MEAN_MOVE: _range(step, step, weights, clusters),
                    "mean distance": _range(np.abs(step), step, weights, clusters),
                    **_trends(step[few], columns, *of_few),
                }
    return moves


def _changes(
    analysis: Analysis, study: Study
) -> Iterator[tuple[str, Change, Array, Array, pd.DataFrame]]:
    """Each change that has a user's function: its regime, itself, and the rows that it acts on.

    The rows are given by a mask, by their exposures (rows, columns) and by their history.
    """
    estimand = analysis.estimand
    if isinstance(estimand, Longitudinal):
        data = study.longitudinal
        for name, regime in ("intervention", estimand.regime), ("reference", estimand.reference):
            for j in data.exposures:
                intervention, rows = regime[data.blocks[j].visit - 1], data.recorded(j, whole=True)
                if intervention is not None and intervention._has_own_function and rows.any():
                    change = Change(intervention, data.blocks[j].variables)
                    yield name, change, rows, data.values[j][rows], data.history_at(j, rows)
    elif (intervention := estimand.changed_by) is not None:
        change, observed = Change(intervention, study.schema.exposures), study.sample.values[0]
        rows = np.asarray(~np.isnan(observed).any(axis=1))
        yield "intervention", change, rows, observed[rows], study.covariates[rows]


def _trends(
    step: Array, columns: dict[Any, pd.Series], weights: Array, clusters: Array | None
) -> dict[str, list[float]]:
    """The ranges of the moves' covariance with each column's `_shapes`, which say who is moved.

    The strongest are named, and one range holds all the others.
    """
    centred = step - np.average(step, weights=weights)
    trends = {
        f"{shape} with {name}": _range(centred * codes, step, weights, clusters)
        for name, column in columns.items()
        for shape, codes in _shapes(column)
    }
    names = sorted(trends, key=lambda name: -abs(sum(trends[name])))
    kept = {name: trends[name] for name in names[:_MOST_TRENDS]}
    if others := [end for name in names[_MOST_TRENDS:] for end in trends[name]]:
        kept[OTHER_TRENDS] = [min(others), max(others)]
    return kept


def _shapes(column: pd.Series) -> Iterator[tuple[str, Array]]:
    """Some functions of a column, by name. They run from -1 to 1, and are 0 at a gap.

    A trend in the ranks cannot see a band of a number, or most sets of labels. So there are waves
    too: in the ranks of a number, and in a hash of each label.
    """
    known, is_numeric = column.notna().to_numpy(), pd.api.types.is_numeric_dtype(column)
    values = column[known].to_numpy(float) if is_numeric else column[known].astype(str).to_numpy()
    codes, distinct = pd.factorize(values, sort=True)
    places = (rankdata(codes) - 0.5) / max(len(codes), 1)
    shapes = {"trend": 2 * places - 1}
    if not is_numeric:
        places = (
            np.array([crc32(label.encode(errors="replace")) for label in distinct])[codes] / 997
        )
    if len(distinct) > 2:
        shapes |= {f"wave {k}": np.cos(k * np.pi * places) for k in _WAVES}
    for name, shape in shapes.items():
        in_all_rows = np.zeros(len(column))
        in_all_rows[known] = shape
        yield name, in_all_rows


def _range(values: Array, step: Array, weights: Array, clusters: Array | None) -> list[float]:
    """The range in which other imputations could put the mean of `values`.

    The `step` of each row sets the scale. The ends are rounded, so that they quote no row.
    """
    share = weights / weights.sum()
    mean, distance = share @ values, share @ np.abs(step)
    terms = share * (values - mean)
    error = np.linalg.norm(terms)
    if clusters is not None:  # A column of the clusters is imputed for all their rows at once.
        error = max(error, np.linalg.norm(np.bincount(clusters, terms)))
    one_row = distance / max(np.count_nonzero(step), 1)
    margin = max(_ERRORS * error + _ROWS * one_row, _SLACK * distance)
    return [float(f"{end:.3g}") for end in (mean - margin, mean + margin)]
