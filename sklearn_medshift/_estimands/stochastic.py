"""The direct and indirect effects of a stochastic intervention."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._crossfit.counterfactuals import Counterfactual, Nudged
from .._data.sample import Schema
from .._data.study import Study
from .._results.answer import Words
from .._results.curve import Axis
from .._results.intervals import Contrasts
from ..interventions._base import Intervention
from ..interventions._joint import Change
from .base import Estimand, axis_of, mediation_parts

BASELINES = ("natural", "null")
SIGNS = ("natural_minus_intervened", "intervened_minus_natural")
_OFFSET = '; both hold an offset that baseline="null" removes'
_OFFSET_IN_TESTS = (
    ' With baseline="natural" this effect need not be zero even at no change, given an '
    "intermediate confounder or an exposure-mediator interaction; that offset alone "
    'can reject. To test for change with delta, fit with baseline="null".'
)


@dataclass(frozen=True)
class Stochastic(Estimand):
    """The effects of changing the exposure's law at one time, against leaving it alone."""

    intervention: Intervention
    baseline: str
    sign: str

    scored_mean = "intervened"
    mediated = "indirect"

    @property
    def means(self) -> dict[str, Counterfactual]:
        means: dict[str, Counterfactual] = {
            "natural": Nudged(),
            "exposure_only": Nudged(self.intervention, mediators_follow=False),
            "intervened": Nudged(self.intervention),
        }
        if not self.has_offset:
            means["redrawn"] = Nudged(mediators_follow=False)
        return means

    @property
    def contrasts(self) -> Contrasts:
        total = {"natural": -self._rise, "intervened": self._rise}
        direct = {self._start: -self._rise, "exposure_only": self._rise}
        # The indirect effect is the total less the direct one.
        indirect = {name: total.get(name, 0) - direct.get(name, 0) for name in total | direct}
        return {"direct": direct, "indirect": indirect, "total": total}

    @property
    def has_offset(self) -> bool:
        """Whether the direct and indirect effects can differ from zero when nothing is changed."""
        return self.baseline == "natural"

    @property
    def _start(self) -> str:
        """The name of the mean from which the direct effect is measured."""
        return "natural" if self.has_offset else "redrawn"

    @property
    def _rise(self) -> int:
        """The sign of an effect that raises the outcome, from which the contrasts are built."""
        return -1 if self.sign == SIGNS[0] else 1

    def without_offset(self) -> "Stochastic":
        return replace(self, baseline="null")

    def check(self, study: Study) -> None:
        observed = study.sample.values[0]
        seen = ~np.isnan(observed).any(axis=1)
        history = study.covariates if seen.all() else study.covariates[seen]
        Change(self.intervention, study.schema.exposures).check(observed[seen], history)

    def at(self, delta: Any) -> "Stochastic":
        return replace(self, intervention=self.intervention._at(delta))

    def offering(self, option: Any, study: Study) -> "Stochastic":
        return replace(self, intervention=self.intervention._offering(option))

    def idle_option(self, schema: Schema) -> Any:
        return self.intervention._idle_option

    def axis(self, schema: Schema, column: Any = None) -> Axis:
        changes = [Change(self.intervention, schema.exposures)]
        return axis_of(changes, column)

    def settings(self, schema: Schema) -> dict[str, Any]:
        return {
            "estimator": "a stochastic intervention",
            "intervention": type(self.intervention).__name__,
            **self.intervention.get_params(deep=False),
            "baseline": self.baseline,
            "sign": self.sign,
        }

    def words(self, schema: Schema) -> Words:
        change = Change(self.intervention, schema.exposures)
        return Words(
            title="Direct and indirect effects of a stochastic intervention",
            action=change.action,
            sign=self.sign.replace("_", " "),
            question=f"Intervention: {change.description}.",
            effects=self._define_effects(schema),
            means=self._define_means(schema),
            rise=self._rise,
            parts=mediation_parts(schema),
            offset=_OFFSET * self.has_offset,
            offset_in_tests=_OFFSET_IN_TESTS * self.has_offset,
        )

    def _define_means(self, schema: Schema) -> list[str]:
        exposure, natural = _exposure_name(schema), "natural: with no intervention."
        if schema.intermediate:
            natural += (
                " The mediators are drawn apart from the intermediate confounders, so this is not "
                f"the plain mean of {schema.outcome.name}."
            )
        return [
            natural,
            f"exposure_only: {exposure} is changed, and the mediators keep their natural "
            "distribution.",
            f"intervened: {exposure} is changed, and the mediators follow.",
            f"redrawn: {exposure} is redrawn unchanged, apart from the mediators.",
        ][: len(self.means)]

    def _define_effects(self, schema: Schema) -> list[str]:
        def minus(*means: str) -> str:
            return " minus ".join(means[:: -self._rise])

        sign, rest = minus("natural", "intervened"), "total minus direct"
        offset = 'With baseline="null", all three effects are zero when nothing is changed.'
        if self.has_offset:
            rest = minus("exposure_only", "intervened")
            offset = (
                "With no change, direct and indirect are equal and opposite, not zero: "
                f"exposure_only redraws {_exposure_name(schema)} apart from the mediators. "
                'baseline="null" removes that offset.'
            )
        if not schema.mediators:
            offset = "There are no mediators, so direct is the total effect and indirect is zero."
        direct = minus(self._start, "exposure_only")
        return [
            f"direct: the part that runs around the mediators ({direct}).",
            f"indirect: the part that runs through the mediators ({rest}).",
            f"total: their sum ({sign}).",
            f"Sign: {sign}, so an intervention that raises {schema.outcome.name} has a "
            f"{'positive' if self._rise > 0 else 'negative'} effect.",
            offset,
        ]


def _exposure_name(schema: Schema) -> Any:
    return "the exposure" if len(schema.exposures) > 1 else schema.exposure.name
