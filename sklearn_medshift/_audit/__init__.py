"""Every reason to distrust a study or a fit: one file a kind, each returning findings."""

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from . import overlap, support, targeting
from .finding import Finding

_OF_ESTIMATES = (support, overlap, targeting)


def audit_estimates(analysis: Analysis, estimates: Estimates) -> list[Finding]:
    return [finding for kind in _OF_ESTIMATES for finding in kind.check(analysis, estimates)]
