"""Weights under which a mean leans on few rows, judged by what they do to the estimates."""

from collections.abc import Iterator

from ..._analysis.analysis import Analysis
from ..._analysis.effects import Estimates
from ..._answers.finding import Finding
from ..._estimation.weights import WeightReport
from ..._warnings import PositivityWarning

_FEWEST_ROWS, _LEAST_SHARE = 25, 0.2  # an effective size must fall under both
_THIN_SHARE = 0.05
_MOST_CAPPED = 0.02  # of the rows
_LEAST_MEAN_WEIGHT, _MOST_MEAN_WEIGHT = 0.75, 1.5


def check(analysis: Analysis, estimates: Estimates, advice: str = "") -> Iterator[Finding]:
    """`advice` replaces what a warning says after its cause."""
    share = analysis.complete.sample.share
    reports = {name: mean.report for name, mean in estimates.means.items()}
    return judge(analysis, reports, 1 / float(share @ share), advice)


def judge(
    analysis: Analysis, reports: dict[str, WeightReport], full_size: float, advice: str = ""
) -> Iterator[Finding]:
    schema = analysis.study.sample.schema
    faults = {name: _faults(report, full_size) for name, report in reports.items()}
    remarks = {name: _remarks(report, full_size) for name, report in reports.items()}
    others = [found for name, found in faults.items() if name not in analysis.estimand.held_back]
    cure = analysis.estimand.overlap_cure
    if not any(others):
        cure = (
            "The mediators nearly reveal the exposure: the total effect is sound, but its split "
            "rests on the outcome model."
        )
    advice = (
        advice or f"Its estimate leans on few rows or on extrapolation; see diagnostics(). {cure}"
    )
    for name in reports:
        if faults[name]:
            text = f"Poor overlap for the mean {name!r}: {'; '.join(faults[name])}. {advice}"
            yield Finding("overlap", (schema.exposure.name,), text, category=PositivityWarning)
        elif remarks[name]:
            text = f"For the mean {name!r}, {' and '.join(remarks[name])}, with no sign of harm."
            yield Finding("overlap", (schema.exposure.name,), text, serious=False)


def _faults(report: WeightReport, full_size: float) -> list[str]:
    faults = []
    capped = f"the weights of {100 * report.share_capped:.2g}% of rows were capped"
    # One row's residual is noise that the cap is there to remove; many that agree are a bias.
    if abs(report.capping_shift) > max(report.error, 2 * report.capping_noise):
        faults.append(f"{capped}, which moved it by more than its standard error")
    elif report.share_capped > _MOST_CAPPED:
        faults.append(capped)
    if report.effective_size < min(_FEWEST_ROWS, _LEAST_SHARE * full_size):
        faults.append(f"the effective sample size is {report.effective_size:.0f}")
    # Where the data lack the rows that would get large weights, the rest fall short of one.
    if report.mean < min(_LEAST_MEAN_WEIGHT, 1 - 3 * report.mean_error):
        faults.append(f"the weights average {report.mean:.2f}, not 1, so needed rows are absent")
    if report.mean > max(_MOST_MEAN_WEIGHT, 1 + 3 * report.mean_error):
        faults.append(
            f"the weights average {report.mean:.2f}, not 1, so a density is poorly fitted"
        )
    return faults


def _remarks(report: WeightReport, full_size: float) -> list[str]:
    remarks = []
    if report.share_capped:
        remarks.append(f"the weights of {100 * report.share_capped:.2g}% of rows were capped")
    if report.effective_size < _THIN_SHARE * full_size:
        remarks.append(f"the effective sample size is {report.effective_size:.0f}")
    return remarks
