"""Gather the findings at each point of a curve."""

from collections.abc import Iterator

import pandas as pd

from .._analysis.curve import Curve
from .._warnings import PositivityWarning
from .finding import Finding


def audit_curve(curve: Curve, by_point: list[list[Finding]]) -> tuple[pd.DataFrame, list[Finding]]:
    """The table of support, and one finding for each sort of trouble."""
    by_point = [[finding for finding in point if finding.serious] for point in by_point]
    moves = curve.changes[:, 0] > 0
    if curve.estimand.intervention._no_change is None and moves.any():
        # A curve of a user's policy should pass through the delta at which it changes nothing.
        by_point = [point if moved else [] for point, moved in zip(by_point, moves, strict=True)]
    reasons = [" ".join(finding.message for finding in point) for point in by_point]
    columns = {"low_support": [bool(reason) for reason in reasons], "reason": reasons}

    def gathered(about_movement: bool) -> str:
        found = [
            (delta, texts)
            for delta, point in zip(curve.deltas, by_point, strict=True)
            if (texts := [f.message for f in point if (f.kind == "few_moved") == about_movement])
        ]
        if not found:
            return ""
        return (
            f"at {len(found)} of the {len(reasons)} deltas; the curve's .support lists them. At "
            f"delta={found[0][0]:.4g}: {' '.join(found[0][1])}"
        )

    findings = []
    if weak := gathered(about_movement=False):
        text = f"The data give little support {weak}"
        findings.append(Finding("overlap", (), text, category=PositivityWarning))
    if still := gathered(about_movement=True):
        text = f"Few rows move, which bends the curve towards zero, {still}"
        findings.append(Finding("few_moved", (), text))
    return pd.DataFrame(columns, pd.Index(curve.deltas, name="delta")), findings


def check_best(support: pd.DataFrame, point: int) -> Iterator[Finding]:
    if reason := support["reason"].iloc[point]:
        text = f"The best delta, {support.index[point]:.4g}, is in doubt. {reason}"
        yield Finding("overlap", (), text, category=PositivityWarning)
