"""Read what `treated` and `control` ask to compare."""

from typing import Any

import numpy as np

from ..._chain.holds import Hold
from ..._checks import is_number, listing
from ..._study.course import Course
from ..._study.sample import Schema, Study
from ..._study.variables import Variable
from .two_levels import TwoHolds, TwoLevels, TwoWindows

_MOST_ARMS = 10


def _level(exposure: Variable, given: Any, parameter: str) -> float:
    try:
        return exposure.level(given, parameter)
    except ValueError as error:
        if exposure.ordered and exposure.n_levels > _MOST_ARMS:
            cure = (
                "For a dose, pass `window`, or use StochasticInterventionalMediation with MTPShift."
            )
            raise ValueError(f"{error} {cure}") from None
        raise


def _levels(schema: Schema, given: Any, parameter: str) -> list[float]:
    exposures = schema.exposures
    own = list(given) if isinstance(given, tuple | list | np.ndarray) else [given]
    if len(own) != len(exposures):
        raise ValueError(
            f"{parameter}={given!r} has {len(own)} value(s), and needs one for each exposure, in "
            f"the order {listing(each.name for each in exposures)}."
        )
    return [_level(x, each, parameter) for x, each in zip(exposures, own, strict=True)]


def read_levels(schema: Schema, treated: Any, control: Any) -> TwoLevels:
    levels = _levels(schema, treated, "treated"), _levels(schema, control, "control")
    if levels[0] == levels[1]:
        raise ValueError(
            f"treated={treated!r} and control={control!r} are the same level of "
            f"{listing(each.name for each in schema.exposures)}. Choose two different levels."
        )
    if schema.other_exposures:
        return TwoHolds(*(Hold.at(np.array(each)) for each in levels))
    return TwoLevels(levels[0][0], levels[1][0])


def read_windows(study: Study, treated: Any, control: Any, window: float) -> TwoWindows:
    assert isinstance(study, Course)
    exposure, *others = study.sample.schema.exposures
    if others:
        raise ValueError(
            "window compares two values of one exposure. For several continuous ones, use "
            "StochasticInterventionalMediation with a JointIntervention."
        )
    if exposure.labels is not None:
        raise ValueError(
            f"window is for an exposure that is a number, but {exposure.name!r} has only the "
            f"levels {listing(exposure.labels)}. Leave window out, and compare two of them."
        )
    holds, observed = [], study.sample.exposure[study.seen(study.exposures[0])]
    for name, centre in ("treated", treated), ("control", control):
        if not (is_number(centre) and np.isfinite(centre)):
            raise ValueError(f"With a window, {name} must be a number; got {centre!r}.")
        holds.append(Hold.within(centre, window, observed))
        if not holds[-1].atoms:
            raise ValueError(
                f"No row has {exposure.name!r} in the window of {name}, {centre:g} ± {window:g}. "
                "Choose a value that rows have, or a wider window."
            )
    shared = (holds[0].near(observed[:, None]) & holds[1].near(observed[:, None])).any()
    if shared or abs(treated - control) < 2 * window * (1 - 1e-9):
        raise ValueError(
            f"The windows around treated={treated:g} and control={control:g} overlap. Use a window "
            f"below {abs(treated - control) / 2:g}, or values further apart."
        )
    return TwoWindows(*holds)
