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
from .analysis import Analysis
from .answer import exposure_change, measure_of

Verdict = TypeVar("Verdict")
MOST_POINTS = 10_000
_MOST_CELLS = 500_000_000


def _read_deltas(deltas: Any) -> list[Any]:
    """The deltas as Python numbers; whole ones stay integers, for policies that index by them."""
    wanted = "deltas must be a one-dimensional list of numbers, such as numpy.linspace(-1, 1, 21)"
    if not pd.api.types.is_list_like(deltas, allow_sets=False) or not hasattr(deltas, "__len__"):
        raise TypeError(f"{wanted}; got {deltas!r}.")
    if not 0 < len(deltas) <= MOST_POINTS:
        raise ValueError(f"deltas must hold 1 to {MOST_POINTS:,} points; it has {len(deltas):,}.")
    grid = [each.item() if isinstance(each, np.generic) else each for each in deltas]
    if bad := [each for each in grid if not (is_number(each) and np.isfinite(each))]:
        raise ValueError(f"{wanted}, all finite; it holds {bad[0]!r}.")
    return grid


def _read_grid(
    by_column: dict[Any, Any], cells_per_point: int, n_rows: int
) -> list[tuple[Any, ...]]:
    """Every combination."""
    lists = [*map(_read_deltas, by_column.values())]
    if (count := math.prod(map(len, lists))) > MOST_POINTS:
        raise ValueError(f"deltas must hold 1 to {MOST_POINTS:,} points; it has {count:,}.")
    if count * cells_per_point > _MOST_CELLS:
        raise ValueError(
            f"deltas has too many points for the memory that {n_rows:,} rows take. Use at most "
            f"{_MOST_CELLS // cells_per_point:,}."
        )
    return list(product(*lists))


def trace_curve(
    analysis: Analysis,
    deltas: Any,
    judge: Callable[[Analysis], Verdict],
) -> tuple[Curve, list[Verdict]]:
    """`judge` sees each point as it is made, since all of them would not fit in memory."""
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

    # A mean that is free of delta takes one place, and each other mean one for each point.
    rows, size = {}, 0
    named = analysis.engine.distinct_means()
    for mean in dict.fromkeys(named.values()):
        rows[mean] = size + np.arange(len(grid)) * (mean.intervention is not None)
        size = rows[mean][-1] + 1
    positions = {name: rows[mean] for name, mean in named.items()}
    values, terms = np.empty(size), np.empty((size, start.terms.shape[1]))
    verdicts, changes = [], []
    for j, each in enumerate(estimands):
        asked = analysis.asking(each)
        point, places = asked.estimates, [own[j] for own in positions.values()]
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
        {estimand.scored_mean: REAL_OUTCOME, estimand.whole: OVERALL} if schema.unlinks else {},
        pd.DataFrame(changes).reset_index(drop=True),
        [[] for _ in grid],
        axes,
        measure_of(schema),
        estimand.words(schema),
        analysis.specification.seed,
    ), verdicts


def _at(estimand: Estimand, delta: Any, study: Study) -> Estimand:
    changed = estimand.at(delta)
    try:
        changed.check(study)
    except ValueError as error:
        raise ValueError(f"deltas holds {delta!r}, which cannot be used. {error}") from error
    return changed


def _in_one_row(change: pd.Series | pd.DataFrame) -> pd.Series:
    """The change in one row. For several exposures, that is the largest share that is moved, and each one's new mean."""
    if isinstance(change, pd.Series):
        return change
    means = {f"mean_after_{name}": mean for name, mean in change["mean_after"].items()}
    return pd.Series({"share_moved": change["share_moved"].max(), **means})
