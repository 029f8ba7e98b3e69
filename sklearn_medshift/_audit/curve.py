"""Gather the findings at each point of a curve."""

from dataclasses import dataclass, replace
from types import ModuleType

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._answers.curve import Curve
from .._answers.finding import Finding
from .._warnings import PositivityWarning
from .fit import movement, overlap, support, targeting


@dataclass(frozen=True)
class Trouble:
    """The warnings at one point."""

    still: list[str]  # that few rows move
    weak: list[str]  # all the others


def audit_point(analysis: Analysis, estimates: Estimates) -> Trouble:
    def warned(*kinds: ModuleType) -> list[str]:
        return [x.message for kind in kinds for x in kind.check(analysis, estimates) if x.serious]

    return Trouble(warned(movement), warned(support, overlap, targeting))


def audit_curve(curve: Curve, points: list[Trouble]) -> tuple[Curve, list[Finding]]:
    """The curve with each point's reasons for doubt, and one finding for each sort of trouble."""
    moves = curve.changes["share_moved"] > 0
    if curve.axis.no_change is None and moves.any():
        # A curve of a user's policy should pass through the delta at which it changes nothing.
        points = [x if moved else Trouble([], []) for x, moved in zip(points, moves, strict=True)]

    def gathered(by_point: list[list[str]]) -> str:
        found = [(x, texts) for x, texts in zip(curve.deltas, by_point, strict=True) if texts]
        if not found:
            return ""
        return (
            f"at {len(found)} of the {len(points)} deltas; the curve's .support lists them. At "
            f"delta={found[0][0]:.4g}: {' '.join(found[0][1])}"
        )

    findings = []
    if weak := gathered([point.weak for point in points]):
        text = f"The data give little support {weak}"
        findings.append(Finding("overlap", (), text, category=PositivityWarning))
    if still := gathered([point.still for point in points]):
        text = f"Few rows move, which bends the curve towards zero, {still}"
        findings.append(Finding("few_moved", (), text))
    return replace(curve, reasons=[" ".join(x.still + x.weak) for x in points]), findings
