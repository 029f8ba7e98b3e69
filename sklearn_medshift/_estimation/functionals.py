"""Put the nuisance tables together as each mean's influence function needs them."""

from dataclasses import dataclass, replace

import numpy as np

from .._tables import SMALLEST_PROBABILITY, Grid, Observed, StreamedGrid
from .._typing import Array
from ..interventions._base import IntervenedLaw
from .influence import Functional
from .means import EFFICIENT_METHODS, Mean, estimate_mean
from .weights import Weighting

_LARGEST_LOG_RATIO = 100.0


def _ratio(log_numerator: Array, log_denominator: Array) -> Array:
    ratio = log_numerator - log_denominator
    return np.exp(np.minimum(ratio, _LARGEST_LOG_RATIO, out=ratio), out=ratio)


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
        self.intermediate_ratio = _ratio(
            observed.log_intermediate, observed.log_intermediate_given_mediators
        )
        self.mediator_ratio = _ratio(observed.log_exposure, observed.log_exposure_given_mediators)
        self.for_missing = seen / np.maximum(observed.seen_probability, SMALLEST_PROBABILITY)
        self.outcome = np.where(seen, outcome, 0)

    def stochastic(
        self, grid: Grid | StreamedGrid, law: IntervenedLaw, ratio: Array, *, follows: bool
    ) -> Mean:
        """theta_1 if the mediators follow the new exposure, and theta_2 if they keep their law."""
        outcome = ratio * self.intermediate_ratio
        if not follows:
            outcome *= self.mediator_ratio
        exposure = None if law.score_has_ratio else np.ones(len(ratio))
        ratios = _Ratios(outcome, ratio, ratio if follows else None, exposure)
        return self._estimate(grid, law, ratios, within=follows)

    def fixed(
        self, grid: Grid, natural: IntervenedLaw, level: int, control: int | None = None
    ) -> Mean:
        """Everyone at one level, with the mediators of that level or of the control level."""

        def inverse_probability(atom: int) -> Array:
            return (natural.own == atom) / natural.probabilities[atom]

        outcome = intermediate = mediator = inverse_probability(level)
        if control is not None:
            log_control = self.observed.log_control_given_mediators
            assert log_control is not None
            odds = _ratio(log_control, self.observed.log_exposure_given_mediators)
            outcome = (natural.own == level) * odds / natural.probabilities[control]
            mediator = inverse_probability(control)
        first = np.zeros(len(outcome), int)
        ratios = _Ratios(outcome * self.intermediate_ratio, intermediate, mediator, first * 0.0)
        grid = Grid(*(table[level : level + 1] for table in vars(grid).values()))
        certain = replace(natural, probabilities=np.ones((1, len(first))), own=first, scored=first)
        return self._estimate(grid, certain, ratios, within=control is None)

    def _estimate(
        self,
        grid: Grid | StreamedGrid,
        law: IntervenedLaw,
        ratios: _Ratios,
        *,
        within: bool,
    ) -> Mean:
        weighting, observed = self.weighting, self.observed
        has_missing = (self.for_missing != 1).any()
        outcome_ratio = ratios.outcome * self.for_missing if has_missing else ratios.outcome
        intermediate_weight = mediator_weight = weighting.apply(ratios.intermediate)
        if ratios.mediator is not None and ratios.mediator is not ratios.intermediate:
            mediator_weight = weighting.apply(ratios.mediator)
        functional = Functional(
            outcome=self.outcome,
            outcome_mean=observed.outcome_mean,
            nested_mean=observed.within if within else observed.across,
            within=within,
            exposure_probabilities=law.probabilities,
            own=law.own,
            scored=law.scored,
            outcome_weight=weighting.apply(outcome_ratio),
            intermediate_weight=intermediate_weight,
            mediator_weight=None if ratios.mediator is None else mediator_weight,
            exposure_weight=intermediate_weight if ratios.exposure is None else ratios.exposure,
            exposure_correction=law.correction if self.method in EFFICIENT_METHODS else None,
        )
        others = [each for each in (ratios.intermediate, ratios.mediator) if each is not None]
        report = weighting.report(self.outcome - observed.outcome_mean, outcome_ratio, *others)
        mean = estimate_mean(functional, grid, report, weighting, self.method)
        complete = weighting.apply(ratios.outcome) if has_missing else mean.outcome_weight
        return replace(mean, complete_weight=complete, exposure_ratio=intermediate_weight)
