"""What every estimand says about itself."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar

from ..._answers.answer import Words
from ..._inference.intervals import Contrasts
from ..._nuisance.models.nested import Nesting
from ..._study.sample import Schema
from ...interventions._base import Intervention
from ..counterfactuals import Counterfactual

_NAMED_MEDIATORS = 3


class Estimand(ABC):
    """A subclass gives `means`, `contrasts` and `words`, and gets every table and report."""

    scored_mean: ClassVar[str]  # the mean that `score` and `predict` give
    mediated: ClassVar[str | None] = None  # the effect that runs through the mediators
    has_e_values: ClassVar[bool] = False
    overlap_cure: ClassVar[str] = "Consider a smaller change, or smoother learners."

    @property
    @abstractmethod
    def means(self) -> dict[str, Counterfactual]:
        """They may use one intervention, and hold the mediators back in one way."""

    @property
    @abstractmethod
    def contrasts(self) -> Contrasts:
        """The effects. The last is the whole, of which the others are parts."""

    @abstractmethod
    def words(self, schema: Schema) -> Words: ...

    def settings(self, schema: Schema) -> dict[str, Any]:
        """What two fits must share to ask the same question."""
        return {"estimator": type(self).__name__, **vars(self)}

    def without_offset(self) -> "Estimand":
        """The same question, with parts that are zero when nothing is changed."""
        return self

    def under(self, intervention: Intervention) -> "Estimand":
        """The same question of another intervention, which a subclass holds under that name."""
        changed = copy.copy(self)
        vars(changed)["intervention"] = intervention
        return changed

    @property
    def whole(self) -> str:
        return list(self.contrasts)[-1]

    @property
    def changed_by(self) -> Intervention | None:
        given = (mean.intervention for mean in self.means.values())
        return next((each for each in given if each is not None), None)

    @property
    def levels(self) -> list[float]:
        """Those of the exposure at which some mean puts everyone, the scored mean's first."""
        means = self.means[self.scored_mean], *self.means.values()
        return list(dict.fromkeys(level for mean in means for level in mean.levels))

    @property
    def held_back(self) -> list[str]:
        """The means whose mediators do not follow the exposure."""
        return [name for name, mean in self.means.items() if mean != mean.following]

    @property
    def across(self) -> Nesting:
        """The law of the mediators that those means need."""
        return self.means[next(iter(self.held_back), self.scored_mean)].nesting


def mediation_parts(schema: Schema) -> dict[str, str]:
    """`Words.parts` for a direct and an indirect effect."""
    if not schema.mediators:
        return {}
    *others, last = (str(each.name) for each in schema.mediators)
    through = f"{', '.join(others)} and {last}" if others else last
    through = through if len(others) < _NAMED_MEDIATORS else f"the {len(others) + 1} mediators"
    return {"indirect": f"runs through {through}", "direct": f"around {'them' if others else 'it'}"}
