"""Checks of the weights, and of interventions that move rows too far, too little or to a point."""

from collections.abc import Iterator

import numpy as np

from .._checks import is_number, listing, quoted_range
from .._crossfit.means import WeightReport
from .._crossfit.record import ExposureLaw
from .._questions.analysis import Analysis
from .._questions.evidence import Evidence, Fit
from .._questions.support import MOST_UNSUPPORTED
from .._results.finding import Finding
from .._typing import Array
from .._warnings import PositivityWarning
from .counts import FEWEST_ROWS
from .learners import poor_learners

# For `check_overlap`.
_FEWEST_EFFECTIVE, _LEAST_SHARE = 25, 0.2  # for a warning, an effective size must fall under both
_THIN_SHARE = 0.05  # an effective size under this share of the rows gets a note
_MOST_CAPPED = 0.02  # share of the rows
_LEAST_MEAN_WEIGHT, _MOST_MEAN_WEIGHT = 0.75, 1.5

# For `check_one_row`.
_MOST_OF_ONE_ROW = 0.85  # share of the variance

# For `check_movement`.
_FEWEST_MOVED, _FEW_MOVED, _SMALL_SHARE = 10, 30, 0.05  # rows; rows; share of the rows
# A shift gets a warning, or a note, if it changes the mean by under this share of what a smaller
# shift could.
_FOLDED, _BENT = 0.75, 0.98


def check_support(evidence: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find an intervention that sends rows where the data have none."""
    if evidence.unsupported > MOST_UNSUPPORTED:
        exposure, variable = listing(evidence.asked.columns), evidence.asked.exposure
        places, cure = "", fit.estimand.support_cure
        if len(evidence.asked.columns) > 1 or not variable.is_discrete:
            places = "outside its range, between its steps or heaps, or "
        if variable.step is not None:
            cure += f" Move {variable.name!r} by whole steps of {variable.step:g}."
        yield Finding(
            "no_support",
            evidence.asked.columns,
            f"The intervention sends {evidence.unsupported:.0%} of rows to values of {exposure} "
            f"where the data have no support: {places}where rows like them are not seen. The "
            "effects there are extrapolated.",
            category=PositivityWarning,
            cure=cure,
        )


def check_overlap(evidence: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find weights under which a mean leans on few rows, judged by their harm to the estimates."""
    columns, size = evidence.asked.columns, evidence.effective_size
    faults = {name: _faults(report, size) for name, report in evidence.reports.items()}
    only_split = not any(faults[name] for name in faults if name not in fit.estimand.held_back)
    lacking = [fit.estimand.means[name] for name in faults if faults[name]]
    for name, report in evidence.reports.items():
        if faults[name]:
            jointly = f", in {listing(columns)} together" * (len(columns) > 1)
            text = f"Poor overlap for the mean {name!r}{jointly}: {'; '.join(faults[name])}."
            cure = "Its estimate leans on few rows or on extrapolation; see diagnostics(). "
            cure += _cure(fit, only_split=only_split) + fit.estimand.population_cure(lacking)
            yield Finding("overlap", columns, text, category=PositivityWarning, cure=cure)
        elif remarks := _remarks(report, size):
            text = f"For the mean {name!r}, {' and '.join(remarks)}, with no sign of harm."
            yield Finding("overlap", columns, text, serious=False)


def _cure(fit: Fit, *, only_split: bool) -> str:
    """The advice for poor overlap. With `only_split`, the total effect's own means are sound."""
    if not only_split:
        return fit.estimand.overlap_cure
    if poor := poor_learners(fit):
        return (
            f"The {next(iter(poor))} nuisance predicts worse than a constant, which may be the "
            "cause and puts every effect in doubt. Regularise its learner."
        )
    also = ", or the confounders between them," * fit.schema.over_time
    return (
        f"The mediators{also} nearly reveal the exposure: the total effect is sound, but its split "
        "rests on the outcome model."
    )


def _faults(report: WeightReport, full_size: float) -> list[str]:
    """Clauses on how one mean's weights harm it. `full_size` is the rows' effective size."""
    faults = []
    capped = f"the weights of {100 * report.share_capped:.2g}% of rows were capped"
    # One row's residual is noise that the cap is there to remove; many that agree are a bias.
    if abs(report.capping_shift) > max(report.error, 2 * report.capping_noise):
        faults.append(f"{capped}, which moved it by more than its standard error")
    elif report.share_capped > _MOST_CAPPED:
        faults.append(capped)
    if report.effective_size < min(_FEWEST_EFFECTIVE, _LEAST_SHARE * full_size):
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
    """The clauses that say what is notable in one mean's weights, where they do no harm."""
    remarks = []
    if report.share_capped:
        remarks.append(f"the weights of {100 * report.share_capped:.2g}% of rows were capped")
    if report.effective_size < _THIN_SHARE * full_size:
        remarks.append(f"the effective sample size is {report.effective_size:.0f}")
    return remarks


def check_one_row(evidence: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find one row that carries the result.

    Means that hold the mediators back are skipped, since their weights have heavy tails anyway.
    """
    if evidence.counts.whole.events < FEWEST_ROWS:  # The checks of counts speak of these.
        return
    reports = [
        report for name, report in evidence.reports.items() if name not in fit.estimand.held_back
    ]
    share = max(
        ((report.largest_term / report.error) ** 2 for report in reports if report.error), default=0
    )
    if share > _MOST_OF_ONE_ROW:
        name = fit.schema.outcome.name
        yield Finding(
            "one_row",
            (name,),
            f"One row makes {share:.0%} of the variance of a mean of {name!r}, by its outcome or "
            "its weight. The effects then rest on that row, and their intervals do not hold. Look "
            "for the largest of the outcome and of influence_. If it is no mistake, report the "
            "effects with and without it, or on a capped outcome.",
        )


def check_movement(analysis: Analysis, law: ExposureLaw) -> Iterator[Finding]:
    """Find a shift or a policy that moves few rows, or none."""
    intervention = law.intervention
    if intervention is None or law.moved is None:
        return
    delta, variable = intervention.delta, law.asked.exposure
    if intervention._changes_nothing:
        return
    moved = law.changes[0]["share_moved"]
    count = round(moved * len(law.observed))
    past = analysis.record.complete.of_exposure(*law.asked.place).covariates
    room = intervention._room(variable, law.observed, past)
    cure = (
        f"{variable.name!r} runs from {quoted_range(variable.lower, variable.upper)}: check that "
        "delta is in its units, as it is not after a scaler, and check the "
        f"{'policy' if room is None else 'bounds'}."
    )
    if (level := intervention._constant(variable)) is not None:
        cure = (
            f"The other rows already have {variable.name!r} = {variable.label(level)}: check that "
            "this is the level you meant."
        )
    elif delta is None:
        cure = f"Check what the policy returns, and that it is in the units of {variable.name!r}."
    if moved == 0:
        text = f"The intervention moves no row, so its total effect is 0 by construction. {cure}"
        yield Finding("few_moved", (variable.name,), text, not (is_number(delta) and delta == 0))
    elif (count < _FEWEST_MOVED and moved < 0.5) or (count < _FEW_MOVED and moved < _SMALL_SHARE):
        text = (
            f"The intervention moves only {moved:.1%} of rows (about {count}), so its effects are "
            f"near 0 whatever the exposure does, and their intervals rest on those rows. {cure}"
        )
        yield Finding("few_moved", (variable.name,), text)
    elif room is not None:
        step, largest = _best_smaller_step(room, abs(delta), law.share)
        if moved * abs(delta) < _BENT * largest:
            text = (
                f"The bounds let only {moved:.0%} of rows move, so a shift of {step:.3g} would "
                f"change the mean of {variable.name!r} more than this one of {abs(delta):.3g} "
                "does. Use a smaller delta, or a policy that moves rows as far as the bound."
            )
            yield Finding(
                "few_moved", (variable.name,), text, moved * abs(delta) < _FOLDED * largest
            )


def _best_smaller_step(room: Array, size: float, share: Array) -> tuple[float, float]:
    """The shift below `size` that changes the exposure's mean most, and that change.

    `room` is the largest shift at which each row still moves, and `share` is each row's weight.
    """
    held = np.flatnonzero(room < size)
    held = held[np.argsort(room[held])]
    changes = np.r_[0, room[held] * (1 - np.cumsum(share[held]) + share[held])]
    return float(np.r_[0, room[held]][changes.argmax()]), float(changes.max())


def check_point_mass(analysis: Analysis, law: ExposureLaw) -> Iterator[Finding]:
    """Find a policy that gathers a continuous exposure on one value."""
    exposure = law.asked.exposure
    if law.moved is None or exposure.is_discrete:
        return
    if masses := _new_point_masses(law.observed, law.moved):
        yield Finding(
            "point_mass",
            (exposure.name,),
            f"The policy makes a point mass in the continuous exposure {exposure.name!r}, at "
            f"{listing(masses, most=3)}. The standard errors are then not to be trusted. A policy "
            "that leaves such rows unchanged, as MTPShift does, avoids this.",
            category=PositivityWarning,
        )


def _new_point_masses(observed: Array, moved: Array) -> tuple[float, ...]:
    """Values onto which a policy gathers many others, where few rows were before."""
    values, counts = np.unique(moved, return_counts=True)
    crowded = counts >= max(0.01 * len(moved), 5)
    return tuple(
        float(value)
        for value, count in zip(values[crowded], counts[crowded], strict=True)
        if len(np.unique(observed[moved == value])) >= 5 and count > 10 * (observed == value).sum()
    )
