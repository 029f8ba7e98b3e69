"""The hazards of events and of censoring, and the outcome that they restore.

A classifier gives each row its chance in each of a few steps of time, whose number sets the cost.
Within a step, that chance is spread over the timeline's ticks as the whole sample's hazard is.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from .._data.follow_up import CENSORED, COMPETING, EVENT
from .._data.sample import Sample, Schema
from .._typing import Array
from ..learners._features import Features, Problem, crossed
from ..learners._fitting import LevelModel
from .choice import Learners
from .nuisances import layout_for, learner_for, observed_features, probability_floor
from .pieces import SMALLEST_PROBABILITY

_MOST_STEPS, _HITS_PER_STEP = 4, 30
# Up to this many distinct times each get a step: for a preset, and for the user's own learner.
_EXACT_STEPS = {True: 5, False: 12}
_SMALLEST_LIKELIHOOD = 1e-4
_STEP_CHANCES = 1 - np.linspace(1 - 1e-6, 1e-3, 64) ** 2  # at which `Hazard._worth` is tabulated


@dataclass(frozen=True)
class FollowUp:
    """What the hazards make of censored times."""

    outcome: Array  # (rows,) Y*, which stands in for the outcome
    uncensored: Array  # (rows,) G: the chance of not being censored before the horizon
    # (2, rows) negative log likelihoods: of the learner, and of the whole sample's hazard.
    outcome_losses: Array
    censoring_losses: Array


@dataclass(frozen=True)
class Hazard:
    """A fitted hazard in discrete time, of the events or of censoring.

    Class 0 is nothing in a step, class 1 the event (or censoring), and class 2 a competing event.
    """

    model: LevelModel
    steps: Array  # (ticks,) the step of each tick
    shares: Array  # (ticks,) its part of that step's hazard
    step_features: Array  # (steps, 2)
    overall: Array  # (classes, steps, 1): the chances that ignore the features
    floor: float  # under the chance of lasting until a tick, where a row is weighted by it
    # For the time lost: the classes that lose any, and (ticks,) the share that one loses there.
    causes: tuple[int, ...] = (EVENT,)
    time_left: Array | None = None

    def for_outcome(self, schema: Schema) -> "Hazard":
        """The same hazards of events, predicting the schema's outcome: a risk, or the time lost."""
        assert schema.timeline is not None
        left = schema.timeline.time_left if schema.time_lost_to else None
        return replace(self, causes=schema.causes, time_left=left)

    def by_step(self, features: Features) -> Array:
        """The chance of each class in each step, of shape (classes, steps, rows)."""
        by_step = [self.model.predict_proba(crossed(features, step)) for step in self.step_features]
        return np.stack([table.T for table in by_step], axis=1)

    def predict(self, features: Features) -> Array:
        """The risk of the event by the horizon, or the share of the time that is lost by then."""
        chances, risk = self.by_step(features), np.zeros(len(features))
        counted = self._counted(chances)
        for step in reversed(range(chances.shape[1])):
            risk = counted[step] * self._worth(step, 1 - chances[0, step]) + chances[0, step] * risk
        return risk

    def _counted(self, chances: Array) -> Array:
        """The chance (steps, rows) of an ending that counts towards the outcome."""
        return chances[1 : 1 + len(self.causes)].sum(axis=0)

    def _worth(self, step: int, chance: Array) -> Array | float:
        """The mean outcome of an event in a step. The likelier one is, the earlier it comes."""
        if self.time_left is None:
            return 1.0
        inside = self.steps == step
        lasting = (1 - _STEP_CHANCES[:, None]) ** np.r_[0, np.cumsum(self.shares[inside])]
        by_tick = -np.diff(lasting)
        return np.interp(chance, _STEP_CHANCES, by_tick @ self.time_left[inside] / by_tick.sum(1))

    def by_tick(self, chances: Array) -> tuple[Array, Array]:
        """The chance of nothing, and the outcome that is gained, each (ticks, rows)."""
        log_nothing = np.log(np.maximum(chances[0], SMALLEST_PROBABILITY))
        nothing = np.exp(self.shares[:, None] * log_nothing[self.steps])
        counted = self._counted(chances) / np.maximum(chances[1:].sum(axis=0), SMALLEST_PROBABILITY)
        gained = (1 - nothing) * counted[self.steps]
        return nothing, gained if self.time_left is None else gained * self.time_left[:, None]

    def losses(self, chances: Array, hits: Array, last: Array) -> Array:
        """Each row's negative log likelihood, (2, rows): under `chances`, and under `overall`."""
        rows, losses = np.arange(len(last)), []
        survived = np.r_[0, np.cumsum(self.shares)][last + 1 - (hits > 0)]
        survived = np.clip(survived - np.arange(chances.shape[1])[:, None], 0, 1)
        step, share = self.steps[last], self.shares[last]
        for by_step in chances, np.broadcast_to(self.overall, chances.shape):
            log_nothing = np.log(np.maximum(by_step[0], _SMALLEST_LIKELIHOOD))
            cause = by_step[hits, step, rows] / np.maximum(
                1 - by_step[0, step, rows], SMALLEST_PROBABILITY
            )
            hit = np.where(hits > 0, -np.expm1(share * log_nothing[step, rows]) * cause, 1)
            losses.append(
                -(survived * log_nothing).sum(axis=0)
                - np.log(np.maximum(hit, _SMALLEST_LIKELIHOOD))
            )
        return np.array(losses)


def fit_hazard(sample: Sample, learners: Learners, seed: int, nuisance: str) -> Hazard:
    """Fit the hazard of events of every cause (`nuisance="outcome"`), or that of "censoring"."""
    assert sample.schema.timeline is not None
    (hits, last), weights = _endings(nuisance, sample), sample.weights
    n_ticks, hit = len(sample.schema.timeline.ticks), hits > 0
    at_risk = np.cumsum(np.bincount(last + 1, weights, n_ticks + 1)[:0:-1])[::-1]
    chance = np.bincount(last[hit], weights[hit], n_ticks) / np.maximum(at_risk, 1e-300)
    rates = -np.log1p(-np.minimum(chance, 0.999)) if hit.any() else np.ones(n_ticks)
    steps = _steps(
        np.bincount(last[hit], minlength=n_ticks), _EXACT_STEPS[learners.is_preset(nuisance)]
    )
    totals = np.bincount(steps, rates)
    shares = rates / totals[steps]
    reached = np.arange(len(totals)) / len(totals)
    step_features = np.column_stack([reached, logit(-np.expm1(-np.minimum(totals, 10)))])

    # A row that leaves within a step counts for the part that it stayed: at random, and not by a
    # weight, which some classifiers cannot take.
    stayed = np.where(hit, steps[last] + 1, np.r_[0, np.cumsum(shares)][last + 1])
    counted = np.floor(stayed + np.random.default_rng(seed).uniform(1e-6, 1 - 1e-6, len(sample)))
    row, step = np.nonzero(np.arange(len(totals)) < counted[:, None])
    classes = np.where(step == steps[last[row]], hits[row], 0)
    features = observed_features(sample)
    layout = layout_for(features, sample, mediators=True)
    learner = learner_for(
        learners, nuisance, sample, Problem(True, 1, layout, nuisance == "outcome")
    )
    together = row if sample.clusters is None else sample.clusters[row]
    features, n_classes = np.hstack([features[row], step_features[step]]), max(2, hits.max() + 1)
    model = LevelModel(learner, features, classes, n_classes, weights[row], together, seed)
    counts = np.array(
        [np.bincount(step, weights[row] * (classes == j), len(totals)) for j in range(n_classes)]
    )
    hazard = Hazard(
        model,
        steps,
        shares,
        step_features,
        (counts / np.maximum(counts.sum(axis=0), 1e-300))[..., None],
        probability_floor(len(sample)),
    )
    return hazard.for_outcome(sample.schema) if nuisance == "outcome" else hazard


def restore(events: Hazard, censoring: Hazard, sample: Sample) -> FollowUp:
    """The outcome Y* that stands in for censored times, with the hazards' losses.

    The mean of Y* given the features is the risk, or the time lost, if either hazard is right.
    """
    features, (hits, last) = observed_features(sample), _endings("outcome", sample)
    chances, leaving = events.by_step(features), censoring.by_step(features)
    (event_free, event_chance), staying = events.by_tick(chances), censoring.by_tick(leaving)[0]
    uncensored = np.cumprod(np.vstack([np.ones(len(last)), staying[:-1]]), axis=0)
    risk, correction = np.zeros((2, len(last)))
    for tick in reversed(range(len(event_free))):
        after = np.where((last == tick) & (hits > 0), sample.outcome, risk)
        risk = event_chance[tick] + event_free[tick] * risk
        correction += (
            (last >= tick) * (after - risk) / np.maximum(uncensored[tick], censoring.floor)
        )
    return FollowUp(
        risk + correction,
        uncensored[-1],
        events.losses(chances, np.minimum(hits, len(chances) - 1), last),
        censoring.losses(leaving, *_endings("censoring", sample)),
    )


def _endings(nuisance: str, sample: Sample) -> tuple[Array, Array]:
    """Each row's class at its end, and the last tick at which it was at risk, or -1."""
    assert sample.follow_up is not None
    tick, ending = sample.follow_up.T
    if nuisance == "outcome":
        return (ending == EVENT) + 2 * (ending == COMPETING), tick
    return 1 * (ending == CENSORED), tick - (ending != CENSORED)


def _steps(counts: Array, most_exact: int) -> Array:
    """Each tick's step, such that the steps hold about equal numbers of hits."""
    before = np.cumsum(counts) - counts
    if np.count_nonzero(counts) > most_exact:
        n_steps = np.clip(counts.sum() // _HITS_PER_STEP, 2, _MOST_STEPS)
        before = (before + counts / 2) * n_steps // counts.sum()
    used = np.unique(before[counts > 0])
    return np.minimum(np.searchsorted(used, before), max(len(used) - 1, 0))
