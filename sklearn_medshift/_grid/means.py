"""Turn one repeat's tables into a mean with its influence values.

`RepeatTables.estimate` picks the tables that a mean needs. `MeanEstimator` forms its weights, and
`_estimate_mean` applies one of the four methods.
"""

import copy
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._crossfit.counterfactuals import AtLevel, Nudged, Request
from .._crossfit.means import (
    EFFICIENT_METHODS,
    SOLVED,
    Mean,
    Terms,
    Weighting,
    WeightReport,
    one_step,
)
from .._crossfit.pieces import SMALLEST_PROBABILITY, joined
from .._data.sample import Schema
from .._runtime.workers import Runner
from .._typing import Array
from ..interventions._base import IntervenedLaw, Intervention
from .exposure import natural_exposure
from .influence import (
    Functional,
    Targeted,
    initial_integrals,
    plug_in_term,
    score_parts,
    score_terms,
    starting_term,
    target,
)
from .out_of_fold import CrossFit
from .tables import Grid, Observed, StreamedGrid, over_grid

GridMean: TypeAlias = Nudged | AtLevel
_LARGEST_LOG_RATIO = 100.0


class RepeatTables:
    """One repeat's tables and the exposure's laws, which all of its means share."""

    def __init__(
        self,
        repeat: CrossFit,
        covariates: pd.DataFrame,
        request: Request,
        estimator: "MeanEstimator",
        run: Runner,
    ) -> None:
        self.repeat, self.estimator, self.run = repeat, estimator, run
        self.population, intervention = request.population, request.intervention
        self.natural = natural_exposure(repeat, repeat.predictions.exposure, covariates)
        self.keeps_grid = keeps_grid(intervention, repeat.sample.schema)
        self.intervened: IntervenedLaw | None = None
        if intervention is not None:
            law = intervention._law(self.natural)
            self.intervened = replace(law, ratio=law.ratio().copy)

    def estimate(self, mean: GridMean) -> Mean:
        """Estimate one mean in the complete rows."""
        tables = self._linked() if mean.linked else self
        return tables._nudged(mean) if isinstance(mean, Nudged) else tables._at_level(mean)

    def _nudged(self, mean: Nudged) -> Mean:
        repeat, run, follows = self.repeat, self.run, mean.mediators_follow
        law = self.natural.unchanged() if mean.intervention is None else self.intervened
        assert law is not None
        grid: Grid | StreamedGrid
        if self.keeps_grid:
            grid = repeat.natural_grid(run)
        elif follows and self.estimator.method != "plugin":
            # The integral over g cancels against g's score, so neither is needed.
            law, grid = law.of_observed(), repeat.predictions.grid
            grid = grid if law.atoms is None else repeat.grid(law.atoms, run, follows=True)
        else:
            atoms = self.natural.atoms if law.atoms is None else law.atoms
            grid = repeat.streamed_grid(atoms, run, follows=follows)
        return self.estimator.stochastic(grid, law, law.ratio(), follows=follows)

    def _at_level(self, mean: AtLevel) -> Mean:
        codes, law = self.natural.domain.codes, self.natural.unchanged()
        among: tuple[Array, Array] | None = None
        if (population := self.population) is not None:
            (chance,) = law.probabilities[codes(np.array(population.levels))]
            among = population.members(self.repeat.sample.values[0]), chance / population.share
        grid = self.repeat.predictions.grid
        return self.estimator.fixed(grid, law, among, *codes(np.array(mean.levels)))

    def _linked(self) -> "RepeatTables":
        """The tables of the world as it is, in which the confounders count among the mediators."""
        linked, unlinked = copy.copy(self), self.estimator
        assert self.repeat.linked is not None
        linked.repeat, observed = self.repeat.linked, self.repeat.linked.predictions.observed
        linked.estimator = MeanEstimator(
            self.repeat.outcome, observed, unlinked.weighting, unlinked.method
        )
        return linked


@dataclass(frozen=True)
class _Ratios:
    """The weights of a `Functional` before capping and stabilising. Each is (rows,)."""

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
        """The mean under an intervened `law`, whose density over the natural one is `ratio`.

        It is theta_1 if the mediators follow the new exposure, and theta_2 if they keep their law.
        """
        outcome = ratio * self.intermediate_ratio
        if not follows:
            outcome *= self.mediator_ratio
        exposure = None if law.score_has_ratio else np.ones(len(ratio))
        ratios = _Ratios(outcome, ratio, ratio if follows else None, exposure)
        return self._estimate(grid, law, ratios, within=follows)

    def fixed(
        self,
        grid: Grid,
        natural: IntervenedLaw,
        among: tuple[Array, Array] | None,
        level: int,
        control: int | None = None,
    ) -> Mean:
        """The mean with everyone at one level, and the mediators as at that or the `control`.

        `among` has a `Population`'s members and its omega.
        """
        members, omega = among or (1.0, 1.0)

        def inverse_probability(atom: int) -> Array:
            return (natural.observed_atom == atom) * (omega / natural.probabilities[atom])

        outcome = intermediate = mediator = inverse_probability(level)
        if control is not None:
            log_control = self.observed.log_control_given_mediators
            assert log_control is not None
            odds = _ratio(log_control, self.observed.log_exposure_given_mediators)
            outcome = (
                (natural.observed_atom == level) * odds * omega / natural.probabilities[control]
            )
            mediator = inverse_probability(control)
        first = np.zeros(len(outcome), int)
        ratios = _Ratios(outcome * self.intermediate_ratio, intermediate, mediator, first * 0.0)
        grid = Grid(*(table[level : level + 1] for table in vars(grid).values()))
        certain = replace(
            natural, probabilities=np.ones((1, len(first))), observed_atom=first, scored_atom=first
        )
        mean = self._estimate(grid, certain, ratios, within=control is None, members=members)
        at_level = np.minimum(omega / natural.probabilities[level], self.weighting.cap)
        if self.weighting.stabilize:
            at_level /= self.weighting.share @ (at_level * (natural.observed_atom == level)) or 1
        return replace(mean, ratio_at_level=members * at_level)

    def _estimate(
        self,
        grid: Grid | StreamedGrid,
        law: IntervenedLaw,
        ratios: _Ratios,
        *,
        within: bool,
        members: Array | float = 1.0,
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
            observed_atom=law.observed_atom,
            scored_atom=law.scored_atom,
            outcome_weight=weighting.apply(outcome_ratio),
            intermediate_weight=intermediate_weight,
            mediator_weight=None if ratios.mediator is None else mediator_weight,
            exposure_weight=intermediate_weight if ratios.exposure is None else ratios.exposure,
            exposure_correction=law.correction if self.method in EFFICIENT_METHODS else None,
            members=members,
        )
        others = [ratio for ratio in (ratios.intermediate, ratios.mediator) if ratio is not None]
        report = weighting.report(self.outcome - observed.outcome_mean, outcome_ratio, *others)
        mean = _estimate_mean(functional, grid, report, weighting, self.method)
        complete = weighting.apply(ratios.outcome) if has_missing else mean.outcome_weight
        return replace(mean, complete_weight=complete, exposure_ratio=intermediate_weight)


def keeps_grid(intervention: Intervention | None, schema: Schema) -> bool:
    """Whether the means share the grid at g's atoms; if not, each predicts what it needs."""
    return schema.exposure.is_discrete or intervention is None or intervention._is_tilt


def _estimate_mean(
    functional: Functional,
    grid: Grid | StreamedGrid,
    report: WeightReport,
    weighting: Weighting,
    method: str,
) -> Mean:
    weight, share = functional.outcome_weight, weighting.share
    if method == "ipw":
        estimate = float((share * weight) @ functional.outcome / (share @ weight or np.nan))
        if np.ndim(functional.members):  # A population's means must be linear in the rows.
            values = weight * functional.outcome / (share @ weight or np.nan)
            return Mean(estimate, estimate, values, None, weight, report, converged=True)
        return Mean(estimate, estimate, functional.outcome, weight, weight, report, converged=True)
    if method != "tmle":
        untargeted = over_grid(
            len(share), _untargeted, grid, functional, isinstance(grid, StreamedGrid)
        )
        if method == "plugin":
            estimate = float(share @ untargeted.terms.plug_in)
            return Mean(estimate, estimate, untargeted.terms.plug_in, None, weight, report, True)
        estimate, values = one_step(untargeted.terms, share)
        initial = float(share @ untargeted.start)
        return Mean(estimate, initial, values, None, weight, report, True, terms=untargeted.terms)
    targeted = target(functional, grid, weighting)
    plug_in, values = joined(len(share), _targeted, targeted, functional)
    most = share @ functional.members if np.ndim(functional.members) else 1
    estimate, initial = float(np.clip(share @ plug_in, 0, most)), float(share @ targeted.start)
    remainder = share @ values - estimate
    values = values - remainder
    converged = abs(remainder) <= SOLVED * np.linalg.norm(share * (values - estimate)) + 1e-8
    return Mean(estimate, initial, values, None, weight, report, bool(converged))


@dataclass(frozen=True)
class _Untargeted:
    start: Array  # (rows,) see `starting_term`
    terms: Terms


def _untargeted(grid: Grid, functional: Functional, streamed: bool) -> _Untargeted:
    integrals = initial_integrals(grid, functional)
    parts = np.swapaxes(list(score_parts(functional, integrals)), 0, 1)
    terms = Terms(plug_in_term(functional, integrals), *parts)
    return _Untargeted(starting_term(functional, integrals, observed=streamed), terms)


def _targeted(targeted: Targeted, functional: Functional) -> Array:
    """The plug-in term and D after targeting, of shape (2, rows)."""
    plug_in = plug_in_term(functional, integrals := targeted.finished())
    return np.array([plug_in, plug_in + score_terms(score_parts(functional, integrals))])


def _ratio(log_numerator: Array, log_denominator: Array) -> Array:
    ratio = log_numerator - log_denominator
    return np.exp(np.minimum(ratio, _LARGEST_LOG_RATIO, out=ratio), out=ratio)
