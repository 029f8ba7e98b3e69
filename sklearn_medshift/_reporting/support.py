"""Say in words where the data give an estimate little support."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._checks import listing
from .._estimation.weights import WeightReport
from .._nuisance.workers import Notice
from .._warnings import PositivityWarning
from ..interventions._base import Plan
from .results import Results

_LEAST_EFFECTIVE_SHARE = 0.05
_LEAST_MEAN_WEIGHT, _MOST_MEAN_WEIGHT = 0.75, 1.5
_MOST_UNSUPPORTED = 0.02


def caveats(results: Results, plans: list[Plan], exposure: object) -> list[Notice]:
    share, notices = results.sampling.share, []
    full_size = 1 / float(share @ share)
    texts = _about_plans(plans, results, exposure)
    for name, mean in results.means.items():
        if faults := _about_weights(mean.report, full_size):
            texts.append(
                f"Poor overlap for the mean {name!r}: {'; '.join(faults)}. Its estimate leans on "
                "few rows or on extrapolation. See diagnostics(), and consider a smaller change "
                "or smoother learners."
            )
        if not mean.converged:
            text = (
                f"Targeting did not solve its equations for the mean {name!r}, so its interval is "
                'not valid. Look at the weights in diagnostics(), or use method="onestep".'
            )
            notices.append((ConvergenceWarning, text))
    return [*((PositivityWarning, text) for text in texts), *notices]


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


def _about_plans(plans: list[Plan], results: Results, exposure: object) -> list[str]:
    texts = []
    lost = [results.sampling.share @ p.unsupported for p in plans if p.unsupported is not None]
    if lost and np.mean(lost) > _MOST_UNSUPPORTED:
        texts.append(
            f"The intervention sends {np.mean(lost):.0%} of rows to values of {exposure!r} where "
            "the data have no support: outside its range, between its steps or heaps, or where "
            "rows like them are not seen. The effects there are extrapolated. Use a smaller "
            "delta, bounds, or whole steps."
        )
    if plans and plans[0].point_masses:
        texts.append(
            f"The policy makes a point mass in the continuous exposure {exposure!r}, at "
            f"{listing(plans[0].point_masses, most=3)}. The standard errors are then not to be "
            "trusted. A policy that leaves such rows unchanged, as MTPShift does, avoids this."
        )
    return texts
