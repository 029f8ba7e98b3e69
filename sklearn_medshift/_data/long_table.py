"""Read a long table, which has a row for each record: its columns, its people and its visits."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._checks import is_number, listing
from .._runtime.callers import warn_user
from .._typing import Array
from ..interventions._base import plain_text
from .frames import Frame
from .roles import MOST_VISITS

# These are names that pandas' `infer_dtype` gives.
NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}
DATES = {"date", "datetime", "datetime64"}
DURATIONS = {"timedelta", "timedelta64"}
_PADDED_INTEGER = re.compile(r"0*(\d+?)(\.0+)?")


@dataclass(frozen=True)
class Schedule:
    """The visits, and each record's place among them."""

    labels: list[Any]  # of the visits, in the order of time
    visit_codes: Array  # (records,) positions in `labels`, or -1 for a record of no visit
    time_ranks: Array  # (records,) equal for records that the table does not tell apart in time


def read_records(records: Any) -> pd.DataFrame:
    """The long table in pandas, with its rows numbered from 0."""
    if hasattr(records, "to_pandas"):
        try:
            records = _with_pyarrow(records)
        except ImportError:
            records = _without_pyarrow(records)
    if not isinstance(records, pd.DataFrame):
        lazy = hasattr(records, "collect") or hasattr(records, "compute")
        cure = " Call .collect() on it first (for Dask, .compute())." if lazy else ""
        raise TypeError(f"records must be a DataFrame; got {type(records).__name__}.{cure}")
    if len(twice := records.columns[records.columns.duplicated()]):
        raise ValueError(f"records has two columns {listing(twice)}. Rename one.")
    frame = Frame(records.reset_index(drop=True))
    return pd.DataFrame({name: frame.column(j) for j, name in enumerate(records)}, copy=False)


def _with_pyarrow(records: Any) -> Any:
    """A table in pandas, by its own method. Early releases of polars lose an Enum's order there."""
    table, frame = nw.from_native(records, pass_through=True), records.to_pandas()
    if isinstance(table, nw.DataFrame) and table.implementation.is_polars():
        for name in (name for name, dtype in table.schema.items() if dtype == nw.Enum):
            frame[name] = frame[name].cat.as_ordered()
    return frame


def _without_pyarrow(records: Any) -> pd.DataFrame:
    """A polars table in pandas, with the types that its own `to_pandas` would give."""
    table, frame, columns = nw.from_native(records, eager_only=True), Frame(records), {}
    for j, (name, dtype) in enumerate(table.schema.items()):
        if dtype == nw.Date:
            columns[name] = pd.Series(table[name].to_numpy().astype("datetime64[ms]"))
        elif dtype in (nw.Decimal, nw.Int128, nw.UInt128):
            # As floats, long ids would run together.
            columns[name] = pd.Series(table[name].to_list(), dtype=object)
        else:
            columns[name] = frame.column(j)
    return pd.DataFrame(columns)


def kind_of(column: pd.Series) -> str:
    """What a column holds, whatever its storage, in the words of pandas' `infer_dtype`."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    if values.dtype.kind in "mM":
        return "timedelta" if values.dtype.kind == "m" else "datetime"
    if isinstance(values.dtype, pd.ArrowDtype):
        values = values.dropna()[:1].astype(object)
    return pd.api.types.infer_dtype(values, skipna=True)


def read_people(ids: pd.Series, times: pd.Series, constant: pd.DataFrame) -> tuple[Array, pd.Index]:
    """Each record's person as a code, and the people's ids in order of first appearance."""
    codes, people = pd.factorize(ids)
    if ids.dtype.kind not in "iufbmM":
        spellings = np.array([_as_printed(person) for person in people.tolist()], object)
        if count := (spellings == "")[codes].sum():
            raise ValueError(f"The person {ids.name!r} is blank in {count:,} rows. Fill it in.")
        _check_spellings(ids, spellings, codes, times, constant)
    return codes, pd.Index(people, name=ids.name)


def _as_printed(person: Any) -> str:
    """An id as a reader sees it, who cannot tell 7 from "7" or see a space at its end."""
    if isinstance(person, str):
        return plain_text(person)
    return str(person).removesuffix(".0") if is_number(person) else str(person)


def _loosely(spelling: str) -> str:
    """An id without what typists and spreadsheets change: case, spaces and padding zeros."""
    match = _PADDED_INTEGER.fullmatch(spelling)
    return match[1] if match else "".join(spelling.casefold().split())


def _check_spellings(
    ids: pd.Series, spellings: Array, codes: Array, times: pd.Series, constant: pd.DataFrame
) -> None:
    """Name the ids that seem to be one person's, typed in two ways.

    Ids such as "ab" and "AB" may well be two people's, so they are named only if their records
    could be one person's. Ids that print alike are always named, and in that case refused.
    """
    loose = np.array([_loosely(spelling) for spelling in spellings], object)
    for keys, prints_alike in (spellings, True), (loose, False):
        groups = pd.factorize(keys)[0][codes]
        shared = pd.Index(keys).duplicated(keep=False)[codes]
        if not shared.any():
            continue
        differs = constant[shared].groupby(groups[shared]).nunique().gt(1).any(axis=1)
        several = np.isin(groups, differs.index[differs])
        places = pd.DataFrame({"person": codes, "group": groups, "time": pd.factorize(times)[0]})
        # Two records at one time point to two people only if nobody else has two.
        if not places.duplicated(["person", "time"]).any():
            several |= np.isin(groups, groups[places.duplicated(["group", "time"])])
        named = shared & ~several if (shared & ~several).any() or not prints_alike else shared
        if not named.any():
            continue
        example = ids[groups == groups[named.argmax()]].unique()
        message = (
            f"The person {ids.name!r} has the ids {listing(example)}, which look like one id typed "
            f"in different ways; such ids in all: {len(np.unique(groups[named])):,}. Each spelling "
            "counts as another person. If they are one, give all their rows the same spelling and "
            "type, as with .astype(str).str.strip(). If not, give them ids that differ plainly."
        )
        if prints_alike and not several[named].any():
            raise ValueError(message)
        return warn_user(message)


def labelled_schedule(labels: pd.Series, visits: Any) -> Schedule:
    """The schedule of a table in which each record names its visit."""
    if visits is not None:
        order = pd.Index(visits)
        codes = order.get_indexer(labels) if order.is_unique else np.full(len(labels), -1)
        if (codes < 0).any():
            fault = (
                f"lacks {listing(labels[codes < 0].unique())}"
                if order.is_unique
                else f"repeats {listing(order[order.duplicated()])}"
            )
            raise ValueError(
                f"visits must list each value of {labels.name!r} once, and it {fault}. To leave a "
                "visit out, take its rows out of records."
            )
    else:
        order = _order_in_time(labels)
        codes = order.get_indexer(labels)
    if len(order) > MOST_VISITS:
        raise ValueError(
            f"The visit {labels.name!r} has {len(order):,} values, and at most {MOST_VISITS} "
            "visits can be used. If it holds times, say which belong to each planned visit, as in "
            'windows={"start": (0, 30), "year": (300, 430)}.'
        )
    return Schedule(list(order), codes, codes)


def _order_in_time(labels: pd.Series) -> pd.Index:
    """The distinct labels in rising order. Text, whose order is not that of time, is refused."""
    distinct = labels.drop_duplicates()
    kind = kind_of(distinct)
    if kind == "string" and isinstance(labels.dtype, pd.ArrowDtype):
        # Released calls sort Arrow text, so it is refused only where that is plainly wrong.
        if (order := sorted(distinct)) == sorted(order, key=_with_padded_numbers):
            warn_user(
                f"The visit {labels.name!r} has text, which is taken in alphabetical order: "
                f"{listing(order)}. List the labels in the order of time in `visits`."
            )
            return pd.Index(order)
    elif getattr(labels.dtype, "ordered", False):
        return pd.Index(distinct.sort_values().tolist())
    elif labels.dtype.kind != "O" or kind in {"period", *NUMBERS, *DATES, *DURATIONS}:
        # Dates with and without a time zone cannot be compared.
        with suppress(TypeError):
            return pd.Index(sorted(distinct.tolist()))
    raise ValueError(
        f"The visit {labels.name!r} has labels that do not say which comes first: "
        f"{listing(distinct)}. List them in order in `visits`, or convert them to numbers or dates."
    )


def _with_padded_numbers(text: str) -> str:
    """Text that sorts by the numbers in it, so that "month3" comes before "month12"."""
    return re.sub(r"(?<![\d.])\d+", lambda match: match[0].zfill(20), text)
