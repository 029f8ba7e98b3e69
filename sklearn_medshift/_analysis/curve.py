"""The effects at each delta of a grid from one set of nuisances, and inference on them all."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._checks import check_count, check_flag, check_option, is_number
from .._inference.intervals import interval_table
from .._inference.simultaneous import LargestError, projection
from .._study.sample import Study
from .._typing import Array
from ..interventions._base import Intervention
from .analysis import Analysis
from .description.exposure import CHANGE, exposure_change
from .effects import EFFECTS, Estimates
from .estimands import FREE_OF_DELTA, Stochastic

Verdict = TypeVar("Verdict")

MOST_POINTS = 10_000
_MOST_CELLS = 500_000_000


def _read_grid(deltas: Any, n_units: int) -> list[Any]:
    """The deltas as Python numbers; whole ones stay integers, for policies that index by them."""
    wanted = "deltas must be a one-dimensional list of numbers, such as numpy.linspace(-1, 1, 21)"
    if not pd.api.types.is_list_like(deltas, allow_sets=False) or not hasattr(deltas, "__len__"):
        raise TypeError(f"{wanted}; got {deltas!r}.")
    if not 0 < len(deltas) <= MOST_POINTS:
        raise ValueError(f"deltas must hold 1 to {MOST_POINTS:,} points; it has {len(deltas):,}.")
    grid = [each.item() if isinstance(each, np.generic) else each for each in deltas]
    if bad := [each for each in grid if not (is_number(each) and np.isfinite(each))]:
        raise ValueError(f"{wanted}, all finite; it holds {bad[0]!r}.")
    if len(EFFECTS) * len(grid) * n_units > _MOST_CELLS:
        raise ValueError(
            f"deltas has too many points for the memory that {n_units:,} rows take. Use at most "
            f"{_MOST_CELLS // (len(EFFECTS) * n_units):,}."
        )
    return grid


@dataclass(frozen=True)
class Curve:
    deltas: Array  # (points,)
    estimates: Array  # (effects, points)
    terms: Array  # (effects, points, units): independent parts of each error
    degrees_of_freedom: float
    largest: list[LargestError]  # by effect
    estimand: Stochastic
    changes: Array  # (points, 3): each point's `exposure_change`
    fixed: dict[str, tuple[float, Array]]  # the means that are free of delta, and their terms
    seed: int

    def _row(self, name: str) -> tuple[Array, Array]:
        """An effect's or a mean's estimates (points,) and terms (points, units)."""
        check_option("name", name, [*EFFECTS, *self.fixed, "exposure_only", "intervened"])
        if name in EFFECTS:
            return self.estimates[EFFECTS.index(name)], self.terms[EFFECTS.index(name)]
        # Each other mean is a fixed one, plus or minus an effect.
        effect = "direct" if name == "exposure_only" else "total"
        contrast = self.estimand.contrasts[effect]
        start = name if name in self.fixed else next(each for each in contrast if each != name)
        sign, (estimate, terms) = (name != start) * contrast.get(name, 0), self.fixed[start]
        changes, change_terms = self._row(effect)
        return estimate + sign * changes, terms + sign * change_terms

    def best(self, name: str, greater_is_better: bool, alpha: float) -> tuple[int, pd.Series]:
        """The point and its interval: the simultaneous band's, which holds whichever is chosen."""
        check_flag("greater_is_better", greater_is_better)
        estimates, terms = self._row(name)
        point = int(np.argmax(estimates if greater_is_better else -estimates))
        largest = LargestError(terms, self.degrees_of_freedom, self.seed)
        estimate, margin = estimates[point], largest.critical_value(alpha) * largest.errors[point]
        values = [self.deltas[point], estimate, estimate - margin, estimate + margin]
        return point, pd.Series(values, ["delta", "estimate", "ci_lower", "ci_upper"], name=name)

    @property
    def no_change(self) -> float | None:
        """A user's policy shows where it changes nothing by a total effect of exactly zero."""
        if (known := self.estimand.intervention._no_change) is not None:
            return known
        return next(iter(self.deltas[self.estimates[EFFECTS.index("total")] == 0]), None)

    def table(self, alpha: float) -> pd.DataFrame:
        tables = []
        for j, effect in enumerate(EFFECTS):
            table = interval_table(
                self.estimates[j], self.terms[j], self.degrees_of_freedom, alpha, None
            )
            margin = self.largest[j].critical_value(alpha) * table["std_error"]
            table["band_lower"] = table["estimate"] - margin
            table["band_upper"] = table["estimate"] + margin
            table.insert(0, "effect", effect)
            table.insert(0, "delta", self.deltas)
            table[CHANGE] = self.changes
            tables.append(table)
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def test(self, effect: str) -> tuple[float, float]:
        j = EFFECTS.index(effect)
        return self.largest[j].test(self.estimates[j])

    def polynomial(self, degree: int, alpha: float) -> pd.DataFrame:
        check_count("degree", degree, minimum=0)
        if degree >= (n_distinct := len(np.unique(self.deltas))):
            raise ValueError(
                f"degree={degree} needs more than the {n_distinct} distinct deltas of this curve. "
                "Lower it, or use a finer grid."
            )
        log_scale = self.estimand.intervention._log_scale
        name = "log_delta" if log_scale else "delta"
        terms = ["intercept", name, *(f"{name}^{k}" for k in range(2, degree + 1))][: degree + 1]
        linear = projection(np.log(self.deltas) if log_scale else self.deltas, degree)
        return interval_table(
            (self.estimates @ linear.T).ravel(),
            (linear @ self.terms).reshape(len(EFFECTS) * len(terms), -1),
            self.degrees_of_freedom,
            alpha,
            pd.MultiIndex.from_product([EFFECTS, terms], names=["effect", "term"]),
        )


def trace_curve(
    analysis: Analysis,
    fitted: Estimates,
    deltas: Any,
    judge: Callable[[Analysis, Estimates], Verdict],
) -> tuple[Curve, list[Verdict]]:
    """`judge` sees each point as it is made, since all of them would not fit in memory."""
    estimand, sampling = analysis.estimand, fitted.sampling
    assert isinstance(estimand, Stochastic)
    grid = _read_grid(deltas, n_terms := fitted.effect_terms()[1].shape[1])
    interventions = [_at(estimand.intervention, delta, analysis.complete) for delta in grid]

    estimates = np.empty((len(EFFECTS), len(grid)))
    terms = np.empty((*estimates.shape, n_terms))
    verdicts, changes = [], np.empty((len(grid), len(CHANGE)))
    for j, intervention in enumerate(interventions):
        asked = analysis.asking(replace(estimand, intervention=intervention))
        point = asked.estimate(fitted)
        estimates[:, j], terms[:, j] = point.effect_terms()
        changes[j] = exposure_change(asked, point)
        verdicts.append(judge(asked, point))

    freedom, seed = sampling.degrees_of_freedom, analysis.specification.seed
    largest = [LargestError(each, freedom, seed) for each in terms]
    points = np.array(grid, float)
    means = zip(fitted.means, *fitted.mean_terms(), strict=True)
    fixed = {name: (mean, each) for name, mean, each in means if name in FREE_OF_DELTA}
    return Curve(
        points, estimates, terms, freedom, largest, estimand, changes, fixed, seed
    ), verdicts


def _at(intervention: Intervention, delta: float, study: Study) -> Intervention:
    changed = clone(intervention).set_params(delta=delta)
    try:
        changed._check(study.sample.schema.exposure, study.sample.exposure, study.covariates)
    except ValueError as error:
        raise ValueError(f"deltas holds {delta!r}, which cannot be used. {error}") from error
    return changed
