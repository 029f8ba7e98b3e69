"""The effects at each delta of a grid from one set of nuisances."""

import math
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._checks import is_number
from .._data.study import Study
from .._estimands.base import Estimand
from .._results.answer import OVERALL, REAL_OUTCOME
from .._results.curve import Curve
from .._results.intervals import JointEstimate
from .._runtime.workers import require_memory
from .analysis import Analysis
from .answer import exposure_change, measure_of

_Verdict = TypeVar("_Verdict")
_MOST_POINTS = 10_000
_MOST_CELLS = 500_000_000
_TERM_COPIES, _BAND_COPIES = 3, 12  # at the peak, while terms are compressed and bands are drawn


def trace_curve(
    analysis: Analysis,
    deltas: Any,
    judge: Callable[[Analysis], _Verdict],
) -> tuple[Curve, list[_Verdict]]:
    """The curve of the effects over the `deltas`, and what `judge` returns at each point.

    `judge` sees each point's analysis as it is made, since all of them would not fit in memory.
    """
    estimand, schema, fitted = analysis.estimand, analysis.schema, analysis.estimates
    start = fitted.joint_means()
    extended = fitted.with_overall.estimand
    by_column = dict(deltas) if isinstance(deltas, Mapping) and deltas else {None: deltas}
    axes = [estimand.axis(schema, column) for column in by_column]
    grid = _read_grid(
        by_column, len(fitted.names) * start.terms.shape[1], len(analysis.study.sample)
    )
    points = (x[0] if None in by_column else dict(zip(by_column, x, strict=True)) for x in grid)
    estimands = [_at(estimand, point, analysis.record.complete) for point in points]
    names = ["delta"] if len(axes) == 1 else [f"delta_{column}" for column in by_column]

    # A mean that is free of delta takes one place, and each other mean one for each point. Each
    # point has its own correction for bias, so with that no mean is free of delta.
    rows, size = {}, 0
    distinct = analysis.engine.distinct_means()
    for mean in dict.fromkeys(distinct.values()):
        varies = bool(fitted.bias) or mean.intervention is not None
        rows[mean] = size + np.arange(len(grid)) * varies
        size = rows[mean][-1] + 1
    positions = {name: rows[mean] for name, mean in distinct.items()}
    _require_room(len(grid), size, start.terms.shape[1])
    values, terms = np.empty(size), np.empty((size, start.terms.shape[1]))
    verdicts, changes = [], []
    for j, at_delta in enumerate(estimands):
        asked = analysis.asking(at_delta)
        point, places = asked.estimates, [by_point[j] for by_point in positions.values()]
        means = point.with_overall.joint_means()
        values[places], terms[places] = means.values, means.terms
        changes.append(_in_one_row(exposure_change(asked.record)))
        verdicts.append(judge(asked))
    return Curve(
        pd.DataFrame(grid, columns=names, dtype=float),
        JointEstimate(None, values, terms, start.degrees_of_freedom).compressed(),
        positions,
        estimand.contrasts,
        extended.contrasts[OVERALL],
        {estimand.scored_mean: REAL_OUTCOME, estimand.whole: OVERALL}
        if schema.draws_mediators_apart
        else {},
        pd.DataFrame(changes).reset_index(drop=True),
        [[] for _ in grid],
        axes,
        measure_of(schema),
        estimand.words(schema),
        analysis.specification.seed,
    ), verdicts


def _read_deltas(deltas: Any) -> list[Any]:
    """The deltas as Python numbers; whole ones stay integers, for policies that index by them."""
    expected = "deltas must be a one-dimensional list of numbers, such as numpy.linspace(-1, 1, 21)"
    if not pd.api.types.is_list_like(deltas, allow_sets=False) or not hasattr(deltas, "__len__"):
        raise TypeError(f"{expected}; got {deltas!r}.")
    if not 0 < len(deltas) <= _MOST_POINTS:
        raise ValueError(f"deltas must hold 1 to {_MOST_POINTS:,} points; it has {len(deltas):,}.")
    grid = [delta.item() if isinstance(delta, np.generic) else delta for delta in deltas]
    if bad := [delta for delta in grid if not (is_number(delta) and np.isfinite(delta))]:
        raise ValueError(f"{expected}, all finite; it holds {bad[0]!r}.")
    return grid


def _read_grid(
    by_column: dict[Any, Any], cells_per_point: int, n_rows: int
) -> list[tuple[Any, ...]]:
    """Every combination of the columns' deltas, unless there are too many to hold."""
    lists = [*map(_read_deltas, by_column.values())]
    if (count := math.prod(map(len, lists))) > _MOST_POINTS:
        raise ValueError(f"deltas must hold 1 to {_MOST_POINTS:,} points; it has {count:,}.")
    if count * cells_per_point > _MOST_CELLS:
        raise ValueError(
            f"deltas has too many points for the memory that {n_rows:,} rows take. Use at most "
            f"{_MOST_CELLS // cells_per_point:,}."
        )
    return list(product(*lists))


def _require_room(n_points: int, n_means: int, n_terms: int) -> None:
    """Refuse a curve whose error terms, or the bands that are made of them, would not fit."""
    width = min(n_means, n_terms)
    cells = max(_TERM_COPIES * n_means * n_terms + n_means * width, _BAND_COPIES * n_points * width)
    cure = "Use fewer deltas: a few dozen trace a smooth curve."
    require_memory(8 * cells, f"A curve of {n_points:,} points", cure)


def _at(estimand: Estimand, delta: Any, study: Study) -> Estimand:
    """The estimand at another delta, which is refused if the study cannot support it."""
    changed = estimand.at(delta)
    try:
        changed.check(study)
    except ValueError as error:
        raise ValueError(f"deltas holds {delta!r}, which cannot be used. {error}") from error
    return changed


def _in_one_row(change: pd.Series | pd.DataFrame) -> pd.Series:
    """The exposure's change as one row. For several: the largest share moved, and each new mean."""
    if isinstance(change, pd.Series):
        return change
    means = {f"mean_after_{name}": mean for name, mean in change["mean_after"].items()}
    return pd.Series({"share_moved": change["share_moved"].max(), **means})
