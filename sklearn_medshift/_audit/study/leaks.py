"""Columns that an earlier step made from the outcome, as a target encoder does."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.utils import get_tags

from ..._checks import listing
from ..._results.finding import Finding
from ..._study.clusters import is_constant_within
from ..._typing import Array
from ...learners._members import members
from .inputs import Inputs

_CURE = (
    "That leaks y into the covariates and can invent an effect. Pass the columns as they were: "
    "the estimator encodes categories itself. A step that needs y belongs inside a learner."
)
_FEWEST_GROUPS = 4
_PROBE = 200


def check(inputs: Inputs) -> Iterator[Finding]:
    outcome, clusters = inputs.columns.outcome.numbers, inputs.study.clusters
    names = [
        column.name
        for column in (*inputs.columns.covariates, *inputs.columns.mediators)
        if column.labels is None
        and not column.n_missing
        and _FEWEST_GROUPS <= len(column.distinct) < 0.9 * len(outcome)
        and _holds_means(column.numbers, column.distinct, outcome, clusters)
    ]
    steps = inputs.upstream.steps if inputs.upstream else []
    learners = [part for step in steps for part in members(step) if _learns_from_y(part)]
    if learners:
        kinds = listing(dict.fromkeys(type(part).__name__ for part in learners))
        made = f" It seems to have made {listing(names)}." if names else ""
        text = (
            f"The pipeline's step {kinds} learns from the outcome y in front of the estimator, as "
            f"target encoding does.{made} {_CURE}"
        )
        yield Finding("outcome_leak", tuple(names), text)
    elif names:
        text = f"{listing(names)} seems to hold means of the outcome y, as target encoding gives."
        yield Finding("outcome_leak", tuple(names), f"{text} {_CURE}")


def _learns_from_y(step: Any) -> bool:
    if not hasattr(step, "transform") or not hasattr(step, "__sklearn_tags__"):
        return False
    return bool(get_tags(step).target_tags.required)


def _holds_means(values: Array, distinct: Array, outcome: Array, clusters: Array | None) -> bool:
    if (distinct[:_PROBE] == distinct[:_PROBE].round(2)).all():
        return False
    seen = ~np.isnan(outcome)
    codes, y = np.searchsorted(distinct, values[seen]), outcome[seen]
    counts = np.bincount(codes, minlength=len(distinct))
    has = counts > 0
    means = np.bincount(codes, y, len(distinct))[has] / counts[has]
    counts, given, centre = counts[has], distinct[has], y.mean()
    noise = np.square(y - means[np.cumsum(has)[codes] - 1]).sum() / max(len(y) - len(means), 1)
    # Made from these very rows, the values lie closer to their groups' means than chance allows.
    terms = np.column_stack([np.ones(len(given)), given, (given - values.mean()) / counts])
    root = np.sqrt(counts)
    fit = np.linalg.lstsq(terms * root[:, None], means * root, rcond=None)[0]
    left = counts @ np.square(means - terms @ fit) / max(len(means) - 3, 1)
    if left < noise * min(0.2, 1e-6 ** (2 / max(len(means) - 3, 1))):
        return True
    # Made from other folds, they are many, unrounded, in the outcome's range and share its mean.
    unrounded = (distinct[:_PROBE] != distinct[:_PROBE].round(6)).mean() > 0.25
    inside = y.min() <= distinct[0] and distinct[-1] <= y.max() and values.std() < y.std()
    distance = abs(values.mean() - centre) / y.std()
    return bool(
        len(distinct) >= 25
        and (counts == 1).sum() < 0.25 * (len(y) - counts.max())  # groups, not a heap and the rest
        and counts.std() > 0.1 * counts.mean()
        and unrounded
        and inside
        and 1e-9 < distance < 0.5 / np.sqrt(len(y))
        and not (clusters is not None and is_constant_within(values, clusters))
    )
