"""The answers over a grid of delta, and inference on them all at once."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import check_count, check_flag, check_option
from .._typing import Array
from .answer import OVERALL, Measure, Words, check_direction
from .finding import Finding
from .intervals import Contrasts, JointEstimate, LargestError, projection, stacked

_EVIDENCE = 2.5  # standard errors


@dataclass(frozen=True)
class Axis:
    """What delta is."""

    label: str
    log_scale: bool
    no_change: float | None  # None where only the data can tell


@dataclass(frozen=True)
class Curve:
    points: pd.DataFrame  # with the column delta, or one for each exposure that is varied
    means: JointEstimate  # of every mean at every point; one that is free of delta comes once
    positions: dict[str, Array]  # for each mean, (points,) its place among those
    contrasts: Contrasts
    overall: Mapping[str, float]  # the contrast of the ordinary total effect
    real: dict[str, str]  # for rows of no real world, the row that would really be seen
    changes: pd.DataFrame  # what each point does to the exposure
    findings: list[list[Finding]]  # for each point, why the data cannot support it
    axes: list[Axis]
    outcome: Measure
    words: Words
    seed: int

    @property
    def deltas(self) -> Array:
        """(points,), or (points, axes) if there are several."""
        return self.points.to_numpy()[:, 0] if len(self.axes) == 1 else self.points.to_numpy()

    def label(self, point: int) -> str:
        numbers = ", ".join(f"{each:.4g}" for each in self.points.iloc[point])
        return numbers if len(self.axes) == 1 else f"({numbers})"

    def along(self, name: str) -> JointEstimate:
        """An effect or a mean, at each point."""
        contrasts = {**self.contrasts, OVERALL: self.overall}
        check_option("name", name, [*contrasts, *self.positions])
        points = np.arange(len(self.deltas))
        shape = len(points), len(self.means.values)
        matrix = sum(
            sparse.csr_array((np.full(len(points), weight), (points, self.positions[mean])), shape)
            for mean, weight in contrasts.get(name, {name: 1.0}).items()
        )
        return self.means.combined(matrix, None)

    @cached_property
    def largest_errors(self) -> dict[str, LargestError]:
        return {
            name: LargestError(self.along(name), self.seed) for name in (*self.contrasts, OVERALL)
        }

    @property
    def support(self) -> pd.DataFrame:
        reasons = [" ".join(each.message for each in point) for point in self.findings]
        columns = {"low_support": [bool(reason) for reason in reasons], "reason": reasons}
        return self.points.assign(**columns).set_index(list(self.points))

    @property
    def no_change(self) -> float | None:
        """A user's policy shows where it changes nothing by a whole effect of exactly zero."""
        if self.axes[0].no_change is not None:
            return self.axes[0].no_change
        whole = self.along(list(self.contrasts)[-1])
        return next(iter(self.deltas[whole.values == 0]), None)

    def best(
        self, name: str, greater_is_better: bool, alpha: float
    ) -> tuple[pd.Series, list[Finding]]:
        """With the simultaneous band's interval, which holds whichever point is chosen."""
        check_flag("greater_is_better", greater_is_better)
        row = self.along(name)
        side = 1 if greater_is_better else -1
        point = int(np.argmax(side * row.values))
        margin = LargestError(row, self.seed).critical_value(alpha) * row.errors[point]
        delta, estimate = self.label(point), row.values[point]
        values = [*self.points.iloc[point], estimate, estimate - margin, estimate + margin]
        best = pd.Series(values, [*self.points, "estimate", "ci_lower", "ci_upper"], name=name)
        weak = [x.about(f"The best delta, {delta}, is in doubt") for x in self.findings[point]]
        findings = [*weak, *self._against_the_real(name, side, point)]
        if name not in self.positions:
            findings += check_direction(name, self.words, greater_is_better)
        return best, findings

    def _against_the_real(self, name: str, side: int, point: int) -> Iterator[Finding]:
        if name not in self.real:
            return
        real = self.along(self.real[name])
        better = int(np.argmax(side * real.values))
        loss, error = (
            real.values[better] - real.values[point],
            real.terms[better] - real.terms[point],
        )
        if abs(loss) > _EVIDENCE * np.linalg.norm(error):
            text = (
                f"{name!r} draws the mediators apart from the intermediate confounders, so nobody "
                f"would see it. By {self.real[name]!r}, which they would, the best delta is "
                f"{self.label(better)} and not {self.label(point)}. Choose by that."
            )
            yield Finding("opposite_signs", (), text)

    def table(self, alpha: float, *, overall: bool = False) -> pd.DataFrame:
        tables = []
        for effect in (*self.contrasts, *[OVERALL] * overall):
            table = self.largest_errors[effect].table(alpha)
            table.insert(0, "effect", effect)
            tables.append(self.points.join(table).join(self.changes))
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def polynomial(self, degree: int, alpha: float) -> pd.DataFrame:
        check_count("degree", degree, minimum=0)
        if len(self.axes) > 1:
            raise ValueError("msm fits a polynomial in one delta. Ask for a curve of one column.")
        if degree >= (n_distinct := len(np.unique(self.deltas))):
            raise ValueError(
                f"degree={degree} needs more than the {n_distinct} distinct deltas of this curve. "
                "Lower it, or use a finer grid."
            )
        name = "log_delta" if self.axes[0].log_scale else "delta"
        terms = ["intercept", name, *(f"{name}^{k}" for k in range(2, degree + 1))][: degree + 1]
        linear = projection(np.log(self.deltas) if self.axes[0].log_scale else self.deltas, degree)
        parts = [self.along(effect).combined(linear, terms) for effect in self.contrasts]
        index = pd.MultiIndex.from_product([list(self.contrasts), terms], names=["effect", "term"])
        return stacked(parts, index).table(alpha)
