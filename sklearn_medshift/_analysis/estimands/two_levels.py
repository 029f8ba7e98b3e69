"""The direct and indirect effects of one level of the exposure against another."""

from dataclasses import dataclass
from typing import Any

from ..._answers.answer import Words
from ..._inference.intervals import Contrasts
from ..._study.sample import Schema
from ..counterfactuals import AtLevel, Counterfactual
from .base import Estimand, mediation_parts


@dataclass(frozen=True)
class TwoLevels(Estimand):
    treated: float
    control: float

    scored_mean = "treated"
    mediated = "indirect"
    has_e_values = True
    overlap_cure = "Keep to rows in which both levels occur, or use IPSI, which needs less overlap."

    @property
    def means(self) -> dict[str, Counterfactual]:
        return {
            "control": AtLevel(self.control),
            "exposure_only": AtLevel(self.treated, mediators_at=self.control),
            "treated": AtLevel(self.treated),
        }

    @property
    def contrasts(self) -> Contrasts:
        return {
            "direct": {"exposure_only": 1, "control": -1},
            "indirect": {"treated": 1, "exposure_only": -1},
            "total": {"treated": 1, "control": -1},
        }

    def settings(self, schema: Schema) -> dict[str, Any]:
        levels = {name: schema.exposure.label(level) for name, level in vars(self).items()}
        return {"estimator": "two levels", **levels}

    def words(self, schema: Schema) -> Words:
        exposure, kind = (
            schema.exposure.name,
            "Interventional" if schema.intermediate else "Natural",
        )
        one, other = map(schema.exposure.label, (self.treated, self.control))
        treated, control = f"{exposure} = {one}", f"{exposure} = {other}"
        return Words(
            title=f"{kind} direct and indirect effects",
            action=f"Setting {exposure} to {one}, and not to {other},",
            sign="treated minus control",
            question=f"Comparison: {treated} (treated) against {control} (control).",
            effects=[
                "direct: the part that runs around the mediators (exposure_only minus control).",
                "indirect: the part that runs through the mediators (treated minus exposure_only).",
                "total: their sum (treated minus control).",
                f"Sign: treated minus control, so a treatment that raises {schema.outcome.name} "
                "has a positive effect; the effects of a stochastic intervention have the opposite "
                "sign by default.",
            ],
            means=[
                f"control: everyone has {control}, with the mediators distributed as under it.",
                f"exposure_only: everyone has {treated}, with the mediators distributed as under "
                "control.",
                f"treated: everyone has {treated}, with the mediators distributed as under it.",
            ],
            parts=mediation_parts(schema),
            quotes_proportion=True,
        )
