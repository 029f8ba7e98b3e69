"""The learners of a chain: whether they suit the course, and what they became."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..._chain.factors import describe
from ..._chain.models import BlockLaw, OnFeatures
from ..._nuisance.choice import Learners
from ..._nuisance.fold import learners_of
from ..._nuisance.models.handover import check_handover
from ..._study.course import Course
from ..._study.decoding import BIN_COLUMNS, Decoder
from ...learners._hazard_density import HazardDensity
from ...learners._members import unwrapped

if TYPE_CHECKING:
    from .analysis import ChainAnalysis


def check_learners(study: Course, learners: Learners) -> None:
    """One exposure_learner serves every exposure."""
    own = {name: x for name, x in learners.overrides.items() if name == "exposure"}
    for j in study.exposures:
        for k in range(len(study.blocks[j].variables)):
            sample = study.around(j, k).sample
            learners.check(sample)
            check_handover(replace(learners, overrides=own), sample)


def _fitted(analysis: "ChainAnalysis") -> dict[str, list[OnFeatures | BlockLaw]]:
    """By nuisance, for each fold of each repeat. The regressions are those of the scored mean."""
    course, graph = analysis.study, analysis.graphs[analysis.estimand.scored_mean]
    fitted: dict[str, list[OnFeatures | BlockLaw]] = {}
    for factors, chain in zip(analysis.engine.factors, analysis.chains[graph], strict=True):
        regressions = zip(chain.steps[1:], zip(*chain.regressions, strict=True), strict=True)
        own = {("pseudo_outcome", step.block): models for step, models in regressions}
        for name, models in (factors.models | own).items():
            if isinstance(models[0], OnFeatures | BlockLaw):
                fitted.setdefault(describe(course, name), []).extend(models)
    return fitted


def stacks(analysis: "ChainAnalysis", nuisance: str) -> list[Any]:
    return [each for model in _fitted(analysis)[nuisance] for each in learners_of(model.model)]


def _described(fitted: OnFeatures | BlockLaw) -> tuple[Any, Any]:
    """Its learner and that learner's columns; or a dict of each, for several variables."""
    laws = fitted.model.laws if isinstance(fitted, BlockLaw) else [None]
    learners, columns, encoders = {}, {}, fitted.features.encoders
    for j, (law, learner) in enumerate(zip(laws, learners_of(fitted.model), strict=True)):
        earlier = tuple(each.variable.encoder for each in laws[:j] if each is not None)
        decoder, name = Decoder((), earlier + encoders), law and law.variable.name
        learners[name] = unwrapped(learner)
        names = decoder.array_names() if learners[name] is learner else decoder.frame_names()
        hazards = isinstance(getattr(law, "density", None), HazardDensity)
        columns[name] = names + BIN_COLUMNS * hazards
    return (learners, columns) if len(laws) > 1 else (learners[name], columns[name])


def nuisance_models(analysis: "ChainAnalysis") -> tuple[dict[str, list[Any]], dict[str, Any]]:
    described = {name: [*map(_described, each)] for name, each in _fitted(analysis).items()}
    models = {name: [learner for learner, _ in each] for name, each in described.items()}
    return models, {name: each[0][1] for name, each in described.items()}
