"""Checks across visits and among several exposures, and of rows that drop out."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, compress, pairwise
from typing import Any

import numpy as np

from .._checks import listing
from .._data.columns import Column
from .._data.encoding import split_features
from .._data.longitudinal import LongitudinalData
from .._data.roles import CONFOUNDERS, COVARIATES, EXPOSURE, INTERMEDIATE
from .._data.study import in_blocks
from .._results.finding import Finding
from .._typing import Array
from .._warnings import PositivityWarning
from ..interventions._joint import Change
from .columns import Inputs
from .giveaways import DETERMINED, Targets

# For `check_after_end`.
_FEWEST_WITH_GAP, _GAP_EVIDENCE = 20, 4.0  # rows with the gap; standard errors

# For `check_dropout`.
_MANY_LOST, _MOST_LOST = 0.5, 0.75  # shares of the rows, for a note and for a warning

# For `check_repeated_columns`.
_GLANCE_ROWS = 200  # on which columns must agree before they are compared in full

# For `check_repeated_columns` and `check_tied_exposures`.
_FEWEST_UNUSUAL = 10  # rows off a column's usual value

# For `check_tied_exposures`.
_EXACT = 1e-6  # of a column's variance, left by sums and products of others
_TAIL, _MOST_OUTSIDE = 0.002, 0.25  # shares of the rows: in each tail, and sent into the tails
_ROWS_PER_TERM = 10

# For `check_derived_confounders`.
_DECIDED, _MOST_COURSES = 1e-3, 256  # the share of a column's variance that is left; courses

# For `check_wrong_visit`.
_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)", re.DOTALL)
_FEWEST_GAPS, _LEAST_AGREEMENT = 10, 0.95  # rows; the overlap of those with gaps and those gone
_WRONG_VISIT_HARM = (
    "A column at the wrong visit reverses cause and effect. List each where it was measured, and "
    "name `covariates` so that no later column is among them."
)


def check_after_end(inputs: Inputs) -> Iterator[Finding]:
    """Find values that were recorded after a row's event, or after it seemed to drop out."""
    if not (study := inputs.study).schema.over_time:
        return
    assert study.depth is not None
    if stray := [block for block in inputs.columns.blocks if any(block.stray)]:
        visit = stray[0].visit
        at_visit = [block for block in stray if block.visit == visit]
        counts = [
            pair for block in at_visit for pair in zip(block.columns, block.stray, strict=True)
        ]
        names = tuple(column.name for column, count in counts if count)
        most = max(count for _, count in counts)
        later = list(dict.fromkeys(block.visit for block in stray))[1:]
        yield Finding(
            "after_end",
            names,
            f"At visit {visit}: {listing(names)} has values in up to {most:,} "
            f"rows whose time in y is before the visit's, {study.schema.visit_times[visit - 1]:g}"
            + f", as have columns of visit {listing(later)}"
            * bool(later)
            + ". They are not used. Check that `times` is in the units of y's 'time', and that "
            "each column is at its own visit. If the values only pad the table, set them to NaN.",
        )
    data = LongitudinalData.before_outcome(study.sample, study.depth, study.history)
    yield from _after_gaps(inputs, data)


def _after_gaps(inputs: Inputs, data: LongitudinalData) -> Iterator[Finding]:
    """Find rows that have values after the gap at which they count as dropping out."""
    if len(data) != len(inputs.columns.outcome.numbers):  # Some new rows were set aside.
        return
    unused = np.zeros(len(data), bool)
    for j, recorded in enumerate((block for block in inputs.columns.blocks if block.columns), 1):
        has_any = ~np.isnan([column.numbers for column in recorded.in_all_rows()]).all(axis=0)
        unused |= has_any & (data.depth < j)
        unused |= recorded.present & data.sample.seen & (data.depth == j)
    if unused.any():
        block = data.blocks[np.bincount(data.depth[unused]).argmax()]
        yield Finding(
            "after_gap",
            tuple(block.names),
            f"{unused.sum():,} rows have values after a gap, most often after one in "
            f"{listing(block.names)}{block.place(data.n_visits)}. They count as having dropped "
            "out at the gap, and their later values are not used. To use them, fill the gaps by "
            "multiple imputation and pool the fits.",
            serious=False,
        )
        yield from _linked_to_the_outcome(data, unused)


def _linked_to_the_outcome(data: LongitudinalData, unused: Array) -> Iterator[Finding]:
    """Find a gap that is tied to the outcome, given the past.

    The rows that go on after a gap can show this. `unused` marks them.
    """
    sample, j = data.sample, int(np.bincount(data.depth[unused]).argmax())
    rows = (data.depth >= j) & sample.seen
    past = [data.blocks[i].features(data.values[i][rows]) for i in data.before(j)]
    design = np.column_stack([np.ones(rows.sum()), *past])
    pair = np.column_stack([data.depth[rows] == j, sample.outcome[rows]])
    products = np.prod(_least_squares(design, pair)[0], axis=1)
    error = np.linalg.norm(products)
    if pair[:, 0].sum() >= _FEWEST_WITH_GAP and abs(products.sum()) > _GAP_EVIDENCE * error:
        names = data.blocks[j].names
        yield Finding(
            "linked_gaps",
            tuple(names),
            f"Whether {listing(names)} is missing{data.blocks[j].place(data.n_visits)} is tied "
            "to the outcome, beyond what came before. A gap counts as dropping out, which must not "
            "depend on what comes later, so the effects are biased. Fill the gaps by multiple "
            "imputation, and pool the fits.",
        )


def check_dropout(inputs: Inputs) -> Iterator[Finding]:
    """Find dropout so heavy that few rows speak for many."""
    if inputs.study.depth is None or not len(inputs.study.depth):  # All new rows may be set aside.
        return
    data = inputs.study.longitudinal
    if (lost := ~data.ended).mean() <= _MANY_LOST:
        return
    # With a horizon, the check of censoring speaks of those whose outcome is unknown.
    if inputs.study.times is not None and not (lost & data.sample.seen).any():
        return
    counts = np.bincount(data.depth[lost])
    block, serious = data.blocks[counts.argmax()], bool(lost.mean() > _MOST_LOST)
    yield Finding(
        "heavy_dropout",
        tuple(block.names),
        f"{lost.mean():.0%} of rows drop out, or have a gap, before their outcome. The most "
        f"({counts.max():,}) are lost just before {block.label}{block.place(data.n_visits)}."
        + " The effects then lean on few rows. Use fewer visits, or fewer columns with gaps."
        * serious,
        serious,
        PositivityWarning,
    )


def check_repeated_columns(inputs: Inputs) -> Iterator[Finding]:
    """Find one measurement that stands at two visits under two names."""
    if not inputs.study.schema.over_time:
        return
    columns = [(block, column) for block in inputs.columns.blocks for column in block.in_all_rows()]
    glance = np.array([column.numbers[inputs.rows[:_GLANCE_ROWS]] for _, column in columns])
    reported_roles = set()
    for j, (later, copy) in enumerate(columns):
        for i in np.flatnonzero(~(np.abs(glance[:j] - glance[j]) > 0).any(axis=1)):
            earlier, original = columns[i]
            # A confounder that repeats the past is only redundant.
            serious = later.role != CONFOUNDERS
            if earlier.visit == later.visit or later.role in reported_roles:
                continue
            if _are_copies(original.numbers, copy.numbers):
                reported_roles.add(later.role)
                yield Finding(
                    "repeated_column",
                    (original.name, copy.name),
                    f"At visit {later.visit}: the {later.role} {copy.name!r} equals the "
                    f"{earlier.role} {original.name!r} of visit {earlier.visit} in every row that "
                    "has both, so it adds nothing."
                    + " If it was copied by mistake, correct it. If it was measured once, list it "
                    "at that visit alone, and write [] at the others." * serious,
                    serious,
                )


def _are_copies(first: Array, second: Array) -> bool:
    """Whether two columns agree wherever both are seen, and vary too much for that to be chance."""
    both = ~np.isnan(first + second)
    if not both.any() or (first[both] != second[both]).any():
        return False
    commonest = np.unique(first[both], return_counts=True)[1].max()
    return bool(both.sum() - commonest >= _FEWEST_UNUSUAL)


def check_tied_exposures(inputs: Inputs) -> Iterator[Finding]:
    """Find exposures that move together so closely that the data never show them changed apart."""
    study, n_rows = inputs.study, len(inputs.columns.outcome.numbers)
    if len(study.schema.exposures) == 1 or len(study.sample) != n_rows:
        return
    data = (in_blocks(study) if study.schema.gaps else study).longitudinal
    for j in (j for j in data.exposures if len(data.blocks[j].variables) > 1):
        block, rows = data.blocks[j], np.zeros(len(data), bool)
        rows[inputs.rows] = True
        rows &= data.seen(j)
        if not rows.any():  # These are new rows, and none has the exposures.
            continue
        values, place = data.values[j][rows], block.place(data.n_visits)
        if tied := _function_of_others(
            values, [not variable.ordered for variable in block.variables]
        ):
            first, *others = (block.names[k] for k in tied)
            yield Finding(
                "tied_exposures",
                (first, *others),
                f"The exposure {first!r}{place} is a function of {listing(others)}, so the data "
                "never show one changed without the others. Leave it out of the roles.",
                category=PositivityWarning,
            )
        elif (intervention := inputs.estimand.at_visit(block.visit)) is not None:
            moved = Change(intervention, block.variables).move(
                values[None], data.history_at(j, rows)
            )[0]
            yield from _moved_apart(data, j, rows, moved)


def _function_of_others(values: Array, labelled: list[bool]) -> list[int]:
    """The position of a column that others decide, then their positions; or an empty list.

    One column may decide it by any rule, or several by sums and products. `values` has shape (rows,
    columns).
    """
    values = np.random.default_rng(0).permutation(values)
    standard = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
    targets, columns = Targets(values.T), range(values.shape[1])
    for k in reversed(columns):
        if (values[:, k] != np.median(values[:, k])).sum() < _FEWEST_UNUSUAL:
            continue
        others = [i for i in columns if i != k]
        for i in others:
            if targets.freedom(values[:, i], labelled[i], np.array([k]))[0] < DETERMINED:
                return [k, i]
        terms: list[Any] = [(), *((i,) for i in others), *combinations_with_replacement(others, 2)]
        terms = terms[: max(len(values) // _ROWS_PER_TERM, 1)]
        design = np.column_stack([standard[:, list(term)].prod(axis=1) for term in terms])
        residuals, slopes = _least_squares(design, standard[:, k])
        if residuals.var() < _EXACT:
            used = {
                i
                for term, slope in zip(terms, slopes, strict=True)
                if abs(slope) > 0.01
                for i in term
            }
            return [k, *sorted(used)]
    return []


def _moved_apart(data: LongitudinalData, j: int, rows: Array, moved: Array) -> Iterator[Finding]:
    """Find an intervention that sends the exposures of block `j` to combinations seldom seen.

    Each continuous exposure is regressed on the past, with and without the other exposures, and its
    `moved` values are set against the range of the residuals.
    """
    values, block = data.values[j][rows], data.blocks[j]
    past = [data.blocks[i].features(data.values[i][rows]) for i in data.before(j)]
    past = [np.ones((len(values), 1)), *(x for x in past if x.shape[1] * _ROWS_PER_TERM < len(x))]

    def outside(k: int, others: list[int]) -> tuple[float, Array]:
        before, slopes = _least_squares(np.hstack([values[:, others], *past]), values[:, k])
        after = moved[:, k] - np.hstack([moved[:, others], *past]) @ slopes
        lower, upper = np.quantile(before, [_TAIL, 1 - _TAIL])
        return float(((after < lower) | (after > upper)).mean()), slopes[: len(others)]

    for k in (k for k, variable in enumerate(block.variables) if not variable.is_discrete):
        others = [i for i in range(values.shape[1]) if i != k]
        share, slopes = outside(k, others)
        if share > _MOST_OUTSIDE > outside(k, [])[0]:
            parts = np.abs(slopes) * values[:, others].std(axis=0)
            names = [block.names[i] for i in [k, *np.array(others)[parts > parts.max() / 3]]]
            yield Finding(
                "tied_exposures",
                tuple(names),
                f"The exposures {listing(names)}{block.place(data.n_visits)} move together in the "
                f"data, and the intervention moves them apart: it sends {share:.0%} of rows to "
                "combinations that are hardly ever seen. Change them together, or by less.",
                category=PositivityWarning,
            )
            return


def check_derived_confounders(inputs: Inputs) -> Iterator[Finding]:
    """Find a confounder that earlier exposures decide, such as a cumulative dose.

    For the split it follows one path while later mediators answer to another, which no row does.
    """
    study = inputs.study
    if not study.schema.over_time or len(study.sample) != len(inputs.columns.outcome.numbers):
        return
    data, derived = study.longitudinal, list[Any]()
    for j in data.before(data.last_mediators):
        block, rows = data.blocks[j], inputs.rows[data.seen(j)[inputs.rows]]
        if j > data.exposures[0] and block.role in {CONFOUNDERS, INTERMEDIATE}:
            parts = split_features(block.encoders, data.values[j][rows])
            columns = (x.to_values(part) for x, part in zip(block.encoders, parts, strict=True))
            derived += compress(block.names, _decided_by_exposures(data, j, rows, [*columns]))
    if derived:
        yield Finding(
            "giveaway",
            tuple(derived),
            f"The confounder {listing(derived, most=4)} is decided by the exposures before it. The "
            "split needs mediators that answer to one course of exposure while it shows another, "
            "which no row does, so the direct and indirect effects are extrapolated. Leave it out "
            "of the roles, since the learners see the earlier exposures anyway.",
            category=PositivityWarning,
        )


def _decided_by_exposures(
    data: LongitudinalData, block: int, rows: Array, columns: list[Array]
) -> Array:
    """Whether each column (rows,) follows from its past, but not from that less the exposures."""
    past = {j: data.blocks[j].features(data.values[j][rows]) for j in data.before(block)}
    exposures = np.hstack([past.pop(j) for j in data.exposures if j < block])
    others = np.hstack([np.ones((len(rows), 1)), *past.values()])
    if len(rows) < max(2 * (others.shape[1] + exposures.shape[1]), _FEWEST_UNUSUAL):
        return np.zeros(len(columns), bool)
    # Few courses of exposure can decide a column by any rule, as they do "former user".
    courses, codes = np.unique(exposures, axis=0, return_inverse=True)
    if len(courses) <= min(len(rows) / _ROWS_PER_TERM, _MOST_COURSES):
        exposures = np.eye(len(courses))[codes.ravel()]
    targets = np.column_stack(columns)
    without, with_them = (
        _least_squares(x / np.maximum(np.abs(x).max(axis=0), 1e-300), targets)[0].var(axis=0)
        for x in (others, np.hstack([others, exposures]))
    )
    varies = (targets != np.median(targets, axis=0)).sum(axis=0) >= _FEWEST_UNUSUAL
    return varies & (without > _EXACT * targets.var(axis=0)) & (with_them < _DECIDED * without)


def _least_squares(design: Array, target: Array) -> tuple[Array, Array]:
    """The residuals and the slopes of a least-squares fit."""
    slopes = np.linalg.lstsq(design, target, rcond=None)[0]
    return target - design @ slopes, slopes


def check_wrong_visit(inputs: Inputs) -> Iterator[Finding]:
    """Find a column that its name, or its gaps, put at another visit than where it is listed."""
    if any(block.visit > 1 for block in inputs.columns.blocks):
        for name, text in [*_misplaced_by_gaps(inputs), *_misplaced_by_name(inputs)][:1]:
            yield Finding("wrong_visit", (name,), f"{text} {_WRONG_VISIT_HARM}")


def _misplaced_by_gaps(inputs: Inputs) -> Iterator[tuple[Any, str]]:
    """Yield (name, sentence) for each column that is missing in just the rows that leave later.

    Those rows are still seen after the column, so it was probably measured at the later visit.
    """
    columns, visits = inputs.columns, inputs.columns.blocks
    absent: list[Any] = [
        np.isnan([column.numbers for column in block.in_all_rows()]).all(axis=0) for block in visits
    ]
    blocks: list[tuple[int, Any, list[Column]]] = [
        (0, np.ones(len(absent[0]), bool), columns.covariates)
    ]
    blocks += [(block.visit, block.present, block.in_all_rows()) for block in visits]
    for j, (visit, present, block_columns) in enumerate(blocks[:-1]):
        # A row that has an event was followed until then.
        has_event = np.zeros(len(present), bool) if columns.event is None else columns.event > 0
        still_seen = present & (~absent[j] | has_event)
        for column in block_columns:
            gaps = np.isnan(column.numbers) & present
            if (gaps & still_seen).sum() < _FEWEST_GAPS:
                continue
            for later, gone in zip(visits[j:], absent[j:], strict=True):
                if (
                    later.visit > visit
                    and (gaps & gone).sum() > _LEAST_AGREEMENT * ((gaps | gone) & present).sum()
                ):
                    place = f"At visit {visit}: " if visit else "The baseline covariate "
                    text = (
                        f"{place}{column.name!r} is missing in just the rows that have left by "
                        f"visit {later.visit}, so it seems to have been measured then."
                    )
                    yield column.name, text


def _misplaced_by_name(inputs: Inputs) -> Iterator[tuple[Any, str]]:
    """Yield (name, sentence) for each column whose number does not fit its visit."""
    all_series = []
    for columns in _numbered_by_stem(inputs).values():
        series = [column for column in columns if column.visit]
        visits, roles = {column.visit for column in series}, {column.role for column in series}
        # Other numbers count columns, as in x1, x2, ..., and not visits.
        if len(visits) < max(len(series), 2) or len(roles) > 1:
            continue
        all_series.append(series)
        for first, second in pairwise(series):
            if first.number > second.number:
                text = (
                    f"At visit {first.visit}: {first.name!r} is listed before "
                    f"{second.name!r}, of visit {second.visit}, against their names."
                )
                yield first.name, text
        for column in columns:
            if not column.visit and column.number > series[0].number:
                text = (
                    f"{column.name!r} is among the baseline covariates, but its name puts it "
                    f"after {series[0].name!r}, of visit {series[0].visit}."
                )
                yield column.name, text
    exposures = next((series for series in all_series if series[0].role == EXPOSURE), [])
    by_number = {exposure.number: exposure for exposure in exposures}
    for column in (
        column for series in all_series for column in series if column.number in by_number
    ):
        twin = by_number[column.number]
        if twin.visit > column.visit if column.role == CONFOUNDERS else twin.visit < column.visit:
            text = (
                f"At visit {column.visit}: the {column.role} {column.name!r} is numbered like the "
                f"exposure {twin.name!r}, of visit {twin.visit}."
            )
            yield column.name, text


@dataclass(frozen=True)
class _Numbered:
    """A column whose name has a number in it. The baseline is visit 0."""

    name: Any
    role: str
    visit: int
    number: int


def _numbered_by_stem(inputs: Inputs) -> dict[tuple[str, str], list[_Numbered]]:
    """Columns whose names differ only in their last number, by the text before and after it.

    Each list is in the order of time.
    """
    columns, stems = inputs.columns, dict[tuple[str, str], list[_Numbered]]()
    blocks = [
        (COVARIATES, 0, columns.covariates),
        *((block.role, block.visit, block.columns) for block in columns.blocks),
    ]
    for role, visit, block_columns in blocks:
        for name in (column.name for column in block_columns):
            if isinstance(name, str) and (match := _NUMBERED.fullmatch(name)):
                numbered = _Numbered(name, role, visit, int(match[2]))
                stems.setdefault((match[1], match[3]), []).append(numbered)
    return stems
