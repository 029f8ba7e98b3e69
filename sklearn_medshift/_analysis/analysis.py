"""A study with its fitted nuisances: what every question starts from, whatever the engine."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._estimation.means import Mean, average_means
from .._estimation.weights import automatic_cap
from .._nuisance.choice import Learners
from .._nuisance.sizes import training_rows
from .._nuisance.training import Specification
from .._results.variance import Sampling
from .._study.new_rows import NewRows
from .._study.sample import Study
from .._typing import Array
from ..interventions._base import IntervenedLaw
from .counterfactuals import Counterfactual
from .description.losses import Loss
from .effects import Estimates
from .estimands.base import Estimand
from .estimands.overall import WithOverall
from .evidence import Evidence, Exposed

Self = TypeVar("Self", bound="Analysis")


@dataclass(frozen=True)
class Estimation:
    """The estimator's parameters of the same names."""

    method: str
    stabilize: bool
    max_weight: float | str | None

    def cap(self, n_rows: int) -> float:
        if self.max_weight == "auto":
            return automatic_cap(n_rows)
        return np.inf if self.max_weight is None else float(self.max_weight)


@dataclass(frozen=True)
class Work:
    """Likewise. They change no number."""

    n_jobs: int | None
    memory: Any = None
    verbose: int = 0


@dataclass(frozen=True)
class Analysis(ABC):
    """It holds the parameters as they were in `fit`, so that later changes cannot mix in."""

    study: Study
    estimand: Estimand
    specification: Specification
    estimation: Estimation
    n_jobs: int | None
    losses: list[dict[str, Loss]] | None = None  # the direct ones, kept where the rows are not

    # Fitting.

    @staticmethod
    @abstractmethod
    def check_learners(study: Any, learners: Learners) -> None:
        """Refuse a learner that cannot do its job on these data."""

    @staticmethod
    @abstractmethod
    def cost_of_repeat(study: Any) -> float:
        """As a multiple of that of a plain study with as many rows."""

    @staticmethod
    @abstractmethod
    def check_size(
        study: Any, estimand: Estimand, learners: Learners, n_repeats: int, n_jobs: int | None
    ) -> int | None:
        """Refuse what would not fit in memory, and give the `n_jobs` that there is room for."""

    @classmethod
    @abstractmethod
    def fit(
        cls, study: Any, estimand: Estimand, wanted: Specification, how: Estimation, work: Work
    ) -> "Analysis":
        """With the learners, the folds and the seed that are `wanted`."""

    @abstractmethod
    def asking(self, estimand: Estimand) -> "Analysis":
        """The same nuisances, with any more that another question needs."""

    @abstractmethod
    def study_at(self, horizon: float) -> Study: ...

    # Estimating.

    @property
    def complete(self) -> Study:
        """The rows that the nuisances score, weighted to stand for all."""
        return self.study

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.study.sample.share, self.study.clusters, self.study.strata)

    @property
    def trained_share(self) -> float:
        """Of the rows that the folds leave for training: the presets use part of a large sample."""
        sample = self.study.sample
        return min(training_rows(sample, self.specification.learners) / len(sample), 1)

    @property
    def counterfactuals(self) -> Mapping[str, Counterfactual]:
        return WithOverall(self.estimand).means

    @abstractmethod
    def estimate(self, known: Estimates | None = None) -> Estimates:
        """Means that are among those `known`, as at another delta, need no second solve."""

    def _estimates(self, by_repeat: list[dict[str, Mean]], laws: list[IntervenedLaw]) -> Estimates:
        averages = {name: average_means([x[name] for x in by_repeat]) for name in by_repeat[0]}
        outcome, method = self.study.sample.schema.outcome, self.estimation.method
        return Estimates(self.estimand, averages, self.sampling, outcome, method, by_repeat, laws)

    # Describing.

    @abstractmethod
    def exposures(self, estimates: Estimates, repeat: int = 0) -> Iterator[Exposed]: ...

    @abstractmethod
    def evidence(self, estimates: Estimates, members: Array | None = None) -> list[Evidence]:
        """Of the rows at these positions, or of all: as a whole, and then at any visits."""

    @abstractmethod
    def direct_losses(self) -> list[dict[str, Loss]]:
        """By repeat, for the nuisances whose targets are observed."""

    @abstractmethod
    def derived_losses(self) -> list[dict[str, Loss]]:
        """For the others."""

    @abstractmethod
    def learners(self) -> tuple[dict[str, list[Any]], dict[str, Any]]:
        """By nuisance: a learner for each fold, and its columns. Several variables give dicts."""

    @abstractmethod
    def stacks(self, nuisance: str) -> list[Any]:
        """Every learner of a nuisance, as it was fitted."""

    @abstractmethod
    def predictions(self, estimates: Estimates) -> dict[str, Array]:
        """Out of fold. Each is of all the rows, or of the complete ones."""

    @abstractmethod
    def describe_roles(self) -> list[str]:
        """Sentences on the columns, and on what is missing from them."""

    def visits_table(self, estimates: Estimates) -> pd.DataFrame | None:
        """Who is left at each visit, and each mean's effective rows; None for one time."""
        return None

    # New rows.

    @abstractmethod
    def without_rows(self, n_repeats: int | None) -> "Analysis":
        """The models of the first repeats, or of all."""

    def _without_rows(self: Self) -> Self:
        none, cap = np.empty(0, int), self.estimation.cap(len(self.study.sample))
        empty = replace(self.study.take(none), covariates=pd.DataFrame(), strata=None)
        empty = replace(empty, index=pd.Index([]), kept=none)
        wanted = replace(self.specification, sample=empty.sample, folds=[])
        how = replace(self.estimation, method="onestep", max_weight=cap)
        return replace(self, study=empty, specification=wanted, estimation=how, n_jobs=1)

    @abstractmethod
    def read(self, X: Any, y: Any, *design: Any) -> NewRows:
        """`design` is the weights, the groups and the strata."""

    @abstractmethod
    def on(self, study: Any, folds: Array) -> "Analysis":
        """Of new rows, each scored by one of the first repeat's fold models."""

    @abstractmethod
    def term_columns(self) -> tuple[list[Evidence], Array]:
        """Of new rows: (means, columns, rows), as `_estimation.one_step` lays them out."""

    @abstractmethod
    def expected_outcome(self, study: Study) -> Array:
        """Each row's scored mean given its covariates, on the scaled outcome."""
