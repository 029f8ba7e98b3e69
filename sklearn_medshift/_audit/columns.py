"""Checks of single columns that may not be what they are taken for.

`Inputs`, which every check of a study before its fit is given, is defined here too.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing, quoted_range
from .._crossfit.folds import Specification
from .._data.columns import Column
from .._data.frames import original_column
from .._data.roles import CONFOUNDERS, EXPOSURE, Columns, at_one_time
from .._data.sample import levels_of, ranks_in_words
from .._data.study import Study
from .._estimands.base import Estimand
from .._results.finding import Finding
from .._runtime.callers import Upstream
from .._typing import Array
from ..interventions._base import meaning, plain_text

# For `Inputs.rows`: the rows drawn at random, and those added for a rare outcome or exposure.
_MOST_ROWS, _RARE_ROWS = 3000, 200

# For `check_imputed`.
_MISSING_CODES = (-9999, -999, -99, 999, 9999, 99999)
_FEWEST_FOR_A_SPIKE = 8  # with fewer values, there is no shape for a spike to stand out from

# For `check_outliers`.
_FEWEST_FOR_OUTLIERS = 50  # rows
_MOST_STRAY, _MOST_STRAY_SHARE = 5, 0.01  # rows; share of the rows
# The distance must pass this many ranges of the other values, and this many lengths of their tail.
_RANGES, _TAILS = 3.0, 10.0
_TAIL_ROWS = 10

# For `check_labels` and `check_spellings`.
_LONGEST_SCALE = 7  # numbered points of a rating scale, beside its labelled ends
_FEW_CODES = 10  # values of an outcome that may stand for categories
_CHANCE_CLASHES = 0.001  # share of the labels

# For `check_times`.
_ENTRY = re.compile("entry|enter|start|begin|left|trunc|^t0$", re.IGNORECASE)
# These are the ratios between seconds, minutes, hours, days, weeks, months and years.
_TIME_UNITS = np.array([1, 7, 12, 24, 30, 30.44, 52.18, 60, 365.25])
_FEWEST_VALUES = 5  # distinct values of a column that the event may cut short
_FEWEST_EXPECTED, _MOST_PAST = 20, 0.02  # values expected past their row's time; share of those

# For `check_units`.
_SCALING_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Inputs:
    """A study before any nuisance is fitted, with the user's columns as they were given."""

    study: Study
    columns: Columns
    estimand: Estimand
    specification: Specification  # for new rows, it has no folds
    upstream: Upstream | None  # the steps of a pipeline in front of the estimator
    visit: int = 1  # in a part that `by_visit` yields, the visit that it is of

    def by_visit(self) -> Iterator[tuple[int | None, "Inputs"]]:
        """Yield a pair (visit, inputs) for each exposure of each visit.

        Only `columns` is narrowed to that exposure, as if it were at one time, with the baseline
        and the visit's confounders as covariates. `study` stays whole, so a check must take the
        exposure from `columns`. The visit is None if there is only one.
        """
        blocks, outcome = self.columns.blocks, self.columns.outcome
        for visit in dict.fromkeys(block.visit for block in blocks):
            by_role = {block.role: block.in_all_rows() for block in blocks if block.visit == visit}
            present, at_visit = (
                next(block.present for block in blocks if block.visit == visit),
                outcome,
            )
            if not present.all():
                # That a row is absent says that it had its event, and gives nothing away.
                at_visit = replace(outcome, numbers=np.where(present, outcome.numbers, np.nan))
            covariates = self.columns.covariates + by_role.get(CONFOUNDERS, [])
            for exposure in by_role.get(EXPOSURE, [self.columns.exposure]):
                alone = at_one_time(covariates, by_role | {EXPOSURE: [exposure]}, at_visit)
                columns = replace(
                    self.columns, covariates=covariates, blocks=alone.blocks, outcome=at_visit
                )
                named_visit = visit if blocks[-1].visit > 1 else None
                yield named_visit, replace(self, columns=columns, visit=visit)

    def visits_of(self, names: Collection[Any]) -> list[int]:
        """The visits at which any of these columns stands. The baseline is at none."""
        return [
            block.visit
            for block in self.columns.blocks
            if any(column.name in names for column in block.columns)
        ]

    @cached_property
    def rows(self) -> Array:
        """The shuffled positions of enough rows to compare columns on.

        Rows with a rare outcome or exposure are among them.
        """
        order = np.random.default_rng(0).permutation(len(self.columns.outcome.numbers))
        chosen = np.arange(len(order)) < _MOST_ROWS
        for column in self.columns.outcome, self.columns.exposure:
            values = column.numbers[order]
            usual = np.median(column.seen) if len(column.seen) else np.nan
            unusual = (values != usual) & ~np.isnan(values)
            chosen[np.flatnonzero(unusual)[:_RARE_ROWS]] = True
        return np.random.default_rng(1).permutation(order[chosen])

    def before_pipeline(self, column: Column) -> pd.Series | None:
        """The column as the pipeline in front received it, if there is one and it has the name."""
        if self.upstream is None:
            return None
        given = original_column(self.upstream.X, column.name, len(self.study.kept))
        return None if given is None else given[self.study.kept]


def check_imputed(inputs: Inputs) -> Iterator[Finding]:
    """Find gaps that were filled in, or that hide behind a code such as -999."""
    names = {str(column.name).rpartition("__")[2] for column in inputs.columns.covariates}
    for role, column in inputs.columns.by_role():
        numeric = column.labels is None
        if numeric and (code := _missing_code(column.distinct)) is not None:
            yield Finding(
                "missing_code",
                (column.name,),
                f"The {role} {column.name!r} holds a value far from its others. If that is a code "
                "for missing, make it NaN.",
                private=f"The value is {code:g}.",
            )
        if role == "covariate":
            continue
        original = None if role == "outcome" else inputs.before_pipeline(column)
        if original is not None and original.isna().sum() > column.n_missing:
            symptom = f"{original.isna().sum():,} of its values were missing before the pipeline"
        elif f"missingindicator_{str(column.name).rpartition('__')[2]}" in names:
            symptom = "X has an indicator of its missing values"
        elif not (numeric and (symptom := _trace_of_imputing(column))):
            continue
        cure = 'Leave the gaps as NaN, and pass missing="adjust"; or impute several times, with y '
        cure += "among the predictors, and report only what `pool` makes of the fits."
        yield Finding(
            "imputed",
            (column.name,),
            f"The {role} {column.name!r} seems to have been imputed: {symptom}. Filled values are "
            f"taken as observed, which biases the effects and narrows the intervals. {cure}",
        )


def _missing_code(distinct: Array) -> float | None:
    """The code for missing, such as -999, that lies far from a column's other values, or None."""
    if len(distinct) < 3:
        return None
    for code, rest in (distinct[0], distinct[1:]), (distinct[-1], distinct[:-1]):
        is_price = code > 0 and (rest[rest != 0] % 10 == 9).all()  # as are 9, 49 and 999
        if code in _MISSING_CODES and not is_price and np.abs(rest - code).min() > 2 * np.ptp(rest):
            return float(code)
    return None


def _trace_of_imputing(column: Column) -> str:
    """The trace that an imputer left in a column, in words, or "" if there is none."""
    values = column.seen
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3 or counts.max() < 3:
        return ""
    at = np.abs(distinct - values.mean()).argmin()
    if 0 < at < len(distinct) - 1 and counts[at] > 2:
        # A balanced design has a level at its mean too, but evenly between the others.
        before, after = np.diff(distinct[at - 1 : at + 2])
        stands_out = abs(before - after) > 1e-6 * (before + after) or _spikes(counts)[at]
        if abs(distinct[at] - values.mean()) < 1e-6 * values.std() and stands_out:
            return f"{counts[at]:,} rows equal its mean exactly"
    at = np.abs(distinct - np.median(values)).argmin()
    if (
        len(distinct) >= _FEWEST_FOR_A_SPIKE
        and distinct[at] != 0
        and counts[at] > 0.01 * len(values)
    ):
        # Reports heap at several round numbers, and one of those may well be the median.
        balanced = abs(counts[:at].sum() - counts[at + 1 :].sum()) <= 2 * _neighbours(counts)[at]
        if np.flatnonzero(_spikes(counts)).tolist() == [at] and balanced:
            return f"{counts[at]:,} rows equal its median, and no other value stands out"
    return _between_levels(distinct, counts)


def _between_levels(distinct: Array, counts: Array) -> str:
    """The trace of a model's predictions among the whole numbers of a score, in words, or ""."""
    whole, share = distinct == distinct.round(), counts / counts.sum()
    if share[whole].sum() < 0.6 or (share[whole] > 0.02).sum() < 3:
        return ""
    odd = np.abs(12 * distinct - (12 * distinct).round()) > 0.05  # people report halves and thirds
    odd &= (distinct > distinct[whole][0]) & (distinct < distinct[whole][-1])
    if share[odd].sum() < max(0.02, 0.7 * share[~whole].sum()):
        return ""
    return f"{counts[~whole].sum():,} rows lie between the whole numbers that the rest have"


def _neighbours(counts: Array) -> Array:
    """For each distinct value, the larger of its two neighbours' counts."""
    return np.maximum(np.r_[counts[1:], 0], np.r_[0, counts[:-1]])


def _spikes(counts: Array) -> Array:
    """Whether each distinct value is an inner one that is far commoner than both its neighbours."""
    around = _neighbours(counts)
    spikes = counts > 1.5 * around + 4 * np.sqrt(around)
    spikes[[0, -1]] = False
    return spikes


def check_outliers(inputs: Inputs) -> Iterator[Finding]:
    """Find a value so far from the rest that it may have been mistyped.

    The outcome's outliers are judged by what they do to the estimates.
    """
    for role, column in inputs.columns.by_role()[:-1]:
        if (
            column.ranked
            or len(column.seen) < _FEWEST_FOR_OUTLIERS
            or _missing_code(column.distinct)
        ):
            continue
        for side in 1, -1:
            stray = _stray_values(np.sort(side * column.seen))
            if len(stray):
                yield Finding(
                    "outlier",
                    (column.name,),
                    f"The {role} {column.name!r} has {len(stray)} of its values far from all the "
                    "others. If that is a slip of typing or of units, correct it: it distorts the "
                    "models, the bounds of a shift and the weights of a tilt.",
                    serious=role != "covariate",
                    private=f"The farthest is {side * stray[-1]:g}.",
                )


def _stray_values(ordered: Array) -> Array:
    """The few largest of some sorted values, if they lie far above the rest, or else none."""
    for count in range(1, 1 + int(np.clip(_MOST_STRAY_SHARE * len(ordered), 1, _MOST_STRAY))):
        rest = ordered[:-count]
        distance, span = ordered[-count] - rest[-1], rest[-1] - rest[0]
        if span and distance > max(_RANGES * span, _TAILS * (rest[-1] - rest[-1 - _TAIL_ROWS])):
            return ordered[-count:]
    return ordered[:0]


def check_labels(inputs: Inputs) -> Iterator[Finding]:
    """Find labels that may not mean what they are taken to mean."""
    for role, column in inputs.columns.by_role():
        if column.ranked:
            yield from _misread_labels(role, column)
        if column.merged:
            yield Finding(
                "label_case",
                (column.name,),
                f"{column.name!r} has labels that differ as text, but are read as the same number "
                "and so as one category.",
                private=f"Among them are {listing(column.merged, 3)}.",
                cure="If they are different codes, put a letter before each. If not, merge them.",
            )
    for name, labels in inputs.columns.design_labels.items():
        yield from check_spellings(name, labels)
    outcome = inputs.columns.outcome
    if levels := levels_of(outcome):
        text = f"{ranks_in_words(outcome.name, levels)} For the chance of reaching each level, "
        yield Finding("coded_outcome", (outcome.name,), f"{text}use effects_by_threshold.", False)
        return
    codes = outcome.distinct
    numbered = len(codes) <= _FEW_CODES and np.array_equal(codes, 1 + np.arange(len(codes)))
    if len(codes) > 2 and (numbered or not outcome.ordered):
        yield Finding(
            "coded_outcome",
            (outcome.name,),
            f"The outcome {outcome.name!r} has the {'values' if outcome.ordered else 'categories'} "
            f"{listing(f'{code:g}' for code in codes)}, and its mean is taken. If they are "
            f"categories with no order, that has no meaning: fit one at a time, as in y == "
            f"{codes[-1]:g}. If they are quantities, pass them as numbers; and if they are "
            "grades in another order than that of the numbers, pass y.cat.codes.",
            serious=not outcome.ordered,
        )


def _misread_labels(role: str, column: Column) -> Iterator[Finding]:
    """Find labels that differ only in case, and numbers that are read as categories or ranks."""
    assert column.labels is not None
    keys = [meaning(label) for label in column.labels]
    words = [key for key in keys if isinstance(key, str)]
    if len({word.casefold() for word in words}) < len(set(words)):
        yield Finding(
            "label_case",
            (column.name,),
            f"{column.name!r} has labels that differ only in case. They are taken as different "
            "categories; use .str.lower() to merge them.",
            private=f"Its labels are {listing(sorted(set(words)))}.",
        )
    numbers = np.sort([key for key in keys if not isinstance(key, str)])
    if len(numbers) < 3 or len(words) >= len(numbers):
        return
    in_other_units = role == "exposure" and (np.diff(numbers) != 1).any()
    if words:
        yield Finding(
            "value_label",
            (column.name,),
            f"The {role} {column.name!r} is a number with the value label {listing(words)}, so it "
            f"is taken as {len(keys)} categories and not as a quantity. Put the number back "
            "(read_stata and read_spss take convert_categoricals=False), or NaN if the label "
            "means missing.",
            serious=bool(len(numbers) > _LONGEST_SCALE or in_other_units),
        )
    elif in_other_units:
        text = (
            f"The exposure {column.name!r} is an ordered categorical, so shifts and tilts count "
            "its ranks and not its numbers. To use the numbers, pass .astype(float)."
        )
        yield Finding("rescaled_exposure", (column.name,), text, serious=False)


def check_spellings(name: str, labels: Any) -> Iterator[Finding]:
    """Find one label in two spellings, among the distinct labels of the argument `name`.

    The labels are those of clusters, strata or subgroups.
    """
    if np.asarray(labels).dtype.kind in "iufb":
        return
    # Spaces and Unicode forms are merged in text, but not among declared categories.
    declared = isinstance(getattr(labels, "dtype", None), pd.CategoricalDtype)
    spellings: dict[str, set[Any]] = {}
    for label in labels:
        spelling = plain_text(label) if isinstance(label, str) and not declared else label
        spellings.setdefault(plain_text(str(label)).casefold(), set()).add(spelling)
    clashes = [variants for variants in spellings.values() if len(variants) > 1]
    # Among many random keys, a few differ only in case by chance.
    if len(clashes) > _CHANCE_CLASHES * len(spellings):
        yield Finding(
            "label_case",
            (),
            f"{name} has {len(clashes):,} labels in two spellings that differ only in letter case, "
            "spaces or type. Each is counted twice, which makes the intervals wrong. Merge them, "
            "as with .astype(str).str.strip().str.lower().",
            private=f"One is {listing(sorted(clashes[0], key=str))}.",
        )


def check_times(inputs: Inputs) -> Iterator[Finding]:
    """Find a time to an event that is not what the estimator takes it for."""
    columns = inputs.columns
    if columns.time is not None and columns.event is not None:
        yield from _event_codes(np.unique(columns.event))
        yield from _late_entry(columns.unread, columns.time)
        for role, column in columns.by_role()[:-1]:
            if column.labels is None and _stops_at(column, columns.time, columns.event):
                yield Finding(
                    "cut_short",
                    (column.name,),
                    f"The {role} {column.name!r} hardly ever exceeds a row's own time in y, as "
                    "when it counts days on treatment. The event then cuts it short, so it is an "
                    "effect of the outcome and the estimates are biased. Measure it up to a "
                    "landmark, keep the rows still at risk there, and count time from it.",
                )


def _event_codes(codes: Array) -> Iterator[Finding]:
    """Find codes of the event that suggest another convention than 0 for censored."""
    if codes.tolist() == [1, 2]:
        yield Finding(
            "event_codes",
            ("event",),
            "y's 'event' holds only 1 and 2, so no row is censored, 1 is the event and 2 competes "
            "with it. If 1 means censored and 2 the event, subtract 1.",
        )
    if codes[0] < 0:
        yield Finding(
            "event_codes",
            ("event",),
            f"y's 'event' holds {codes[0]:g}, which is taken as a competing event. If it means "
            "censored make it 0, and if it means missing make it NaN.",
        )


def _late_entry(unread: tuple[Column, ...], time: Array) -> Iterator[Finding]:
    """Find an ignored column of y that looks like a time of entry."""
    for column in unread:
        before = not (column.numbers > time)[time >= 0].any() and len(column.distinct) > 10
        if (column.numbers > 0).any() and (before or _ENTRY.search(str(column.name))):
            yield Finding(
                "late_entry",
                (column.name,),
                f"y's column {column.name!r} is ignored, and looks like a time of entry. Every row "
                "is taken to be followed from time 0, so with late entry the risks are too low. "
                "Count time from entry, with the time of entry as a covariate, and drop it from y.",
            )


def _stops_at(column: Column, time: Array, event: Array) -> bool:
    """Whether, in some unit of time, far fewer values pass their own row's time than others'."""
    known = ~np.isnan(column.numbers) & (time > 0) & (event != 0)
    values, time = column.numbers[known], time[known]
    if len(column.distinct) < _FEWEST_VALUES or not len(values) or values.min() < 0:
        return False
    for unit in np.r_[_TIME_UNITS, 1 / _TIME_UNITS[1:]]:
        limits = 1.02 * unit * time + (column.distinct == column.distinct.round()).all()
        n_past = len(values) - np.searchsorted(np.sort(values), limits, "right")
        expected = n_past.sum() / len(time)
        if (
            expected > max(_FEWEST_EXPECTED, 0.1 * len(time))
            and (values > limits).sum() <= _MOST_PAST * expected
        ):
            return True
    return False


def check_units(inputs: Inputs) -> Iterator[Finding]:
    """Find an exposure that is no longer in the units that delta was meant in."""
    intervention, exposure = inputs.estimand.at_visit(inputs.visit), inputs.columns.exposure
    intervention = intervention and intervention._for(exposure.name)
    if intervention is None or not intervention._has_units:
        return
    original, values = inputs.before_pipeline(exposure), exposure.numbers
    if original is not None and pd.api.types.is_numeric_dtype(original) and not exposure.ranked:
        before = original.to_numpy(float, na_value=np.nan)
        if not (np.abs(before - values) > _SCALING_TOLERANCE * np.nanmax(np.abs(values))).any():
            return
        symptom = f"it ran from {_range(before)} before the pipeline"
    elif not (symptom := _trace_of_scaling(exposure.seen)):
        return
    # With no pipeline in front, it was the user who scaled it, and perhaps on purpose.
    yield Finding(
        "rescaled_exposure",
        (exposure.name,),
        f"The exposure {exposure.name!r} has been rescaled or standardised ({symptom}), so delta "
        f"and any bounds move it in the new units, in which it runs from {_range(values)}. To keep "
        "its own units, pass it around the scaler; to mean the new ones, scale it before "
        "the pipeline.",
        serious=inputs.upstream is not None,
    )


def _range(values: Array) -> str:
    return quoted_range(np.nanmin(values), np.nanmax(values))


def _trace_of_scaling(values: Array) -> str:
    """The trace that a scaler left in some values, in words, or "" if there is none."""
    if (values == values.round()).all():
        return ""
    if min(abs(values.std(ddof=ddof) - 1) for ddof in (0, 1)) < _SCALING_TOLERANCE:
        return "its standard deviation is exactly 1"
    lower, middle, upper = np.quantile(values, [0.25, 0.5, 0.75])
    if abs(middle) < _SCALING_TOLERANCE and abs(upper - lower - 1) < _SCALING_TOLERANCE:
        return "its median is 0 and its quartiles are 1 apart"
    if abs(np.abs(values).max() - 1) < _SCALING_TOLERANCE:
        return "its largest size is exactly 1"
    return ""
