"""The value at which the mediators are held, and the rows that stand for it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._chain.holds import Hold
from .._checks import is_number, listing
from .._results.intervals import JointEstimate, LargestError
from .._study.course import Course
from .._study.encoding import Encoder, blocks_of
from .._typing import Array
from ..interventions._domain import listed_labels, meaning
from .analysis import Analysis

_MOST_LEVELS = 10  # of a number that is held exactly
_INTERACTIONS = ["reference_interaction", "mediated_interaction"]
_SUMS = {
    "pure_direct": ["controlled_direct", "reference_interaction"],
    "total_indirect": ["mediated_interaction", "pure_indirect"],
    "total_direct": ["controlled_direct", *_INTERACTIONS],
    "pure_indirect": ["pure_indirect"],
}


@dataclass(frozen=True)
class HeldMediators:
    values: dict[Any, Any]  # by mediator, as they were given
    windows: dict[Any, float]  # the half-widths of the continuous ones
    hold: Hold
    n_near: int

    @property
    def phrase(self) -> str:
        pairs = self.values.items()
        return " and ".join(f"{k} held at {listed_labels(np.array([v], object))}" for k, v in pairs)

    @property
    def smoothing(self) -> list[str]:
        if not self.windows:
            return []
        windows = ", ".join(f"{width:.3g} of {name}" for name, width in self.windows.items())
        return [
            f"The {self.n_near:,} rows within {windows} stand for the value that is held, so the "
            "estimate is smoothed over that window."
        ]


def _by_mediator(given: Any, names: list[Any], parameter: str) -> dict[Any, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if stray := [name for name in given if name not in names]:
        raise ValueError(
            f"{parameter} names {listing(stray)}, but the mediators are {listing(names)}."
        )
    return {name: given.get(name) for name in names}


def _features(encoder: Encoder, value: Any) -> Array:
    if encoder.labels:
        known = [meaning(label) for label in encoder.labels]
        if np.ndim(value) == 0 and meaning(value) in known:
            return encoder.from_values(np.array(float(known.index(meaning(value)))))
    elif np.ndim(value) == 0 and is_number(number := meaning(value)) and np.isfinite(number):
        return np.array([number])
    wanted = f"one of {listing(encoder.labels)}" if encoder.labels else "a finite number"
    raise ValueError(
        f"at must give the mediator {encoder.name!r} {wanted}; got {value!r}. Pass one value for "
        "all the mediators, or a dict with a value for each."
    )


def hold_mediators(analysis: Analysis, at: Any, window: Any) -> HeldMediators:
    study = analysis.complete
    sample = study.sample
    if isinstance(study, Course):  # which has placeholders in its gaps
        sample = sample.take(study.depth >= sum(not block.ends for block in study.blocks))
    if not (encoders := sample.schema.mediators):
        raise ValueError("The model was fitted with mediators=[]. Name some, and fit it again.")
    names, blocks = [each.name for each in encoders], blocks_of(encoders, sample.mediators)
    values, widths = _by_mediator(at, names, "at"), _by_mediator(window, names, "window")
    centre = np.concatenate([_features(each, values[each.name]) for each in encoders])
    spreads = {
        each.name: float(np.subtract(*np.quantile(block, [0.84, 0.16])) / 2 or block.std())
        for each, block in zip(encoders, blocks, strict=True)
        if not each.labels and len(np.unique(block)) > _MOST_LEVELS
    }
    # The usual rate of a kernel: wider for fewer rows, and for more columns.
    shrink, windows = len(sample) ** (-1 / (4 + len(spreads))) * np.sqrt(len(spreads)), {}
    for name, spread in spreads.items():
        width = float(f"{spread * shrink:.2g}") if widths[name] is None else widths[name]
        if not (is_number(width) and 0 < width < np.inf):
            raise ValueError(f"window must be a positive half-width for {name!r}; got {width!r}.")
        windows[name] = float(width)
    half = np.repeat([windows.get(name, 0) for name in names], [each.width for each in encoders])
    hold = Hold.at(centre, half)
    held = HeldMediators(values, windows, hold, int(hold.near(sample.mediators).sum()))
    if not held.n_near:
        raise ValueError(
            f"No row is {'near' if windows else 'at'} the value asked for ({held.phrase}), so the "
            "data say nothing of it. Choose a value that rows have, such as the median."
        )
    return held


def four_way_details(parts: JointEstimate, alpha: float, seed: int) -> dict[str, Any]:
    sums = parts.contrast({name: dict.fromkeys(own, 1.0) for name, own in _SUMS.items()})
    p_value = LargestError(parts.only(_INTERACTIONS), seed).test()[1]
    return {"decompositions": sums.table(alpha), "interaction_p_value": p_value}
