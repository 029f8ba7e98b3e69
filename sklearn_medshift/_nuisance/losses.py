"""How well each nuisance predicts rows that it was not fitted on."""

from dataclasses import dataclass

import numpy as np

from .._study.sample import Sample
from .._study.variables import Variable
from .._typing import Array, Learner
from ..learners._cells import make_cells
from .crossfit import Repeat
from .fold import FoldModel
from .laws import SMALLEST_PROBABILITY
from .nested import pseudo_data
from .policy_ratio import paired_rows


@dataclass(frozen=True)
class Loss:
    metric: str
    held_out: float
    constant: float  # of the best prediction that ignores the features


def direct_losses(repeat: Repeat) -> dict[str, Loss]:
    """For the nuisances whose targets are observed. Squared errors are in outcome variances."""
    sample, observed = repeat.scoring.sample, repeat.tables.observed
    schema, seen, weights = sample.schema, sample.seen, sample.weights
    outcome = sample.outcome[seen], observed.outcome_mean[seen], weights[seen]
    losses = {
        "outcome": _log_loss(*outcome) if schema.outcome.binary else _squared(sample, *outcome)
    }
    modelled = {
        "exposure": ((schema.exposure,), sample.exposure[:, None]),
        "intermediate": (schema.intermediate, sample.intermediate),
    }
    for role, (variables, values) in modelled.items():
        constant = sum(_entropy(each, values[:, j], weights) for j, each in enumerate(variables))
        for name in (role, f"{role}_given_mediators") if variables else ():
            held_out = -np.average(getattr(observed, f"log_{name}"), weights=weights)
            losses[name] = Loss("log loss", float(held_out), constant)
    if not seen.all():
        losses["missingness"] = _log_loss(seen, observed.seen_probability, weights)
    return losses


def derived_losses(repeat: Repeat, moved: Array | None) -> dict[str, Loss]:
    """For those whose targets are made from another nuisance, or from the policy."""
    scoring, losses = repeat.scoring, {}
    weights = scoring.sample.weights
    for name in "within", "across":

        def moments(model: FoldModel, sample: Sample, name: str = name) -> list[Array]:
            nested = getattr(model, name)
            data = pseudo_data(sample, model.direct, nested.nesting, model.seed)
            error = data.target - nested.regression.predict(data.features)
            copies = len(data.rows) / len(sample)
            return [
                np.bincount(data.rows, x) / copies for x in (error**2, data.target, data.target**2)
            ]

        error, mean, square = np.average(scoring.map(moments), axis=1, weights=weights)
        variance = scoring.sample.schema.outcome.spread**2
        constant = max(square - mean**2, 0) / variance
        losses[f"pseudo_outcome_{name}"] = Loss("squared error", error / variance, constant)
    if moved is not None:

        def pair_loss(model: FoldModel, sample: Sample, moved: Array) -> list[Array]:
            assert model.policy_ratio is not None
            features, labels, rows = paired_rows(sample, moved)
            return [np.bincount(rows, _surprise(labels, model.policy_ratio.predict(features))) / 2]

        held_out = float(np.average(scoring.map(pair_loss, moved)[0], weights=weights))
        losses["policy_ratio"] = Loss("log loss", held_out, float(np.log(2)))
    return losses


def stack_weights(models: list[FoldModel], nuisance: str) -> dict[str, float]:
    """The mean weight of each member, where a nuisance's learner is a Super Learner."""
    weights: dict[str, float] = {}
    stacks = [each for model in models for each in _learners(model, nuisance)]
    stacks = [each for each in stacks if hasattr(each, "cv_risk_")]
    for stack in stacks:
        for name, weight in zip(stack.named_estimators_, stack.weights_, strict=True):
            weights[name] = weights.get(name, 0) + float(weight) / len(stacks)
    return weights


def _learners(model: FoldModel, nuisance: str) -> list[Learner]:
    name = nuisance.removeprefix("pseudo_outcome_")
    fitted = (
        getattr(model.direct if hasattr(model.direct, name) else model, name)
        or model.direct.mediators
    )
    return [each.learner for each in getattr(fitted, "laws", [fitted])]


def _surprise(event: Array, chance: Array | float) -> Array:
    return -np.log(np.maximum(np.where(event, chance, 1 - chance), SMALLEST_PROBABILITY))


def _log_loss(event: Array, chance: Array, weights: Array) -> Loss:
    pair = _surprise(event, chance), _surprise(event, float(np.average(event, weights=weights)))
    return Loss("log loss", *np.average(pair, axis=1, weights=weights))


def _squared(sample: Sample, target: Array, prediction: Array, weights: Array) -> Loss:
    errors = np.array([target - prediction, target - np.average(target, weights=weights)])
    squares = (errors / sample.schema.outcome.spread) ** 2
    return Loss("squared error", *np.average(squares, axis=1, weights=weights))


def _entropy(variable: Variable, values: Array, weights: Array) -> float:
    if variable.is_discrete:
        cell = variable.codes(values)
        density = np.bincount(cell, weights) / weights.sum()
    else:
        standard = variable.standardise(values)
        cells = make_cells(standard, weights, n_bins=10)
        cell, density = cells.locate(standard), cells.mass / np.diff(cells.edges)
    return float(-np.average(np.log(density[cell]), weights=weights))
