"""The report of how much hidden confounding the effects can bear."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._checks import check_option
from .._results.answer import OVERALL, Answer
from .._results.bounds import Confounding, bias_factor, bounds_table
from .._results.frames import Table
from .._results.intervals import JointEstimate
from .._results.pooling import pooled, pooled_answer
from .document import Document, Section, with_axes
from .plots import draw_contours


@dataclass(frozen=True)
class _Wording:
    """The phrases for one kind of confounder."""

    share: str  # what cf_d is a share of, in a verdict
    axis: str  # and in a plot
    cf_d: str  # how it is related to the data
    covered: list[str]
    benchmarks: str


_WORDING = {
    "mediators": _Wording(
        "about as much of the mediators'",
        "about the share of the mediators' residual variance",
        "which is roughly its share of the mediators' residual variance",
        [
            "The confounder is taken to be settled at the start, and unrelated to the exposure and "
            "to any other confounder, given the covariates. Hidden confounding of the exposure is "
            'not covered: for that, pass of="exposure".'
        ],
        "cf_d comes from the covariate's share of the residual variance of the mediators, so it "
        "leaves out any effect of the covariate on their spread.",
    ),
    "exposure": _Wording(
        "as much of the variance of the exposure's weights",
        "share of the variance of the exposure's weights",
        "which can be far from its share of the exposure's variance, so judge it by a `benchmark`",
        [
            "The confounder is taken to be settled at the start, and to affect who is exposed and "
            "the outcome, but not the mediators or any other confounder. At one time, the bound on "
            "the overall effect lets it affect those too.",
            "A tilt or an IPSI draws each exposure afresh from a law that does not see the "
            "confounder, and so does the unchanged course with which it is compared.",
        ],
        "They are for the overall effect. Noise in the weights makes cf_d a little too high.",
    ),
}


class Bounds(Table):
    """The table of a `Sensitivity`, which knows that report, so that either can be pooled."""

    _metadata: ClassVar[list[str]] = ["_sensitivity"]

    def __copy__(self, deep: bool = True) -> "Bounds":
        table = Bounds(self.copy())
        table._sensitivity = self._sensitivity
        return table

    def __deepcopy__(self, memo: Any = None) -> "Bounds":
        return self.__copy__()


class Sensitivity(Document):
    """Bounds on the effects under a hidden confounder of the outcome and the mediators or exposure.

    It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    bounds : DataFrame
        For each effect: its ``estimate``; ``bound_lower`` and ``bound_upper`` under a confounder
        of the given strength, and ``ci_lower`` and ``ci_upper`` around those; and the
        ``robustness_value``, the cf_y = cf_d at which a bound reaches zero, and
        ``robustness_value_ci``, at which its interval does.
    benchmarks : DataFrame
        The ``cf_y`` and ``cf_d`` that each named covariate would have, were it hidden.
    warnings : list of str
        Every warning of the fit.
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklearn_medshift import IPSI, StochasticInterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 500, random_state=0)
    >>> model = StochasticInterventionalMediation(IPSI(3), **study.roles, n_repeats=1)
    >>> model = model.set_params(random_state=0).fit(study.data, study.target)
    >>> bounds = model.sensitivity(cf_y=0.1, cf_d=0.1).bounds.loc["indirect"]
    >>> bool(bounds["bound_lower"] < bounds["estimate"] < bounds["bound_upper"])
    True
    """

    def __init__(
        self,
        joint: JointEstimate,
        benchmarks: pd.DataFrame,
        hidden: Confounding,
        answer: Answer,
        alpha: float,
    ) -> None:
        self.bounds, self.benchmarks = Bounds(bounds_table(joint, hidden, alpha)), benchmarks
        self.bounds._sensitivity, self.warnings = self, list(answer.warnings)
        self._joint, self._hidden, self._answer = joint, hidden, answer
        self._bias_scale = pd.Series(joint.values[len(self.bounds) :], self.bounds.index)
        first = OVERALL if hidden.of == "exposure" else answer.mediated
        level, wording = f"{100 * (1 - alpha):g}%", _WORDING[hidden.of]
        effects = sorted(self.bounds.index, key=lambda effect: effect != first)
        verdicts = [self._verdict(effect, level) for effect in effects]
        if hidden.of == "mediators" and not self._bias_scale.any():
            verdicts = ['Nothing here can be confounded through mediators. Pass of="exposure".']
        self._benchmarked = first
        strength = f"cf_y = {hidden.cf_y:.3g}, cf_d = {hidden.cf_d:.3g} and rho = {hidden.rho:.3g}"
        notes = [
            f"Effects are {answer.words.sign}. cf_y is the share of the outcome's residual "
            "variance that the confounder explains. cf_d is the share of the weights' variance, "
            f"{wording.cf_d}. rho = 1 is the worst case.",
            *wording.covered[: 1 if answer.has_e_values else None],
        ]
        if (count := len(joint.imputations)) > 1:
            notes.append(f"Pooled over {count} imputations by Rubin's rules.")
        sections = [
            Section(lines=verdicts[:1], is_lead=True),
            Section(lines=verdicts[1:]),
            Section("Warnings", self.warnings, is_caveat=True),
            Section(f"Bounds at {strength}, with {level} intervals", notes, self.bounds),
        ]
        if len(benchmarks):
            lines = [f"These are estimates. {wording.benchmarks}"]
            sections.append(Section("The strength of observed covariates", lines, benchmarks))
        super().__init__(f"Sensitivity to hidden confounding of {hidden.of} and outcome", sections)

    @classmethod
    def _pooled(cls, reports: list["Sensitivity"], alpha: float) -> "Sensitivity":
        """One report from those of several imputations. Benchmarks are averaged."""
        first = reports[0]
        for other in reports:
            if other._hidden != first._hidden or not other.benchmarks.index.equals(
                first.benchmarks.index
            ):
                raise ValueError("question must ask for the same sensitivity in every imputation.")
        benchmarks = sum(report.benchmarks for report in reports) / len(reports)
        joint, answer = (
            pooled([x._joint for x in reports]),
            pooled_answer([x._answer for x in reports]),
        )
        return cls(joint, benchmarks, first._hidden, answer, alpha)

    def _verdict(self, effect: str, level: str) -> str:
        point, interval = self.bounds.loc[effect, ["robustness_value", "robustness_value_ci"]]
        if point == 1 or not self._bias_scale[effect]:
            return f"No such confounder can change the {effect} effect."
        text = (
            f"To bring the {effect} effect to zero, a hidden confounder would have to explain "
            f"{point:.1%} of the residual variance of {self._answer.outcome.name} and "
            f"{_WORDING[self._hidden.of].share}"
        )
        if interval == 0:
            return f"{text}; its {level} interval includes zero even with none."
        strength = f"{interval:.1%}" if interval >= 0.001 else "under 0.1%"
        return f"{text}; at {strength}, its {level} interval would include zero."

    def plot(self, ax: Any = None, effect: str = "indirect") -> "Sensitivity":
        """Draw an effect's bound that is nearer to zero, by both strengths; return this report."""
        check_option("effect", effect, list(self.bounds.index))
        row, hidden = self.bounds.loc[effect], self._hidden
        asked = pd.DataFrame(
            [[hidden.cf_y, hidden.cf_d]], ["The strength asked for"], ["cf_y", "cf_d"]
        )
        points = pd.concat([asked, self.benchmarks]) if len(self.benchmarks) else asked
        reach = max(1.2 * points.max(axis=None), 2 * (row["robustness_value"] % 1), 0.05)
        shares = np.linspace(0, 1, 120) ** 2 * min(reach, 0.99)
        bias = self._bias_scale[effect] * bias_factor(shares[:, None], shares, hidden.rho)
        side = "Lower" if row["estimate"] > 0 else "Upper"
        title = f"{side} bound on the {effect} effect on {self._answer.outcome.name}"
        title += f" (estimate {row['estimate']:.3g})\nEffects are {self._answer.words.sign}"
        bounds = row["estimate"] - np.copysign(bias, row["estimate"])
        labels = title, _WORDING[hidden.of].axis, f"Benchmarks, for the {self._benchmarked} effect"
        return with_axes(self, draw_contours(shares, bounds, points, labels, ax))
