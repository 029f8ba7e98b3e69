"""Checks of the design: its clusters, folds, thin categories, funnels, classifiers and chances."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import norm, rankdata
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import StackingClassifier

from .._checks import listing
from .._crossfit.record import ExposureLaw
from .._data.columns import Column
from .._data.design import (
    RESTARTING_LABELS,
    determines_exposure,
    is_constant_within,
    nested_covariates,
)
from .._data.encoding import expanded, split_features
from .._data.roles import INTERMEDIATE, MEDIATORS
from .._data.sample import Sample
from .._questions.analysis import Analysis
from .._results.finding import Finding
from .._results.intervals import Sampling
from .._typing import Array
from .._warnings import PositivityWarning
from ..learners._splits import splits_a_cluster
from .columns import Inputs
from .counts import FEWEST_CLUSTERS

# For `check_thin_levels`.
_FEWEST_LEVELS = 16
_LEVEL_EVIDENCE = 3.0  # standard errors of an intraclass correlation
_HARMFUL_BIAS = 2.0  # a rough measure of the bias, beside an effect's standard error
_DISTINCT_SHARE = 0.1  # an outcome with more distinct values per row is a measurement

# For `check_nested_steps`.
_MOST_ARMS, _MOST_FOR_STEPS, _HEAP = 10, 50_000, 0.1  # levels; rows; share of the rows
_FEWEST_EXPECTED, _NEXT_TO_NONE = 25, 0.02  # rows in a cell, were the two unrelated; share of those

# For `check_class_weights`: the values of each parameter that leave the classes as they are.
_NEUTRAL: dict[str, tuple[Any, ...]] = {
    "class_weight": (),
    "class_weights": (),
    "auto_class_weights": (),
    "class_prior": (),
    "priors": (),
    "sampling_strategy": (),
    "fit_prior": (True,),
    "scale_pos_weight": (1,),
    # LightGBM has several names for each of these.
    **dict.fromkeys(["is_unbalance", "unbalance", "unbalanced_sets"], (False, "false")),
    **{
        f"{side}_{name}": (1,)
        for side in ("pos", "neg")
        for name in ("bagging_fraction", "bagging", "sub_row", "subsample")
    },
}

# For `check_known_chances`.
_CHANCE_EVIDENCE = 4.0  # standard errors
_FALSE_ALARMS = 0.001  # the chance of any, over all covariates
_MOST_CELLS = 5_000_000  # of one covariate's indicators


def check_folds(inputs: Inputs) -> Iterator[Finding]:
    """Find a fold so large that it leaves few rows to train on."""
    folds, n_rows = inputs.specification.folds[0], len(inputs.study.sample)
    train, test = min(folds, key=lambda fold: len(fold[0]))
    if len(folds) > 1 and len(train) < 0.6 * n_rows * (1 - 1 / len(folds)):
        yield Finding(
            "lopsided_folds",
            (),
            f"One fold of {len(test):,} rows is predicted by learners fitted on only "
            f"{len(train):,}, so the intervals may not hold. Even out the folds of cv; or, if one "
            "cluster is that large, analyse it apart from the others.",
        )


def check_quarters(inputs: Inputs | Analysis) -> Iterator[Finding]:
    """Note that the learners' bias could not be measured."""
    if reason := inputs.specification.why_no_quarters:
        yield Finding(
            "uncorrected_bias",
            (),
            f"bias_correction is skipped, because {reason}. The intervals then leave out any bias "
            "of the learners, which matters most where an effect is many standard errors.",
            serious=False,
        )


def check_clusters(inputs: Inputs) -> Iterator[Finding]:
    """Find clusters that hide a covariate from the learners, or whose labels start afresh."""
    if (clusters := inputs.study.clusters) is not None:
        yield from _nested_in_clusters(inputs, clusters)
        yield from _restarting_labels(clusters)


def _nested_in_clusters(inputs: Inputs, clusters: Array) -> Iterator[Finding]:
    """Find covariates that are nested in the clusters, and say whether they are adjusted for."""
    nested, levels = nested_covariates(inputs.columns.covariates, clusters)
    if not nested:
        return
    names, exposure = tuple(column.name for column in nested), inputs.columns.exposure
    subject = f"The covariate {listing(names, most=4)} is nested in the clusters"
    if determines_exposure(levels, exposure.numbers):
        text = (
            f"{subject} and decides the exposure {exposure.name!r}, so it cannot be adjusted for. "
            "If the clusters were randomised, list `covariates` without it; if not, adjust for "
            "the traits of clusters that decided their exposure."
        )
        yield Finding("nested_covariate", (*names, exposure.name), text)
    elif is_constant_within(exposure.numbers, clusters):
        text = (
            f"Each level of {listing(names, most=4)} holds few clusters, and whole clusters share "
            "an exposure, so it is only partly adjusted for. That is sound if the clusters were "
            "randomised."
        )
        yield Finding("nested_covariate", names, text, serious=False)
    elif splits_a_cluster(inputs.specification.folds[0], clusters):
        text = f"{subject}. To adjust for it, folds split the clusters; errors stay cluster-robust."
        yield Finding("nested_covariate", names, text, serious=False)
    else:
        text = (
            f"{subject}, and cv keeps them whole, so no learner sees the levels that it must "
            "predict and the covariate is not adjusted for. Pass an integer as cv."
        )
        yield Finding("nested_covariate", names, text)


def _restarting_labels(clusters: Array) -> Iterator[Finding]:
    """Find labels of clusters that count up from the first again and again along the rows."""
    runs = clusters[np.r_[True, np.diff(clusters) != 0]]
    restarts = np.diff(runs) < 0
    counting = restarts.sum() >= 2 and (runs[1:][restarts] == 0).all()
    if counting and len(runs) <= len(clusters) / 2 and clusters.max() + 1 >= FEWEST_CLUSTERS:
        text = (
            f"The labels of groups start afresh {restarts.sum()} times, and rows with the same "
            f"label are taken as one cluster. {RESTARTING_LABELS}"
        )
        yield Finding("restarting_labels", (), text, serious=False)


def check_thin_levels(inputs: Inputs) -> Iterator[Finding]:
    """Find a category with too few rows in each level to be adjusted for, as with persons.

    A level's effect is learned from its other rows, and what that leaves confounds. Beside the
    standard error, the bias grows as the root of the rows. It falls with the size of a level, and
    with the share of each variable that the levels explain.
    """
    columns, outcome = inputs.columns, inputs.columns.outcome
    # The presets' lines take a measurement's level out exactly, so only the exposure's is left.
    is_measured = len(outcome.distinct) > len(outcome.seen) * _DISTINCT_SHARE
    adds_up = is_measured and inputs.specification.learners.are_presets
    adds_up &= inputs.study.schema.horizon is None
    before = [columns.exposure] if adds_up else columns.between
    for column in columns.covariates:
        if column.labels is None or column.objects or len(column.labels) < _FEWEST_LEVELS:
            continue
        thinness = len(column.labels) / len(column.numbers)
        if (largest_bias := thinness * np.sqrt(len(column.numbers))) < _HARMFUL_BIAS:
            continue
        codes = np.searchsorted(column.distinct, column.numbers)
        explained_before = max(
            _intraclass_correlation(codes, variable.numbers) for variable in before
        )
        if (
            largest_bias
            * np.sqrt(explained_before * _intraclass_correlation(codes, outcome.numbers))
            > _HARMFUL_BIAS
        ):
            yield Finding(
                "thin_levels",
                (column.name,),
                f"The covariate {column.name!r} has only {1 / thinness:.1f} rows in each level, "
                "and its levels differ both in the outcome and in what comes before it. So few "
                "rows cannot adjust for that, and the effects are biased. For persons seen before "
                "and after, or matched pairs, use one row for each, with the earlier readings as "
                "covariates; or adjust for what sets the levels apart.",
            )


def _intraclass_correlation(codes: Array, values: Array) -> float:
    """The correlation of the values' ranks within the levels, or 0 where it could be chance."""
    seen = ~np.isnan(values)
    codes, ranks = codes[seen], rankdata(values[seen])
    ranks = (ranks - ranks.mean()) / (ranks.std() or 1)
    counts = np.bincount(codes)
    n_pairs = max(int(counts @ (counts - 1)), 1)
    correlation = (np.square(np.bincount(codes, ranks)).sum() - ranks @ ranks) / n_pairs
    return float(correlation) if correlation > _LEVEL_EVIDENCE * np.sqrt(2 / n_pairs) else 0.0


def check_nested_steps(inputs: Inputs) -> Iterator[Finding]:
    """Find a mediator that never occurs without an intermediate confounder, as in a funnel.

    The effects draw the two apart, and so need the outcome of rows that cannot exist.
    """
    columns, schema = inputs.columns, inputs.study.schema
    if not inputs.estimand.draws_mediators_apart(schema):
        return
    exposure, rng = columns.exposure, np.random.default_rng(0)
    rows = rng.permutation(len(exposure.numbers))[:_MOST_FOR_STEPS]
    arms = np.nan_to_num(exposure.numbers[rows]) * (len(exposure.distinct) <= _MOST_ARMS)
    (firsts, earlier), (seconds, later) = (
        _sides(columns.of_role(role), rows) for role in (INTERMEDIATE, MEDIATORS)
    )
    if not (firsts and seconds):
        return
    # Each column has two sides, and a pair is counted in the rows that have both columns.
    cells = np.reshape(
        [earlier[:, arms == arm] @ later[:, arms == arm].T for arm in np.unique(arms)],
        (-1, len(firsts), 2, len(seconds), 2),
    )
    margins = cells.sum(axis=2, keepdims=True) * cells.sum(axis=4, keepdims=True)
    expected = (margins / np.maximum(cells.sum(axis=(2, 4), keepdims=True), 1)).sum(axis=0)
    is_empty = (expected >= _FEWEST_EXPECTED) & (cells.sum(axis=0) < _NEXT_TO_NONE * expected)
    if is_empty.any():
        j, _, k, _ = np.argwhere(is_empty)[0]
        first, second = firsts[j], seconds[k]
        yield Finding(
            "no_support",
            (first, second),
            f"Some values of the mediator {second!r} next to never occur with some of the "
            f"intermediate confounder {first!r}, as when one step of a funnel needs another. The "
            "effects draw the two apart, so they are extrapolated to rows that do not exist, and "
            "their intervals do not show it.",
            category=PositivityWarning,
            cure=f"List {first!r} among the mediators.",
        )


def _sides(columns: list[Column], rows: Array) -> tuple[list[Any], Array]:
    """The names of the columns that have a common value, and two indicators for each.

    They say which rows have that value and which have another, in the shape (2 * names, rows).
    """
    names, sides = [], []
    for column in columns:
        values = column.numbers[rows]
        distinct, counts = np.unique(values[(seen := ~np.isnan(values))], return_counts=True)
        if counts.max(initial=0) > _HEAP * counts.sum():
            names.append(column.name)
            sides += [(usual := values == distinct[counts.argmax()]), seen & ~usual]
    return names, np.array(sides, np.float32)


def check_class_weights(inputs: Inputs) -> Iterator[Finding]:
    """Find classifiers whose probabilities are distorted on purpose."""
    for parameter, learner in inputs.specification.learners.named.items():
        settings = list(dict.fromkeys(_reweighting_settings("", learner)))
        if settings and parameter != "regressor":
            yield Finding(
                "class_weights",
                (),
                f"{parameter} reweighs or resamples the classes ({', '.join(settings)}), so "
                "what it predicts are not probabilities, and the weights and effects built on "
                "them are biased. Remove that, or wrap the learner in CalibratedClassifierCV.",
            )


def _reweighting_settings(name: str, value: Any, in_grid: bool = False) -> Iterator[str]:
    """Yield, as text, each setting in `value` that reweighs or resamples the classes.

    It looks through estimators, lists of steps and the grids of searches. `name` is the parameter
    that holds `value`. If it is `in_grid`, a list holds several candidates for the parameter.
    """
    name = name.rpartition("__")[2]
    if name in _NEUTRAL:
        for setting in value if in_grid and isinstance(value, list | tuple) else [value]:
            if not _is_neutral(setting, _NEUTRAL[name]):
                yield f"{name}={setting!r}"
    elif hasattr(value, "fit_resample"):
        yield f"resampling by {type(value).__name__}"
    elif isinstance(value, StackingClassifier):  # Its last step learns probabilities afresh.
        yield from _reweighting_settings("", value.final_estimator)
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _reweighting_settings("", part, in_grid)
    elif isinstance(value, dict):
        for key, part in value.items():
            yield from _reweighting_settings(str(key), part, in_grid=True)
    elif hasattr(value, "get_params") and not isinstance(value, type | CalibratedClassifierCV):
        for key, part in value.get_params(deep=False).items():
            yield from _reweighting_settings(key, part)


def _is_neutral(value: Any, neutral: tuple[Any, ...]) -> bool:
    if isinstance(value, dict):
        return set(value.values()) <= {1}
    return value is None or any(
        isinstance(value, int | float | str | np.generic) and value == allowed
        for allowed in neutral
    )


def check_known_chances(analysis: Analysis, law: ExposureLaw) -> Iterator[Finding]:
    """Find known chances of exposure that the data contradict."""
    if not analysis.specification.learners.at_visit(law.asked.visit or 1).know_exposure:
        return
    study = analysis.record.complete.of_exposure(*law.asked.place)
    sample, variable, chances = study.sample, law.asked.exposure, law.natural
    sampling = Sampling(sample.share, study.clusters)
    observed = 1.0 * (variable.values[:, None] == sample.exposure)
    terms = sampling.terms(observed - chances)
    scores = np.abs(terms.sum(axis=1)) / np.linalg.norm(terms, axis=1)
    if scores.max() <= _CHANCE_EVIDENCE:
        yield from _moved_covariates(sample, sampling, observed, chances)
    else:
        level = scores.argmax()
        yield Finding(
            "known_propensity",
            (variable.name,),
            f"KnownPropensity expects {chances[level] @ sample.share:.1%} of rows at "
            f"{variable.name!r} = {variable.label(variable.values[level])}, but there are "
            f"{observed[level] @ sample.share:.1%}. Check which level the probability is of, "
            "and whether rows were lost after assignment; if so, let the chances be learned.",
        )


def _moved_covariates(
    sample: Sample, sampling: Sampling, observed: Array, chances: Array
) -> Iterator[Finding]:
    """Find covariates that differ with the exposure, though randomisation should balance them.

    `observed` has the indicators of the exposure's levels, and `chances` their known chances. Both
    have shape (levels, rows).
    """
    encoders, levels = sample.schema.covariates, slice(1 if len(observed) == 2 else 0, None)
    residuals, spreads = (observed - chances)[levels], np.sqrt(chances * (1 - chances))[levels]
    assigned = sampling
    if sampling.clusters is not None and not is_constant_within(sample.exposure, sampling.clusters):
        assigned = replace(sampling, clusters=None)
    scores, n_tests = {}, 0
    for encoder, block in zip(encoders, split_features(encoders, sample.covariates), strict=True):
        if len(encoder.labels) * len(sample) <= _MOST_CELLS:
            block = expanded((encoder,), block)
        columns = np.nan_to_num(rankdata(block.T, axis=1, nan_policy="omit"), nan=len(sample) / 2)
        columns -= (columns @ sample.share)[:, None]
        if not encoder.labels:  # The exposure may move only a number's spread.
            spread = np.abs(columns[:1])
            columns = np.vstack([columns, spread - spread @ sample.share])
        terms = np.vstack([sampling.terms(columns * of_level) for of_level in residuals])
        # A rare category may well have no row in a small arm, and then shows too little noise.
        expected = np.vstack([assigned.terms(columns * of_level) for of_level in spreads])
        errors = np.linalg.norm(terms, axis=1)
        errors = np.maximum(errors, np.linalg.norm(expected, axis=1))
        scores[encoder.name] = (
            np.abs(terms.sum(axis=1)) / np.where(errors > 1e-6, errors, np.inf)
        ).max()
        n_tests += len(terms)
    limit = norm.isf(_FALSE_ALARMS / 2 / max(n_tests, 1))
    if moved := [name for name, score in scores.items() if score > limit]:
        exposure = sample.schema.exposure.name
        yield Finding(
            "moved_covariate",
            (*moved, exposure),
            f"The covariate {listing(moved)} differs with {exposure!r} by far more than the "
            "KnownPropensity allows. If it was measured after the assignment, adjusting for it "
            "takes away part of the effect: make it a mediator or an intermediate confounder, or "
            "list `covariates` without it. If it came before, the chances were not as given.",
        )
