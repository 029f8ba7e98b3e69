"""The held-out losses of the grid's nuisances."""

from typing import TYPE_CHECKING

import numpy as np

from ..._nuisance.fold import FoldModel
from ..._nuisance.models.nested import pseudo_data
from ..._nuisance.out_of_fold import CrossFit
from ..._study.gaps import always_seen
from ..._study.sample import Sample
from ..._typing import Array
from ..description.losses import Loss, entropy, log_loss, squared_loss
from .tables import moves_of, reports_ratio

if TYPE_CHECKING:
    from .analysis import GridAnalysis


def direct_losses(repeat: CrossFit) -> dict[str, Loss]:
    """For the nuisances whose targets are observed. Squared errors are in outcome variances."""
    sample, observed = repeat.sample, repeat.predictions.observed
    schema, seen, weights = sample.schema, sample.seen, sample.weights
    if (follow_up := observed.follow_up) is None:
        outcome = sample.outcome[seen], observed.outcome_mean[seen], weights[seen]
        binary = schema.outcome.binary
        losses = {"outcome": log_loss(*outcome) if binary else squared_loss(sample, *outcome)}
    else:
        losses = {"outcome": Loss("log loss", *(follow_up.outcome_losses @ sample.share))}
    modelled = {"exposure": sample.exposure[:, None], "intermediate": sample.intermediate}
    for role, values in modelled.items():
        laws = [getattr(model.direct, role) for model in repeat.models]
        constant = entropy(
            [getattr(law, "laws", [law]) for law in laws], repeat.rows, values, weights
        )
        for name in (role, f"{role}_given_mediators") if values.size else ():
            held_out = -np.average(getattr(observed, f"log_{name}"), weights=weights)
            losses[name] = Loss("log loss", float(held_out), constant)
    if follow_up is not None:
        losses["censoring"] = Loss("log loss", *(follow_up.censoring_losses @ sample.share))
    elif schema.outcome.has_gaps:
        losses["missingness"] = log_loss(seen, observed.seen_probability, weights)
    if (gaps := repeat.gaps) is not None:
        sampled = gaps.copies.sample.weights.reshape(gaps.probabilities.shape).sum(axis=0)
        losses["completeness"] = log_loss(gaps.complete, gaps.chances, sampled)
    return losses


def derived_losses(analysis: "GridAnalysis") -> list[dict[str, Loss]]:
    intervention, moves = analysis.estimand.changed_by, None
    if reports_ratio(intervention, analysis.study.sample.schema):
        moves = moves_of(intervention, analysis.complete, analysis.specification.learners)
    return [_derived_losses(repeat, moves) for repeat in analysis.repeats]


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
        constant = entropy(laws, repeat.rows, seen.intermediate, weights)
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
