"""Put the nuisance tables together as each mean's influence function needs them."""

from dataclasses import dataclass

import numpy as np

from .._nuisance.fold import Grid, Observed
from .._nuisance.laws import SMALLEST_PROBABILITY
from .._typing import Array
from ..interventions._base import Plan
from .influence import Functional
from .means import Mean, estimate_mean
from .weights import Weighting

_LARGEST_LOG_RATIO = 100.0


def _ratio(log_ratio: Array) -> Array:
    return np.exp(np.minimum(log_ratio, _LARGEST_LOG_RATIO))


@dataclass(frozen=True)
class _Ratios:
    """Raw, before capping and stabilisation; see `Functional`."""

    outcome: Array
    intermediate: Array
    mediator: Array | None
    exposure: Array | None  # None where R multiplies the exposure's score


class MeanEstimator:
    """Estimates the means of one set of rows, from one set of out-of-fold predictions."""

    def __init__(
        self, outcome: Array, observed: Observed, weighting: Weighting, method: str
    ) -> None:
        self.observed, self.weighting, self.method = observed, weighting, method
        seen = ~np.isnan(outcome)
        self.outcome = np.where(seen, outcome, 0)
        # b / d, with the correction for missing outcomes that every H shares.
        self.intermediate_ratio = _ratio(
            observed.log_intermediate - observed.log_intermediate_given_mediators
        ) * (seen / np.maximum(observed.seen_probability, SMALLEST_PROBABILITY))
        self.mediator_ratio = _ratio(observed.log_exposure - observed.log_exposure_given_mediators)

    def stochastic(self, grid: Grid, plan: Plan, ratio: Array, *, follows: bool) -> Mean:
        """theta_1 if the mediators follow the new exposure, and theta_2 if they keep their law."""
        outcome = ratio * self.intermediate_ratio * (1 if follows else self.mediator_ratio)
        exposure = None if plan.score_has_ratio else np.ones(len(ratio))
        ratios = _Ratios(outcome, ratio, ratio if follows else None, exposure)
        return self._estimate(
            grid, plan.probabilities, plan.own, plan.scored, ratios, within=follows
        )

    def fixed(
        self,
        grid: Grid,
        natural: Plan,
        level: int,
        mediators_as_under: tuple[int, Array] | None = None,
    ) -> Mean:
        """Everyone at one level, with the mediators of that level or of another.

        The other comes with its log probability given the mediators, e(control | Z, W).
        """

        def inverse_probability(slot: int) -> Array:
            return (natural.own == slot) / natural.probabilities[slot]

        outcome = intermediate = mediator = inverse_probability(level)
        if mediators_as_under is not None:
            control, log_control = mediators_as_under
            odds = _ratio(log_control - self.observed.log_exposure_given_mediators)
            outcome = (natural.own == level) * odds / natural.probabilities[control]
            mediator = inverse_probability(control)
        first = np.zeros(len(outcome), int)
        ratios = _Ratios(outcome * self.intermediate_ratio, intermediate, mediator, first * 0.0)
        grid = Grid(*(table[level : level + 1] for table in vars(grid).values()))
        certain = np.ones((1, len(first)))
        return self._estimate(
            grid, certain, first, first, ratios, within=mediators_as_under is None
        )

    def _estimate(
        self,
        grid: Grid,
        probabilities: Array,
        own: Array,
        scored: Array,
        ratios: _Ratios,
        *,
        within: bool,
    ) -> Mean:
        weighting, observed = self.weighting, self.observed
        intermediate_weight = weighting.apply(ratios.intermediate)
        functional = Functional(
            outcome=self.outcome,
            outcome_mean=observed.outcome_mean,
            nested_mean=observed.within if within else observed.across,
            intermediate_probabilities=grid.probabilities,
            outcome_grid=grid.outcome_mean,
            nested_grid=grid.within if within else grid.across,
            exposure_probabilities=probabilities,
            own=own,
            scored=scored,
            outcome_weight=weighting.apply(ratios.outcome),
            intermediate_weight=intermediate_weight,
            mediator_weight=None if ratios.mediator is None else weighting.apply(ratios.mediator),
            exposure_weight=intermediate_weight if ratios.exposure is None else ratios.exposure,
        )
        others = [each for each in (ratios.intermediate, ratios.mediator) if each is not None]
        report = weighting.report(ratios.outcome, *others)
        return estimate_mean(functional, report, weighting, self.method)
