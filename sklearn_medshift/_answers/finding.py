"""What a check returns."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._warnings import StudyWarning


@dataclass(frozen=True)
class Finding:
    """A warning means that the number may be wrong. All else is a note, and is not raised."""

    kind: str
    columns: tuple[Any, ...]
    message: str
    serious: bool = True
    category: type[Warning] = StudyWarning
    is_caveat: bool = False  # whether a note is listed among the diagnostics' warnings


def warn(findings: Iterable[Finding], stacklevel: int = 3) -> list[Finding]:
    """Raise the serious findings as warnings, and return them all."""
    findings = list(findings)
    for finding in findings:
        if finding.serious:
            warnings.warn(finding.message, finding.category, stacklevel=stacklevel)
    return findings


def findings_table(findings: list[Finding]) -> pd.DataFrame:
    rows = [
        ("warning" if each.serious else "note", each.kind, list(each.columns), each.message)
        for each in sorted(findings, key=lambda each: not each.serious)
    ]
    return pd.DataFrame(rows, columns=["severity", "kind", "columns", "message"])
