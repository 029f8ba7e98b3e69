"""What a check returns."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    message: str
    category: type[Warning]


def warn(findings: Iterable[Finding], stacklevel: int = 3) -> None:
    for finding in findings:
        warnings.warn(finding.message, finding.category, stacklevel=stacklevel)
