"""The record that an engine returns. Every answer, diagnostic and check is written from it.

Arrays of means are on the scaled outcome. Unless a field says otherwise, an array has one entry
for each complete row, which is every row where gaps are not modelled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._data.study import Study
from .._data.variables import Variable
from .._typing import Array
from ..interventions._base import Intervention
from ..learners._hazard_density import HazardDensity, make_cells
from .counterfactuals import Hold, Population, Request
from .laws import ContinuousLaw, Law
from .means import Mean, WeightReport
from .pieces import SMALLEST_PROBABILITY, integrate
from .preparation import Preparation

_Value = TypeVar("_Value")


class Deferred(Generic[_Value]):
    """A part of a record that is costly, and so is computed when it is first called for."""

    def __init__(self, function: Callable[..., _Value], *arguments: Any) -> None:
        self._pending: tuple[Callable[..., _Value], tuple[Any, ...]] | None = function, arguments

    def __call__(self) -> _Value:
        if (pending := self._pending) is not None:
            # The arguments are let go, since they may hold the rows of the study.
            self._value, self._pending = pending[0](*pending[1]), None
        return self._value


@dataclass(frozen=True)
class AskedExposure:
    """One column of the exposure at one visit, and the levels of it that a question compares."""

    exposure: Variable
    levels: list[float]  # at which some mean puts everyone
    columns: tuple[Any, ...]  # its name, and those of the exposures changed with it
    visit: int | None = None  # if there are several
    place: tuple[int, int] = (1, 0)  # its block and its column, for `Study.of_exposure`
    population: Population | None = None


@dataclass(frozen=True)
class MeanWeights:
    """One mean's weights up to an exposure, and the outcome's residuals that they multiply."""

    learned: Array  # before stabilising, which would hide that needed rows are absent
    residuals: Array  # 0 where the outcome is not known
    cap: float  # that is still to be applied to them
    report: WeightReport | None = None  # on all the rows, if it was made with the estimate


@dataclass(frozen=True)
class ExposureWeights:
    """The weights that one exposure brings, averaged over the repeats.

    Where exposures are changed together, the first of them has the weights for all.
    """

    asked: AskedExposure
    observed: Array  # each row's value of it
    present: Array  # whether each row has it
    weights: dict[str, MeanWeights]  # by mean
    distinct: list[str]  # the means to report on, in order; others repeat one of these
    unsupported: list[Array]  # for each change, each row's chance of being sent where data are not
    intervened: Array | None  # (levels, rows) the chances of a discrete one that is changed


@dataclass(frozen=True)
class Demand:
    """A value or a window that some mean sends rows to, so that rows like them must be seen there.

    It depends on no fitted model.
    """

    variables: tuple[Variable, ...]  # the exposures that are set; none if mediators are held
    hold: Hold  # what they are set to
    place: tuple[int, int]  # the block and the column of the first, for `Study.of_exposure`
    visit: int | None  # if there are several
    reached: Array  # whether a row has the columns, and a history that the mean can lead to
    sent: Array  # whether it is one of those, and is sent there
    met: Array  # whether it is one of those, and is seen there
    among: Array | None = None  # whether it is in the population, if that is not everyone


@dataclass(frozen=True)
class OutcomeFit:
    """The outcome and its out-of-fold prediction, in one repeat."""

    observed: Array  # Y, with NaN where it is not known; for censored times it may be Y*
    fitted: Array  # m
    uncensored: Array | None = None  # the chance of being followed to the horizon, for Y*


@dataclass(frozen=True)
class ScoredRows:
    """What the nuisances make of each row. The audit can judge any subset of the rows by it."""

    study: Study
    complete: Study  # its complete rows, weighted to stand for all
    outcomes: list[OutcomeFit]  # by repeat
    exposures: list[ExposureWeights]  # in the order of time
    # For each mean that fixes or holds some columns: their names, and whether a row keeps to it.
    followers: dict[str, tuple[tuple[Any, ...], Array]]

    def for_means(self, names: list[str]) -> "ScoredRows":
        """These rows, of whose weights the audit is to judge only those of some means."""
        exposures = [replace(x, distinct=names if x.weights else []) for x in self.exposures]
        return ScoredRows(self.study, self.complete, self.outcomes, exposures, self.followers)


@dataclass(frozen=True)
class ExposureLaw:
    """One exposure's fitted law and its change, in the rows that have it, in the first repeat."""

    asked: AskedExposure
    observed: Array
    weights: Array  # the sampling weights
    natural: Array  # the chances (levels, rows) of a discrete exposure, or else its mean (rows,)
    # The rest are empty if the exposure is only set to some levels, or is left alone.
    intervention: Intervention | None = None
    intervened: Array | None = None  # (levels, rows) the new chances of a discrete exposure
    ratio: Array | None = None  # R, the new density over the natural one
    moved: Array | None = None  # where a rule sends each row; None for a tilt
    changes: Sequence[pd.Series] = ()  # for every repeat; see `change_of_law`

    @property
    def share(self) -> Array:
        """The sampling weights, scaled to sum to one."""
        return self.weights / self.weights.sum()


@dataclass(frozen=True)
class CovariateFit:
    """What the checks of confounding need at one exposure, in the rows that come to it.

    Right weights balance every function of the past, so that what the exposure adds to them has
    mean zero given that past.
    """

    sample: Sample  # with the past as its covariates, apart from earlier exposures
    share: float  # of all the rows
    names: tuple[Any, ...]  # of the exposure's columns
    residuals: Array  # what the regressions after the exposure leave; NaN where that is unknown
    added_weights: list[dict[str, Array]]  # by repeat and by mean, as they were used
    tilt_ratio: Array | None  # R, if the exposure is tilted
    folds: list[Array]  # the positions of the rows that each fold of the first repeat predicts
    preparations: list[Preparation]  # by fold
    # It maps some rows of each fold to their fitted outcome, as a function of the covariates alone.
    given_covariates: Callable[[list[Array]], Array]


@dataclass(frozen=True)
class Representers:
    """One repeat's weights on Y - m, and that residual, from which sensitivity bounds follow.

    They are those of a study in which nobody drops out and no outcome is missing.
    """

    outcome: Array  # Y, or Y* for censored times, and NaN where neither is known
    fitted: Array  # m, the last regression
    known: Array  # how many rows each stands for, among those that have an `outcome`
    reached: Array  # the same, among those that have the weights
    weights: dict[str, Array]  # H, by mean
    exposure_ratios: dict[str, Array]  # R, which is H without the mediators' ratios
    log_exposure: Array  # of the natural density of all the row's exposures
    given_exposure: Callable[[], Array]  # the mean of Y given A and W, at one time
    # At one time, for a mean's name: R in every row, and atoms (atoms, rows, exposures) with
    # weights (atoms, rows). A function's weighted sum over them is its plug-in term and its score.
    changed_exposure: Callable[[str], tuple[Array, Array, Array]]
    # For means at a level of one exposure: R if each row of the population were at that level.
    at_levels: dict[str, Array] = field(default_factory=dict)


FEWEST_OF_A_CLASS = 10  # rows, for a classifier to be judged by its held-out loss


@dataclass(frozen=True)
class Loss:
    """How well a nuisance predicts rows that it was not fitted on."""

    metric: str
    held_out: float
    constant: float  # of the best prediction that ignores the features
    is_telling: bool = True  # It is not if a row or two of a rare class decide it.


@dataclass(frozen=True)
class Nuisances:
    """The fitted learners, and their predictions, as the user is shown them."""

    models: dict[str, list[Any]]  # by nuisance, for each fold; several variables give dicts
    features: dict[str, Any]  # by nuisance, the names of the learners' columns
    stacks: dict[str, list[Any]]  # by nuisance, every learner as it was fitted
    predictions: dict[str, Array]  # out of fold, each of all the rows or of the complete ones


@dataclass(frozen=True)
class Record(ScoredRows):
    """All that an engine found, for one request on one set of rows."""

    request: Request
    means: dict[str, Mean]  # by name, over all repeats, with influence values and weights as used
    by_repeat: list[dict[str, Mean]]
    by_quarter: list[
        dict[str, Mean]
    ]  # as the first repeat, with a quarter of the training rows; or empty
    trained_share: float  # of the rows that the folds leave; presets use part of a large sample
    laws: Deferred[list[ExposureLaw]]  # in the order of `exposures`
    losses: Deferred[list[dict[str, Loss]]]  # by repeat, of the nuisances with observed targets
    derived_losses: Deferred[list[dict[str, Loss]]]  # by repeat, of the others
    nuisances: Deferred[Nuisances]
    demands: Deferred[list[Demand]]  # of the means whose mediators follow, in the order of time
    covariate_fits: Callable[[], list[CovariateFit]]  # in the order of time; too large to be kept
    representers: Callable[[], list[Representers]]  # by repeat; none if events fall between visits
    complete_chances: Array | None = None  # of every row, if gaps are modelled
    # With several visits: each mean's effective rows, by the block at which a visit starts.
    effective_rows: dict[int, dict[str, float]] = field(default_factory=dict)

    def on_all_rows(self, values: Array) -> Array:
        """Spread values (..., complete rows) over all the rows, keeping their weighted mean."""
        sample = self.study.sample
        if not sample.schema.gaps:
            return values
        whole, complete = np.zeros((*values.shape[:-1], len(sample))), sample.complete
        whole[..., complete] = values * self.complete.sample.share / sample.share[complete]
        return whole


def demands_of_rule(
    asked: AskedExposure, observed: Array, moved: Array, reached: Array
) -> list[Demand]:
    """The demand for each level of a discrete exposure to which some `reached` rows are moved."""
    return [
        Demand(
            (asked.exposure,),
            Hold.at(np.array([level])),
            asked.place,
            asked.visit,
            reached,
            reached & (moved == level),
            reached & (observed == level),
        )
        for level in np.unique(moved[reached & (moved != observed)])
    ]


def natural_summary(variable: Variable, atoms: Array, chances: Array) -> Array:
    """A law's chances if the variable is discrete, or else its mean, as in `ExposureLaw.natural`.

    The `atoms` and their `chances` each have the shape (atoms, rows).
    """
    return chances if variable.is_discrete else integrate(atoms, chances)


def change_of_law(
    law: ExposureLaw, atoms: Array, natural: Array, intervened: Array | None
) -> pd.Series:
    """The share of rows that an intervention moves, and the exposure's mean before and after it.

    A rule is applied to the observed rows. A tilt is applied to the fitted law, whose `atoms` have
    the `natural` chances before it and the `intervened` ones after it.
    """
    variable, share = law.asked.exposure, law.share
    assert law.intervention is not None
    quantity = partial(law.intervention._as_quantity, variable)
    observed = quantity(law.observed)
    if law.moved is None:
        gained = intervened - natural
        moved = np.abs(gained).sum(axis=0) / 2
        after = share @ (observed + integrate(quantity(atoms), gained))
        after = np.clip(after, observed.min(), observed.max())
    else:
        moved = np.abs(law.moved - law.observed) > variable.tolerance
        after = share @ quantity(law.moved)
    index = ["share_moved", "mean_before", "mean_after"]
    return pd.Series([share @ moved, share @ observed, after], index, name=variable.name)


def weight_columns(request: Request, means: dict[str, Mean]) -> dict[str, Array]:
    """The weights of each reported mean as they were used, named for `Nuisances.predictions`."""
    return {f"weight_{name}": means[name].outcome_weight for name in request.reported}


def log_loss(event: Array, chance: Array, weights: Array) -> Loss:
    """The log loss of the predicted `chance` of an `event`. All three arrays are (rows,)."""
    losses = (
        _negative_log_likelihood(event, chance),
        _negative_log_likelihood(event, float(np.average(event, weights=weights))),
    )
    held_out, constant = np.average(losses, axis=1, weights=weights)
    n_rarer = min(np.count_nonzero(event), np.count_nonzero(event != 1))
    return Loss("log loss", held_out, constant, bool(n_rarer >= FEWEST_OF_A_CLASS))


def squared_loss(sample: Sample, target: Array, prediction: Array, weights: Array) -> Loss:
    """The mean squared error of a prediction (rows,), in variances of the outcome."""
    errors = np.array([target - prediction, target - np.average(target, weights=weights)])
    squares = (errors / sample.schema.outcome.spread) ** 2
    return Loss("squared error", *np.average(squares, axis=1, weights=weights))


def histogram_loss(
    laws: Sequence[Sequence[Law]], folds: list[Array], values: Array, weights: Array
) -> float:
    """The log loss of a histogram of each column of `values` (rows, variables), summed.

    It is the baseline for the fitted `laws`, which are listed by fold and then by variable. `folds`
    holds the positions of each fold's rows. A value that was not recorded is NaN, and is free.
    """
    logs = np.zeros(len(values))
    for column, by_fold in zip(values.T, zip(*laws, strict=True), strict=True):
        has, log_density = ~np.isnan(column), np.zeros(len(column))
        log_density[has] = _log_histogram(by_fold[0], column[has], weights[has])
        for law, rows in zip(by_fold, (rows[has[rows]] for rows in folds), strict=True):
            # A spike is worth many nats, so a law that has some is held against the same ones.
            if isinstance(law, ContinuousLaw) and isinstance(law.density, HazardDensity):
                log_density[rows] = law.log_of(law.density._log_marginal, column[rows])
        logs += log_density
    return float(-np.average(logs, weights=weights))


def _negative_log_likelihood(event: Array, chance: Array | float) -> Array:
    return -np.log(np.maximum(np.where(event, chance, 1 - chance), SMALLEST_PROBABILITY))


def _log_histogram(law: Law, values: Array, weights: Array) -> Array:
    if not isinstance(law, ContinuousLaw):
        codes = law.variable.codes(values)
        return np.log((np.bincount(codes, weights) / weights.sum())[codes])
    standard = law.variable.standardise(values)
    cells = make_cells(standard, weights, 10, spikes=False)
    return np.log(cells.mass / np.diff(cells.edges))[cells.locate(standard)]
