"""A shift or a policy that moves few rows, or none."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.analysis import Analysis
from ..._analysis.description.exposure import change_in
from ..._analysis.evidence import Exposed
from ..._checks import is_number, quoted_range
from ..._results.finding import Finding
from ..._typing import Array

_FEWEST_ROWS, _FEW_ROWS, _SMALL_SHARE = 10, 30, 0.05
_FOLDED, _BENT = 0.75, 0.98  # of the largest change in the mean that a smaller shift makes


def check(analysis: Analysis, exposed: Exposed) -> Iterator[Finding]:
    intervention, sample = exposed.intervention, exposed.study.sample
    if intervention is None or exposed.moved is None:
        return
    delta, variable = intervention.delta, sample.schema.exposure
    if intervention._changes_nothing:
        return
    moved = change_in(exposed)["share_moved"]
    count = round(moved * len(sample))
    room = intervention._room(variable, sample.exposure, exposed.study.covariates)
    cure = (
        f"{variable.name!r} runs from {quoted_range(variable.lower, variable.upper)}: check that "
        "delta is in its units, as it is not after a scaler, and check the "
        f"{'policy' if room is None else 'bounds'}."
    )
    if moved == 0:
        text = f"The intervention moves no row, so its total effect is 0 by construction. {cure}"
        yield Finding("few_moved", (variable.name,), text, not (is_number(delta) and delta == 0))
    elif (count < _FEWEST_ROWS and moved < 0.5) or (count < _FEW_ROWS and moved < _SMALL_SHARE):
        text = (
            f"The intervention moves only {moved:.1%} of rows (about {count}), so its effects are "
            f"near 0 whatever the exposure does, and their intervals rest on those rows. {cure}"
        )
        yield Finding("few_moved", (variable.name,), text)
    elif room is not None:
        step, largest = _best_smaller_step(room, abs(delta), sample.share)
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
    held = np.flatnonzero(room < size)
    held = held[np.argsort(room[held])]
    changes = np.r_[0, room[held] * (1 - np.cumsum(share[held]) + share[held])]
    return float(np.r_[0, room[held]][changes.argmax()]), float(changes.max())
