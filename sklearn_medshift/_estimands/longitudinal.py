"""The direct and indirect effects of changing an exposure at several visits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

from .._checks import listing
from .._crossfit.counterfactuals import Counterfactual, OverTime, Regime
from .._data.roles import EXPOSURE
from .._data.sample import Schema
from .._data.study import Study
from .._data.variables import Block
from .._results.answer import Words
from .._results.curve import Axis
from .._results.intervals import Contrasts
from ..interventions._base import Intervention
from ..interventions._joint import Change
from .base import Estimand, axis_of, mediation_parts


@dataclass(frozen=True)
class Longitudinal(Estimand):
    """The effects of one regime against a reference, each with an intervention or None by visit."""

    regime: Regime
    reference: Regime
    blocks: tuple[Block, ...] = ()

    scored_mean = "intervened"
    mediated = "indirect"
    assumptions = (
        "The effects are causal only if, at every visit, what was recorded before leaves no "
        "confounding of the exposure or the mediators with anything later, which data cannot show."
    )

    @property
    def _start(self) -> str:
        """The name of the mean with which the intervened one is compared."""
        return "reference" if any(self.reference) else "natural"

    @property
    def means(self) -> dict[str, Counterfactual]:
        return {
            self._start: OverTime(self.reference),
            "exposure_only": OverTime(self.regime, self.reference),
            "intervened": OverTime(self.regime),
            "redrawn": OverTime(self.reference, self.reference),
        }

    @property
    def contrasts(self) -> Contrasts:
        total, direct = {self._start: -1, "intervened": 1}, {"redrawn": -1, "exposure_only": 1}
        indirect = total | {name: -sign for name, sign in direct.items()}
        return {"direct": direct, "indirect": indirect, "total": total}

    @property
    def _exposures(self) -> list[Block]:
        return [block for block in self.blocks if block.role == EXPOSURE]

    @property
    def changed_by(self) -> Intervention | None:
        return next(filter(None, self.regime), None)

    @property
    def interventions(self) -> list[Intervention]:
        return list(filter(None, self.regime + self.reference))

    @property
    def overlap_cure(self) -> str:
        if sum(map(any, zip(self.regime, self.reference, strict=True))) == 1:
            return super().overlap_cure
        return f"Weights multiply from visit to visit, so change fewer visits. {self.support_cure}"

    @property
    def has_e_values(self) -> bool:
        changes = [change for x in (self.regime, self.reference) for _, change in self._changes(x)]
        return len(changes) == 2 * len(self._exposures) and all(
            x.constant is not None for x in changes
        )

    def at_visit(self, visit: int) -> Intervention | None:
        return self.regime[visit - 1]

    def check(self, study: Study) -> None:
        data = study.longitudinal
        for regime in self.regime, self.reference:
            for intervention in filter(None, set(regime)):
                blocks = (
                    block
                    for block in study.schema.blocks
                    if block.role == EXPOSURE and regime[block.visit - 1] is intervention
                )
                intervention._check_columns([name for block in blocks for name in block.names])
        for j in data.exposures:
            block, seen = data.blocks[j], data.recorded(j, whole=True)
            interventions = self.regime[block.visit - 1], self.reference[block.visit - 1]
            for intervention in filter(None, interventions):
                try:
                    change = Change(intervention, block.variables)
                    change.check(data.values[j][seen], data.history_at(j, seen))
                except ValueError as error:
                    raise ValueError(f"At visit {block.visit}: {error}") from error
        places = [data.blocks[j].visit - 1 for j in data.exposures]
        if not any(self.regime[k] or self.reference[k] for k in places):
            raise ValueError(
                "The intervention changes no exposure that comes before the outcome. Give one for "
                "a visit that has an exposure and lies before any horizon."
            )

    def at(self, delta: Any) -> "Longitudinal":
        return self._with_each(lambda intervention: intervention._at(delta))

    def offering(self, option: Any, study: Study) -> "Longitudinal":
        return self._with_each(lambda intervention: intervention._offering(option))

    def idle_option(self, schema: Schema) -> Any:
        changed = cast(Intervention, self.changed_by)
        if not (given := list(filter(None, self.reference))):
            return changed._idle_option
        is_like = [type(x) for x in self.reference] == [type(x) for x in self.regime]
        return given[0]._option if is_like and len({x._option for x in given}) == 1 else None

    def _with_each(self, change: Callable[[Intervention], Intervention]) -> "Longitudinal":
        """The question with one `change` made to the intervention of every visit."""
        interventions = list(filter(None, self.regime))
        if len(kinds := {type(intervention).__name__ for intervention in interventions}) != 1:
            raise TypeError(
                "A curve, like an option, gives every visit one delta, so the intervention must "
                f"be of one kind; it has {listing(sorted(kinds)) or 'none'}."
            )
        changed = {intervention: change(intervention) for intervention in interventions}
        regime = tuple(intervention and changed[intervention] for intervention in self.regime)
        return replace(self, regime=regime)

    def axis(self, schema: Schema, column: Any = None) -> Axis:
        axis = axis_of([change for _, change in self._changes(self.regime)], column)
        return replace(axis, no_change=None) if any(self.reference) else axis

    def _changes(self, regime: Regime) -> list[tuple[int, Change]]:
        """Each visit at which a regime changes something, with that change.

        A lone column that the intervention does not name is called "the exposure", so that visits
        read alike.
        """
        changes = []
        for block in self._exposures:
            if (intervention := regime[block.visit - 1]) is not None:
                first, *others = block.variables
                if not others and intervention._for(first.name) is intervention:
                    first = replace(first, name="the exposure")
                changes.append((block.visit, Change(intervention, (first, *others))))
        return [(visit, change) for visit, change in changes if change.parts]

    def settings(self, schema: Schema) -> dict[str, Any]:
        settings: dict[str, Any] = {"estimator": "an intervention over time"}
        for name, regime in ("intervention", self.regime), ("reference", self.reference):
            places = [name] if len(set(regime)) == 1 else _at_visits(name, len(regime))
            for place, intervention in zip(places, regime, strict=False):
                settings[place] = intervention and type(intervention).__name__
                parameters = {} if intervention is None else intervention.get_params(deep=False)
                settings |= {f"{key} of the {place}": value for key, value in parameters.items()}
        if any(block.gaps for block in self._exposures):
            settings["exposure that was not recorded"] = "left alone"
        return settings

    def _describe(self, regime: Regime) -> str:
        """A regime in words. Visits that read alike share one clause."""
        visits_by_text: dict[str, list[int]] = {}
        for visit, change in self._changes(regime):
            visits_by_text.setdefault(change.description, []).append(visit)
        clauses = [f"{self._when(visits)}, {text}" for text, visits in visits_by_text.items()]
        return "; ".join(clauses) or "the natural course"

    def _when(self, visits: list[int]) -> str:
        if len(visits) == len(self._exposures) > 1:
            return "at every visit"
        return f"at visit{'s' * (len(visits) > 1)} {', '.join(map(str, visits))}"

    def _action(self, regime: Regime, otherwise: str) -> str:
        """What a regime does, in words, if that is alike at all its visits; else `otherwise`."""
        changes = dict(self._changes(regime))
        if len(actions := {change.action for change in changes.values()}) != 1:
            return otherwise
        return f"{actions.pop()} {self._when(list(changes))}"

    def words(self, schema: Schema) -> Words:
        start, question = self._start, f"Intervention: {self._describe(self.regime)}."
        action, under = self._action(self.regime, "The intervention"), "the natural course"
        if any(self.reference):
            other, under = self._action(self.reference, "The reference"), "the reference"
            action += f", rather than {other[0].lower()}{other[1:]},"
            question = f"Reference: {self._describe(self.reference)}. {question}"
        if any(block.gaps for block in self._exposures):
            action = f"{action.rstrip(',')}, wherever the exposure was recorded,"
        has_gaps = any(block.gaps for block in self.blocks)
        return Words(
            title="Direct and indirect effects of an intervention over time",
            action=action,
            sign=f"intervened minus {start}",
            question=question,
            effects=[
                "direct: the part that runs around the mediators (exposure_only minus redrawn). "
                "It includes paths that reach the mediators only through confounders.",
                "indirect: the part that runs through the mediators (total minus direct).",
                f"total: the change that would really be seen (intervened minus {start}).",
                f"Sign: an intervention that raises {schema.outcome.name} has a positive effect.",
            ],
            means=[
                f"{start}: under {under}.",
                "exposure_only: the exposures are changed, and the mediators answer to a second "
                f"path of exposures, drawn under {under}.",
                "intervened: the exposures are changed, and the mediators follow.",
                f"redrawn: as exposure_only, with both paths drawn under {under}.",
            ],
            parts=mediation_parts(replace(schema, blocks=self.blocks)),
            offset="; but only the total is safe from the gaps in the records" * has_gaps,
        )


def _at_visits(name: str, n_visits: int) -> list[str]:
    return [f"{name} at visit {k + 1}" for k in range(n_visits)]
