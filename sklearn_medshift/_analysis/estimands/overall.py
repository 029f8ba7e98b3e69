"""Any estimand, with the outcome that would really be seen and the overall effect beside it.

With an intermediate confounder, the paper's means draw the mediators apart from it. They are the
means of no world that anyone can bring about, so whatever chooses or predicts uses these instead.
"""

from dataclasses import dataclass

from ..._results.answer import OVERALL, REAL_OUTCOME, Words
from ..._results.intervals import Contrasts
from ..._study.sample import Schema
from ..counterfactuals import Counterfactual
from .base import Estimand


@dataclass(frozen=True)
class WithOverall(Estimand):
    asked: Estimand

    scored_mean = REAL_OUTCOME

    def _renamed(self, name: str) -> str:
        return REAL_OUTCOME if name == self.asked.scored_mean else f"{name}_{REAL_OUTCOME}"

    @property
    def means(self) -> dict[str, Counterfactual]:
        means = self.asked.means
        names = dict.fromkeys([*self.asked.contrasts[self.asked.whole], self.asked.scored_mean])
        # A mean that holds the mediators back is of no real world either way.
        return means | {
            self._renamed(name): means[name] if name in self.asked.held_back else means[name].real
            for name in names
        }

    @property
    def contrasts(self) -> Contrasts:
        whole = self.asked.contrasts[self.asked.whole]
        return {**self.asked.contrasts, OVERALL: {self._renamed(k): v for k, v in whole.items()}}

    def words(self, schema: Schema) -> Words:
        return self.asked.words(schema)
