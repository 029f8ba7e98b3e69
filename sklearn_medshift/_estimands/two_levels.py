"""The direct and indirect effects of one level of the exposure against another."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import is_number, listing
from .._crossfit.counterfactuals import AtLevel, Counterfactual, Hold, Population, routed
from .._data.sample import Schema
from .._data.study import Study
from .._data.variables import Variable
from .._results.answer import Words
from .._results.intervals import Contrasts
from .base import Estimand, mediation_parts

_MOST_ARMS = 10
_WHO = {"treated": "treated", "control": "controls"}
POPULATIONS = "all", *_WHO


@dataclass(frozen=True)
class TwoLevels(Estimand):
    """The effects of putting everyone at one level of the exposure, against another."""

    treated: Any  # a level, as a number
    control: Any
    among: Population | None = None

    scored_mean = "treated"
    mediated = "indirect"
    has_e_values = True
    support_cure = "To ask less of the data, use an IPSI, which needs no row to have both levels."
    overlap_cure = "Keep to rows in which both levels occur, or use IPSI, which needs less overlap."

    @property
    def means(self) -> dict[str, Counterfactual]:
        return {
            "control": AtLevel(self.control),
            "exposure_only": AtLevel(self.treated, mediators_at=self.control),
            "treated": AtLevel(self.treated),
        }

    @property
    def contrasts(self) -> Contrasts:
        return {
            "direct": {"exposure_only": 1, "control": -1},
            "indirect": {"treated": 1, "exposure_only": -1},
            "total": {"treated": 1, "control": -1},
        }

    @property
    def population(self) -> Population | None:
        return self.among

    def population_cure(self, lacking: Collection[Counterfactual]) -> str:
        # The treated need no row to be like the controls, and the other way round.
        names = [name for name in _WHO if self.means[name] in lacking]
        if self.among or len(names) != 1:
            return ""
        (name,) = names
        return f' The effects among the {_WHO[name]} need no such rows: pass population="{name}".'

    def offering(self, option: Any, study: Study) -> "TwoLevels":
        return replace(self, treated=_levels(study.schema, option, "option")[0])

    def idle_option(self, schema: Schema) -> Any:
        return _as_given(schema.exposure, self.control)

    def settings(self, schema: Schema) -> dict[str, Any]:
        labels, population = (
            self._labels(schema),
            {"population": self.among.name} if self.among else {},
        )
        return {"estimator": "two levels", "treated": labels[0], "control": labels[1], **population}

    def _labels(self, schema: Schema) -> tuple[str, str]:
        return schema.exposure.label(self.treated), schema.exposure.label(self.control)

    def _question(self, treated: str, control: str) -> str:
        return f"Comparison: {treated} (treated) against {control} (control)."

    def words(self, schema: Schema) -> Words:
        exposure = _together([str(variable.name) for variable in schema.exposures])
        kind = "Interventional" if schema.intermediate else "Natural"
        one, other = self._labels(schema)
        treated, control = f"{exposure} = {one}", f"{exposure} = {other}"
        words = Words(
            title=f"{kind} direct and indirect effects",
            action=f"Setting {exposure} to {one}, and not to {other},",
            sign="treated minus control",
            question=self._question(treated, control),
            effects=[
                "direct: the part that runs around the mediators (exposure_only minus control).",
                "indirect: the part that runs through the mediators (treated minus exposure_only).",
                "total: their sum (treated minus control).",
                f"Sign: treated minus control, so a treatment that raises {schema.outcome.name} "
                "has a positive effect; the effects of a stochastic intervention have the opposite "
                "sign by default.",
            ],
            means=[
                f"control: everyone has {control}, with the mediators distributed as under it.",
                f"exposure_only: everyone has {treated}, with the mediators distributed as under "
                "control.",
                f"treated: everyone has {treated}, with the mediators distributed as under it.",
            ],
            parts=mediation_parts(schema),
            quotes_proportion=True,
        )
        if self.among is None:
            return words
        pairs = zip(schema.exposures, self.among.levels, strict=True)
        who = f"{exposure} = {_together([variable.label(level) for variable, level in pairs])}"
        return replace(
            words,
            title=f"{words.title} among the {_WHO[self.among.name]}",
            action=f"Among those with {who}, s{words.action[1:]}",
            sign=f"{words.sign}, among those with {who}",
            question=f"{words.question} Population: those who had {who}, who are "
            f"{self.among.share:.0%} of the rows. Everyone below means all of them.",
        )


@dataclass(frozen=True)
class _TwoHolds(TwoLevels):
    """A comparison of two sets of levels, at which several exposures are held together."""

    treated: Hold
    control: Hold

    @property
    def means(self) -> dict[str, Counterfactual]:
        return {
            "control": routed(self.control),
            "exposure_only": routed(self.treated, self.control, follows=False),
            "treated": routed(self.treated),
        }

    def offering(self, option: Any, study: Study) -> TwoLevels:
        return replace(self, treated=Hold.at(np.array(_levels(study.schema, option, "option"))))

    def idle_option(self, schema: Schema) -> Any:
        return tuple(map(_as_given, schema.exposures, self.control.atoms[0]))

    def _labels(self, schema: Schema) -> tuple[str, str]:
        def label(hold: Hold) -> str:
            pairs = zip(schema.exposures, hold.atoms[0], strict=True)
            return _together([variable.label(value) for variable, value in pairs])

        return label(self.treated), label(self.control)


@dataclass(frozen=True)
class TwoWindows(_TwoHolds):
    """A comparison of two values of a continuous exposure, each standing for a window around it."""

    support_cure = "To ask less of the data, compare values that more kinds of row have."
    overlap_cure = "Widen the window, or compare values that more kinds of row have."

    centre: float = 0.0  # of the control's window
    window: float = 0.0

    def offering(self, option: Any, study: Study) -> TwoLevels:
        return read_windows(study, option, self.centre, self.window)

    def idle_option(self, schema: Schema) -> Any:
        return self.centre

    def population_cure(self, lacking: Collection[Counterfactual]) -> str:
        return ""

    def _labels(self, schema: Schema) -> tuple[str, str]:
        def label(hold: Hold) -> str:
            lower, upper = hold.lower[0], hold.upper[0]
            return f"{round((lower + upper) / 2, 12) + 0:.6g} ± {(upper - lower) / 2:.4g}"

        return label(self.treated), label(self.control)

    def _question(self, treated: str, control: str) -> str:
        means = [np.mean(hold.atoms) for hold in (self.treated, self.control)]
        return (
            f"{super()._question(treated, control)} Each row's exposure is drawn from its natural "
            "distribution, given the covariates, within that window. The rows in the two windows "
            f"average {means[0]:.4g} and {means[1]:.4g}."
        )


def read_levels(study: Study, treated: Any, control: Any, population: str) -> TwoLevels:
    """The estimand that the parameters `treated`, `control` and `population` name."""
    schema, among = study.schema, None
    levels = _levels(schema, treated, "treated"), _levels(schema, control, "control")
    if levels[0] == levels[1]:
        raise ValueError(
            f"treated={treated!r} and control={control!r} are the same level of "
            f"{listing(exposure.name for exposure in schema.exposures)}. "
            "Choose two different levels."
        )
    if population != "all":
        among = _population(study, population, tuple(levels[population == "control"]))
    if len(schema.exposures) > 1:
        return _TwoHolds(Hold.at(np.array(levels[0])), Hold.at(np.array(levels[1])), among)
    return TwoLevels(levels[0][0], levels[1][0], among)


def _population(study: Study, name: str, levels: tuple[float, ...]) -> Population:
    exposures, names = study.sample.values[0], listing(x.name for x in study.schema.exposures)
    if n_missing := np.isnan(exposures).any(axis=1).sum():
        raise ValueError(
            f"population={name!r} must know who is in it, but {names} is missing in {n_missing:,} "
            "rows. Impute it several times, and combine the fits with pool."
        )
    if not (share := float(study.sample.share @ (exposures == levels).all(axis=1))):
        raise ValueError(f"population={name!r} is empty: no row has those levels of {names}.")
    return Population(name, levels, share)


def read_windows(study: Study, treated: Any, control: Any, window: float) -> TwoWindows:
    """The estimand that compares the windows of half-width `window` around two values."""
    exposure, *others = study.schema.exposures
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
    holds, observed = [], study.sample.exposure[~np.isnan(study.sample.exposure)]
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
    return TwoWindows(holds[0], holds[1], centre=control, window=window)


def _levels(schema: Schema, given: Any, parameter: str) -> list[float]:
    """The level of each exposure that one parameter names, as numbers."""
    exposures = schema.exposures
    values = list(given) if isinstance(given, tuple | list | np.ndarray) else [given]
    if len(values) != len(exposures):
        raise ValueError(
            f"{parameter}={given!r} has {len(values)} value(s), and needs one for each exposure, "
            f"in the order {listing(exposure.name for exposure in exposures)}."
        )
    return [
        _level(exposure, value, parameter)
        for exposure, value in zip(exposures, values, strict=True)
    ]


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


def _as_given(exposure: Variable, level: float) -> Any:
    """A level's label, in one of Python's own types."""
    return exposure.to_labels(np.array([level])).tolist()[0]


def _together(words: list[str]) -> str:
    """One word as it is, or several in parentheses."""
    return words[0] if len(words) == 1 else f"({', '.join(words)})"
