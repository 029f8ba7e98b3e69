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
from .frames import Table
from .intervals import Contrasts, JointEstimate, LargestError, projection, stacked

_EVIDENCE = 2.5  # standard errors by which two points must differ for one to count as better


@dataclass(frozen=True)
class Axis:
    """How the delta of one exposure is labelled and scaled, and where it changes nothing."""

    label: str
    log_scale: bool
    no_change: float | None  # None where only the data can tell


@dataclass(frozen=True)
class Curve:
    """The means at every point of a grid of delta, with the contrasts that make the effects."""

    points: pd.DataFrame  # with the column delta, or one for each exposure that is varied
    means: JointEstimate  # of every mean at every point; one that is the same at all may come once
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
        """The grid, of shape (points,), or (points, axes) if several exposures are varied."""
        return self.points.to_numpy()[:, 0] if len(self.axes) == 1 else self.points.to_numpy()

    def label(self, point: int) -> str:
        """Return the delta or deltas of a point as text."""
        numbers = ", ".join(f"{delta:.4g}" for delta in self.points.iloc[point])
        return numbers if len(self.axes) == 1 else f"({numbers})"

    def along(self, name: str) -> JointEstimate:
        """Return the joint estimate of one effect or mean at all the points."""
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
        """The distribution of each effect's largest standardised error, for bands and tests."""
        return {
            name: LargestError(self.along(name), self.seed) for name in (*self.contrasts, OVERALL)
        }

    @property
    def support(self) -> pd.DataFrame:
        """A table of whether each point has ``low_support``, and the ``reason``."""
        reasons = [" ".join(finding.message for finding in point) for point in self.findings]
        columns = {"low_support": [bool(reason) for reason in reasons], "reason": reasons}
        return self.points.assign(**columns).set_index(list(self.points))

    @property
    def no_change(self) -> float | None:
        """The delta that changes nothing, if one is known.

        For a user's policy, it is the first at which the whole effect is exactly zero.
        """
        if self.axes[0].no_change is not None:
            return self.axes[0].no_change
        whole = self.along(list(self.contrasts)[-1])
        return next(iter(self.deltas[whole.values == 0]), None)

    def best(
        self, name: str, greater_is_better: bool, alpha: float
    ) -> tuple[pd.Series, list[Finding]]:
        """Return the best point of an effect or a mean, and the findings that bear on it.

        The interval is that of the simultaneous band, which holds whichever point is chosen.
        """
        check_flag("greater_is_better", greater_is_better)
        curve = self.along(name)
        side = 1 if greater_is_better else -1
        point = int(np.argmax(side * curve.values))
        margin = LargestError(curve, self.seed).critical_value(alpha) * curve.errors[point]
        delta, estimate = self.label(point), curve.values[point]
        values = [*self.points.iloc[point], estimate, estimate - margin, estimate + margin]
        best = pd.Series(values, [*self.points, "estimate", "ci_lower", "ci_upper"], name=name)
        weak = [
            finding.about(f"The best delta, {delta}, is in doubt")
            for finding in self.findings[point]
        ]
        findings = [*weak, *self._check_against_real(name, side, point)]
        if name not in self.positions:
            findings += check_direction(name, self.words, greater_is_better)
        return best, findings

    def _check_against_real(self, name: str, side: int, point: int) -> Iterator[Finding]:
        """Yield a finding if what would really be seen is clearly better at another point."""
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
        """Return a row for each point and effect, with its interval and simultaneous band."""
        tables = []
        for effect in (*self.contrasts, *[OVERALL] * overall):
            table = self.largest_errors[effect].table(alpha)
            table.insert(0, "effect", effect)
            tables.append(self.points.join(table).join(self.changes))
        return Table(pd.concat(tables).sort_index(kind="stable").reset_index(drop=True))

    def polynomial(self, degree: int, alpha: float) -> pd.DataFrame:
        """Return the coefficients of each effect's least-squares polynomial in delta."""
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
