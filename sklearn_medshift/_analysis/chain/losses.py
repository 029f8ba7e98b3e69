"""How well each of a chain's nuisances predicts rows that it was not fitted on."""

import numpy as np

from ..._chain.engine import Scored
from ..._chain.factors import Factors, Name, describe, past_of
from ..._chain.models import BlockLaw
from ..._chain.scenes import matrix
from ..._study.blocks import INTERVAL
from ..._study.course import Course
from ..._study.follow_up import EVENT
from ..._typing import Array
from ..description.losses import Loss, entropy, log_loss, squared_loss


def log_density(factors: Factors, name: Name) -> Array:
    """Of a modelled block's standardised values, given their past."""
    course, block = factors.course, name[1]
    past, values = past_of(course, block)[1], course.values[block]

    def of_fold(law: BlockLaw, rows: Array) -> Array:
        return law.log_density(matrix(past, law.features.keys, rows), values[rows])

    return factors.out_of_fold(name, course.seen(block), of_fold)


def _loss(factors: Factors, name: Name) -> Loss:
    course, (nuisance, j) = factors.course, name
    seen, weights, models = course.seen(j), course.sample.weights, factors.models[name]
    if nuisance in {"missingness", "censoring"}:
        rows = course.reaches(j)
        return log_loss(seen[rows], factors.staying(j)[rows], weights[rows])
    values, weights = course.values[j][seen], weights[seen]
    if nuisance != "outcome":
        folds = [np.flatnonzero(factors.folds[seen] == k) for k in range(len(models))]
        constant = entropy(
            [each.model.laws for each in models], folds, values[:, models[0].order], weights
        )
        held_out = -np.average(log_density(factors, name)[seen], weights=weights)
        return Loss("log loss", float(held_out), constant)
    predicted = factors.predicted(name, seen)
    if course.blocks[j].role == INTERVAL:
        return log_loss(values[:, 0] == EVENT, predicted[EVENT, 0, 0, seen], weights)
    given = values[:, 0], predicted[0, 0, seen], weights
    binary = course.sample.schema.outcome.binary
    return log_loss(*given) if binary else squared_loss(course.sample, *given)


def direct_losses(factors: Factors) -> dict[str, Loss]:
    course = factors.course
    names = [x for x in factors.models if x[0] != "policy_ratio" and course.seen(x[1]).any()]
    return {describe(course, name): _loss(factors, name) for name in names}


def derived_losses(course: Course, scored: Scored) -> dict[str, Loss]:
    spread = course.sample.schema.outcome.spread
    return {
        describe(course, ("pseudo_outcome", block)): Loss("squared error", *(pair / spread**2))
        for block, pair in scored.losses.items()
    }
