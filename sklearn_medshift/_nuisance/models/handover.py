"""Hand a user's learner its columns in the form that it expects."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from ..._checks import is_number, listing
from ..._study.decoding import BIN_COLUMNS, Decoder
from ..._study.encoding import Encoder
from ..._study.sample import Sample, Schema
from ..._study.variables import Variable
from ..._typing import Array, Learner
from ...interventions._domain import meaning
from ...learners._density import ConditionalDensity
from ...learners._features import Features
from ...learners._known import KnownPropensity
from ...learners._members import is_frozen, members, prepared, unwrapped, with_frozen_replaced
from ..choice import Learners, kind_of


def reads_mediators(nuisance: str) -> bool:
    given_all = {"outcome", "missingness", "censoring", "completeness", "imputation"}
    return nuisance in given_all or nuisance.endswith("_given_mediators")


def decoder_for(nuisance: str, schema: Schema, position: int = 0) -> Decoder:
    """`position` is the variable's, among the intermediate confounders."""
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
    """The learner, behind a step that makes a frame if it is to have one."""
    named = any(_fitted_names(part) for part in members(learner, frozen=True))
    if not (frames or named):
        return learner
    if isinstance(learner, ConditionalDensity):
        parts = {k: v for k, v in learner.get_params(deep=False).items() if hasattr(v, "fit")}
        return clone(learner).set_params(
            **{k: handed_over(v, decoder, frames=frames) for k, v in parts.items()}
        )
    if kind_of(learner) == "density":
        raise TypeError(
            "A search over a density cannot be given a frame. Put the search inside the density, "
            'or use learner_input="array".'
        )
    return prepared(decoder, with_frozen_replaced(clone(learner), partial(_by_name, decoder)))


def _fitted_names(learner: Learner) -> list[str]:
    """The columns that a frozen estimator was trained on. LightGBM invents some for an array."""
    names = list(getattr(learner, "feature_names_in_", ())) if is_frozen(learner) else []
    return [] if all(re.fullmatch(r"Column_\d+", name) for name in names) else names


def _by_name(decoder: Decoder, frozen: Learner) -> Learner:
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
    own = partial(_as_trained, decoder, [spelt[name] for name in names], takes_gaps)
    return FrozenEstimator(prepared(own, frozen))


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
    """None unless the learner is frozen or known."""
    assert variable.labels is not None
    own = unwrapped(learner)
    if isinstance(own, KnownPropensity):
        return _known(own, variable, decoder, features)
    if not is_frozen(own):
        return None
    classes = np.asarray(unwrapped(getattr(own, "estimator", own)).classes_)
    values = variable.from_labels(classes)
    if not np.isin(variable.values, values).all():
        if not np.array_equal(classes, np.arange(variable.n_levels)):
            raise ValueError(
                f"A frozen classifier has the classes {listing(classes)}, but {variable.name!r} "
                f"has the levels {listing(variable.labels)}. Train it on those."
            )
        values = variable.values
    return GivenLevels(learner, (variable.values[:, None] == values).argmax(axis=1))


def _known(
    known: KnownPropensity, variable: Variable, decoder: Decoder, features: Array
) -> GivenLevels:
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
    if any(each.name == given and each.marks_missing for each in decoder.covariates):
        raise ValueError(f"The known probability {given!r} has missing values. Give every row one.")
    fitted = KnownPropensity(given).fit(decoder(features), np.arange(variable.n_levels))
    return GivenLevels(prepared(decoder, fitted), levels)


def check_handover(learners: Learners, sample: Sample) -> None:
    """Refuse, before any fit, a frozen or known learner that does not suit its columns."""
    for nuisance, learner in learners.overrides.items():
        recast = nuisance == "missingness" and sample.schema.gaps
        if not (isinstance(learner, str) or nuisance.startswith("intermediate") or recast):
            handed_over(learner, decoder_for(nuisance, sample.schema), frames=learners.frames)
    if learners.know_exposure:
        decoder = decoder_for("exposure", sample.schema)
        _known(learners.overrides["exposure"], sample.schema.exposure, decoder, sample.covariates)
