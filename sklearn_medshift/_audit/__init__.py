"""Every reason to distrust a number: one file a kind, each with a `check` that yields findings."""

from collections.abc import Iterable
from dataclasses import replace
from types import ModuleType
from typing import Any

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._analysis.evidence import Evidence
from .._analysis.grid.analysis import GridAnalysis
from .._checks import is_number, listing
from .._results.finding import Finding
from .fit import (
    balance,
    correction,
    design,
    incomplete,
    learners,
    movement,
    opposite_signs,
    point_mass,
    roughness,
    targeting,
)
from .rows import censoring, events, held, levels, one_row, overlap, size, support
from .rows import clusters as few_clusters
from .study import (
    class_weights,
    clusters,
    giveaways,
    imputed,
    labels,
    leaks,
    outliers,
    thin_levels,
    times,
    units,
)
from .study.inputs import Inputs
from .visits import after_end, dropout, repeated, tied_exposures, wrong_visit

# Of the columns, in a fit and in new rows; and of what only a fit has.
_OF_COLUMNS = (giveaways, imputed, outliers, labels, times)
_OF_VISITS = (after_end, dropout, repeated, tied_exposures, wrong_visit)
_OF_THE_PLAN = (leaks, units, clusters, thin_levels, class_weights)
# Of any set of rows. The second depend on delta.
_OF_COUNTS = (size, few_clusters, events, levels, held, censoring)
_OF_WEIGHTS = (support, overlap, one_row)
# Of what the intervention does to each exposure.
_OF_EXPOSURES = (movement, point_mass)
# Of a fit's estimates, which depend on delta; and of its nuisances.
_OF_ESTIMATES = (targeting, correction, opposite_signs)
_OF_NUISANCES = (learners,)
_OF_THE_GRIDS_ESTIMATES, _OF_THE_GRIDS_NUISANCES = (balance, roughness), (incomplete,)


def _run(kinds: Iterable[ModuleType], *given: Any) -> list[Finding]:
    return [finding for kind in kinds for finding in kind.check(*given)]


def naming_delta(findings: Iterable[Finding], analysis: Analysis) -> list[Finding]:
    """So that the warnings of a search can be told apart."""
    if (delta := getattr(analysis.estimand.changed_by, "delta", None)) is None:
        return list(findings)
    subject = f"At delta={delta:.6g}" if is_number(delta) else f"At delta={delta!r:.40}"
    return [finding.about(subject) for finding in findings]


def _by_visit(parts: Iterable[tuple[int | None, list[Finding]]]) -> list[Finding]:
    """Of each kind, the first visit that has a warning speaks for the later ones."""
    by_kind: dict[str, list[tuple[int | None, Finding]]] = {}
    for visit, findings in parts:
        for each in findings:
            by_kind.setdefault(each.kind, []).append((visit, each))
    said: list[Finding] = []
    for found in by_kind.values():
        worst = [pair for pair in found if pair[1].serious] or found
        if (first := worst[0][0]) is None:
            said += {each.text: each for visit, each in found if visit is None}.values()
            continue
        later = dict.fromkeys(visit for visit, _ in worst if visit != first)
        more = f" It is found again at visit {listing(later)}." if later else ""
        own = (each.about(f"At visit {first}") for visit, each in worst if visit == first)
        said += [replace(each, text=each.text + more) for each in own]
    return said


def _at_each_visit(kinds: Iterable[ModuleType], inputs: Inputs) -> list[Finding]:
    """The baseline is among each visit's columns, and what is wrong with it is said once."""
    found: dict[Any, Finding] = {}
    for visit, own in inputs.by_visit():
        for each in _run(kinds, own):
            is_of_visit = inputs.visits_of(each.columns) and visit is not None
            found.setdefault(each.text, each.about(f"At visit {visit}") if is_of_visit else each)
    return [*found.values(), *_run(_OF_VISITS, inputs)]


def audit_columns(inputs: Inputs) -> list[Finding]:
    return _at_each_visit(_OF_COLUMNS, inputs)


def audit_study(inputs: Inputs) -> list[Finding]:
    return _at_each_visit(_OF_COLUMNS + _OF_THE_PLAN, inputs)


def audit_weights(rows: list[Evidence], asked: Analysis) -> list[Finding]:
    return _by_visit((each.asked.visit, _run(_OF_WEIGHTS, each, asked)) for each in rows)


def audit_rows(rows: list[Evidence], asked: Analysis) -> list[Finding]:
    """The one audit of a study, a subgroup, a modifier's level or new rows."""
    counted = _by_visit((each.asked.visit, _run(_OF_COUNTS, each, asked)) for each in rows)
    return counted + naming_delta(audit_weights(rows, asked), asked)


def audit_exposures(
    kinds: Iterable[ModuleType], analysis: Analysis, estimates: Estimates
) -> list[Finding]:
    return _by_visit(
        (x.asked.visit, _run(kinds, analysis, x)) for x in analysis.exposures(estimates)
    )


def audit_fit(analysis: Analysis, estimates: Estimates, rows: list[Evidence]) -> list[Finding]:
    on_grid = isinstance(analysis, GridAnalysis)
    of_delta = audit_exposures(_OF_EXPOSURES, analysis, estimates)
    of_delta += _run(_OF_ESTIMATES + _OF_THE_GRIDS_ESTIMATES * on_grid, analysis, estimates)
    return [
        *audit_rows(rows, analysis),
        *naming_delta(of_delta, analysis),
        *audit_exposures([design], analysis, estimates),
        *_run(_OF_NUISANCES + _OF_THE_GRIDS_NUISANCES * on_grid, analysis, estimates),
    ]
