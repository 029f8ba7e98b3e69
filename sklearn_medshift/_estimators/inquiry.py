"""Carry out a further question of a fit: its refits, its audit, and its table."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import pandas as pd

from .._audit.effects import check_further_correction
from .._audit.questions import audit_further, audit_outcome, check_competing, check_denominator
from .._audit.target import audit_target
from .._crossfit.engine import Work
from .._crossfit.record import Deferred
from .._data.frames import column_names
from .._estimands.base import Estimand
from .._questions.analysis import Analysis, combine_estimates
from .._questions.answer import answer_of
from .._questions.horizons import horizons_table, time_free, times_lost
from .._questions.outcomes import (
    Estimated,
    OtherOutcome,
    analysis_of,
    estimated,
    family_of,
    with_rates,
)
from .._questions.provenance import of_further_question
from .._questions.target import answer_in, read_target
from .._reporting.outcomes import HorizonEffects, OutcomeEffects
from .._reporting.summary import forest_labels
from .._reporting.tables import AnswerTable
from .._results.answer import BESIDE, Answer
from .._results.comparison import TARGET
from .._results.finding import Finding, warn
from .._runtime.notices import one_thread, recording_warnings
from .._runtime.progress import in_steps, working
from .result import Result, result_of

_AnyTable = TypeVar("_AnyTable", bound=AnswerTable)


@dataclass
class Inquiry:
    """One further question of a fit, with the findings and warnings that it has gathered so far."""

    fit: Analysis
    first: Answer  # the fit's own
    provenance: Deferred[dict[str, Any]]
    accepted: list[str]  # kinds of finding
    work: Work
    alpha: float
    findings: list[Finding] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def working(self, description: str = "Estimating") -> Iterator[None]:
        """A context for the question's work, whose warnings are kept for its report."""
        with working(description, self.work.verbose), recording_warnings() as warned:
            yield
        self.warnings += warned

    def warn(self, findings: Iterable[Finding]) -> None:
        self.findings += warn(findings, self.accepted)

    def finished(self, answer: Answer) -> Answer:
        """An answer with the fit's findings and warnings, and then those of this question."""
        findings, warnings = (
            self.first.findings + self.findings,
            self.first.warnings + self.warnings,
        )
        return replace(answer, findings=findings, warnings=warnings)

    def result(self, answer: Answer, settings: dict[str, Any], data: Any = ()) -> Result:
        """The result of a `finished` answer, with the question's `settings` and any new `data`."""
        provenance = of_further_question(self.provenance(), settings, data)
        return result_of(answer, self.accepted, provenance)

    def table(
        self,
        kind: type[_AnyTable],
        estimand: Estimand,
        answer: Answer,
        *,
        result: Result | None = None,
        effects: pd.DataFrame | None = None,
        title: str | None = None,
        note: str | None = None,
        **details: Any,
    ) -> _AnyTable:
        """A `finished` answer as a table, by default with its own result, effects and title."""
        labels = forest_labels(answer, self.alpha)
        return kind._of(
            answer.effects.table(self.alpha) if effects is None else effects,
            answer.words.title,
            (title or labels[0], labels[1]),
            [*answer.words.effects, estimand.assumptions, *([note] if note else [])],
            answer.warnings,
            result or self.result(answer, estimand.settings(self.fit.schema)),
            **details,
        )

    # Other means of the same outcome.

    def other_means(
        self, estimand: Estimand, rest: Estimand | None, comparisons: Mapping[str, Estimand]
    ) -> Answer:
        """The audited answer for another estimand.

        Its means are taken from the fit, then from the `comparisons`, and then from the `rest`,
        which may need a new fit. The comparisons are estimands like the fit's own, which reuse its
        nuisances; each is keyed by a phrase that begins its findings.
        """
        fit, known, findings, parts = self.fit, self.first.findings, [], [self.fit.estimates]
        with self.working():
            for subject, comparison in in_steps(comparisons.items()):
                parts.append((asked := fit.asking(comparison)).estimates)
                findings += [x.about(subject) for x in audit_further(asked, estimand, known)]
            if rest is not None:
                parts.append((asked := fit.further(rest, self.work)).estimates)
                findings += audit_further(asked, estimand, known)
            estimates = combine_estimates(estimand, parts)
            self.warn([*findings, *check_further_correction(estimates, fit)])
            answer = answer_of(fit, estimates)
        return self.finished(answer)

    # Another population.

    def in_target(self, X: Any, sample_weight: Any, width: int) -> AnswerTable:
        """The table of the effects in a target population. The fit's X had `width` columns."""
        with self.working():
            target = read_target(self.fit, X, sample_weight, width)
            self.warn(audit_target(self.fit, target, column_names(X) or []))
            answer = answer_in(self.fit, target)
        answer = self.finished(answer)
        sample, size = target.study.sample, target.effective_rows
        settings = {"population": f"a target of {len(sample):,} rows"}
        provenance = of_further_question(self.provenance(), settings, [sample.covariates])
        provenance["moves"][TARGET] = target.ranges
        result = result_of(answer, self.accepted, provenance)
        return self.table(
            AnswerTable, self.fit.estimand, answer, result=result, effective_rows=size
        )

    # Other outcomes.

    def _estimate_each(self, others: list[OtherOutcome]) -> list[Estimated]:
        parts = []
        with self.working("Outcomes"):
            for other in in_steps(others):
                if (refit := analysis_of(other, self.fit)) is not self.fit:
                    self.warn(audit_outcome(other, refit, self.fit, self.first.findings))
                parts.append(estimated(other, refit))
        return parts

    def _family(
        self, axis: str, others: list[OtherOutcome], rates: Mapping[Any, tuple[int, int]]
    ) -> tuple[Answer, Result]:
        """The one answer for several outcomes and any rates of them, and its result."""
        parts = with_rates(self._estimate_each(others), others, rates)
        with self.working():
            for name, (_, bottom) in rates.items():
                self.warn(check_denominator(name, parts[bottom]))
        settings = {f"{axis}s": ", ".join(str(part.label) for part in parts)}
        settings |= {f"{axis} {part.label}": part.answer.outcome.phrase for part in parts}
        with one_thread():
            answer = self.finished(family_of(axis, parts, self.fit))
            values = [other.study.sample.outcome_as_given for other in others]
            return answer, self.result(answer, settings, values)

    def outcomes(
        self,
        axis: str,
        others: list[OtherOutcome],
        rates: Mapping[Any, tuple[int, int]] | None = None,
    ) -> OutcomeEffects:
        """The table of several outcomes, which `axis` sets apart."""
        answer, result = self._family(axis, others, rates or {})
        with one_thread():
            effects = result.effects_table(alpha=self.alpha)
        note = "The bands hold for all the rows of one effect at once."
        if "p_adjusted" in effects:
            note = "p_adjusted holds over all the rows, and uses their correlation."
        asked = OutcomeEffects, self.fit.estimand, answer
        return self.table(*asked, result=result, effects=effects, note=note)

    def horizons(self, others: list[OtherOutcome]) -> HorizonEffects:
        """The report of the risks at several horizons."""
        answer, result = self._family("horizon", others, {})
        with one_thread():
            return HorizonEffects(horizons_table(answer, self.alpha), answer, result, self.alpha)

    def restricted_mean(self) -> AnswerTable:
        """The table of the time free of event 1, with that for any event among its details."""
        parts = self._estimate_each(times_lost(self.fit))
        first, *of_any = (time_free(part, self.fit) for part in parts)

        def table(answer: Answer, **details: Any) -> AnswerTable:
            answer = self.finished(replace(answer, means=answer.means.compressed()))
            result = self.result(answer, {"outcome": answer.outcome.name})
            return self.table(AnswerTable, self.fit.estimand, answer, result=result, **details)

        if not of_any:
            return table(first)
        with self.working():
            self.warn(check_competing(first, *of_any))
        beside = table(*of_any)
        sentence = beside.result().summary(self.alpha).answer
        return table(replace(first, data=[*first.data, BESIDE + sentence]), any_event=beside)
