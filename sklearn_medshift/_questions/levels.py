"""Every level of the exposure against the control."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._crossfit.counterfactuals import Counterfactual
from .._data.sample import Schema
from .._data.variables import Variable
from .._estimands.base import Further
from .._estimands.two_levels import TwoLevels
from .._results.answer import Words
from .._results.intervals import Contrasts, JointEstimate, holm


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


def every_level(asked: TwoLevels, exposure: Variable) -> ByLevel:
    """The comparison of each other level of the exposure with the control that was `asked`."""
    levels = exposure.values[exposure.values != asked.control]
    return ByLevel(asked, {exposure.label(x): replace(asked, treated=float(x)) for x in levels})


def level_table(
    effects: JointEstimate, estimand: ByLevel, exposure: Variable, alpha: float
) -> pd.DataFrame:
    """The effects by level, with Holm's adjustment over all of them."""
    levels = np.array([compared.treated for compared in estimand.levels_asked.values()])
    names = [exposure.to_labels(levels), list(estimand.asked.contrasts)]
    table = effects.table(alpha).set_axis(
        pd.MultiIndex.from_product(names, names=["level", "effect"])
    )
    return table.assign(p_adjusted=holm(table["p_value"].to_numpy()))
