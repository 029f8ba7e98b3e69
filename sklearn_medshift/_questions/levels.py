"""Every level of the exposure against the control."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._crossfit.counterfactuals import Counterfactual
from .._data.sample import Schema
from .._data.variables import Variable
from .._estimands.base import Decomposition
from .._estimands.two_levels import TwoLevels
from .._results.answer import Words
from .._results.intervals import Contrasts, JointEstimate, holm


@dataclass(frozen=True)
class ByLevel(Decomposition):
    """The estimand that compares each level with the control, whose mean they all share."""

    levels_asked: dict[str, TwoLevels]  # by label

    scored_mean = "control"

    @staticmethod
    def _name_at(name: str, label: str) -> str:
        """The name of a mean or an effect at the level with this label."""
        return name if name == "control" else f"{label}: {name}"

    @property
    def means(self) -> dict[str, Counterfactual]:
        return {
            self._name_at(name, label): mean
            for label, comparison in self.levels_asked.items()
            for name, mean in comparison.means.items()
        }

    @property
    def contrasts(self) -> Contrasts:
        return {
            self._name_at(effect, label): {self._name_at(k, label): v for k, v in contrast.items()}
            for label, comparison in self.levels_asked.items()
            for effect, contrast in comparison.contrasts.items()
        }

    def draws_mediators_apart(self, schema: Schema) -> bool:
        return schema.draws_mediators_apart

    def words(self, schema: Schema) -> Words:
        last = [*self.levels_asked.values()][-1].words(schema)
        return self._words(
            schema,
            title="Effects of each level against the control",
            action=last.action,
            sign=last.sign.replace("treated minus", "level minus", 1),
            question="",
            effects=["Each level has the direct, indirect and total effects of the fit."],
            means=[],
        )


def every_level(asked: TwoLevels, exposure: Variable) -> ByLevel:
    """The comparison of each other level of the exposure with the control that was `asked`."""
    levels = exposure.values[exposure.values != asked.control]
    return ByLevel(
        asked, {exposure.label(level): replace(asked, treated=float(level)) for level in levels}
    )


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
