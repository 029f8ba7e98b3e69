"""The steps of a fit, for rows in memory and for Dask collections."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from .._audit.checks import audit_fit, audit_study
from .._audit.columns import Inputs
from .._crossfit.engine import Work, check_learners, fits_in_memory
from .._data.reading import ReadOptions
from .._data.roles import Columns, RoleChoice
from .._data.study import Study
from .._estimands.base import Estimand
from .._questions.analysis import Analysis, choose_engine
from .._questions.new_rows import scorer_of
from .._results.finding import Finding
from .._runtime.callers import blaming_a_subsample, find_upstream
from .._runtime.notices import recording_warnings
from .._runtime.progress import working
from .parameters import Parameters
from .partitioned import Scored, Source, check_partitioned


class Fittable(Protocol):
    """What the steps of a fit ask of an estimator."""

    def _roles(self) -> RoleChoice: ...

    def _read(self, reading: ReadOptions, *data: Any) -> tuple[Study, Columns]: ...

    def _estimand(self, study: Study) -> Estimand: ...

    def _warn(self, findings: Iterable[Finding]) -> list[Finding]: ...


@dataclass(frozen=True)
class Fitted:
    """What the steps give."""

    analysis: Analysis
    findings: list[Finding]
    warnings: list[str]
    scored: Scored | None = None  # all the rows, if the analysis is of a sample of them


def fit_rows(model: Fittable, parameters: Parameters, arguments: dict[str, Any]) -> Fitted:
    """Fit and audit the `arguments` of `fit`, which are X, y, the weights, groups and strata."""
    if check_partitioned(arguments, parameters):
        return _fit_partitions(model, parameters, arguments)
    with (
        working("Fitting", parameters.verbose),
        blaming_a_subsample(),
        recording_warnings() as warned,
    ):
        analysis, findings = _analyse(model, parameters, tuple(arguments.values()))

        # 7. Audit the fit.
        findings += model._warn(audit_fit(analysis))
    return Fitted(analysis, findings, warned)


def _analyse(
    model: Fittable, parameters: Parameters, data: tuple[Any, ...], subject: str = ""
) -> tuple[Analysis, list[Finding]]:
    """Fit rows that are in memory. Any findings on their columns begin with the `subject`."""
    # 1. Read the study. The numbers are those of the steps in the manual's method page.
    study, columns = model._read(parameters.reading, *data)

    # 2. Define the estimand, and choose the engine that can estimate it.
    estimand = model._estimand(study)
    engine = choose_engine(study.schema, estimand)
    study, request = engine.arrange(study), estimand.request(study.schema)
    cost = engine.cost_of_repeat(study)
    n_repeats = parameters.count_repeats(study.sample, cost)
    memory_use = partial(engine.memory_use, study, request, parameters.learners)
    memory_use(n_repeats).check(study.schema, parameters.n_jobs)
    check_learners(study, parameters.learners)
    estimand.check(study.complete_rows())

    # 3. Split the rows.
    has_room = partial(fits_in_memory, memory_use, study.schema)
    specification = parameters.specification(study, cost, has_room)
    n_jobs = memory_use(len(specification.repeats)).check(study.schema, parameters.n_jobs)
    work = Work(n_jobs, parameters.memory, parameters.verbose)

    # 4. Audit the study.
    found = audit_study(Inputs(study, columns, estimand, specification, find_upstream(model)))
    findings = model._warn(finding.about(subject) if subject else finding for finding in found)
    del columns

    # 5. Cross-fit the nuisances.
    fitted = engine.fit(study, request, specification, parameters.estimation, work)

    # 6. Estimate the means, with their influence values.
    return Analysis(estimand, fitted, fitted.estimate()), findings


def _fit_partitions(model: Fittable, parameters: Parameters, arguments: dict[str, Any]) -> Fitted:
    """Fit a sample of some Dask collections and score all their rows, unless they are few."""
    scored, verbose = None, parameters.verbose
    with recording_warnings() as warned:
        with working("Sampling", verbose):
            source = Source.draw(arguments, model._roles(), parameters.random_state)
        findings = model._warn(source.findings)
        if not source.sample.is_whole:
            parameters = source.for_training(parameters)
        with working("Fitting", verbose), source.placing_errors():
            analysis, found = _analyse(model, parameters, source.sample.arguments, source.subject)
        with working("Scoring", verbose):
            if not source.sample.is_whole:
                scored = Scored.of(source, analysis, scorer_of(analysis, None))
            found += model._warn(scored.audit(analysis) if scored else audit_fit(analysis))
    return Fitted(analysis, findings + found, warned, scored)
