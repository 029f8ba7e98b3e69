"""What every estimand says about itself, and the two kinds that are built on another."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

from .._checks import by_user_name
from .._crossfit.counterfactuals import AtLevel, Counterfactual, Nudged, Population, Request, Routed
from .._data.sample import Schema
from .._data.study import Study
from .._results.answer import OVERALL, REAL_OUTCOME, Words
from .._results.curve import Axis
from .._results.intervals import Contrasts
from ..interventions._base import Intervention
from ..interventions._joint import Change

_NAMED_MEDIATORS = 3


class Estimand(ABC):
    """A causal question: some counterfactual means, and the effects that contrast them.

    A subclass gives `means`, `contrasts` and `words`, and gets every table and report.
    """

    scored_mean: ClassVar[str]  # the mean that `score` and `predict` give
    mediated: ClassVar[str | None] = None  # the effect that runs through the mediators
    ignored_findings: ClassVar[tuple[str, ...]] = ()  # kinds that would be false alarms here
    assumptions: ClassVar[str] = (
        "The effects are causal only if the covariates and intermediate confounders leave no "
        "confounding of exposure, mediators and outcome, which data cannot show."
    )

    @property
    @abstractmethod
    def means(self) -> dict[str, Counterfactual]:
        """The counterfactual means, by name.

        Together they may use one intervention, and hold the mediators back in one way.
        """

    @property
    @abstractmethod
    def contrasts(self) -> Contrasts:
        """The effects, as signed sums of means. The last is the whole, and the others its parts."""

    @abstractmethod
    def words(self, schema: Schema) -> Words:
        """The phrases that describe the estimand in reports, in the user's own names."""

    def settings(self, schema: Schema) -> dict[str, Any]:
        """What two fits must share to ask the same question."""
        return {"estimator": type(self).__name__, **vars(self)}

    def without_offset(self) -> "Estimand":
        """The same question, with parts that are zero when nothing is changed."""
        return self

    @property
    def has_offset(self) -> bool:
        return self.without_offset() != self

    @property
    def has_e_values(self) -> bool:
        """Whether its ratios compare two fixed exposures, as E-values need."""
        return False

    @property
    def population(self) -> Population | None:
        """The rows over whose covariates the means are averaged, or None for everyone."""
        return None

    def population_cure(self, lacking: Collection[Counterfactual]) -> str:
        """A sentence on any population in which these means, which lack overlap, would have it."""
        return ""

    def draws_mediators_apart(self, schema: Schema) -> bool:
        """Whether the whole effect can differ from the overall one, by drawing mediators apart."""
        return schema.draws_mediators_apart

    def arranged(self, study: Study) -> Study:
        """The study, laid out as this estimand's means need it."""
        return study

    def check(self, study: Study) -> None:  # noqa: B027
        """Refuse what cannot be asked of these rows."""

    def at(self, delta: Any) -> "Estimand":
        """The same question at another delta."""
        raise NotImplementedError

    def offering(self, option: Any, study: Study) -> "Estimand":
        """The same question about another option: a level, or a delta."""
        raise NotImplementedError

    def idle_option(self, schema: Schema) -> Any:
        """The option with which the others are compared, or None if it has no name."""
        raise NotImplementedError

    def axis(self, schema: Schema, column: Any = None) -> Axis:
        """The axis of a curve over delta. If delta is a dict, `column` picks one of its entries."""
        raise NotImplementedError

    @property
    def whole(self) -> str:
        """The name of the effect of which the others are parts."""
        return list(self.contrasts)[-1]

    @property
    def rise(self) -> float:
        """The sign of an effect that raises the outcome."""
        return self.contrasts[self.whole][self.scored_mean]

    @property
    def changed_by(self) -> Intervention | None:
        """The intervention, if any mean has one."""
        given = (mean.intervention for mean in self.means.values())
        return next((intervention for intervention in given if intervention is not None), None)

    def at_visit(self, visit: int) -> Intervention | None:
        """The intervention at one visit, counted from 1."""
        return self.changed_by

    @property
    def interventions(self) -> list[Intervention]:
        """Every intervention that some mean makes."""
        return [] if self.changed_by is None else [self.changed_by]

    @property
    def support_cure(self) -> str:
        """A sentence on how to ask less of the data, in terms that this question has."""
        parts = (part for whole in self.interventions for part in whole._by_column())
        advice = "; or ".join(dict.fromkeys(part._gentler for part in parts))
        return f"To ask less of the data, {advice or 'compare values that more kinds of row have'}."

    @property
    def overlap_cure(self) -> str:
        """The advice for weights under which a mean leans on few rows."""
        return f"{self.support_cure} Smoother learners may help too."

    @property
    def levels(self) -> list[float]:
        """The exposure's levels at which some mean puts everyone, the scored mean's first."""
        means = self.means[self.scored_mean], *self.means.values()
        return list(dict.fromkeys(level for mean in means for level in mean.levels))

    @property
    def held_back(self) -> list[str]:
        """The means whose mediators do not follow the exposure."""
        return [name for name, mean in self.means.items() if mean != mean.following]

    def request(self, schema: Schema) -> Request:
        """What an engine must estimate: these means, and those of the overall effect."""
        return Request(
            WithOverall(self).means,
            list(self.means),
            self.scored_mean,
            self.held_back,
            self.levels,
            tuple(map(self.at_visit, range(1, 1 + schema.n_visits))),
            self.population,
        )


@dataclass(frozen=True)
class WithOverall(Estimand):
    """Any estimand, with the outcome that would really be seen and the overall effect beside it.

    With an intermediate confounder, the paper's means draw the mediators apart from it. They are
    the means of no world that anyone can bring about, so whatever chooses or predicts uses the real
    outcome instead.
    """

    asked: Estimand

    scored_mean = REAL_OUTCOME

    @property
    def population(self) -> Population | None:
        return self.asked.population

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
        overall = {self._renamed(name): sign for name, sign in whole.items()}
        return {**self.asked.contrasts, OVERALL: overall}

    def words(self, schema: Schema) -> Words:
        return self.asked.words(schema)


@dataclass(frozen=True)
class Decomposition(Estimand):
    """Another way to split the change that a fit of one time has `asked` about."""

    asked: Estimand

    scored_mean = "changed"
    # Corrections are judged once, on the effects of the whole question and not of its parts.
    ignored_findings = ("large_correction",)

    @property
    def population(self) -> Population | None:
        return self.asked.population

    @property
    def support_cure(self) -> str:
        return self.asked.support_cure

    @property
    def overlap_cure(self) -> str:
        return self.asked.overlap_cure

    @property
    def rise(self) -> float:
        return self.asked.rise

    @property
    def ends(self) -> dict[str, Nudged | AtLevel | Routed]:
        """The two means of the real world whose difference is the overall effect."""
        means, changed = self.asked.means, self.asked.scored_mean
        (unchanged,) = set(self.asked.contrasts[self.asked.whole]) - {changed}
        ends = {"unchanged": means[unchanged].real, "changed": means[changed].real}
        return cast(dict[str, Nudged | AtLevel | Routed], ends)

    def draws_mediators_apart(self, schema: Schema) -> bool:
        return False

    def settings(self, schema: Schema) -> dict[str, Any]:
        return self.asked.settings(schema) | {"question": type(self).__name__}

    def _words(self, schema: Schema, **overrides: Any) -> Words:
        """The words of the fit's estimand, without its offset and parts, and with `overrides`."""
        plain = {"offset": "", "offset_in_tests": "", "quotes_proportion": False, "parts": {}}
        return replace(self.asked.words(schema), **plain | overrides)  # type: ignore[arg-type]


def mediation_parts(schema: Schema) -> dict[str, str]:
    """The phrases of `Words.parts` for a direct and an indirect effect."""
    if not schema.mediators:
        return {}
    *others, last = map(str, by_user_name(encoder.name for encoder in schema.mediators))
    through = f"{', '.join(others)} and {last}" if others else last
    through = through if len(others) < _NAMED_MEDIATORS else f"the {len(others) + 1} mediators"
    return {"indirect": f"runs through {through}", "direct": f"around {'them' if others else 'it'}"}


def axis_of(changes: list[Change], column: Any) -> Axis:
    """The axis for the delta of one column, or with None, of the first column that is changed."""
    parts = [
        (intervention, domain) for change in changes for intervention, domain in change.in_words()
    ]
    for intervention, domain in parts:
        if column is None or (
            domain.name == column and not any(change.shared_rule for change in changes)
        ):
            return Axis(
                intervention._axis_label(domain), intervention._log_scale, intervention._no_change
            )
    raise ValueError(
        f"deltas names {column!r}, which has no intervention of its own. Name columns of a "
        "JointIntervention, or pass one list of deltas."
    )
