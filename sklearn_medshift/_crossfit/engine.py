"""What an engine is asked, and what it must be able to do.

There are two. The grid is the paper's estimator, for one exposure at one time. The chain takes any
graph of blocks. Each fits its nuisances, and turns a `Request` into a `Record`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from .._data.encoding import width_advice
from .._data.new_rows import NewRows
from .._data.sample import Sample, Schema
from .._data.study import Study, in_blocks
from .._runtime.workers import jobs_that_fit, require_memory
from .._typing import Array
from .choice import Learners, check_handover, check_known_column
from .counterfactuals import Counterfactual, Request
from .folds import Specification
from .means import automatic_cap
from .record import Record, ScoredRows

Self = TypeVar("Self", bound="Engine")
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Estimation:
    """How the means are estimated from the nuisances: the estimator's parameters of these names."""

    method: str
    stabilize: bool
    max_weight: float | str | None

    def cap(self, n_rows: int) -> float:
        """The largest weight that is allowed in a sample of this many rows."""
        if self.max_weight == "auto":
            return automatic_cap(n_rows)
        return np.inf if self.max_weight is None else float(self.max_weight)


@dataclass(frozen=True)
class Work:
    """How the work is run. These settings change no estimate."""

    n_jobs: int | None
    memory: Any = None
    verbose: int = 0


@dataclass(frozen=True)
class MemoryUse:
    """The bytes that a fit is expected to need, and the words for an error if it cannot."""

    predictions: str  # what is kept
    cure: str  # for keeping too much
    predicting: float  # the peak while predictions are made
    training_shape: tuple[float, int]  # the rows and columns that a learner is given
    fitting: float  # the peak while a learner is fitted
    by_worker: float  # what each further worker adds

    def check(self, schema: Schema, n_jobs: int | None) -> int | None:
        """Refuse what one worker could not hold, and give the `n_jobs` that there is room for."""
        require_memory(self.predicting, self.predictions, self.cure)
        what = "Fitting on {:,.0f} rows by {:,} columns".format(*self.training_shape)
        require_memory(self.fitting, what, width_advice(schema.covariates + schema.later_encoders))
        return jobs_that_fit(n_jobs, max(self.predicting, self.fitting), self.by_worker)


def fits_in_memory(memory_use: Callable[[int], MemoryUse], schema: Schema, n_repeats: int) -> bool:
    """Whether one worker could hold a fit of so many repeats."""
    try:
        memory_use(n_repeats).check(schema, 1)
    except ValueError:
        return False
    return True


@dataclass(frozen=True)
class Engine(ABC):
    """A study's fitted nuisances, with the settings of `fit`, which no later change affects.

    What it holds by repeat follows `Specification.repeats`, and so ends in any quarters.
    """

    study: Study
    request: Request
    specification: Specification
    estimation: Estimation
    n_jobs: int | None

    shares_predictions: ClassVar[bool] = False

    # Before a fit.

    @staticmethod
    def arrange(study: Study) -> Study:
        """The study, laid out as this engine reads it."""
        return study

    @staticmethod
    @abstractmethod
    def cost_of_repeat(study: Study) -> float:
        """The cost of one repeat, as a multiple of that for a plain study with as many rows."""

    @staticmethod
    @abstractmethod
    def memory_use(study: Study, request: Request, learners: Learners, n_repeats: int) -> MemoryUse:
        """The memory that a fit will need."""

    # Fitting and estimating.

    @classmethod
    @abstractmethod
    def fit(
        cls,
        study: Study,
        request: Request,
        specification: Specification,
        estimation: Estimation,
        work: Work,
        *,
        predicts: bool = True,
    ) -> "Engine":
        """Cross-fit the nuisances. Pass `predicts=False` if `expected_outcome` is not needed."""

    def with_outcome(self, study: Study, specification: Specification) -> "Engine":
        """An engine for the same rows and folds, with another outcome.

        An engine keeps any nuisances that do not depend on the outcome. By default all do.
        """
        arguments = study, self.request, specification, self.estimation, Work(self.n_jobs)
        return self.fit(*arguments, predicts=False)

    @abstractmethod
    def asking(self, request: Request) -> "Engine":
        """An engine for another request: these nuisances, and any more that it needs."""

    @property
    def refits_by_delta(self) -> bool:
        """Whether another delta needs new fits or predictions, and so is costly."""
        return True

    def for_many_deltas(self: Self) -> Self:
        """An engine that keeps, at some cost in memory, the predictions that all deltas share."""
        return self

    @abstractmethod
    def changes(self, request: Request) -> list[pd.Series]:
        """The `ExposureLaw.changes` that a request makes, with no fit of any regression."""

    @abstractmethod
    def estimate(self, known: Record | None = None) -> Record:
        """The record of the requested means.

        Means that are in a `known` record, such as that of another delta, are not solved again.
        """

    def unstabilised(self: Self) -> Self:
        """An engine for one-step means from these nuisances, with weights that are not scaled."""
        return replace(self, estimation=replace(self.estimation, method="onestep", stabilize=False))

    def distinct_means(self) -> Mapping[str, Counterfactual]:
        """The requested means, in a form in which those that must coincide are equal."""
        return self.request.means

    def through(self, mediators: tuple[int, ...]) -> "Engine":
        """An engine for the effect through the mediators at these positions alone."""
        raise NotImplementedError

    # New rows.

    @abstractmethod
    def without_rows(self, *, to_score: bool) -> "Engine":
        """A copy with no rows: `to_score` new ones with `on`, or else for `expected_outcome`."""

    def scorable(self, new: NewRows) -> NewRows:
        """New rows, less any that the fitted nuisances cannot score."""
        return new

    def predictions_in(self, study: Study, folds: Array) -> Any:
        """What all deltas share of the work of `on`, or None unless it `shares_predictions`."""
        return None

    @abstractmethod
    def on(self, study: Study, folds: Array, shared: Any = None) -> "Engine":
        """An engine for new rows, which scores each by its fold's models.

        `shared` may be the `predictions_in` these rows of an engine with the same nuisances.
        """

    @abstractmethod
    def summands(self) -> tuple[ScoredRows, Array]:
        """The scored new rows, and each one's terms of the one-step estimates.

        The terms have the shape (repeats, means, columns, rows), with the columns of
        `term_columns`. The repeats are the first one, and any quarters.
        """

    @abstractmethod
    def expected_outcome(self, study: Study) -> Array:
        """The request's scored mean given each row's covariates, (rows,), on the scaled outcome."""

    def _parted(self, by_repeat: list[_Item]) -> tuple[list[_Item], list[_Item]]:
        """A list by repeat, cut into the repeats that are averaged, and the quarters."""
        n_averaged = len(by_repeat) - len(self.specification.quarters)
        return by_repeat[:n_averaged], by_repeat[n_averaged:]

    def _kept(self, by_repeat: list[_Item], to_score: bool) -> list[_Item]:
        """What `without_rows` keeps: the first repeat and the quarters, or the averaged ones."""
        averaged, quarters = self._parted(by_repeat)
        return averaged[:1] + quarters if to_score else averaged

    def _emptied(self: Self, to_score: bool) -> Self:
        """A copy whose study has no rows, and which keeps the fit's cap on the weights."""
        no_rows, cap = np.empty(0, int), self.estimation.cap(len(self.study.sample))
        empty = replace(
            self.study.take(no_rows),
            history=pd.DataFrame(),
            strata=None,
            index=pd.Index([]),
            kept=no_rows,
        )
        quarters: list[Any] = [[] for _ in self.specification.quarters if to_score]
        return replace(
            self,
            study=empty,
            specification=replace(
                self.specification, sample=empty.sample, folds=[], quarters=quarters
            ),
            estimation=replace(self.estimation, method="onestep", max_weight=cap),
            n_jobs=1,
        )


def check_learners(study: Study, learners: Learners) -> None:
    """Refuse, before any fit, a learner that cannot do its job on these data."""
    sample = study.sample
    learners.check_read(study.schema)
    if study.schema.models_gaps:
        if len(study.schema.exposures) == 1:
            learners.check(sample, study.schema.exposure)
            check_handover(learners, sample)
            return
        study = in_blocks(study.complete_rows())
        # The complete rows will be weighted, so the learners must still be told of the gaps.
        sample = replace(sample, schema=replace(study.schema, gaps=sample.schema.gaps))
    for visit in range(1, study.schema.n_visits + 1):
        try:
            _check_visit(study, sample, learners.at_visit(visit), visit)
        except (TypeError, ValueError) as error:
            if not learners.by_visit:
                raise
            raise type(error)(f"At visit {visit}: {error}") from error


def _check_visit(study: Study, sample: Sample, learners: Learners, visit: int) -> None:
    """Refuse one visit's learners. Each exposure has its own past, and they must suit them all."""
    data, others = study.longitudinal, dict(learners.overrides)
    of_exposure = {"exposure": others.pop("exposure")} if "exposure" in others else {}
    replace(learners, overrides=others).check(sample, study.schema.exposure)
    for block in (j for j in data.exposures if data.blocks[j].visit == visit):
        for column, variable in enumerate(data.blocks[block].variables):
            learners.check(sample, variable)
            alone = study.of_exposure(block, column)
            check_handover(replace(learners, overrides=of_exposure), alone.sample)
            if learners.know_exposure:
                check_known_column(of_exposure["exposure"], alone.history)
