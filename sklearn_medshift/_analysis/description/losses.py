"""How well each nuisance predicts rows that it was not fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._nuisance.models.laws import ContinuousLaw, Law
from ..._study.sample import Sample
from ..._tables import SMALLEST_PROBABILITY
from ..._typing import Array
from ...learners._hazard_density import HazardDensity, make_cells


@dataclass(frozen=True)
class Loss:
    metric: str
    held_out: float
    constant: float  # of the best prediction that ignores the features


def _surprise(event: Array, chance: Array | float) -> Array:
    return -np.log(np.maximum(np.where(event, chance, 1 - chance), SMALLEST_PROBABILITY))


def log_loss(event: Array, chance: Array, weights: Array) -> Loss:
    pair = _surprise(event, chance), _surprise(event, float(np.average(event, weights=weights)))
    return Loss("log loss", *np.average(pair, axis=1, weights=weights))


def squared_loss(sample: Sample, target: Array, prediction: Array, weights: Array) -> Loss:
    errors = np.array([target - prediction, target - np.average(target, weights=weights)])
    squares = (errors / sample.schema.outcome.spread) ** 2
    return Loss("squared error", *np.average(squares, axis=1, weights=weights))


def entropy(
    laws: Sequence[Sequence[Law]], folds: list[Array], values: Array, weights: Array
) -> float:
    """The loss of a histogram of each column of `values`, whose laws are given fold by fold."""
    logs = np.zeros(len(values))
    for column, by_fold in zip(values.T, zip(*laws, strict=True), strict=True):
        own = _log_histogram(by_fold[0], column, weights)
        for law, rows in zip(by_fold, folds, strict=True):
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
