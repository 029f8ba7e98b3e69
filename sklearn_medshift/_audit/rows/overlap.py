"""Weights under which a mean leans on few rows, judged by what they do to the estimates."""

from collections.abc import Iterator

from ..._analysis.analysis import Analysis
from ..._analysis.evidence import Evidence
from ..._checks import listing
from ..._estimation.weights import WeightReport
from ..._results.finding import Finding
from ..._warnings import PositivityWarning
from ..fit.learners import poor_learners

_FEWEST_ROWS, _LEAST_SHARE = 25, 0.2  # an effective size must fall under both
_THIN_SHARE = 0.05
_MOST_CAPPED = 0.02  # of the rows
_LEAST_MEAN_WEIGHT, _MOST_MEAN_WEIGHT = 0.75, 1.5


def check(rows: Evidence, asked: Analysis) -> Iterator[Finding]:
    columns, size = rows.asked.columns, rows.effective_size
    faults = {name: _faults(report, size) for name, report in rows.reports.items()}
    only_split = not any(v for k, v in faults.items() if k not in asked.estimand.held_back)
    for name, report in rows.reports.items():
        if faults[name]:
            jointly = f", in {listing(columns)} together" * (len(columns) > 1)
            text = f"Poor overlap for the mean {name!r}{jointly}: {'; '.join(faults[name])}."
            cure = "Its estimate leans on few rows or on extrapolation; see diagnostics(). "
            cure += _cure(asked, only_split=only_split)
            yield Finding("overlap", columns, text, category=PositivityWarning, cure=cure)
        elif remarks := _remarks(report, size):
            text = f"For the mean {name!r}, {' and '.join(remarks)}, with no sign of harm."
            yield Finding("overlap", columns, text, serious=False)


def _cure(asked: Analysis, *, only_split: bool) -> str:
    if not only_split:
        return asked.estimand.overlap_cure
    if poor := poor_learners(asked):
        return (
            f"The {next(iter(poor))} nuisance predicts worse than a constant, which may be the "
            "cause and puts every effect in doubt. Regularise its learner."
        )
    return (
        "The mediators nearly reveal the exposure: the total effect is sound, but its split rests "
        "on the outcome model."
    )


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
