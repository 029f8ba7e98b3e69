"""Every reason to distrust a study or a fit: one file a kind, each returning findings."""

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._analysis.estimands.base import Estimand
from .._answers.finding import Finding
from .._study.census import Census, take_census
from .fit import (
    balance,
    design,
    incomplete,
    learners,
    levels,
    movement,
    overlap,
    roughness,
    support,
    targeting,
)
from .rows import clusters as few_clusters
from .rows import events
from .study import (
    class_weights,
    clusters,
    event_codes,
    giveaways,
    imputed,
    labels,
    leaks,
    units,
)
from .study.inputs import Inputs

_OF_THE_STUDY = (
    giveaways,
    leaks,
    imputed,
    units,
    labels,
    clusters,
    event_codes,
    class_weights,
)
_OF_ROWS = (few_clusters, events)
# These run again on new rows.
_OF_ESTIMATES = (movement, support, overlap, targeting)
_OF_THE_FIT = (levels, *_OF_ESTIMATES, learners, balance, roughness, design, incomplete)


def audit_rows(rows: Census, question: Estimand) -> list[Finding]:
    return [finding for kind in _OF_ROWS for finding in kind.check(rows, question)]


def audit_study(inputs: Inputs) -> list[Finding]:
    findings = [finding for kind in _OF_THE_STUDY for finding in kind.check(inputs)]
    return findings + audit_rows(take_census(inputs.study), inputs.estimand)


def audit_estimates(analysis: Analysis, estimates: Estimates) -> list[Finding]:
    return [finding for kind in _OF_ESTIMATES for finding in kind.check(analysis, estimates)]


def audit_fit(analysis: Analysis, estimates: Estimates) -> list[Finding]:
    return [finding for kind in _OF_THE_FIT for finding in kind.check(analysis, estimates)]
