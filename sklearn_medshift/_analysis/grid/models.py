"""The fitted learners, the names of their columns, and their predictions."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._nuisance.fold import FoldModel
from ..._nuisance.incomplete.hazards import Hazard
from ..._nuisance.models.handover import decoder_for
from ..._nuisance.models.laws import ContinuousLaw
from ..._nuisance.models.policy_ratio import ClassifiedRatio
from ..._nuisance.preparation import Preparation
from ..._study.decoding import BIN_COLUMNS
from ..._study.gaps import always_seen
from ..._study.sample import Schema
from ..._typing import Array, Learner
from ...learners._hazard_density import HazardDensity
from ...learners._members import prepared, unwrapped
from ..effects import Estimates
from .tables import reports_ratio

if TYPE_CHECKING:
    from .analysis import GridAnalysis


def nuisance_models(analysis: "GridAnalysis") -> tuple[dict[str, list[Any]], dict[str, Any]]:
    folds = [model for repeat in analysis.repeats for model in repeat.models]
    schema, models, features = analysis.study.sample.schema, {}, {}
    for name in _nuisances(analysis, folds[0]):
        own = schema
        if name in {"completeness", "imputation"}:
            own = always_seen(analysis.study.sample.take(np.arange(1))).schema
        described = [_described(fold, name, own) for fold in folds]
        variables = [variable.name for variable in own.intermediate]

        def one_or_each(items: list[Any], variables: list[Any] = variables) -> Any:
            return items[0] if len(items) == 1 else dict(zip(variables, items, strict=True))

        models[name] = [one_or_each([learner for learner, _ in each]) for each in described]
        features[name] = one_or_each([columns for _, columns in described[0]])
    return models, features


def _nuisances(analysis: "GridAnalysis", fold: FoldModel) -> list[str]:
    names = ["outcome", "exposure", "exposure_given_mediators"]
    if (schema := analysis.study.sample.schema).intermediate:
        names += ["intermediate", "intermediate_given_mediators"]
    names += ["missingness"] * (fold.direct.missingness is not None)
    names += ["censoring"] * (fold.direct.censoring is not None)
    names += ["completeness", "imputation"] * (fold.gaps is not None)
    names += ["pseudo_outcome_within", "pseudo_outcome_across"]
    return names + ["policy_ratio"] * reports_ratio(analysis.estimand.changed_by, schema)


def _described(fold: FoldModel, name: str, schema: Schema) -> list[tuple[Learner, list[Any]]]:
    if name == "policy_ratio" and not isinstance(fold.policy_ratio, ClassifiedRatio):
        return [(fold.policy_ratio, decoder_for(name, schema).array_names())]
    by_bayes = name.endswith("_given_mediators") and fold.direct.mediators is not None
    law = None if by_bayes else getattr(fold.direct, name, getattr(fold.gaps, name, None))
    described = []
    for j, learner in enumerate(fold.learners(name)):
        decoder, part = (
            decoder_for("mediators" if by_bayes else name, schema, j),
            getattr(law, "laws", [law])[j],
        )
        hazards = isinstance(part, ContinuousLaw) and isinstance(part.density, HazardDensity)
        hazards |= isinstance(part, Hazard)
        own = unwrapped(learner)
        columns = decoder.array_names() if own is learner else decoder.frame_names()
        columns += BIN_COLUMNS * hazards
        if (inner := unwrapped(getattr(own, "estimator", None))) is not getattr(
            own, "estimator", None
        ):
            own, columns = inner, list(inner.feature_names_in_)  # a frozen one, by name
        width = len(fold.preparation.fills)
        if learner is not None and (
            len(fold.preparation.kept) < width or fold.preparation.prognosis
        ):
            start = len(decoder.array_names()) - width - sum(x.width for x in decoder.mediators)
            own = prepared(partial(_as_in_fold, fold.preparation, start), own)
        described.append((own, columns))
    return described


def _as_in_fold(preparation: Preparation, start: int, X: Any) -> Array:
    """Features whose covariates begin at `start`, with those screened and scored."""
    before, covariates, after = np.split(np.asarray(X), [start, start + len(preparation.fills)], 1)
    return np.hstack([before, preparation.scored(covariates[:, preparation.kept]), after])


def predictions(analysis: "GridAnalysis", estimates: Estimates) -> dict[str, Array]:
    study, repeats = analysis.study, analysis.repeats
    sample, outcome = study.sample, estimates.outcome

    def average(field: str, *, exponential: bool = False) -> Array:
        values = np.array([getattr(repeat.predictions.observed, field) for repeat in repeats])
        return (np.exp(values) if exponential else values).mean(axis=0)

    columns = {"outcome_mean": outcome.lower + outcome.span * average("outcome_mean")}
    roles = {"exposure": (sample.schema.exposure,), "intermediate": sample.schema.intermediate}
    for role, variables in roles.items():
        units = np.prod([variable.scale for variable in variables if not variable.is_discrete])
        for name in (role, f"{role}_given_mediators") if variables else ():
            columns[f"{name}_density"] = average(f"log_{name}", exponential=True) / units
    if sample.schema.timeline is None and not sample.seen.all():
        columns["seen_probability"] = average("seen_probability")
    columns |= estimates.weights
    if follow_ups := [each for r in repeats if (each := r.predictions.observed.follow_up)]:
        columns["uncensored_probability"] = np.mean([x.uncensored for x in follow_ups], axis=0)
    if chances := [repeat.gaps.chances for repeat in repeats if repeat.gaps]:
        columns["complete_probability"] = np.mean(chances, axis=0)
    return columns
