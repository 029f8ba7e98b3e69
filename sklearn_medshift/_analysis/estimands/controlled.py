"""Effects with the mediators held at one value."""

from dataclasses import dataclass, replace
from typing import Any

from ..._results.answer import Words
from ..._results.intervals import Contrasts
from ..._study.sample import Schema
from ..counterfactuals import Counterfactual, Held
from ..held_mediators import HeldMediators
from .further import Further
from .two_levels import TwoLevels


@dataclass(frozen=True)
class Controlled(Further):
    held: HeldMediators

    overlap_cure = "Hold the mediators at a value that more kinds of row have, or widen the window."
    assumptions = (
        "The controlled direct effect needs no hidden confounding of the exposure or the mediators "
        "with the outcome, and that every kind of row could have the value that is held."
    )

    @property
    def means(self) -> dict[str, Counterfactual]:
        return {name: Held(mean, self.held.hold) for name, mean in self.ends.items()}

    @property
    def contrasts(self) -> Contrasts:
        return {"controlled_direct": {"changed": self.rise, "unchanged": -self.rise}}

    def settings(self, schema: Schema) -> dict[str, Any]:
        return super().settings(schema) | {f"at {k}": v for k, v in self.held.values.items()}

    def words(self, schema: Schema) -> Words:
        action = self.asked.words(schema).action.rstrip(",")
        return self._words(
            schema,
            title="The controlled direct effect",
            action=f"{action}, with {self.held.phrase},",
            effects=[
                f"controlled_direct: the effect that is left with {self.held.phrase} in every row.",
                *self.held.smoothing,
            ],
            means=["unchanged, changed: with the mediators held."],
        )


@dataclass(frozen=True)
class FourWay(Controlled):
    asked: TwoLevels

    scored_mean = "treated"
    assumptions = f"{TwoLevels.assumptions} {Controlled.assumptions}"

    @property
    def swapped(self) -> TwoLevels:
        return replace(self.asked, treated=self.asked.control, control=self.asked.treated)

    @property
    def means(self) -> dict[str, Counterfactual]:
        held = super().means
        return self.asked.means | {
            "mediators_only": self.swapped.means["exposure_only"],
            "control_held": held["unchanged"],
            "treated_held": held["changed"],
        }

    @property
    def contrasts(self) -> Contrasts:
        return {
            "controlled_direct": {"treated_held": 1, "control_held": -1},
            "reference_interaction": {
                "exposure_only": 1,
                "control": -1,
                "treated_held": -1,
                "control_held": 1,
            },
            "mediated_interaction": {
                "treated": 1,
                "exposure_only": -1,
                "mediators_only": -1,
                "control": 1,
            },
            "pure_indirect": {"mediators_only": 1, "control": -1},
            "total": self.asked.contrasts["total"],
        }

    def unlinks(self, schema: Schema) -> bool:
        return schema.unlinks

    def words(self, schema: Schema) -> Words:
        return self._words(
            schema,
            title="The total effect in four parts",
            effects=[
                "controlled_direct: due to neither mediation nor interaction; the effect with "
                f"{self.held.phrase}.",
                "reference_interaction: due to interaction alone.",
                "mediated_interaction: due to both mediation and interaction.",
                "pure_indirect: due to mediation alone.",
                "total: their sum. The first two make the direct effect, and the last two the "
                "indirect one; the other usual split counts the third part as direct.",
                *self.held.smoothing,
            ],
            means=[
                *self.asked.words(schema).means,
                "mediators_only: as control, with the mediators distributed as under treatment.",
                "control_held, treated_held: with the mediators held.",
            ],
        )
