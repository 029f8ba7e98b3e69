"""Every level of the exposure against the control."""

from dataclasses import dataclass

from ..._results.answer import Words
from ..._results.intervals import Contrasts
from ..._study.sample import Schema
from ..counterfactuals import Counterfactual
from .further import Further
from .two_levels import TwoLevels


@dataclass(frozen=True)
class ByLevel(Further):
    levels_asked: dict[str, TwoLevels]  # by label

    scored_mean = "control"

    @staticmethod
    def _own(name: str, label: str) -> str:
        return name if name == "control" else f"{label}: {name}"

    @property
    def means(self) -> dict[str, Counterfactual]:
        return {
            self._own(name, label): mean
            for label, each in self.levels_asked.items()
            for name, mean in each.means.items()
        }

    @property
    def contrasts(self) -> Contrasts:
        return {
            self._own(effect, label): {self._own(k, label): v for k, v in contrast.items()}
            for label, each in self.levels_asked.items()
            for effect, contrast in each.contrasts.items()
        }

    def unlinks(self, schema: Schema) -> bool:
        return schema.unlinks

    def words(self, schema: Schema) -> Words:
        last = [*self.levels_asked.values()][-1].words(schema)
        return self._words(
            schema,
            title="Effects of each level against the control",
            action=last.action,
            sign="level minus control",
            question="",
            effects=["Each level has the direct, indirect and total effects of the fit."],
            means=[],
        )
