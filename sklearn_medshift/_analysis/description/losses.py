"""How well each nuisance predicts rows that it was not fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._nuisance.fold import FoldModel
from ..._nuisance.models.laws import ContinuousLaw, Law
from ..._nuisance.models.nested import pseudo_data
from ..._nuisance.out_of_fold import CrossFit
from ..._study.gaps import always_seen
from ..._study.sample import Sample
from ..._tables import SMALLEST_PROBABILITY
from ..._typing import Array
from ...learners import HazardDensity
from ...learners._densities.cells import make_cells
from ...learners._members import member_weights, unwrapped
from ..analysis import Analysis
from ..counterfactuals import moves_of, reports_ratio


@dataclass(frozen=True)
class Loss:
    metric: str
    held_out: float
    constant: float  # of the best prediction that ignores the features


def learners_tables(analysis: Analysis) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By nuisance: the losses, and the weights of any stack's members."""
    repeats, intervention, moves = analysis.repeats, analysis.estimand.changed_by, None
    if reports_ratio(intervention, analysis.study.sample.schema):
        moves = moves_of(intervention, analysis.complete, analysis.specification.learners)
    losses = [direct_losses(repeat) | _derived_losses(repeat, moves) for repeat in repeats]
    models = [model for repeat in repeats for model in repeat.models]
    rows = {
        name: {
            "metric": first.metric,
            "loss": np.mean([each[name].held_out for each in losses]),
            "constant_loss": np.mean([each[name].constant for each in losses]),
        }
        for name, first in losses[0].items()
    }
    index, weights = pd.Index(rows, name="nuisance"), [_stack_weights(models, x) for x in rows]
    return pd.DataFrame(list(rows.values()), index), pd.DataFrame(weights, index)


def total_loss(repeats: list[CrossFit]) -> float:
    losses = map(direct_losses, repeats)
    return float(np.mean([sum(loss.held_out for loss in each.values()) for each in losses]))


def direct_losses(repeat: CrossFit) -> dict[str, Loss]:
    """For the nuisances whose targets are observed. Squared errors are in outcome variances."""
    sample, observed = repeat.sample, repeat.predictions.observed
    schema, seen, weights = sample.schema, sample.seen, sample.weights
    if (follow_up := observed.follow_up) is None:
        outcome = sample.outcome[seen], observed.outcome_mean[seen], weights[seen]
        binary = schema.outcome.binary
        losses = {"outcome": _log_loss(*outcome) if binary else _squared(sample, *outcome)}
    else:
        losses = {"outcome": Loss("log loss", *(follow_up.outcome_losses @ sample.share))}
    modelled = {"exposure": sample.exposure[:, None], "intermediate": sample.intermediate}
    for role, values in modelled.items():
        laws = [getattr(model.direct, role) for model in repeat.models]
        constant = _entropy([getattr(law, "laws", [law]) for law in laws], repeat, values, weights)
        for name in (role, f"{role}_given_mediators") if values.size else ():
            held_out = -np.average(getattr(observed, f"log_{name}"), weights=weights)
            losses[name] = Loss("log loss", float(held_out), constant)
    if follow_up is not None:
        losses["censoring"] = Loss("log loss", *(follow_up.censoring_losses @ sample.share))
    elif schema.outcome.has_gaps:
        losses["missingness"] = _log_loss(seen, observed.seen_probability, weights)
    if (gaps := repeat.gaps) is not None:
        sampled = gaps.copies.sample.weights.reshape(gaps.probabilities.shape).sum(axis=0)
        losses["completeness"] = _log_loss(gaps.complete, gaps.chances, sampled)
    return losses


def _derived_losses(repeat: CrossFit, moves: Array | None) -> dict[str, Loss]:
    """For those whose targets are made from another nuisance or from the policy, or that only
    sharpen the estimate."""
    weights, losses = repeat.sample.weights, {}
    if repeat.gaps is not None:

        def log_density(model: FoldModel, sample: Sample) -> Array:
            assert model.gaps is not None
            return model.gaps.log_density(sample)

        seen = always_seen(repeat.sample)
        laws = [model.gaps.imputation.laws for model in repeat.models if model.gaps]
        constant = _entropy(laws, repeat, seen.intermediate, weights)
        losses["imputation"] = Loss(
            "log loss", -float(repeat.map(log_density) @ seen.share), constant
        )
    for name in "within", "across":

        def moments(model: FoldModel, sample: Sample, name: str = name) -> Array:
            nested = getattr(model, name)
            data = pseudo_data(sample, model.direct, nested.nesting, nested.anchor, model.seed)
            error = data.target - nested.predict(data.features, data.anchored)
            copies, terms = len(data.rows) / len(sample), (error**2, data.target, data.target**2)
            return np.array([np.bincount(data.rows, x) for x in terms]) / copies

        error, mean, square = np.average(repeat.map(moments), axis=1, weights=weights)
        variance = repeat.sample.schema.outcome.spread**2
        constant = max(square - mean**2, 0) / variance
        losses[f"pseudo_outcome_{name}"] = Loss("squared error", error / variance, constant)
    if moves is not None:

        def ratio_loss(model: FoldModel, sample: Sample, moves: Array) -> Array:
            assert model.policy_ratio is not None
            return model.policy_ratio.losses(sample, moves)

        ratio = repeat.models[0].policy_ratio
        assert ratio is not None
        held_out = float(np.average(repeat.map(ratio_loss, moves), weights=weights))
        losses["policy_ratio"] = Loss(ratio.metric, held_out, ratio.constant_loss)
    return losses


def _stack_weights(models: list[FoldModel], nuisance: str) -> dict[str, float]:
    """The mean weight of each member, where a nuisance's learner is a stack."""
    learners = [unwrapped(each) for model in models for each in model.learners(nuisance)]
    stacks = [weights for each in learners if (weights := member_weights(each))]
    return dict(pd.DataFrame(stacks).fillna(0).mean())


def _surprise(event: Array, chance: Array | float) -> Array:
    return -np.log(np.maximum(np.where(event, chance, 1 - chance), SMALLEST_PROBABILITY))


def _log_loss(event: Array, chance: Array, weights: Array) -> Loss:
    pair = _surprise(event, chance), _surprise(event, float(np.average(event, weights=weights)))
    return Loss("log loss", *np.average(pair, axis=1, weights=weights))


def _squared(sample: Sample, target: Array, prediction: Array, weights: Array) -> Loss:
    errors = np.array([target - prediction, target - np.average(target, weights=weights)])
    squares = (errors / sample.schema.outcome.spread) ** 2
    return Loss("squared error", *np.average(squares, axis=1, weights=weights))


def _entropy(
    laws: Sequence[Sequence[Law]], repeat: CrossFit, values: Array, weights: Array
) -> float:
    """The loss of a histogram of each column of `values`, whose laws are given fold by fold."""
    logs = np.zeros(len(values))
    for column, by_fold in zip(values.T, zip(*laws, strict=True), strict=True):
        own = _log_histogram(by_fold[0], column, weights)
        for law, rows in zip(by_fold, repeat.rows, strict=True):
            # A spike is worth many nats, so a law that has some is held against the same ones.
            if isinstance(law, ContinuousLaw) and isinstance(law.density, HazardDensity):
                own[rows] = law.log_of(law.density._log_marginal, column[rows])
        logs += own
    return float(-np.average(logs, weights=weights))


def _log_histogram(law: Law, values: Array, weights: Array) -> Array:
    if not isinstance(law, ContinuousLaw):
        codes = law.variable.codes(values)
        return np.log((np.bincount(codes, weights) / weights.sum())[codes])
    standard = law.variable.standardise(values)
    cells = make_cells(standard, weights, 10, spikes=False)
    return np.log(cells.mass / np.diff(cells.edges))[cells.locate(standard)]
