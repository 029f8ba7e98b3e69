"""A fit on Dask collections: train on a sample, and answer from all the rows."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._audit.new_rows import audit_all_rows, check_order, note_training_sample
from .._checks import is_integer
from .._crossfit.means import EFFICIENT_METHODS
from .._crossfit.record import Deferred
from .._data.census import Census
from .._data.columns import Column
from .._data.frames import Frame
from .._data.roles import RoleChoice, find_roles
from .._data.training_sample import (
    TrainingSample,
    draw_sample,
    refuse_counters,
    refuse_stray_levels,
)
from .._estimands.base import WithOverall
from .._questions.all_rows import AllRows, Folds
from .._questions.analysis import Analysis
from .._questions.answer import describe_all_rows
from .._questions.evidence import Evidence
from .._questions.new_rows import Scorer
from .._questions.sums import Sums
from .._results.answer import Answer
from .._results.finding import Finding
from .._results.intervals import JointEstimate
from .._runtime.partitions import (
    Partitions,
    is_partitioned,
    refuse_lazy_beside,
    shuffled_apart,
    stand_in,
)
from .._typing import Array
from ..learners._fitting import draw_seed
from .parameters import Parameters

_HEAD_ROWS = 1000  # that a selector of columns is shown


@dataclass(frozen=True)
class Source:
    """Partitioned rows that have been counted, and the sample that was drawn from them."""

    partitions: Partitions
    census: Census
    sample: TrainingSample
    findings: list[Finding]
    seed: int

    @classmethod
    def draw(
        cls,
        arguments: dict[str, Any],
        choice: RoleChoice | None,
        random_state: Any,
        *,
        keeps_idle: bool = False,
    ) -> "Source":
        """Count and sample the arguments of `fit`. `choice` is None if X has other columns.

        Only the columns that have a role are read, unless it `keeps_idle` ones.
        """
        arguments = {name: values for name, values in arguments.items() if values is not None}
        if "y" not in arguments:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        X, findings = arguments["X"], [*check_order(shuffled_apart(arguments))]
        needed, exposures, modelled = list[Any](), list[Any](), list[Any]()
        if choice is not None:
            needed, exposures, modelled = _columns_with_roles(X, choice)
            arguments["X"] = X[needed] if hasattr(X, "columns") and not keeps_idle else X
        partitions, seed = Partitions.of(arguments), draw_seed(copy.deepcopy(random_state))
        census = Census.joined(partitions.map(Census.of))
        sample = draw_sample(partitions, census, exposures, seed)
        if not sample.is_whole:
            refuse_stray_levels(census, modelled)
            refuse_counters(census, needed)
        if hasattr(X, "columns"):  # Parameters may give columns by position, so none is left out.
            sample = replace(sample, X=sample.X.reindex(columns=X.columns))
        return cls(partitions, census, sample, findings, seed)

    @property
    def subject(self) -> str:
        """The words that begin a message about the sample, or none if it is all the rows."""
        if self.sample.is_whole:
            return ""
        return (
            f"In the training sample of {len(self.sample.positions):,} rows, which Dask's setting "
            "sklearn_medshift.training_rows can enlarge"
        )

    def for_training(self, parameters: Parameters) -> Parameters:
        """The parameters with which the sample is fitted, so as to serve all the rows."""
        estimation, correction = parameters.estimation, parameters.bias_correction
        return replace(
            parameters,
            n_repeats=1,
            random_state=self.seed,
            learners=replace(parameters.learners, serve_more_rows=True),
            estimation=replace(estimation, max_weight=estimation.cap(self.census.n_rows)),
            # With many rows, even a linear model's error is no longer small beside the noise.
            bias_correction=True if isinstance(correction, str) else correction,
        )

    @contextmanager
    def placing_errors(self) -> Iterator[None]:
        """A context whose errors about a column go on to say which partitions are at fault."""
        try:
            yield
        except (TypeError, ValueError) as error:
            subject = self.subject and f"{self.subject}: "
            text = f"{subject}{error} {self.census.whereabouts(str(error))}".strip()
            raise (TypeError if isinstance(error, TypeError) else ValueError)(text) from error


@dataclass(frozen=True)
class PartitionedFit:
    """What a fit keeps of rows that were too many to hold."""

    rows: AllRows | None  # None in a pickle, which cannot take a collection along
    factors: Array | None  # of each mean's growth, which its subgroups share
    # The sample's own, for the questions that are answered from it alone.
    answer: Answer
    provenance: Deferred[dict[str, Any]]
    caveat: Finding


@dataclass(frozen=True)
class Scored:
    """A fit's estimand in all the rows of its `Source`."""

    census: Census
    rows: AllRows
    means: JointEstimate
    shares: JointEstimate | None  # as in `Answer`
    correction: JointEstimate  # of the effects: what was taken out for bias, with its plain errors
    factors: Array | None
    sums: Sums
    n_clusters: int | None

    @classmethod
    def of(cls, source: Source, analysis: Analysis, scorer: Scorer) -> "Scored":
        """Score every row, in one pass."""
        estimand, outcome, census = analysis.estimand, analysis.schema.outcome, source.census
        folds = Folds.of(analysis, source.sample, census)
        rows = AllRows(source.partitions, folds, len(census.clusters) / census.share_sketched)
        # The question without an offset has the fit's means, and one more for its shares.
        null = estimand if estimand.mediated is None else estimand.without_offset()
        scorer = scorer if null == estimand else scorer.like(analysis.asking(null))
        (with_null,), sums, units = rows.measure([scorer])
        measured = with_null.only(list(WithOverall(estimand).means))
        means, shares = measured.corrected(estimand.contrasts, outcome), None
        if null != estimand:
            effects = with_null.corrected(null.contrasts, outcome).contrast(null.contrasts)
            shares = effects.only([estimand.mediated, estimand.whole]).compressed()
        plain = measured.means.contrast(estimand.contrasts)
        correction = replace(plain, values=means.contrast(estimand.contrasts).values - plain.values)
        factors = measured.factors(estimand.contrasts, outcome) if measured.growth else None
        n_clusters = int(units.occupied.sum()) if units.clustered else None
        return cls(census, rows, means.compressed(), shares, correction, factors, sums, n_clusters)

    @property
    def evidence(self) -> list[Evidence]:
        return self.sums.evidence[0]

    def audit(self, analysis: Analysis) -> list[Finding]:
        """The findings on a fit of the sample, whose counts and weights are those of all rows."""
        assert self.sums.shift is not None
        effects = self.means.contrast(analysis.estimand.contrasts)
        reported = analysis.estimand.means
        evidence = [
            replace(part, reports={k: x for k, x in part.reports.items() if k in reported})
            for part in self.evidence
        ]
        return [*audit_all_rows(analysis, effects, evidence, self.sums.shift)]

    def answer(self, of_sample: Answer, analysis: Analysis) -> Answer:
        """The sample's answer, with the estimates and the sentences of all the rows."""
        data, method = describe_all_rows(
            analysis, self.evidence[0].counts, self.n_clusters, self.correction
        )
        note = note_training_sample(len(analysis.study.sample), self.census.n_rows)
        return replace(
            of_sample,
            means=self.means,
            shares=self.shares,
            data=data,
            method=method,
            findings=[*of_sample.findings, note],
        )

    def provenance(self, of_sample: dict[str, Any]) -> dict[str, Any]:
        """The sample's provenance, with the counts of all the rows."""
        whole, census = self.evidence[0].counts.whole, self.census
        counts = {
            "rows": whole.rows,
            "rows with zero weight": sum(census.sizes.values()) - census.n_rows,
            "complete rows": whole.complete,
            "rows with an outcome": whole.seen,
            "clusters": self.n_clusters,
            "rows in the training sample": of_sample["counts"]["rows"],
        }
        # Imputations of the same rows have other samples, and must still be known for one design.
        design = dict.fromkeys(of_sample["design"]) | {"number of rows": whole.rows}
        weight = None if whole.weight == whole.rows else f"a total of {whole.weight:.6g}"
        design |= {"sample_weight": weight, "groups": self.n_clusters}
        return of_sample | {"counts": of_sample["counts"] | counts, "design": design}


def check_partitioned(arguments: dict[str, Any], parameters: Parameters) -> bool:
    """Whether X is a Dask collection. If so, refuse the parameters that cannot serve one."""
    refuse_lazy_beside(X := arguments["X"], arguments)
    if not is_partitioned(X):
        return False
    if not (parameters.cv is None or is_integer(parameters.cv)):
        raise ValueError(
            f"With a Dask collection, cv must be a number of folds; got {parameters.cv!r}. The "
            "folds are drawn within the training sample, and keep any groups whole."
        )
    if (method := parameters.estimation.method) not in EFFICIENT_METHODS:
        raise ValueError(
            f'With a Dask collection, method must be "tmle" or "onestep"; got {method!r}.'
        )
    return True


def _columns_with_roles(X: Any, choice: RoleChoice) -> tuple[list[Any], list[Any], list[Any]]:
    """The names of the columns with any role, of the exposures, and of all that get a law."""
    given = [choice.covariates, choice.categorical, *(x for v in choice.visits for x in v.values())]
    table = stand_in(X)
    if hasattr(X, "columns") and any(map(callable, given)):
        table = X.head(_HEAD_ROWS)
    frame = Frame(table)
    roles, names = find_roles(frame, choice, Column(None, np.zeros(0))), frame.columns.tolist()
    exposures = [names[j] for visit in roles.visits for j in visit["exposure"]]
    between = [names[j] for visit in roles.visits for j in visit["intermediate"]]
    return [names[j] for j in sorted(roles.by_position)], exposures, exposures + between
