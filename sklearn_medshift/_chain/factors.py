"""Fit the factors, the models of single blocks given their past, which all the means share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._crossfit.folds import Fold, Specification, pilot_rows, run_folds
from .._data.longitudinal import LongitudinalData
from .._data.roles import CONFOUNDERS, EXPOSURE, INTERMEDIATE, INTERVAL, MARKERS, MEDIATORS, OUTCOME
from .._data.sample import sort_keys
from .._runtime.workers import Runner, Task
from .._typing import Array
from ..learners._preset import is_flexible
from .block_laws import BlockLaw, fit_block_law, fit_likelihood
from .likelihoods import Conditional, columns_of, needed_laws, variables_of
from .models import (
    FeatureArrays,
    FeatureLayout,
    TrainingSet,
    feature_matrix,
    fit_classes,
    fit_final_outcome,
    fit_time_lost,
    observed_arrays,
    past_of,
)

Name: TypeAlias = tuple[Any, ...]  # a nuisance, its block, and whatever else sets it apart
# A job is a function of a training set and a pilot's model, and each repeat's other arguments.
Job: TypeAlias = tuple[Callable[..., Any], list[tuple[Any, ...]]]
Fitted: TypeAlias = dict[Name, list[list[Any]]]  # each factor's models, by repeat and then by fold
_LAWS = {
    CONFOUNDERS: "confounder",
    EXPOSURE: "exposure",
    INTERMEDIATE: "intermediate",
    MARKERS: "attendance",
    MEDIATORS: "mediator",
}


@dataclass(frozen=True)
class Factors:
    """One repeat's fitted factors, with the rows that each fold's models are to predict."""

    data: LongitudinalData
    folds: Array  # (rows,) the fold that predicts each row
    models: dict[Any, list[Any]]  # by name, and then by fold
    seed: int
    probability_floor: float  # of staying
    natural_laws: dict[Any, Any] | None = None  # if `natural_law` is to keep what it finds

    def out_of_fold(
        self, name: Any, usable: Array, function: Callable[[Any, Array], Array]
    ) -> Array:
        """Apply each fold's model to its `usable` rows, and join the results as (..., rows).

        `function` takes a model and the positions of some rows. Rows that are not usable are filled
        with the result of one that is.
        """
        places = [np.flatnonzero(usable & (self.folds == k)) for k in range(len(self.models[name]))]
        # New rows may have none that is usable, and the result must still have its shape.
        places[0] = places[0] if usable.any() else np.zeros(1, int)
        parts = [
            (function(model, rows), rows)
            for model, rows in zip(self.models[name], places, strict=True)
            if len(rows)
        ]
        whole = np.repeat(parts[0][0][..., :1], len(self.data), axis=-1)
        for part, rows in parts:
            whole[..., rows] = part
        return whole

    def predicted(self, name: Any, usable: Array, arrays: FeatureArrays | None = None) -> Array:
        """A model's out-of-fold predictions at `arrays`, or else at its block's observed past."""
        features = past_of(self.data, name[1])[1] if arrays is None else arrays
        return self.out_of_fold(name, usable, lambda model, rows: model.predict(features, rows))

    def log_density(self, law: Conditional, replaced: dict[int, Array] | None = None) -> Array:
        """A law's out-of-fold log density, (copies, rows), of the standardised values.

        The values are the observed ones, except in blocks that are `replaced` by others of the
        shape (copies, rows, columns).
        """
        data, replaced = self.data, replaced or {}
        if (name := conditional_name(data, law)) not in self.models:  # The past determines it.
            return np.zeros((1, len(data)))
        keys = tuple((j, 0) for j in law.given)
        arrays = observed_arrays(data, (key for key in keys if key[0] not in replaced))
        for j in replaced.keys() & set(law.given):
            arrays[j, 0] = data.blocks[j].features(replaced[j])[None]
        values = replaced[law.block] if law.block in replaced else columns_of(data, law.block)[None]
        n_copies = max(len(replaced.get(j, [0])) for j in (law.block, *law.given))
        values = np.broadcast_to(values, (n_copies, len(data), values.shape[2]))

        def of_fold(fitted: BlockLaw, rows: Array) -> Array:
            parents = feature_matrix(arrays, keys, rows)
            parents = np.tile(parents, (n_copies * len(rows) // len(parents), 1))
            flat = values[:, rows].reshape(len(parents), -1)
            return fitted.log_density(parents, flat).reshape(n_copies, -1)

        return self.out_of_fold(name, data.seen(law.last), of_fold)

    def surviving(self, block: int, past: FeatureArrays) -> Array:
        """The chance (copies, rows) of no event in an interval, given the features of its past."""
        name = "survival" if ("survival", block) in self.models else "outcome"
        return self.predicted((name, block), self.data.seen(block), past)[0, 0]

    def has_dropout(self, block: int) -> bool:
        """Whether some rows of the fit dropped out just before a block."""
        return _leaving_name(self.data, block) in self.models

    def staying(self, block: int, usable: Array | None = None) -> Array:
        """The chance (rows,) of not dropping out just before a block, in the rows that reach it.

        It can be had for other `usable` rows, which must have the block's past.
        """
        if not self.has_dropout(block):
            return np.ones(len(self.data))
        name = _leaving_name(self.data, block)
        chances = self.predicted(name, self.data.reaches(block) if usable is None else usable)[
            1, 0, 0
        ]
        return np.maximum(chances, self.probability_floor)


def fit_factors(
    data: LongitudinalData, specification: Specification, run: Runner, known: Fitted
) -> Fitted:
    """Fit the outcome or its hazards, the chances of staying, and the laws of the blocks.

    Those that are `known` are not fitted again, and nor are any known density ratios.
    """
    jobs: dict[Name, tuple[Any, ...]] = {}
    laws = needed_laws(data)
    for j, (block, values) in enumerate(zip(data.blocks, data.values, strict=True)):
        past, seen = past_of(data, j), data.seen(j)
        if block.role == OUTCOME:
            jobs["outcome", j] = fit_final_outcome, *past, seen, values[:, 0]
        elif block.role == INTERVAL:
            jobs["outcome", j] = fit_classes, "outcome", *past, seen, values.T, 3
            if lost_to := data.sample.schema.time_lost_to:
                loses = seen & np.isin(values[:, 0], lost_to)
                jobs["time_lost", j] = fit_time_lost, *past, loses, data.sample.outcome
            # Survival weighs later mediators, and a weight must not share a regression's faults.
            if (
                "outcome" in specification.learners.at_visit(block.visit).overrides
                and j < data.last_mediators
            ):
                jobs["survival", j] = fit_classes, "survival", *past, seen, values.T, 3
        for law in (law for law in laws if law.last == j):
            name, keys = conditional_name(data, law), tuple((i, 0) for i in law.given)
            given = FeatureLayout.of(data, keys, j), observed_arrays(data, keys)
            if variables := variables_of(data, law.block):
                fit = fit_block_law if law.block in data.modelled else fit_likelihood
                columns = columns_of(data, law.block), given[0].markers_of(data.blocks[law.block])
                jobs[name] = fit, name[0], *given, seen, variables, *columns
        if data.leaves(j).any():
            name = _leaving_name(data, j)
            jobs[name] = fit_classes, name[0], *past, data.reaches(j), 1 * seen[None], 2
    repeated = {
        name: (fit, [tuple(rest)] * len(specification.repeats))
        for name, (fit, *rest) in jobs.items()
        if name not in known
    }
    labels = {name: nuisance_label(data, name) for name in jobs}
    fitted = known | run_jobs(repeated, labels, specification, run)
    return {name: fitted[name] for name in (*jobs, *(x for x in known if x[0] == "policy_ratio"))}


def shared_factors(earlier: list[Factors], data: LongitudinalData) -> Fitted:
    """The `earlier` repeats' factors that hold for `data` too, up to its first difference."""
    old, n_shared = earlier[0].data, 0
    for j, blocks in enumerate(zip(old.blocks, data.blocks, strict=False)):
        sides = [(x.values[j], x.seen(j), x.leaves(j)) for x in (old, data)]
        is_alike = all(block.role != OUTCOME and block.label == blocks[0].label for block in blocks)
        if not (is_alike and all(map(np.array_equal, *sides))):
            break
        n_shared += 1
    return {
        name: [repeat.models[name] for repeat in earlier]
        for name in earlier[0].models
        if (name[2].last if name[0].endswith("_given_mediators") else name[1]) < n_shared
    }


def run_jobs(
    jobs: dict[Any, Job], labels: dict[Any, str], specification: Specification, run: Runner
) -> dict[Any, list[list[Any]]]:
    """Run every job on every fold, and give each job's models by repeat and then by fold.

    `labels` name the jobs in messages. A pilot is a first fit, whose tuning the folds reuse.
    """
    sample, learners = specification.sample, specification.learners
    # The presets split their rows by position, so they get them in an order that is not the user's.
    keys = sort_keys(sample) if learners.presets else None

    def fold_on(label: str, rows: Array, most: int, *place: int) -> Fold:
        rng = np.random.default_rng([specification.seed, *place])
        if keys is None:
            chosen = np.sort(rng.permutation(rows)[:most])
        else:
            chosen = rng.permutation(rows[np.argsort(keys[rows], kind="stable")])[:most]
        return Fold(label, chosen, int(rng.integers(2**31 - 1)), *place[:2])  # type: ignore[arg-type]

    def tasks_of(fold: Fold, piloted: dict[Any, Any] | None) -> dict[Any, Task]:
        training = TrainingSet(
            fold, learners, sample.schema.outcome, sample.weights, sample.clusters, sample.objects
        )
        return {
            name: Task(
                f"the nuisance {labels[name]!r}, {fold.label}",
                function,
                (training, None if piloted is None else piloted[name], *arguments[fold.repeat]),
            )
            for name, (function, arguments) in jobs.items()
        }

    most = specification.most_rows()
    folds = [
        fold_on(specification.label(repeat, number), train, most[repeat], repeat, number)
        for repeat, number, train in specification.splits()
    ]
    # With few rows, the first fold is its own pilot.
    pilot, few = folds[0], pilot_rows(sample)
    if len(pilot.rows) > few and any(map(is_flexible, learners.presets)):
        pilot = fold_on("in weighing its learners", pilot.rows, few)
    fitted = run_folds(tasks_of, folds, run, pilot)
    return {name: specification.by_repeat([models[name] for models in fitted]) for name in jobs}


def law_name(data: LongitudinalData, block: int) -> Name:
    """The name of the factor that is a block's law."""
    return _LAWS[data.blocks[block].role], block


def conditional_name(data: LongitudinalData, law: Conditional) -> Name:
    """The name of the factor that is a block's law given its past, or given later blocks too."""
    nuisance, block = law_name(data, law.block)
    return (nuisance, block) if law.last == block else (f"{nuisance}_given_mediators", block, law)


def conditional_of(data: LongitudinalData, name: Name) -> Conditional:
    """The law that the factor of this name is."""
    return name[2] if len(name) > 2 else Conditional.on_past(data, name[1])


def _leaving_name(data: LongitudinalData, block: int) -> Name:
    """The name of the factor that is the chance of not dropping out just before a block."""
    return "missingness" if data.sample.schema.horizon is None else "censoring", block


def nuisance_label(data: LongitudinalData, name: Name) -> str:
    """A nuisance's name as the user sees it, in tables and messages."""
    nuisance, block = name[0], data.blocks[name[1]]
    if nuisance in {"missingness", "censoring", "pseudo_outcome"}:
        return f"{nuisance} before {block.label}"
    if block.marks:
        return f"attendance for {block.label}"
    if block.ends:
        return nuisance + f" by {block.label}" * (block.role == INTERVAL)
    if nuisance.endswith("_given_mediators") and data.sample.schema.over_time:
        last = data.blocks[name[2].last]
        return f"exposure {block.label} given {last.label}"
    if nuisance.endswith("_given_mediators") and data.sample.schema.mediators_in_order:
        return f"{nuisance} {block.label}, up to {data.blocks[name[2].last].label}"
    return f"{nuisance} {block.label}"
