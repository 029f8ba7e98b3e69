"""Gather the findings at each point of a curve."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._results.curve import Curve
from .._results.finding import Finding
from .._warnings import PositivityWarning
from . import audit_exposures, audit_weights
from .fit import movement, point_mass, targeting


@dataclass(frozen=True)
class Trouble:
    """The warnings at one point."""

    still: list[Finding]  # that few rows move
    weak: list[Finding]  # all the others


def audit_point(analysis: Analysis, estimates: Estimates) -> Trouble:
    moves = audit_exposures([movement, point_mass], analysis, estimates)
    found = audit_weights(analysis.evidence(estimates), analysis) + moves
    found = [each for each in (*found, *targeting.check(analysis, estimates)) if each.serious]
    still = [each for each in found if each.kind == "few_moved"]
    return Trouble(still, [each for each in found if each not in still])


def audit_curve(
    curve: Curve, points: list[Trouble], accepted: Collection[str]
) -> tuple[Curve, list[Finding]]:
    """The curve with each point's findings, and one finding for each sort of trouble."""
    moves = curve.changes["share_moved"] > 0
    if any(each.no_change is None for each in curve.axes) and moves.any():
        # A curve of a user's policy should pass through the delta at which it changes nothing.
        points = [x if moved else Trouble([], []) for x, moved in zip(points, moves, strict=True)]

    def gathered(trouble: str, by_point: list[list[Finding]]) -> list[Finding]:
        by_point = [[each for each in point if each.kind not in accepted] for point in by_point]
        found = [(curve.label(j), point) for j, point in enumerate(by_point) if point]
        if not found:
            return []
        delta, (first, *others) = found[0]
        text = (
            f"{trouble} at {len(found)} of the {len(points)} deltas; the curve's .support lists "
            f"them. At delta={delta}: {' '.join([*(x.message for x in others), first.text])}"
        )
        return [replace(first, text=text)]

    weak = gathered("The data give little support", [point.weak for point in points])
    still = gathered(
        "Few rows move, which bends the curve towards zero,", [x.still for x in points]
    )
    findings = [*(replace(each, category=PositivityWarning) for each in weak), *still]
    return replace(curve, findings=[x.still + x.weak for x in points]), findings
