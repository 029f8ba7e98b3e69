"""The effects at each delta of a grid from one set of nuisances."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._checks import is_number
from .._crossfit.means import EFFICIENT_METHODS
from .._data.study import Study
from .._estimands.base import Estimand, WithOverall
from .._results.answer import OVERALL, REAL_OUTCOME
from .._results.curve import Axis, Curve
from .._results.intervals import JointEstimate
from .._runtime.progress import expect_steps, within_a_step
from .._runtime.workers import require_memory
from .._typing import Array
from .analysis import Analysis
from .answer import exposure_change, measure_of
from .bias import Measured
from .interpolation import FEWEST_POINTS, along_curve

_Verdict = TypeVar("_Verdict")
_MOST_POINTS = 10_000
_MOST_CELLS = 500_000_000
_TERM_COPIES, _BAND_COPIES = 3, 12  # at the peak, while terms are compressed and bands are drawn


@dataclass(frozen=True)
class DeltaGrid:
    """The points of a curve, with the question that each of them asks."""

    axes: list[Axis]
    points: pd.DataFrame  # as in `Curve`
    estimands: list[Estimand]

    @classmethod
    def read(cls, analysis: Analysis, deltas: Any) -> "DeltaGrid":
        """Read the argument `deltas`, and refuse any that cannot be asked of a fit."""
        estimand, fitted = analysis.estimand, analysis.estimates
        by_column = dict(deltas) if isinstance(deltas, Mapping) and deltas else {None: deltas}
        axes = [estimand.axis(analysis.schema, column) for column in by_column]
        n_terms = fitted.joint_means().terms.shape[1]
        grid = _read_grid(by_column, len(fitted.names) * n_terms, len(analysis.study.sample))
        points = (x[0] if None in by_column else dict(zip(by_column, x, strict=True)) for x in grid)
        estimands = [_at(estimand, point, analysis.record.complete) for point in points]
        _require_room(len(grid), _positions(analysis, len(grid))[1], n_terms)
        names = ["delta"] if len(axes) == 1 else [f"delta_{column}" for column in by_column]
        return cls(axes, pd.DataFrame(grid, columns=names, dtype=float), estimands)

    def lines(self) -> Iterator[tuple[int, Array]]:
        """Yield the longest axis, and the positions of the points of each line along it."""
        values = self.points.to_numpy()
        axis = int(self.points.nunique().to_numpy().argmax())
        codes = np.unique(np.delete(values, axis, axis=1), axis=0, return_inverse=True)[1].ravel()
        for code in range(codes.max() + 1):
            yield axis, np.flatnonzero(codes == code)


def trace_curve(
    analysis: Analysis, grid: DeltaGrid, judge: Callable[[Analysis], _Verdict | None]
) -> tuple[Curve, list[_Verdict | None]]:
    """The curve of the effects over a grid, and what `judge` finds wrong at each point, or None.

    `judge` sees each point's analysis as it is made, since all of them would not fit in memory. A
    point between two with nothing wrong may be filled in, and is then not judged.
    """
    analysis = replace(analysis, engine=analysis.engine.for_many_deltas())
    verdicts: list[_Verdict | None] = [None] * len(grid.estimands)
    changes: list[Any] = [None] * len(verdicts)
    advance = expect_steps(len(verdicts))

    def estimate(j: int) -> tuple[Measured, bool]:
        with within_a_step():
            asked = analysis.asking(grid.estimands[j])
            changes[j], verdicts[j] = exposure_change(asked.record), judge(asked)
        advance()
        return asked.estimates.measured(), verdicts[j] is None

    def effects_of(measured: Measured) -> JointEstimate:
        means = measured.corrected(analysis.estimand.contrasts, analysis.schema.outcome)
        return means.contrast(WithOverall(analysis.estimand).contrasts)

    def by_point() -> Iterator[tuple[int, Measured]]:
        for axis, line in grid.lines():
            deltas = grid.points.to_numpy()[line, axis]
            line, deltas = line[np.argsort(deltas)], np.sort(deltas)
            if not _can_fill_in(analysis, deltas):
                yield from ((j, estimate(j)[0]) for j in line)
                continue
            own = [law.intervention.delta for law in analysis.record.laws() if law.intervention]
            needed = np.isclose(
                deltas[:, None], [grid.axes[axis].no_change or 0, *own], 1e-9, 1e-12
            )
            places = np.log(deltas) if grid.axes[axis].log_scale else deltas
            means = along_curve(
                places,
                np.flatnonzero(needed.any(axis=1)).tolist(),
                lambda k, line=line: estimate(line[k]),  # type: ignore[misc]
                effects_of,
            )
            for j in (j for j in line if changes[j] is None):
                changes[j] = change_at(analysis, grid.estimands[j])
                advance()
            yield from zip(line, means, strict=True)

    return curve_of(analysis, grid, by_point(), changes), verdicts


def _can_fill_in(analysis: Analysis, deltas: Array) -> bool:
    """Whether a line of rising `deltas` is long, costly, smooth, and has standard errors."""
    laws = [law for law in analysis.record.laws() if law.intervention is not None]
    return bool(
        len(deltas) >= FEWEST_POINTS
        and np.diff(deltas).min() > 1e-6 * np.ptp(deltas)
        and analysis.engine.refits_by_delta
        and analysis.estimates.method in EFFICIENT_METHODS
        and all(x.intervention and x.intervention._is_smooth(x.asked.exposure) for x in laws)
    )


def change_at(analysis: Analysis, estimand: Estimand) -> Any:
    """What the intervention of another delta does to the exposure, in the rows of an analysis."""
    return exposure_change(
        analysis.record, analysis.engine.changes(estimand.request(analysis.schema))
    )


def curve_of(
    analysis: Analysis,
    grid: DeltaGrid,
    by_point: Iterable[tuple[int, Measured]],
    changes: list[Any],
) -> Curve:
    """The curve of the means that are measured at each position of a grid, in any order."""
    estimand, schema, n_points = analysis.estimand, analysis.schema, len(grid.estimands)
    (positions, size), terms = _positions(analysis, n_points), None
    values = np.empty(size)
    for j, measured in by_point:
        means = measured.corrected(estimand.contrasts, schema.outcome).only(list(positions))
        terms = np.empty((size, means.terms.shape[1])) if terms is None else terms
        places = [of_mean[j] for of_mean in positions.values()]
        values[places], terms[places] = means.values, means.terms
    assert terms is not None
    return Curve(
        grid.points,
        JointEstimate(None, values, terms, means.degrees_of_freedom).compressed(),
        positions,
        estimand.contrasts,
        WithOverall(estimand).contrasts[OVERALL],
        {estimand.scored_mean: REAL_OUTCOME, estimand.whole: OVERALL}
        if schema.draws_mediators_apart
        else {},
        pd.DataFrame(map(_in_one_row, changes)).reset_index(drop=True),
        [[] for _ in range(n_points)],
        grid.axes,
        measure_of(schema),
        estimand.words(schema),
        analysis.specification.seed,
    )


def _positions(analysis: Analysis, n_points: int) -> tuple[dict[str, Array], int]:
    """The `Curve.positions` of each mean, and the number of places that they take in all.

    A mean that is free of delta takes one place, and each other mean one for each point. Each point
    has its own correction for bias, so with that no mean is free of delta.
    """
    rows, size, distinct = {}, 0, analysis.engine.distinct_means()
    for mean in dict.fromkeys(distinct.values()):
        varies = bool(analysis.estimates.bias) or mean.intervention is not None
        rows[mean] = size + np.arange(n_points) * varies
        size = rows[mean][-1] + 1
    return {name: rows[mean] for name, mean in distinct.items()}, size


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
