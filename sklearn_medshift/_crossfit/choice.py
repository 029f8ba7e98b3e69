"""Which learner fits which nuisance, and how a user's learner is handed its columns."""

import re
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from .._checks import is_number, listing
from .._data.encoding import Encoder
from .._data.sample import Sample, Schema
from .._data.variables import BIN_COLUMNS, Decoder, Variable
from .._typing import Array, Learner
from ..interventions._base import meaning
from ..learners._density import ConditionalDensity
from ..learners._features import Features
from ..learners._fitting import check_takes_weights, gives_probabilities
from ..learners._known import KnownPropensity
from ..learners._members import (
    is_estimator,
    is_frozen,
    members,
    prepared,
    unwrapped,
    with_frozen_replaced,
)
from ..learners._preset import PRESETS, Tuning, is_flexible, require_libraries

NUISANCES = (
    "outcome",
    "exposure",
    "exposure_given_mediators",
    "intermediate",
    "intermediate_given_mediators",
    "pseudo_outcome",
    "policy_ratio",
    "missingness",
    "censoring",
)
_OF_THE_OUTCOME = {"outcome", "pseudo_outcome", "missingness"}
_BOOSTERS = {"lightgbm", "xgboost"}
_THREADS = ("n_jobs", "num_threads", "num_thread", "nthread", "nthreads", "thread_count")


@dataclass(frozen=True)
class Learners:
    """The two general learners, and the overrides by nuisance."""

    classifier: Learner
    regressor: Learner
    overrides: dict[str, Learner]
    frames: bool = False  # whether the user's own learners are given DataFrames
    # The presets' weights by nuisance, one for each of its variables; found once for all folds.
    tunings: dict[str, list[Tuning | None]] = field(default_factory=dict)
    # Each visit's further overrides. Over time, only `at_visit` knows who fits a nuisance.
    by_visit: tuple[dict[str, Learner], ...] = ()
    serve_more_rows: bool = False  # whether the rows are a training sample of many more

    def at_visit(self, visit: int) -> "Learners":
        """The learners of one visit, counted from 1. What comes before the first shares its own."""
        if not self.by_visit:
            return self
        overrides = self.overrides | self.by_visit[max(visit, 1) - 1]
        return replace(self, overrides=overrides, by_visit=())

    @property
    def named(self) -> dict[str, Learner]:
        """Every learner, by the words that point to it among the estimator's parameters."""
        named = {"classifier": self.classifier, "regressor": self.regressor}
        named |= {f"{name}_learner": learner for name, learner in self.overrides.items()}
        for visit, overrides in enumerate(self.by_visit, 1):
            named |= {f"{name}_learner at visit {visit}": overrides[name] for name in overrides}
        return named

    @property
    def presets(self) -> list[str]:
        """The names of the presets among the learners."""
        return [learner for learner in self.named.values() if isinstance(learner, str)]

    @property
    def are_presets(self) -> bool:
        """Whether every learner is a preset."""
        return len(self.presets) == len(self.named)

    @property
    def know_exposure(self) -> bool:
        """Whether the exposure's law is given by a `KnownPropensity`."""
        return isinstance(self.overrides.get("exposure"), KnownPropensity)

    @property
    def suit_threads(self) -> bool:
        """Whether every learner can be fitted in a thread."""
        return all(map(_suits_threads, self.named.values()))

    @property
    def read_codes(self) -> bool:
        """Whether every learner can take a category as codes, and needs no indicators."""
        learners = self.named.values()
        return self.frames or all(isinstance(x, str | KnownPropensity) for x in learners)

    @property
    def _own(self) -> list[Learner]:
        return [x for x in self.named.values() if not isinstance(x, str | KnownPropensity)]

    @property
    def take_objects(self) -> bool:
        """Whether some learner could read a column of free text or other objects."""
        return self.frames and bool(self._own)

    @property
    def text_columns(self) -> frozenset[Any]:
        """The columns that a ColumnTransformer hands on as a series, as it must to a vectorizer.

        There are none if any learner picks no columns, since it may need text as categories.
        """
        selections = [_selections(learner) for learner in self._own]
        if self.presets or not all(selections):
            return frozenset()
        return frozenset(x for picked in selections for x in picked if isinstance(x, str))

    def check_read(self, schema: Schema) -> None:
        """Refuse a preset that would be handed a column of free text or other objects."""
        for encoder in (encoder for encoder in schema.encoders if encoder.holds_objects):
            is_last = not schema.over_time and all(x is not encoder for x in schema.covariates)
            spared = ("exposure_learner", "intermediate_learner", "policy_ratio_learner") * is_last
            presets = [name for name, learner in self.named.items() if isinstance(learner, str)]
            if handed := [name for name in presets if name not in spared]:
                raise preset_cannot_read(encoder, handed)

    @property
    def are_flexible(self) -> bool:
        """Whether every learner is a flexible preset."""
        return self.are_presets and all(map(is_flexible, self.presets))

    @property
    def learn_from_few_rows(self) -> bool:
        """Whether a flexible preset is used, beside no learner that might fail on fewer rows."""
        return any(map(is_flexible, self.presets)) and all(map(is_frozen, self._own))

    @property
    def share_prognosis(self) -> bool:
        """Whether every nuisance gets the outcome's prognostic score as a covariate."""
        return self.are_flexible and "thorough" in self.presets

    @property
    def learn_shifts_directly(self) -> bool:
        """Whether a shift's density ratio is learned directly.

        If the user chose the exposure's learner, the ratio comes from its density instead.
        """
        involved = [self.get("exposure", "classifier"), self.get("exposure", "regressor")]
        involved += [self.overrides.get("exposure", "auto"), self.get("policy_ratio", "classifier")]
        return all(isinstance(learner, str) for learner in involved)

    def for_other_outcome(self, schema: Schema) -> "Learners":
        """These learners, less those that cannot serve the schema's outcome as they did the fit's.

        A frozen model has learned the fit's outcome, and a classifier cannot learn an amount.
        """

        def serves(name: str, learner: Learner) -> bool:
            is_fitted = any(map(is_frozen, members(learner, frozen=True)))
            if name == "outcome" and _kind_of(learner) == "classifier" and not _has_classes(schema):
                return False
            return name not in _OF_THE_OUTCOME or not is_fitted

        overrides, *by_visit = (
            {name: learner for name, learner in given.items() if serves(name, learner)}
            for given in (self.overrides, *self.by_visit)
        )
        return replace(self, overrides=overrides, by_visit=tuple(by_visit))

    def tuning(self, nuisance: str, position: int = 0) -> Tuning | None:
        """The preset's weights for one variable of a nuisance, if a pilot has chosen them."""
        return self.tunings[nuisance][position] if nuisance in self.tunings else None

    def get(self, nuisance: str, kind: str) -> Learner:
        """The nuisance's own learner if it can serve as this kind, else the general one."""
        override = self.overrides.get(nuisance)
        return (
            override
            if override is not None and _kind_of(override) in {kind, "preset"}
            else getattr(self, kind)
        )

    def is_preset(self, nuisance: str) -> bool:
        """Whether a preset fits this nuisance, which must be one that needs a classifier."""
        return isinstance(self.get(nuisance, "classifier"), str)

    def kind(self, nuisance: str) -> str:
        """The kind of the nuisance's own learner, or "preset" if it has none."""
        return _kind_of(self.overrides.get(nuisance, "auto"))

    def check(self, sample: Sample, variable: Variable) -> None:
        """Refuse a learner that cannot do its job on these data, with this exposure."""
        schema = sample.schema
        exposure, intermediate = _kinds_for((variable,)), _kinds_for(schema.intermediate)
        allowed = {
            "outcome": {"regressor", "classifier"} if _has_classes(schema) else {"regressor"},
            "exposure": exposure,
            "exposure_given_mediators": exposure,
            "intermediate": intermediate,
            "intermediate_given_mediators": intermediate,
            "pseudo_outcome": {"regressor"},
        }
        if schema.timeline is not None and self.kind("outcome") == "regressor":
            raise TypeError(
                "With censored times, outcome_learner learns the hazard of the event, so it must "
                "be a classifier with predict_proba. Pass one."
            )
        if self.know_exposure and not variable.is_discrete:
            raise TypeError(
                f"KnownPropensity needs a discrete exposure, but {variable.name!r} is taken "
                "as continuous. Name it in `categorical`, or use another exposure_learner."
            )
        # Complete rows are weighted to stand for those with gaps.
        weighted = bool((sample.weights != 1).any() or schema.gaps)
        _check_kind("classifier", self.classifier, {"classifier"}, weighted)
        _check_kind("regressor", self.regressor, {"regressor"}, weighted)
        for name, learner in self.overrides.items():
            _check_kind(f"{name}_learner", learner, allowed.get(name, {"classifier"}), weighted)


def gather_learners(model: Any, n_visits: int | None, *, in_parallel: bool) -> Learners:
    """Private copies of the estimator's learners. With `n_visits`, a nuisance may have a list."""
    overrides: dict[str, Learner] = {}
    by_visit = tuple(dict[str, Learner]() for _ in range(n_visits or 0))
    for name in NUISANCES:
        given = getattr(model, parameter := f"{name}_learner", None)
        if n_visits is None or not isinstance(given, list | tuple):
            overrides |= {} if given is None else {name: _prepare(parameter, given, in_parallel)}
            continue
        if len(given) != n_visits:
            raise ValueError(
                f"{parameter} has {len(given)} entries and exposure has {n_visits}. Give one for "
                "every visit, with None for the general learner, or a single one for all."
            )
        for k, learner in enumerate(given):
            if learner is not None:
                by_visit[k][name] = _prepare(f"{parameter} at visit {k + 1}", learner, in_parallel)
    classifier, regressor = (
        _prepare(name, getattr(model, name), in_parallel) for name in ("classifier", "regressor")
    )
    frames = model.learner_input == "frame"
    return Learners(classifier, regressor, overrides, frames, by_visit=by_visit * any(by_visit))


def preset_cannot_read(encoder: Encoder, parameters: list[str]) -> ValueError:
    """The error for presets, given as these `parameters`, that would be handed objects."""
    names = " and ".join(parameters)
    return ValueError(
        f"{encoder.name!r} holds free text or other objects, which the presets cannot read. Pass "
        f"a learner of your own, and no preset, as {names}; or embed the column, or leave it out "
        "of the roles."
    )


def _selections(learner: Learner) -> list[Any]:
    """The columns, as they are written, of each step of a learner's ColumnTransformers."""
    parts = (part for part in members(learner) if isinstance(part, ColumnTransformer))
    return [columns for part in parts for _, _, columns in part.transformers]


def _named_columns(learner: Learner) -> frozenset[str]:
    """The columns that a learner picks by name, or was trained on."""
    lists = [x if isinstance(x, list | tuple) else [x] for x in _selections(learner)]
    lists += [_fitted_names(part) for part in members(learner, frozen=True)]
    return frozenset(name for names in lists for name in names if isinstance(name, str))


def single_regressor(regressor: Learner, *, frames: bool, weighted: bool) -> Learners:
    """A checked, private copy of a regressor that stands alone."""
    regressor = _prepare("regressor", regressor, in_parallel=False)
    _check_kind("regressor", regressor, {"regressor"}, weighted)
    return Learners("auto", regressor, {}, frames)


def _kind_of(learner: Learner) -> str:
    """Whether a learner is a "preset", a "density", a "classifier" or a "regressor"."""
    if isinstance(learner, str):
        return "preset"
    searched = getattr(learner, "estimator", None) if hasattr(learner, "scoring") else None
    if isinstance(learner, ConditionalDensity) or isinstance(searched, ConditionalDensity):
        return "density"
    classifies = hasattr(learner, "predict_proba") or (
        hasattr(learner, "__sklearn_tags__") and is_classifier(learner)
    )
    return "classifier" if classifies else "regressor"


def _has_classes(schema: Schema) -> bool:
    """Whether a classifier can learn the outcome: as it is, or through its hazards."""
    return schema.outcome.binary or schema.timeline is not None


def _suits_threads(learner: Learner) -> bool:
    """Whether a learner is known to share no state, and to work outside the interpreter."""
    if isinstance(learner, str | KnownPropensity):
        return True
    is_booster = type(learner).__module__.partition(".")[0] in _BOOSTERS
    return is_booster and not any(map(callable, learner.get_params().values()))


def _kinds_for(variables: tuple[Variable, ...]) -> set[str]:
    if variables and all(variable.is_discrete for variable in variables):
        return {"classifier"}
    return {"classifier", "regressor", "density"}


def _check_kind(parameter: str, learner: Learner, allowed: set[str], weighted: bool) -> None:
    if isinstance(learner, str):
        return
    if isinstance(learner, KnownPropensity) and parameter != "exposure_learner":
        raise TypeError(f"{parameter} is a KnownPropensity, which serves only as exposure_learner.")
    if (kind := _kind_of(learner)) not in allowed:
        needed = " or ".join(sorted(allowed)).replace("classifier", "classifier with predict_proba")
        raise TypeError(
            f"{parameter} is a {kind} ({type(learner).__name__}), but its variable needs a "
            f"{needed}. Pass one, or see `categorical` for which variables are discrete."
        )
    if kind == "classifier" and not gives_probabilities(learner):
        raise TypeError(
            f"{parameter} gives no probabilities: {type(learner).__name__} has no predict_proba. "
            "Use a classifier that has, or wrap it in CalibratedClassifierCV."
        )
    if isinstance(learner, Pipeline) and isinstance(learner[-1], ConditionalDensity):
        raise TypeError(f"{parameter} is a pipeline around a density. Put it inside the density.")
    if kind == "regressor" and not (hasattr(learner, "predict") or is_regressor(learner)):
        raise TypeError(f"{parameter} has no predict method. Pass a regressor or a classifier.")
    if weighted:
        check_takes_weights(learner, parameter)


def _prepare(parameter: str, learner: Learner, in_parallel: bool) -> Learner:
    """A checked copy of a learner with its threads limited, or the name of a preset."""
    requirement = f"{parameter} must be a scikit-learn estimator or one of {listing(PRESETS)}"
    if isinstance(learner, str):
        if learner not in PRESETS:
            raise ValueError(f"{requirement}; got {learner!r}.")
        require_libraries(learner)
        return learner
    if isinstance(learner, list | tuple):
        raise TypeError(
            f"{requirement}; got a list. To stack learners, pass a Super Learner. A list with "
            "one for each visit suits a nuisance of LongitudinalMediation, as in exposure_learner."
        )
    if not is_estimator(learner):
        raise TypeError(
            f"{requirement}; got {learner!r}. Pass an instance, not a class or a function."
        )
    learner = clone(learner)
    for part in members(learner):
        _limit_threads(part, in_parallel)
    return learner


def _limit_threads(part: Learner, in_parallel: bool) -> None:
    """Give a learner one thread, unless it asks for more and the estimator runs serially."""
    libraries = {base.__module__.partition(".")[0] for base in type(part).__mro__}
    settings = part.get_params(deep=False)
    chosen = [name for name in _THREADS if settings.get(name) is not None]
    if in_parallel:
        part.set_params(**dict.fromkeys(chosen, 1))
        grids = settings.get("param_grid", settings.get("param_distributions", []))
        for grid in [grids] if isinstance(grids, dict) else grids:
            grid.update({key: [1] for key in grid if key.rpartition("__")[2] in _THREADS})
    # Unlike scikit-learn, the boosters read n_jobs=None as every core.
    if not chosen and libraries & _BOOSTERS:
        part.set_params(n_jobs=1)
    if "lightgbm" in libraries and not settings.keys() & {"verbose", "verbosity"}:
        part.set_params(verbose=-1)


def reads_mediators(nuisance: str) -> bool:
    """Whether the mediators are among this nuisance's features."""
    given_all = {"outcome", "missingness", "censoring", "completeness", "imputation"}
    return nuisance in given_all or nuisance.endswith("_given_mediators")


def decoder_for(nuisance: str, schema: Schema, position: int = 0) -> Decoder:
    """The decoder that names a nuisance's features.

    For a nuisance with several variables, `position` says which of them is being modelled.
    """
    variables = (*schema.intermediate, schema.exposure)
    if nuisance.startswith("exposure") or nuisance in {"completeness", "effect"}:
        variables = ()
    elif nuisance == "imputation":  # as for "completeness", the schema is that of `always_seen`
        variables = schema.intermediate[:position]
    elif nuisance.startswith("intermediate") or nuisance == "policy_ratio":
        variables = (*schema.intermediate[:position], schema.exposure)
    mediators = schema.mediators or (Encoder("no_mediator"),)
    return Decoder(variables, schema.covariates, mediators if reads_mediators(nuisance) else ())


def handed_over(learner: Learner, decoder: Decoder, *, frames: bool) -> Learner:
    """The learner, behind a step that makes a DataFrame of its features if it needs one."""
    named = any(_fitted_names(part) for part in members(learner, frozen=True))
    if not (frames or named):
        return learner
    if isinstance(learner, ConditionalDensity):
        parts = {k: v for k, v in learner.get_params(deep=False).items() if hasattr(v, "fit")}
        return clone(learner).set_params(
            **{k: handed_over(v, decoder, frames=frames) for k, v in parts.items()}
        )
    if _kind_of(learner) == "density":
        raise TypeError(
            "A search over a density cannot be given a frame. Put the search inside the density, "
            'or use learner_input="array".'
        )
    decoder = replace(decoder, whole=_named_columns(learner))
    return prepared(
        decoder, with_frozen_replaced(clone(learner), partial(_with_trained_columns, decoder))
    )


def check_handover(learners: Learners, sample: Sample) -> None:
    """Refuse, before any fit, a frozen or known learner that does not suit its columns."""
    for nuisance, learner in learners.overrides.items():
        recast = nuisance == "missingness" and sample.schema.gaps
        if not (isinstance(learner, str) or nuisance.startswith("intermediate") or recast):
            handed_over(learner, decoder_for(nuisance, sample.schema), frames=learners.frames)
    if learners.know_exposure:
        decoder = decoder_for("exposure", sample.schema)
        _known_levels(
            learners.overrides["exposure"], sample.schema.exposure, decoder, sample.covariates
        )


def check_known_column(known: KnownPropensity, history: pd.DataFrame) -> None:
    """Refuse a column of known chances that has gaps in the rows of its exposure."""
    name = known.probability
    if isinstance(name, str) and name in history and history[name].isna().any():
        raise ValueError(f"The known probability {name!r} has missing values. Give every row one.")


def _fitted_names(learner: Learner) -> list[str]:
    """The columns that a frozen estimator was trained on. LightGBM invents some for an array."""
    names = list(getattr(learner, "feature_names_in_", ())) if is_frozen(learner) else []
    return [] if all(re.fullmatch(r"Column_\d+", name) for name in names) else names


def _with_trained_columns(decoder: Decoder, frozen: Learner) -> Learner:
    """A frozen estimator, behind a step that selects the columns that it was trained on."""
    if not (names := _fitted_names(frozen)):
        return frozen
    # The boosters keep names as text, and LightGBM puts underscores for spaces.
    available = decoder.frame_names()
    spelt = {str(name).replace(" ", "_"): name for name in available + BIN_COLUMNS}
    spelt |= {str(name): name for name in available}
    if absent := [name for name in names if name not in spelt]:
        raise ValueError(
            f"A frozen {type(getattr(frozen, 'estimator', frozen)).__name__} was trained on the "
            f"column {listing(absent)}, which its nuisance is not given. Train it on some of "
            f"{listing(available)}, or change the roles."
        )
    takes_gaps = hasattr(frozen, "__sklearn_tags__") and get_tags(frozen).input_tags.allow_nan
    select = partial(_as_trained, decoder, [spelt[name] for name in names], takes_gaps)
    return FrozenEstimator(prepared(select, frozen))


def _as_trained(decoder: Decoder, names: list[Any], takes_gaps: bool, frame: Any) -> Any:
    return decoder.as_in_x(frame, with_gaps=takes_gaps)[names]


@dataclass(frozen=True)
class GivenLevels:
    """A classifier that needs no fit, and whose classes are the user's labels."""

    learner: Learner
    columns: Array  # of its probabilities, for each level

    def predict_proba(self, features: Features) -> Array:
        chances = self.learner.predict_proba(np.asarray(features))
        chances = np.asarray(chances, float)[:, self.columns]
        return chances / chances.sum(axis=1, keepdims=True)


def given_levels(
    learner: Learner, variable: Variable, decoder: Decoder, features: Array
) -> GivenLevels | None:
    """A frozen or known classifier, matched to the variable's levels; None for other learners."""
    assert variable.labels is not None
    inner = unwrapped(learner)
    if isinstance(inner, KnownPropensity):
        return _known_levels(inner, variable, decoder, features)
    if not is_frozen(inner):
        return None
    classes = np.asarray(unwrapped(getattr(inner, "estimator", inner)).classes_)
    values = variable.from_labels(classes)
    if not np.isin(variable.values, values).all():
        if not np.array_equal(classes, np.arange(variable.n_levels)):
            raise ValueError(
                f"A frozen classifier has the classes {listing(classes)}, but {variable.name!r} "
                f"has the levels {listing(variable.labels)}. Train it on those."
            )
        values = variable.values
    return GivenLevels(learner, (variable.values[:, None] == values).argmax(axis=1))


def _known_levels(
    known: KnownPropensity, variable: Variable, decoder: Decoder, features: Array
) -> GivenLevels:
    """A `KnownPropensity`, checked and matched to the variable's levels."""
    assert variable.labels is not None
    given, keys = known.probability, [meaning(label) for label in variable.labels]
    levels = np.arange(variable.n_levels)
    if isinstance(given, dict):
        chances = {
            variable.level(key, "A key of KnownPropensity's probability"): p
            for key, p in given.items()
        }
        if absent := [
            label
            for label, v in zip(variable.labels, variable.values, strict=True)
            if v not in chances
        ]:
            raise ValueError(f"probability of KnownPropensity lacks the level {listing(absent)}.")
        given = dict(enumerate(chances[value] for value in variable.values))
    elif len(keys) > 2 or not (all(map(is_number, keys)) or given == 0.5):
        raise ValueError(
            f"KnownPropensity cannot tell which level of {variable.name!r} its probability is of. "
            f"Pass a dict with a chance for each of {listing(variable.labels)}."
        )
    elif all(map(is_number, keys)) and keys[0] > keys[1]:
        levels = levels[::-1]
    if any(encoder.name == given and encoder.marks_missing for encoder in decoder.covariates):
        raise ValueError(f"The known probability {given!r} has missing values. Give every row one.")
    fitted = KnownPropensity(given).fit(decoder(features), np.arange(variable.n_levels))
    return GivenLevels(prepared(decoder, fitted), levels)
