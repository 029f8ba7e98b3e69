"""Weights under which a mean leans on few rows."""

from collections.abc import Iterator

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._estimation.weights import WeightReport
from .._warnings import PositivityWarning
from .finding import Finding

_LEAST_EFFECTIVE_SHARE = 0.05
_LEAST_MEAN_WEIGHT, _MOST_MEAN_WEIGHT = 0.75, 1.5


def check(analysis: Analysis, estimates: Estimates) -> Iterator[Finding]:
    share = estimates.sampling.share
    for name, mean in estimates.means.items():
        if faults := _about_weights(mean.report, 1 / float(share @ share)):
            yield Finding(
                f"Poor overlap for the mean {name!r}: {'; '.join(faults)}. Its estimate leans on "
                "few rows or on extrapolation. See diagnostics(), and consider a smaller change "
                "or smoother learners.",
                PositivityWarning,
            )


def _about_weights(report: WeightReport, full_size: float) -> list[str]:
    faults = []
    if report.share_capped:
        faults.append(f"the weights of {100 * report.share_capped:.2g}% of rows were capped")
    if report.effective_size < _LEAST_EFFECTIVE_SHARE * full_size:
        faults.append(f"the effective sample size is {report.effective_size:.0f}")
    # Where the data lack the rows that would get large weights, the rest fall short of one.
    if report.mean < min(_LEAST_MEAN_WEIGHT, 1 - 3 * report.mean_error):
        faults.append(f"the weights average {report.mean:.2f}, not 1, so needed rows are absent")
    if report.mean > max(_MOST_MEAN_WEIGHT, 1 + 3 * report.mean_error):
        faults.append(
            f"the weights average {report.mean:.2f}, not 1, so a density is poorly fitted"
        )
    return faults
