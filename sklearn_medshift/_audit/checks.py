"""The lists of checks, by what each is given, and the audits that run them.

A new check is one function, added to one list. The comment above each list says what its checks are
given, and when they run.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeAlias

from .._checks import listing
from .._estimands.base import Estimand
from .._questions.analysis import Analysis
from .._questions.evidence import Evidence, Fit, evidence_of
from .._results.finding import Finding
from .columns import Inputs, check_imputed, check_labels, check_outliers, check_times, check_units
from .counts import (
    check_censoring,
    check_cluster_counts,
    check_events,
    check_held_values,
    check_rare_levels,
    check_size,
)
from .design import (
    check_class_weights,
    check_clusters,
    check_folds,
    check_known_chances,
    check_nested_steps,
    check_quarters,
    check_thin_levels,
)
from .dropout import check_closing_clusters, check_dropout, check_gaps
from .effects import check_correction, check_deciding_row, note_overall
from .giveaways import check_giveaways, check_leaks
from .learners import (
    check_balance,
    check_bias,
    check_complete_rows,
    check_learning,
    check_many_mediators,
    check_roughness,
    check_signs,
    check_targeting,
)
from .support import find_lacks
from .timing import (
    check_after_end,
    check_early_events,
    check_event_dates,
    check_roleless_columns,
    check_wrong_visit,
)
from .visits import check_derived_confounders, check_repeated_columns, check_tied_exposures
from .weights import check_movement, check_one_row, check_overlap, check_point_mass, check_support

# These are given the `Inputs` of each exposure in turn (`Inputs.by_visit`), and a finding that
# repeats is kept once. They run before a fit and on new rows, so they must not read the folds.
_OF_COLUMNS = (check_giveaways, check_imputed, check_outliers, check_labels, check_times)
# These are given the same, but run only before a fit. Checks of the folds or learners go here.
_OF_THE_DESIGN = (
    check_leaks,
    check_units,
    check_folds,
    check_quarters,
    check_clusters,
    check_thin_levels,
    check_nested_steps,
    check_class_weights,
)
# These are given the `Inputs` with all the columns. They run once, before a fit and on new rows.
_ACROSS_VISITS = (
    check_after_end,
    check_event_dates,
    check_early_events,
    check_gaps,
    check_derived_confounders,
    check_dropout,
    check_closing_clusters,
    check_repeated_columns,
    check_tied_exposures,
    check_wrong_visit,
    check_roleless_columns,
)
# These are given the `Evidence` on some rows, and the `Fit`. They run on the whole study, on each
# subgroup or leaf, and on new rows.
_OF_COUNTS = (
    check_size,
    check_cluster_counts,
    check_events,
    check_rare_levels,
    check_held_values,
    check_censoring,
)
# These are like those of counts, but depend on delta, and so also run at each point of a curve.
# On a whole study, `_of_all_weights` adds the checks of support and of one row that need its rows.
_OF_WEIGHTS = (check_support, check_overlap, check_one_row)
# These are given the `Analysis` and each `ExposureLaw`, after a fit and at each point of a curve.
_OF_THE_CHANGE = (check_movement, check_point_mass)
# These are given the same, but do not depend on delta, and so run only after a fit.
_OF_NATURAL_LAWS = (check_known_chances,)
# These are given the `Analysis` after a fit, and their findings name its delta.
_OF_ESTIMATES = (
    check_targeting,
    check_correction,
    check_signs,
    check_balance,
    check_roughness,
    check_bias,
)
# These are given the same, but do not depend on delta.
_OF_NUISANCES = (check_learning, check_complete_rows, check_many_mediators)
_Check: TypeAlias = Callable[..., Iterable[Finding]]


def audit_study(inputs: Inputs) -> list[Finding]:
    """The findings on a study before it is fitted."""
    return _at_each_visit(_OF_COLUMNS + _OF_THE_DESIGN, inputs)


def audit_fit(analysis: Analysis, evidence: list[Evidence] | None = None) -> list[Finding]:
    """The findings on a fitted study. The `evidence` may be of more rows than were fitted."""
    evidence = evidence or evidence_of(analysis.record)
    of_delta = _of_all_weights(evidence, analysis) + _at_each_exposure(_OF_THE_CHANGE, analysis)
    of_delta += _run(_OF_ESTIMATES, analysis)
    return [
        *_of_evidence(_OF_COUNTS, evidence, analysis),
        *naming_delta(of_delta, analysis.estimand),
        *_at_each_exposure(_OF_NATURAL_LAWS, analysis),
        *_run(_OF_NUISANCES, analysis),
        *note_overall(analysis),
    ]


def audit_rows(evidence: list[Evidence], fit: Fit) -> list[Finding]:
    """The findings on any set of rows: a study, a subgroup, a leaf of a tree, or new rows."""
    return _of_evidence(_OF_COUNTS, evidence, fit) + audit_weights(evidence, fit)


def audit_weights(evidence: list[Evidence], fit: Fit) -> list[Finding]:
    """The findings on the weights of any set of rows."""
    return naming_delta(_of_evidence(_OF_WEIGHTS, evidence, fit), fit.estimand)


def audit_columns(inputs: Inputs) -> list[Finding]:
    """The findings on the columns alone, without those on the design. New rows get these."""
    return _at_each_visit(_OF_COLUMNS, inputs)


def audit_other_outcome(inputs: Inputs) -> list[Finding]:
    """The findings on the columns that concern an outcome which is not the fit's own."""
    name, of_gaps = inputs.columns.outcome.name, (check_gaps, check_dropout, check_closing_clusters)
    findings = _at_each_visit((*_OF_COLUMNS, check_leaks), inputs, across=())
    of_outcome = [x for x in findings if name in x.columns or x.kind == "outcome_leak"]
    return of_outcome + _run(of_gaps, inputs)


def audit_delta(analysis: Analysis) -> list[Finding]:
    """The findings that are cheap enough to be sought at every point of a curve."""
    return [
        *_of_all_weights(evidence_of(analysis.record), analysis),
        *_at_each_exposure(_OF_THE_CHANGE, analysis),
        *check_targeting(analysis),
    ]


def naming_delta(findings: Iterable[Finding], estimand: Estimand) -> list[Finding]:
    """The findings with their delta in front, so that a search's warnings can be told apart."""
    if estimand.changed_by is None or not (delta := estimand.changed_by._delta_in_words):
        return list(findings)
    return [finding.about(f"At {delta}") for finding in findings]


def _run(checks: Iterable[_Check], *arguments: Any) -> list[Finding]:
    return [finding for check in checks for finding in check(*arguments)]


def _of_evidence(checks: Iterable[_Check], evidence: list[Evidence], fit: Fit) -> list[Finding]:
    """Run the checks on each part of the evidence, and merge the findings over the visits."""
    return _merge_visits((part.asked.visit, _run(checks, part, fit)) for part in evidence)


def _of_all_weights(evidence: list[Evidence], analysis: Analysis) -> list[Finding]:
    """Run the checks of weights on a whole study, with the two that need its rows.

    One cause gets one finding. A lack of support that is named by its columns is not reported from
    the fitted laws as well, nor is a row that carries a mean reported again for an effect.
    """
    lacks = list(find_lacks(analysis))
    evidence = [
        replace(part, unsupported=0)
        if any(lack.explains(part, analysis.study) for lack in lacks)
        else part
        for part in evidence
    ]
    findings = _merge_visits((lack.visit, [lack.finding]) for lack in lacks)
    findings += _of_evidence(_OF_WEIGHTS, evidence, analysis)
    if not any(finding.kind == "one_row" for finding in findings):
        findings += check_deciding_row(analysis)
    return findings


def _at_each_exposure(checks: Iterable[_Check], analysis: Analysis) -> list[Finding]:
    """Run the checks on each exposure's law, and merge the findings over the visits."""
    return _merge_visits(
        (law.asked.visit, _run(checks, analysis, law)) for law in analysis.record.laws()
    )


def _at_each_visit(
    checks: Iterable[_Check], inputs: Inputs, across: Iterable[_Check] = _ACROSS_VISITS
) -> list[Finding]:
    """Run the checks on each visit's columns, and then run the checks across visits.

    The baseline is among every visit's columns, so a finding that repeats is kept once.
    """
    by_text: dict[Any, Finding] = {}
    for visit, visit_inputs in inputs.by_visit():
        for finding in _run(checks, visit_inputs):
            is_of_visit = inputs.visits_of(finding.columns) and visit is not None
            placed = finding.about(f"At visit {visit}") if is_of_visit else finding
            by_text.setdefault(finding.text, placed)
    return [*by_text.values(), *_run(across, inputs)]


def _merge_visits(parts: Iterable[tuple[int | None, list[Finding]]]) -> list[Finding]:
    """Merge the findings of several visits, which are given as pairs (visit, findings).

    For each kind of finding, the first visit with a warning (or else with a note) is reported, and
    the later ones are only listed.
    """
    by_kind: dict[str, list[tuple[int | None, Finding]]] = {}
    for visit, findings in parts:
        for finding in findings:
            by_kind.setdefault(finding.kind, []).append((visit, finding))
    merged: list[Finding] = []
    for of_kind in by_kind.values():
        worst = [pair for pair in of_kind if pair[1].serious] or of_kind
        if (first := worst[0][0]) is None:
            merged += {
                finding.text: finding for visit, finding in of_kind if visit is None
            }.values()
            continue
        later = dict.fromkeys(visit for visit, _ in worst if visit != first)
        more = f" It is found again at visit {listing(later)}." if later else ""
        at_first = (
            finding.about(f"At visit {first}") for visit, finding in worst if visit == first
        )
        merged += [replace(finding, text=finding.text + more) for finding in at_first]
    return merged
