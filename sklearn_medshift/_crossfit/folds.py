"""Split the rows into folds, and run the tasks of every fold."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from .._checks import is_integer, listing
from .._data.design import RESTARTING_LABELS
from .._data.encoding import MOST_CATEGORIES, split_features
from .._data.longitudinal import LongitudinalData
from .._data.roles import EXPOSURE
from .._data.sample import Sample
from .._data.study import Study
from .._data.variables import Variable
from .._runtime.workers import Runner, Task
from .._typing import Array
from ..learners._splits import Split, deal_folds, seeded_splitter, splits_a_cluster
from .choice import Learners
from .laws import tunings_of
from .preparation import Preparation

_ROWS_FOR_THREADS = 10_000
_PILOT_ROWS, _TRAINING_ROWS = 25_000, 200_000
_ROWS_PER_LEVEL = 200  # of those, for each row of the rarest level


@dataclass(frozen=True)
class Specification:
    """All that the fitted nuisances depend on, whatever is asked of them. It excludes delta."""

    sample: Sample
    learners: Learners
    folds: list[list[Split]]  # by repeat
    seed: int
    # These are further repeats with the first one's held-out rows, each trained on a quarter of its
    # training rows. They measure the learners' bias, and are not averaged in.
    quarters: list[list[Split]] = field(default_factory=list)
    why_no_quarters: str = ""  # in words, if they were wanted

    @property
    def repeats(self) -> list[list[Split]]:
        """The folds of all that an engine fits: the repeats, and then any quarters."""
        return self.folds + self.quarters

    def _owners(self) -> list[list[tuple[int, int]]]:
        """For each fold, the repeat and number of the first that has its training rows."""
        first: dict[bytes, tuple[int, int]] = {}
        return [
            [
                (j, k) if j < len(self.folds) else first.setdefault(train.tobytes(), (j, k))
                for k, (train, _) in enumerate(splits)
            ]
            for j, splits in enumerate(self.repeats)
        ]

    def splits(self) -> Iterator[tuple[int, int, Array]]:
        """The repeat, the number and the training rows of every fold that must be fitted."""
        for repeat, number in dict.fromkeys(chain(*self._owners())):
            yield repeat, number, self.repeats[repeat][number][0]

    def by_repeat(self, by_fold: list[Any]) -> list[list[Any]]:
        """A list in the order of `splits`, as one list for each repeat."""
        owners = self._owners()
        items = dict(zip(dict.fromkeys(chain(*owners)), by_fold, strict=True))
        return [[items[owner] for owner in of_repeat] for of_repeat in owners]

    def label(self, repeat: int, number: int) -> str:
        """The words by which a warning or an error names a fold."""
        label = f"fold {number + 1} of {len(self.repeats[repeat])}"
        if repeat >= len(self.folds):
            return f"{label}, on a quarter of its rows for bias_correction"
        return label + f" in repeat {repeat + 1}" * (len(self.folds) > 1)

    def most_rows(self) -> list[int]:
        """For each of the `repeats`, the most rows on which a fold is trained."""
        most = training_rows(self.sample, self.learners)
        of_quarter = most // 4 if most < len(self.sample) else most
        return [most] * len(self.folds) + [of_quarter] * len(self.quarters)

    def fold_of_rows(self, repeat: int = 0) -> Array:
        """The number of the fold that predicts each row."""
        folds = np.empty(len(self.sample), np.min_scalar_type(len(self.folds[0])))
        for number, (_, rows) in enumerate(self.repeats[repeat]):
            folds[rows] = number
        return folds

    def runner(self, n_jobs: int | None) -> Runner:
        """A runner for the folds' tasks, which uses threads if the rows and learners suit them.

        Threads start at once and share the data, but on short arrays they mostly wait.
        """
        threads = len(self.sample) >= _ROWS_FOR_THREADS and self.learners.suit_threads
        return Runner(n_jobs, "threads" if threads else None)

    def tuned(self, models: dict[str, Any] | None) -> "Specification":
        """A copy whose presets reuse the weights that they chose in these fitted nuisances."""
        tunings = {name: tunings_of(model) for name, model in (models or {}).items()}
        return replace(self, learners=replace(self.learners, tunings=tunings))


@dataclass(frozen=True, eq=False)
class Fold:
    """The rows on which one fold's nuisances are fitted, or those of a pilot."""

    label: str  # by which a warning or an error names it
    rows: Array  # positions
    seed: int
    repeat: int = 0
    number: int = 0
    preparation: Preparation | None = None  # if its covariates are prepared once for all nuisances
    chances: Array | None = None  # (rows,) of being complete, where others have gaps


def make_folds(cv: Any, study: Study, n_repeats: int, seed: int) -> list[list[Split]]:
    """One partition of the sample's rows for each repeat."""
    seeds = np.random.default_rng(seed).integers(2**31 - 1, size=n_repeats).tolist()
    sample = study.sample
    if study.clusters is not None and study.clusters.max() == 0:
        raise ValueError(
            f"groups has 1 cluster, which gives no standard error. {RESTARTING_LABELS}"
        )
    if cv is False:
        return [[(np.arange(len(sample)),) * 2] for _ in seeds]
    if cv is None or is_integer(cv):
        n_folds = 5 if cv is None else cv
        _check_count(n_folds, sample)
        strata = balanced_by(study)
        repeats = [
            deal_folds(len(sample), n_folds, seed, strata, sample.clusters) for seed in seeds
        ]
    else:
        repeats = [_given_folds(cv, study, seed) for seed in seeds]
        if len(seeds) > 1 and _same_tests(*repeats[:2]):
            raise ValueError(
                "n_repeats above 1 needs new folds each time, but cv gives the same. Pass an "
                "integer, or a shuffling splitter with no random_state."
            )
    for folds in repeats:
        for train, _ in folds:
            check_training_rows(study, train)
    return repeats


def balanced_by(study: Study) -> list[Array]:
    """The codes whose levels are spread over the folds."""
    sample = study.sample
    if sample.clusters is not None:
        return _strata_of(sample)
    # Clusters that are not kept whole are spread, so that every training set has rows of each.
    spread = [] if study.clusters is None else [study.clusters]
    return _strata_of(sample) + spread + _thin_categories(sample)


def run_folds(
    tasks_of: Callable[[Fold, dict[Any, Any] | None], dict[Any, Task]],
    folds: Sequence[Fold],
    run: Runner,
    pilot: Fold | None = None,
) -> list[dict[Any, Any]]:
    """Run the named tasks of every fold, and give each fold's results by the same names.

    A `pilot` runs first, so that the presets weigh their members once and not in every fold.
    `tasks_of` is given a fold and the pilot's results, or None if there are none yet. The pilot may
    be one of the folds, and is then not run twice.
    """

    def run_all(by_fold: list[dict[Any, Task]]) -> list[dict[Any, Any]]:
        # Tasks go out nuisance by nuisance, and the slow nuisances are listed first.
        names, step = list(by_fold[0] if by_fold else ()), len(by_fold)
        results = run([tasks[name] for name in names for tasks in by_fold])
        return [dict(zip(names, results[j::step], strict=True)) for j in range(step)]

    piloted = None if pilot is None else run_all([tasks_of(pilot, None)])[0]
    others = iter(run_all([tasks_of(fold, piloted) for fold in folds if fold is not pilot]))
    return [piloted if fold is pilot and piloted is not None else next(others) for fold in folds]


def pilot_rows(sample: Sample) -> int:
    """The most rows on which a pilot weighs the presets' members."""
    return _enough_rows(sample, _PILOT_ROWS, 10)


def training_rows(sample: Sample, learners: Learners) -> int:
    """The most rows on which a fold is trained. Every row is still scored.

    Only flexible presets are limited, at a size where their error is far below the standard error.
    """
    is_limited = learners.are_flexible and not learners.serve_more_rows
    return _enough_rows(sample, _TRAINING_ROWS, 5) if is_limited else len(sample)


def _enough_rows(sample: Sample, least: int, part: int) -> int:
    """A number of rows that is at least `least`, one in `part`, and enough for rare levels."""
    least = int(least / sample.complete.mean())
    if len(sample) <= least:
        return least
    encoders = sample.schema.covariates + sample.schema.later_encoders
    n_levels = max((len(encoder.labels) for encoder in encoders), default=0)
    counts = np.concatenate([np.bincount(codes) for codes in _strata_of(sample)])
    by_rarest = len(sample) * min(1, least / _ROWS_PER_LEVEL / counts[counts > 0].min())
    return int(max(least, len(sample) // part, by_rarest, n_levels * least / 1000))


def check_training_rows(study: Study, train: Array) -> None:
    """Refuse a fold whose training rows are too few for some nuisance to be fitted at all."""
    _check_complete_rows(study.sample, train)
    if study.schema.goes_on:
        _check_recorded_rows(study.longitudinal, train)


def _check_complete_rows(sample: Sample, train: Array) -> None:
    """Refuse a fold that lacks outcomes or complete rows, or has one unit for a density."""
    schema = sample.schema
    lone: list[Variable] = []  # those that would be learned from one row or cluster
    if np.isnan(sample.outcome[train]).all():
        raise ValueError("y is missing in all training rows of a fold. More outcomes are needed.")
    if schema.gaps:
        train = train[sample.complete[train]]
        if not sample.seen[train].any():
            names = listing(gap.name for gap in schema.gaps.values())
            raise ValueError(
                f"No training row of a fold has y and all of {names}. More complete rows are "
                "needed; or impute the gaps several times, and combine the fits with pool."
            )
    if np.ptp(train if sample.clusters is None else sample.clusters[train]) == 0:
        lone += [schema.exposure, *schema.intermediate]
    # A second stage of gaps is learned from the rows that have an outcome alone.
    if len(train[sample.has_outcome[train]] if schema.stayers_have_gaps else train) == 1:
        lone += schema.gaps.values()
    for variable in lone:
        if not variable.is_discrete:
            raise ValueError(
                f"A fold of cv leaves one row or cluster to learn the density of "
                f"{variable.name!r} from. More rows or clusters are needed."
            )


def _check_recorded_rows(data: LongitudinalData, train: Array) -> None:
    """Refuse a fold that has next to no values of a column which rows go on without."""
    for j, block in enumerate(data.blocks):
        for k in (k for k, gap in enumerate(block.gaps) if gap is not None):
            if (has := data.recorded(j, k))[train].sum() < 2:
                raise ValueError(
                    f"The {block.role} {block.names[k]!r} is recorded in only {has.sum():,} rows"
                    f"{block.place(data.n_visits)}, or in too few clusters, so that some fold "
                    "cannot learn it. Leave it out, or merge that visit with another."
                )


def _check_count(n_folds: int, sample: Sample) -> None:
    if n_folds < 2:
        raise ValueError(f"cv must be at least 2, or False for no cross-fitting; got {n_folds}.")
    if len(sample) < n_folds:
        raise ValueError(f"X has {len(sample)} rows, fewer than cv={n_folds} folds. Lower cv.")
    if sample.clusters is not None and (n_clusters := sample.clusters.max() + 1) < n_folds:
        raise ValueError(
            f"groups has {n_clusters} clusters, fewer than cv={n_folds} folds. "
            f"{RESTARTING_LABELS} If there really are so few, no interval can allow for them: "
            "make the cluster a covariate instead, and conclude only about these clusters."
        )


def _strata_of(sample: Sample) -> list[Array]:
    """The codes by which folds are balanced. The last is an exposure's, if any is discrete."""
    sample, schema = sample.with_placeholders(), sample.schema
    outcome = np.where(sample.seen, sample.outcome if schema.outcome.binary else 0, 2).astype(int)
    modelled = zip(schema.intermediate, sample.intermediate.T, strict=True)
    first = next(j for j, block in enumerate(schema.blocks) if block.role == EXPOSURE)
    exposures = zip(schema.blocks[first].variables, sample.values[first].T, strict=True)
    # Exposures that are changed together go by name, so that their order does not move the folds.
    pairs = [*modelled, *sorted(exposures, key=lambda pair: str(pair[0].name))]
    levels = [variable.codes(values) for variable, values in pairs if variable.is_discrete]
    for codes in levels if schema.gaps else ():
        codes[codes < 0] = codes.max() + 1
    return [outcome, *([1 * sample.complete] if schema.gaps else []), *levels]


def _thin_categories(sample: Sample) -> list[Array]:
    """The codes of the covariates that have very many levels.

    A level whose rows all fell in one fold would not be adjusted for, so its rows are spread.
    """
    encoders = sample.schema.covariates
    pairs = zip(encoders, split_features(encoders, sample.covariates), strict=True)
    return [block[:, 0].astype(int) + 1 for x, block in pairs if len(x.labels) > MOST_CATEGORIES]


def _given_folds(cv: Any, study: Study, seed: int) -> list[Split]:
    """The checked folds of a user's splitter or list of splits."""
    sample = study.sample
    if hasattr(cv, "split") and not isinstance(cv, str):
        # A PredefinedSplit numbers the rows of X, those of zero weight too.
        if hasattr(cv, "test_fold"):
            return _given_folds(list(cv.split()), study, seed)
        grouped = "Group" in type(cv).__name__ or not type(cv).__module__.startswith("sklearn")
        groups = study.clusters if grouped else None
        folds = list(
            seeded_splitter(cv, seed).split(sample.covariates, _strata_of(sample)[-1], groups)
        )
    elif isinstance(cv, Iterable) and not isinstance(cv, str):
        position = np.cumsum(study.kept) - 1
        try:
            folds = [tuple(position[r][study.kept[r]] for r in (a, b)) for a, b in cv]
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"cv must list (train, test) positions of rows of X: {error}"
            ) from error
        folds = [(train, test) for train, test in folds if len(test)]
    else:
        raise TypeError(
            f"cv must be an integer, a splitter, a list of splits or False; got {cv!r}."
        )
    _check_partition(folds, sample)
    return folds


def _check_partition(folds: list[Split], sample: Sample) -> None:
    rows = np.arange(len(sample))
    tested = np.sort(np.concatenate([rows[:0], *(test for _, test in folds)]))
    if not np.array_equal(tested, rows):
        raise ValueError(
            "The test sets of cv must partition the rows, holding each exactly once. Use an "
            "integer or KFold, and n_repeats for repeated splits."
        )
    if splits_a_cluster(folds, rows) or not all(len(train) for train, _ in folds):
        raise ValueError(
            "cv has a training set that is empty or shares rows with its test set. Pass cv=False "
            "to fit and predict on all rows."
        )
    if sample.clusters is not None and splits_a_cluster(folds, sample.clusters):
        raise ValueError("cv splits clusters of groups across folds. Use an integer or GroupKFold.")


def _same_tests(first: list[Split], second: list[Split]) -> bool:
    return all(np.array_equal(a[1], b[1]) for a, b in zip(first, second, strict=False))
