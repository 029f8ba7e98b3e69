"""The report of how much hidden confounding the effects can bear."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_option
from .._results.answer import Answer
from .._results.bounds import Confounding, bias_factor
from .document import Document, Section, with_axes
from .plots import draw_contours

_BENCHMARKS = (
    "These are estimates. cf_d comes from the covariate's share of the residual variance of the "
    "mediators, so it leaves out any effect of the covariate on their spread."
)


class Sensitivity(Document):
    """Bounds on the effects under a hidden confounder of the mediators and the outcome.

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
        bounds: pd.DataFrame,
        benchmarks: pd.DataFrame,
        bias_scale: pd.Series,
        hidden: Confounding,
        answer: Answer,
        alpha: float,
    ) -> None:
        self.bounds, self.benchmarks, self.warnings = bounds, benchmarks, list(answer.warnings)
        self._bias_scale, self._hidden, self._outcome = bias_scale, hidden, answer.outcome.name
        level = f"{100 * (1 - alpha):g}%"
        effects = sorted(answer.contrasts, key=lambda effect: effect != answer.mediated)
        verdicts = [self._verdict(effect, level) for effect in effects]
        strength = f"cf_y = {hidden.cf_y:.3g}, cf_d = {hidden.cf_d:.3g} and rho = {hidden.rho:.3g}"
        notes = [
            f"Effects are {answer.words.sign}. cf_y is the share of the outcome's residual "
            "variance that the confounder explains. cf_d is the share of the weights' variance, "
            "which is close to its share of the mediators' residual variance. rho = 1 is the "
            "worst case.",
            "The confounder is taken to be unrelated to the exposure and to any intermediate "
            "confounder, given the covariates. Hidden confounding of the exposure is not covered.",
        ]
        sections = [
            Section(lines=verdicts[:1], is_lead=True),
            Section(lines=verdicts[1:]),
            Section("Warnings", self.warnings, is_caveat=True),
            Section(f"Bounds at {strength}, with {level} intervals", notes, bounds),
        ]
        if len(benchmarks):
            sections.append(
                Section("The strength of observed covariates", [_BENCHMARKS], benchmarks)
            )
        super().__init__("Sensitivity to hidden confounding of mediators and outcome", sections)

    def _verdict(self, effect: str, level: str) -> str:
        point, interval = self.bounds.loc[effect, ["robustness_value", "robustness_value_ci"]]
        if point == 1 or not self._bias_scale[effect]:
            return f"No such confounder can change the {effect} effect."
        text = (
            f"To bring the {effect} effect to zero, a hidden confounder would have to explain "
            f"{point:.1%} of the residual variance of {self._outcome} and about as much of the "
            "mediators'"
        )
        if interval == 0:
            return f"{text}; its {level} interval includes zero even with none."
        return f"{text}; at {interval:.1%}, its {level} interval would include zero."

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
        title = f"{side} bound on the {effect} effect on {self._outcome}"
        title += f" (estimate {row['estimate']:.3g})"
        bounds = row["estimate"] - np.copysign(bias, row["estimate"])
        return with_axes(self, draw_contours(shares, bounds, points, title, ax))
