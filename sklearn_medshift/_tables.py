"""Out-of-fold predictions: what `_nuisance` makes and `_estimation` reads."""

from dataclasses import dataclass

from ._typing import Array

SMALLEST_PROBABILITY = 1e-12


@dataclass(frozen=True)
class FollowUp:
    """What the hazards make of censored times."""

    outcome: Array  # (rows,) Y*, which stands in for the outcome
    uncensored: Array  # (rows,) G: the chance of not being censored before the horizon
    # (2, rows) negative log likelihoods: of the learner, and of the whole sample's hazard.
    outcome_losses: Array
    censoring_losses: Array


@dataclass(frozen=True)
class Observed:
    """Predictions at each row as it was observed. All are (rows,)."""

    outcome_mean: Array  # m
    within: Array  # v
    across: Array  # s, or t
    log_exposure: Array  # g
    log_exposure_given_mediators: Array  # e
    log_intermediate: Array  # b
    log_intermediate_given_mediators: Array  # d
    seen_probability: Array
    log_control_given_mediators: Array | None = None  # e at the control level, for two levels
    follow_up: FollowUp | None = None


@dataclass(frozen=True)
class Atoms:
    """The exposure's natural law, g. The first two are (exposure atoms, rows)."""

    values: Array
    probabilities: Array
    # (rows,) the variance of g's error, where its learner knows it: in the log odds of a
    # discrete exposure, and in conditional variances for a continuous one.
    uncertainty: Array


@dataclass(frozen=True)
class Grid:
    """Predictions at each pair of atoms. All are (exposure atoms, confounder atoms, rows)."""

    probabilities: Array  # b
    outcome_mean: Array  # m
    within: Array  # v
    across: Array  # s, or t


@dataclass(frozen=True)
class Predictions:
    """All that the means need, apart from what a policy adds. Nothing here depends on delta."""

    observed: Observed
    exposure: Atoms
    grid: Grid
