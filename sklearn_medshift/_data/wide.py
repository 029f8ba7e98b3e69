"""Reshape a table from one row for each person and visit to one row for each person."""

import datetime
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_option, is_number, listing, shown
from .._runtime.callers import warn_user
from .._typing import Array
from .long_table import (
    DATES,
    DURATIONS,
    NUMBERS,
    Schedule,
    kind_of,
    labelled_schedule,
    read_people,
    read_records,
)
from .visit_windows import warn_of_strays, windowed_schedule


def to_wide(
    records: pd.DataFrame,
    *,
    person: Any,
    visit: Any,
    varying: Any,
    visits: Any = None,
    skipped: str = "raise",
    windows: Any = None,
    keep: str = "raise",
    fill_value: Any = None,
) -> pd.DataFrame:
    """Turn a table with one row for each person and visit into one with a row for each person.

    Parameters
    ----------
    records : DataFrame
        The long table, of pandas, polars or Arrow. Its rows may be in any order, which matters
        only to `keep`.
    person, visit : column's name
        Who each row is of, and at which visit or, with `windows`, at what time.
    varying : list of columns
        Those that are measured at each visit. Every other column must have one value for each
        person, which may be written in just one of the person's rows. With `windows`, list `visit`
        here too to get each visit's actual time.
    visits : list, optional
        Every visit, in the order of time. It is needed where their labels are text.
    skipped : {"raise", "gap"}, default="raise"
        What to do if a person lacks a visit and has a later one. ``"gap"`` writes NaN there, which
        suits a visit that was missed. The visits after a person's last are NaN either way. Neither
        holds for a column that has a `fill_value`.
    windows : dict, optional
        From each visit's label to the first and last time that belong to it: numbers, dates or
        timedeltas, as `visit` holds. A date stands for its whole day, in the time zone of `visit`.
        Records in no window are left out, with a warning.
    keep : {"raise", "first", "last", "mean"}, default="raise"
        What to do with a person's several records of one visit. ``"first"`` and ``"last"`` take one
        whole record, gaps and all, by time and then by the order of the rows. ``"mean"`` averages
        each column's recorded values. Text and categories must then agree.
    fill_value : scalar, or dict by column, optional
        For a log, in which no row means that nothing happened. It is written at every visit that a
        person lacks, even after their last, and never over a NaN in a record.

    Returns
    -------
    DataFrame
        Of pandas, and indexed by person, in order of first appearance. It has the constant columns,
        and then a column such as ``dose_2`` for each varying column and visit.

    Examples
    --------
    >>> records = pd.DataFrame(
    ...     {"id": [7, 7, 9], "week": [1, 2, 1], "age": [40, 40, 55], "dose": [8.0, 16.0, 4.0]}
    ... )
    >>> to_wide(records, person="id", visit="week", varying=["dose"]).to_dict("list")
    {'age': [40, 55], 'dose_1': [8.0, 4.0], 'dose_2': [16.0, nan]}

    A log with a row for each order, on any day:

    >>> log = pd.DataFrame({"id": [7, 7, 9], "day": [2, 5, 11], "spend": [10, 30, 8]})
    >>> weeks = {1: (0, 6), 2: (7, 13)}
    >>> to_wide(
    ...     log, person="id", visit="day", varying="spend", windows=weeks, keep="last", fill_value=0
    ... ).to_dict("list")
    {'spend_1': [30, 0], 'spend_2': [0, 8]}
    """
    check_option("skipped", skipped, ("raise", "gap"))
    check_option("keep", keep, ("raise", "first", "last", "mean"))
    records = read_records(records)
    varying = list(varying) if pd.api.types.is_list_like(varying) else [varying]
    _check_columns(records, person, visit, varying, has_windows=windows is not None)
    fills = _fills_by_column(fill_value, varying)
    constant = records.drop(columns=[person, visit, *varying])
    person_codes, people = read_people(records[person], records[visit], constant)
    columns = _constant_columns(constant, person_codes, people)

    if windows is None:
        schedule = labelled_schedule(records[visit], visits)
    else:
        schedule = windowed_schedule(records[visit], windows, visits)
        warn_of_strays(records[visit], schedule, person_codes)
    suffixes, cells = _suffixes(schedule.labels, visit), _Cells(person_codes, people, schedule)
    kept = cells.settle(records[varying], keep, by_time=windows is not None)
    if skipped == "raise" and (unfilled := [name for name in varying if name not in fills]):
        cells.refuse_skips(unfilled if fills else [])

    # A column's fill value stands after its kept records, at the position of those that are absent.
    filled = {name: _with_fill(kept[name], fills.get(name)) for name in varying}
    for suffix, positions in zip(suffixes, cells.positions().T, strict=True):
        for name, column in filled.items():
            columns.append(column.reindex(positions).set_axis(people).rename(f"{name}_{suffix}"))
    wide = pd.concat(columns, axis=1)
    if len(twice := wide.columns[wide.columns.duplicated()]):
        raise ValueError(f"The wide table would have two columns {listing(twice)}. Rename one.")
    return wide


def _check_columns(
    records: pd.DataFrame, person: Any, visit: Any, varying: list[Any], *, has_windows: bool
) -> None:
    if not (len(records) and varying):
        raise ValueError("records must have rows, and varying must name at least one column.")
    named = [("person", person), ("visit", visit), *(("varying", name) for name in varying)]
    if has_windows and visit in varying:
        named.remove(("varying", visit))
    for j, (parameter, name) in enumerate(named):
        if name not in records.columns.tolist():
            raise ValueError(
                f"{parameter} names {name!r}, which is not among the columns of records: "
                f"{listing(records.columns)}. If it is in the index, call reset_index() first."
            )
        if name in [earlier for _, earlier in named[:j]]:
            raise ValueError(f"{name!r} is named twice among person, visit and varying.")
        if j < 2 and (count := records[name].isna().sum()):
            raise ValueError(
                f"The {parameter} {name!r} is missing in {count:,} rows. Fill it in, or take them "
                "out of records."
            )


def _constant_columns(table: pd.DataFrame, codes: Array, people: pd.Index) -> list[pd.Series]:
    """Each person's one value of each column. Columns that change within a person are refused."""
    by_person = table.groupby(codes)
    changes = {name: by_person[name].nunique() > 1 for name in table}
    if changing := [name for name in table if changes[name].any()]:
        first, *others = changing
        person = people[changes[first].argmax()]
        also = f"Other columns that change within a person: {listing(others, 40)}. "
        raise ValueError(
            f"{first!r} changes between the rows of person {shown(person)}. "
            f"{also if others else ''}Name each in `varying`, or take it out of records."
        )
    return [by_person[name].first().set_axis(people) for name in table]


def _suffixes(labels: list[Any], visit: Any) -> list[str]:
    """How the names of each visit's columns end. Fractions get the digits that tell them apart."""
    for digits in 6, 12:
        suffixes = [
            format(label, ".0f" if label.is_integer() and label else f".{digits}g")
            if isinstance(label, float)
            else str(label)
            for label in labels
        ]
        if len(set(suffixes)) == len(labels):
            return suffixes
    alike = [label for label, end in zip(labels, suffixes, strict=True) if suffixes.count(end) > 1]
    raise ValueError(
        f"The visits {listing(alike)} of {visit!r} would give their columns the same names. If "
        "they are one visit, round them or give them one type."
    )


class _Cells:
    """The records, grouped by person and visit. Each group is a cell of the wide table."""

    def __init__(self, person_codes: Array, people: pd.Index, schedule: Schedule) -> None:
        self._person_codes, self._people, self._schedule = person_codes, people, schedule
        self._shape = len(people), len(schedule.labels)
        rows = np.flatnonzero(schedule.visit_codes >= 0)
        places = np.ravel_multi_index((person_codes[rows], schedule.visit_codes[rows]), self._shape)
        order = np.lexsort([schedule.time_ranks[rows], places])
        self._rows = rows[order]  # by cell, then by time, and then as they were given
        self._places, self._starts, self._cell_of, self._counts = np.unique(
            places[order], return_index=True, return_inverse=True, return_counts=True
        )

    def positions(self) -> Array:
        """Each cell's number, of shape (people, visits); or, where absent, one past the last."""
        positions = np.full(self._shape, len(self._places))
        positions.flat[self._places] = np.arange(len(self._places))
        return positions

    def settle(self, table: pd.DataFrame, keep: str, *, by_time: bool) -> dict[Any, pd.Series]:
        """Each column with one value for each cell."""
        table = table.take(self._rows).reset_index(drop=True)
        if keep == "mean":
            return {name: self._mean(table[name]) for name in table}
        if keep == "raise" and (repeated := self._counts > 1).any():
            person, label = self._named(self._places[repeated.argmax()])
            raise ValueError(
                f"Person {person} has {self._counts[repeated][0]} rows for visit {label}; "
                f'duplicated visits in all: {repeated.sum():,}. Pass keep="first" or keep="last" '
                'to take one of them, or keep="mean" to average them. Amounts that add up must be '
                "summed beforehand."
            )
        chosen = self._starts + self._counts - 1 if keep == "last" else self._starts
        if by_time and keep != "raise":
            self._warn_of_ties(table, chosen[self._cell_of], keep)
        return {name: table[name].take(chosen).reset_index(drop=True) for name in table}

    def refuse_skips(self, unfilled: list[Any]) -> None:
        """Refuse a visit that a person lacks before one that they have."""
        present = self.positions() < len(self._places)
        skips = np.logical_or.accumulate(present[:, ::-1], axis=1)[:, ::-1] & ~present
        if skips.any():
            person, label = self._named(skips.argmax())
            lacking = f"fill_value has nothing for {listing(unfilled)}. " if unfilled else ""
            raise ValueError(
                f"Person {person} skips visit {label} and has a later one; skipped visits in all: "
                f"{skips.sum():,}. {lacking}If records is a log, where no row means that nothing "
                "happened, pass the value that says so, such as fill_value=0. If the visit was "
                'missed, so that its values are unknown, pass skipped="gap" and fit with '
                'missing="continue".'
            )

    def _mean(self, column: pd.Series) -> pd.Series:
        """Each cell's mean, or the one value of a column that has no mean."""
        kind = None if isinstance(column.dtype, pd.CategoricalDtype) else kind_of(column)
        if kind in {"boolean", *NUMBERS}:
            numbers = column if column.dtype.kind == "f" else _as_floats(column)
            return numbers.groupby(self._cell_of).mean()
        by_cell = column.groupby(self._cell_of)
        if kind and column.dtype.kind in "mM":
            return by_cell.mean()
        if (differs := by_cell.nunique() > 1).any():
            person, label = self._named(self._places[differs.argmax()])
            values = column[self._cell_of == differs.argmax()].dropna().unique()
            raise ValueError(
                f'keep="mean" cannot average {column.name!r}, which is {listing(values)} for '
                f'person {person} at visit {label}. Pass keep="first" or keep="last", or convert '
                "the column to numbers."
            )
        return by_cell.first()

    def _warn_of_ties(self, table: pd.DataFrame, chosen: Array, keep: str) -> None:
        """Warn where the order of rows broke a tie in time, though it is not the order of time.

        `chosen` is the row of `table` that is kept in place of each of its rows.
        """
        codes, ranks = self._person_codes, self._schedule.time_ranks
        tied = np.flatnonzero(ranks[self._rows] == ranks[self._rows[chosen]])
        if len(tied) == len(self._places):
            return
        unsorted = codes[pd.Series(ranks).groupby(codes).diff() < 0]
        tied = tied[np.isin(codes[self._rows[tied]], unsorted)]
        values = [pd.factorize(table[name])[0] for name in table]
        differs = np.any([column[tied] != column[chosen[tied]] for column in values], axis=0)
        if len(cells := np.unique(self._cell_of[tied[differs]])):
            person, label = self._named(self._places[cells[0]])
            warn_user(
                f"Person {person} has records that differ and tie for the {keep} time of visit "
                f"{label}; such visits in all: {len(cells):,}. The {keep} row is kept, but this "
                "person's rows are not in the order of time. Sort records as they happened, give "
                'finer times, or pass keep="mean".'
            )

    def _named(self, place: Any) -> tuple[str, str]:
        """The person and the visit at a flat position in the table of cells."""
        i, k = divmod(int(place), self._shape[1])
        return shown(self._people[i]), shown(self._schedule.labels[k])


def _as_floats(column: pd.Series) -> pd.Series:
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=column.name)


def _fills_by_column(fill_value: Any, varying: list[Any]) -> dict[Any, Any]:
    """The fill value of each column that has one."""
    if fill_value is None:
        return {}
    by_column = isinstance(fill_value, Mapping | pd.Series)
    fills = dict(fill_value) if by_column else dict.fromkeys(varying, fill_value)
    if unknown := [name for name in fills if name not in varying]:
        raise ValueError(
            f"fill_value names {listing(unknown)}, and may name only the columns in varying: "
            f"{listing(varying)}."
        )
    if not all(map(pd.api.types.is_scalar, fills.values())):
        raise TypeError(
            f"fill_value must be one value, or a dict of one for each column; got {fill_value!r}."
        )
    return fills


def _with_fill(column: pd.Series, fill: Any) -> pd.Series:
    """The column with its fill value as one more row, if it has one."""
    if pd.isna(fill):
        return column
    fill, kind = fill.item() if isinstance(fill, np.number | np.bool_) else fill, kind_of(column)
    if kind == "boolean" and fill in (0, 1):
        fill = bool(fill)
    elif kind in NUMBERS and isinstance(fill, bool):
        fill = int(fill)
    elif isinstance(fill, Decimal) and column.dtype.kind in "iuf":
        fill = float(fill)
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    is_new = categorical and fill not in column.cat.categories.tolist()
    if is_new and column.cat.ordered:
        raise ValueError(
            f"fill_value {shown(fill)} has no place among the ordered categories of "
            f"{column.name!r}: {listing(column.cat.categories)}. Give it one with "
            ".cat.set_categories, or pass a dict with a value for each column."
        )
    if (categorical and not is_new) or _is_of_kind(fill, kind):
        column = column.cat.add_categories([fill]) if is_new else column
        with suppress(TypeError, ValueError):
            return _appended(column, fill, is_numeric=kind in NUMBERS)
    raise ValueError(
        f"fill_value {shown(fill)} is not of the same type as {column.name!r}, which holds "
        f"{listing(column.dropna().unique(), most=3)}. Pass a dict with a value for each column."
    )


def _is_of_kind(value: Any, kind: str) -> bool:
    if kind in NUMBERS:
        return is_number(value) or isinstance(value, Decimal)
    if kind in DATES:
        return isinstance(value, datetime.date | np.datetime64)
    if kind in DURATIONS:
        return isinstance(value, datetime.timedelta | np.timedelta64)
    return isinstance(value, {"boolean": bool, "string": str}.get(kind, object))


def _appended(column: pd.Series, value: Any, *, is_numeric: bool) -> pd.Series:
    """The column with one more value. Numbers become floats if their own type cannot hold it."""
    longer = column.take(np.r_[: len(column), 0]).reset_index(drop=True)
    if is_numeric and column.dtype.kind in "iuf":
        with np.errstate(all="ignore"):
            stored = np.array(value).astype(getattr(column.dtype, "numpy_dtype", column.dtype))
        longer, value = (
            (longer, stored.item()) if stored.item() == value else (_as_floats(longer), value)
        )
    values = longer.array.copy()
    values[-1] = value
    return pd.Series(values, dtype=longer.dtype)
