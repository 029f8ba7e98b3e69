"""What every estimand says about itself."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from ..._results.answer import Words
from ..._results.curve import Axis
from ..._results.intervals import Contrasts
from ..._study.sample import Schema, Study
from ...interventions._base import Intervention
from ...interventions._joint import Change
from ..counterfactuals import Counterfactual

_NAMED_MEDIATORS = 3


class Estimand(ABC):
    """A subclass gives `means`, `contrasts` and `words`, and gets every table and report."""

    scored_mean: ClassVar[str]  # the mean that `score` and `predict` give
    mediated: ClassVar[str | None] = None  # the effect that runs through the mediators
    has_e_values: ClassVar[bool] = False
    overlap_cure: ClassVar[str] = "Consider a smaller change, or smoother learners."
    assumptions: ClassVar[str] = (
        "The effects are causal only if the covariates and intermediate confounders leave no "
        "confounding of exposure, mediators and outcome, which data cannot show."
    )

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

    def unlinks(self, schema: Schema) -> bool:
        """Whether the whole effect can differ from the overall one, by drawing mediators apart."""
        return schema.unlinks

    def check(self, study: Study) -> None:  # noqa: B027
        """Refuse what cannot be asked of these rows."""

    def at(self, delta: Any) -> "Estimand":
        """The same question at another delta."""
        raise NotImplementedError

    def axis(self, schema: Schema, column: Any = None) -> Axis:
        """What that delta is. Where it is a dict by column, what one of its values is."""
        raise NotImplementedError

    @property
    def whole(self) -> str:
        return list(self.contrasts)[-1]

    @property
    def rise(self) -> float:
        """The sign of an effect that raises the outcome."""
        return self.contrasts[self.whole][self.scored_mean]

    @property
    def changed_by(self) -> Intervention | None:
        given = (mean.intervention for mean in self.means.values())
        return next((each for each in given if each is not None), None)

    def at_visit(self, visit: int) -> Intervention | None:
        return self.changed_by

    @property
    def levels(self) -> list[float]:
        """Those of the exposure at which some mean puts everyone, the scored mean's first."""
        means = self.means[self.scored_mean], *self.means.values()
        return list(dict.fromkeys(level for mean in means for level in mean.levels))

    @property
    def held_back(self) -> list[str]:
        """The means whose mediators do not follow the exposure."""
        return [name for name, mean in self.means.items() if mean != mean.following]


def mediation_parts(schema: Schema) -> dict[str, str]:
    """`Words.parts` for a direct and an indirect effect."""
    if not schema.mediators:
        return {}
    *others, last = (str(each.name) for each in schema.mediators)
    through = f"{', '.join(others)} and {last}" if others else last
    through = through if len(others) < _NAMED_MEDIATORS else f"the {len(others) + 1} mediators"
    return {"indirect": f"runs through {through}", "direct": f"around {'them' if others else 'it'}"}


def axis_of(changes: list[Change], column: Any) -> Axis:
    """Of the delta of one column; or, with None, of the first that is changed."""
    parts = [(own, domain) for each in changes for own, domain in each.in_words()]
    for own, domain in parts:
        if column is None or (domain.name == column and not any(x.shared_rule for x in changes)):
            return Axis(own._axis_label(domain), own._log_scale, own._no_change)
    raise ValueError(
        f"deltas names {column!r}, which has no intervention of its own. Name columns of a "
        "JointIntervention, or pass one list of deltas."
    )
