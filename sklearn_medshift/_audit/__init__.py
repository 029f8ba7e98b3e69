"""Every reason to distrust a number: one file a kind, each with a `check` that yields findings."""

from collections.abc import Iterable
from types import ModuleType
from typing import Any

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._analysis.evidence import Evidence
from .._answers.finding import Finding
from .._checks import is_number
from .fit import (
    balance,
    design,
    incomplete,
    learners,
    movement,
    opposite_signs,
    point_mass,
    roughness,
    targeting,
)
from .rows import censoring, events, levels, one_row, overlap, size, support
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

# Of the columns, in a fit and in new rows; and of what only a fit has.
_OF_COLUMNS = (giveaways, imputed, outliers, labels, times)
_OF_THE_PLAN = (leaks, units, clusters, thin_levels, class_weights)
# Of any set of rows. The second depend on delta.
_OF_COUNTS = (size, few_clusters, events, levels, censoring)
_OF_WEIGHTS = (support, overlap, one_row)
# Of a fit's nuisances; and of its estimates, which depend on delta.
_OF_NUISANCES = (learners, design, incomplete)
_OF_ESTIMATES = (movement, point_mass, targeting, opposite_signs, balance, roughness)


def _run(kinds: Iterable[ModuleType], *given: Any) -> list[Finding]:
    return [finding for kind in kinds for finding in kind.check(*given)]


def naming_delta(findings: Iterable[Finding], analysis: Analysis) -> list[Finding]:
    """So that the warnings of a search can be told apart."""
    if (delta := getattr(analysis.estimand.changed_by, "delta", None)) is None:
        return list(findings)
    subject = f"At delta={delta:.6g}" if is_number(delta) else f"At delta={delta!r:.40}"
    return [finding.about(subject) for finding in findings]


def audit_columns(inputs: Inputs) -> list[Finding]:
    return _run(_OF_COLUMNS, inputs)


def audit_study(inputs: Inputs) -> list[Finding]:
    return _run(_OF_COLUMNS + _OF_THE_PLAN, inputs)


def audit_weights(rows: Evidence, asked: Analysis) -> list[Finding]:
    return _run(_OF_WEIGHTS, rows, asked)


def audit_rows(rows: Evidence, asked: Analysis) -> list[Finding]:
    """The one audit of a study, a subgroup, a modifier's level or new rows."""
    return _run(_OF_COUNTS, rows, asked) + naming_delta(audit_weights(rows, asked), asked)


def audit_fit(analysis: Analysis, estimates: Estimates, rows: Evidence) -> list[Finding]:
    return [
        *audit_rows(rows, analysis),
        *naming_delta(_run(_OF_ESTIMATES, analysis, estimates), analysis),
        *_run(_OF_NUISANCES, analysis, estimates),
    ]
