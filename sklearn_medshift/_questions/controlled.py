"""Effects with the mediators held at a value: the controlled direct one, and the four-way split."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import Element, by_user_name, is_number, listing, user_name
from .._crossfit.counterfactuals import Counterfactual, Held, Hold
from .._data.encoding import Encoder, split_features
from .._data.sample import Schema
from .._estimands.base import Decomposition
from .._estimands.two_levels import TwoLevels
from .._results.answer import Words
from .._results.comparison import DEFAULT_WINDOW, WINDOW
from .._results.intervals import Contrasts, JointEstimate, LargestError
from .._typing import Array
from ..interventions._base import listed_labels, meaning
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
    """The value at which the mediators are held, and the rows that stand for it."""

    values: dict[Any, Any]  # by mediator, as they were given
    windows: dict[Any, float]  # the half-widths of the continuous ones
    defaults: tuple[Any, ...]  # the mediators whose half-widths were not given
    hold: Hold
    n_near: int  # the rows at the value, or within its windows

    @property
    def phrase(self) -> str:
        """The held values in words, for use inside a sentence."""
        pairs = self.values.items()
        return " and ".join(f"{k} held at {listed_labels(np.array([v], object))}" for k, v in pairs)

    @property
    def smoothing(self) -> list[str]:
        """A sentence on the windows, or none if every mediator is held exactly."""
        if not self.windows:
            return []
        windows = ", ".join(f"{width:.3g} of {name}" for name, width in self.windows.items())
        return [
            f"The {self.n_near:,} rows within {windows} stand for the value that is held, so the "
            "estimate is smoothed over that window."
        ]


def hold_mediators(analysis: Analysis, at: Any, window: Any) -> HeldMediators:
    """Read the user's `at` and `window`, choosing any window that is not given."""
    sample = analysis.record.complete.sample
    if not (encoders := sample.schema.mediators):
        raise ValueError("The model was fitted with mediators=[]. Name some, and fit it again.")
    if texts := [encoder.name for encoder in encoders if encoder.holds_objects]:
        raise ValueError(
            f"The mediator {listing(texts)} holds free text or other objects, which cannot be held "
            "at a value. Turn it into numbers or a few categories."
        )
    names, blocks = (
        [encoder.name for encoder in encoders],
        split_features(encoders, sample.mediators),
    )
    values, widths = _by_mediator(at, names, "at"), _by_mediator(window, names, "window")
    centre = np.concatenate([_features(encoder, values[encoder.name]) for encoder in encoders])
    spreads = {
        encoder.name: float(np.subtract(*np.quantile(block, [0.84, 0.16])) / 2 or block.std())
        for encoder, block in zip(encoders, blocks, strict=True)
        if not encoder.labels and len(np.unique(block)) > _MOST_LEVELS
    }
    # The usual rate of a kernel: wider for fewer rows, and for more columns.
    shrink, windows = len(sample) ** (-1 / (4 + len(spreads))) * np.sqrt(len(spreads)), {}
    for name, spread in spreads.items():
        width = float(f"{spread * shrink:.2g}") if widths[name] is None else widths[name]
        if not (is_number(width) and 0 < width < np.inf):
            raise ValueError(f"window must be a positive half-width for {name!r}; got {width!r}.")
        windows[name] = float(width)
    half = np.repeat(
        [windows.get(name, 0) for name in names], [encoder.width for encoder in encoders]
    )
    hold = Hold.at(centre, half)
    defaults = tuple(name for name in windows if widths[name] is None)
    held = HeldMediators(values, windows, defaults, hold, int(hold.near(sample.mediators).sum()))
    if not held.n_near:
        raise ValueError(
            f"No row is {'near' if windows else 'at'} the value asked for ({held.phrase}), so the "
            "data say nothing of it. Choose a value that rows have, such as the median."
        )
    return held


@dataclass(frozen=True)
class Controlled(Decomposition):
    """The estimand of the controlled direct effect: the change with the mediators held."""

    held: HeldMediators

    assumptions = (
        "The controlled direct effect needs no hidden confounding of the exposure or the mediators "
        "with the outcome, and that every kind of row could have the value that is held."
    )

    @property
    def overlap_cure(self) -> str:
        widen = ", or widen the window" * bool(self.held.windows)
        return f"Hold the mediators at a value that more kinds of row have{widen}."

    @property
    def means(self) -> dict[str, Counterfactual]:
        return {name: Held(mean, self.held.hold) for name, mean in self.ends.items()}

    @property
    def contrasts(self) -> Contrasts:
        return {"controlled_direct": {"changed": self.rise, "unchanged": -self.rise}}

    def settings(self, schema: Schema) -> dict[str, Any]:
        settings = {f"at {name}": value for name, value in self.held.values.items()}
        for name, width in self.held.windows.items():
            settings[f"{DEFAULT_WINDOW if name in self.held.defaults else WINDOW}{name}"] = width
        return super().settings(schema) | settings

    def words(self, schema: Schema) -> Words:
        action = self.asked.words(schema).action.rstrip(",")
        return self._words(
            schema,
            title="The controlled direct effect",
            action=f"{action}, with {self.held.phrase},",
            effects=[
                f"controlled_direct: the effect that is left with {self.held.phrase} in every row.",
                *self.held.smoothing,
            ],
            means=["unchanged, changed: with the mediators held."],
        )


@dataclass(frozen=True)
class FourWay(Controlled):
    """The estimand that splits a total effect by whether mediation or interaction causes it."""

    asked: TwoLevels

    scored_mean = "treated"
    assumptions = f"{TwoLevels.assumptions} {Controlled.assumptions}"

    @property
    def swapped(self) -> TwoLevels:
        """The comparison with the treated and control levels exchanged."""
        return replace(self.asked, treated=self.asked.control, control=self.asked.treated)

    @property
    def means(self) -> dict[str, Counterfactual]:
        held = super().means
        return self.asked.means | {
            "mediators_only": self.swapped.means["exposure_only"],
            "control_held": held["unchanged"],
            "treated_held": held["changed"],
        }

    @property
    def contrasts(self) -> Contrasts:
        return {
            "controlled_direct": {"treated_held": 1, "control_held": -1},
            "reference_interaction": {
                "exposure_only": 1,
                "control": -1,
                "treated_held": -1,
                "control_held": 1,
            },
            "mediated_interaction": {
                "treated": 1,
                "exposure_only": -1,
                "mediators_only": -1,
                "control": 1,
            },
            "pure_indirect": {"mediators_only": 1, "control": -1},
            "total": self.asked.contrasts["total"],
        }

    def draws_mediators_apart(self, schema: Schema) -> bool:
        return schema.draws_mediators_apart

    def words(self, schema: Schema) -> Words:
        return self._words(
            schema,
            title="The total effect in four parts",
            effects=[
                "controlled_direct: due to neither mediation nor interaction; the effect with "
                f"{self.held.phrase}.",
                "reference_interaction: due to interaction alone.",
                "mediated_interaction: due to both mediation and interaction.",
                "pure_indirect: due to mediation alone.",
                "total: their sum. The first two make the direct effect, and the last two the "
                "indirect one; the other usual split counts the third part as direct.",
                *self.held.smoothing,
            ],
            means=[
                *self.asked.words(schema).means,
                "mediators_only: as control, with the mediators distributed as under treatment.",
                "control_held, treated_held: with the mediators held.",
            ],
        )


def four_way_details(parts: JointEstimate, alpha: float, seed: int) -> dict[str, Any]:
    """The two usual splits of the total effect, and the p-value of any interaction."""
    sums = parts.contrast({name: dict.fromkeys(summands, 1.0) for name, summands in _SUMS.items()})
    p_value = LargestError(parts.only(_INTERACTIONS), seed).test()[1]
    return {"decompositions": sums.table(alpha), "interaction_p_value": p_value}


def _by_mediator(given: Any, names: list[Any], parameter: str) -> dict[Any, Any]:
    """A parameter's value for each mediator, from one value for all or from a dict."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    places = by_user_name(names)
    if stray := [name for name in given if name not in places]:
        raise ValueError(
            f"{parameter} names {listing(stray)}, but the mediators are {listing(names)}."
        )
    values: dict[Any, Any] = {name: given.get(user_name(name)) for name in names}
    for name in (x for x in names if isinstance(x, Element) and np.ndim(values[x])):
        if len(values[name]) != (length := len(places[name.column])):
            raise ValueError(f"{parameter} must give {name.column!r} one number, or {length}.")
        values[name] = np.asarray(values[name])[name.position]
    return values


def _features(encoder: Encoder, value: Any) -> Array:
    """The encoded columns of one mediator at the value that the user gave."""
    if encoder.labels:
        known = [meaning(label) for label in encoder.labels]
        if np.ndim(value) == 0 and meaning(value) in known:
            return encoder.from_values(np.array(float(known.index(meaning(value)))))
    elif np.ndim(value) == 0 and is_number(number := meaning(value)) and np.isfinite(number):
        return np.array([number])
    expected = f"one of {listing(encoder.labels)}" if encoder.labels else "a finite number"
    raise ValueError(
        f"at must give the mediator {encoder.name!r} {expected}; got {value!r}. Pass one value for "
        "all the mediators, or a dict with a value for each."
    )
