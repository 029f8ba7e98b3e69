"""Reshape a table from one row for each person and visit to one row for each person."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_option, listing, shown
from .roles import MOST_VISITS


def to_wide(
    records: pd.DataFrame,
    *,
    person: Any,
    visit: Any,
    varying: Any,
    visits: Any = None,
    skipped: str = "raise",
) -> pd.DataFrame:
    """Turn a table with one row for each person and visit into one with a row for each person.

    Parameters
    ----------
    records : DataFrame
        The long table, in any order of rows.
    person, visit : column's name
        Who each row is of, and at which visit.
    varying : list of columns
        Those that are measured at each visit. Every other column must have one value for each
        person, which may be written in just one of the person's rows.
    visits : list, optional
        Every visit, in the order of time. It is needed where their labels are text.
    skipped : {"raise", "gap"}, default="raise"
        What to do if a person lacks a visit and has a later one. ``"gap"`` writes NaN there. The
        visits after a person's last are always NaN.

    Returns
    -------
    DataFrame
        Indexed by person, in order of first appearance. It has the constant columns, and then a
        column such as ``dose_2`` for each varying column and visit.

    Examples
    --------
    >>> records = pd.DataFrame(
    ...     {"id": [7, 7, 9], "week": [1, 2, 1], "age": [40, 40, 55], "dose": [8.0, 16.0, 4.0]}
    ... )
    >>> to_wide(records, person="id", visit="week", varying=["dose"]).to_dict("list")
    {'age': [40, 55], 'dose_1': [8.0, 4.0], 'dose_2': [16.0, nan]}
    """
    check_option("skipped", skipped, ("raise", "gap"))
    records = records.to_pandas() if hasattr(records, "to_pandas") else records
    varying = list(varying) if pd.api.types.is_list_like(varying) else [varying]
    _check_columns(records, person, visit, varying)
    person_codes, people = pd.factorize(records[person])
    order = _visit_order(records[visit], visits)
    visit_codes = order.get_indexer(records[visit])
    _check_visits(person_codes, visit_codes, people, order, allows_skips=skipped == "gap")
    table, everyone = records.set_axis(person_codes), pd.RangeIndex(len(people))
    constant = [name for name in records if name not in [person, visit, *varying]]
    columns = [_constant(table[name], people) for name in constant]
    for k, label in enumerate(order):
        at_visit = table.loc[visit_codes == k, varying].reindex(everyone)
        suffix = f"{label:g}" if isinstance(label, float) else label
        columns += [at_visit[name].rename(f"{name}_{suffix}") for name in varying]
    wide = pd.concat(columns, axis=1).set_axis(pd.Index(people, name=person))
    if len(twice := wide.columns[wide.columns.duplicated()]):
        raise ValueError(f"The wide table would have two columns {listing(twice)}. Rename one.")
    return wide


def _check_columns(records: Any, person: Any, visit: Any, varying: list[Any]) -> None:
    if not isinstance(records, pd.DataFrame):
        raise TypeError(f"records must be a DataFrame; got {type(records).__name__}.")
    if not (len(records) and varying):
        raise ValueError("records must have rows, and varying must name at least one column.")
    if len(twice := records.columns[records.columns.duplicated()]):
        raise ValueError(f"records has two columns {listing(twice)}. Rename one.")
    named = [("person", person), ("visit", visit), *(("varying", name) for name in varying)]
    for j, (parameter, name) in enumerate(named):
        if name not in records.columns.tolist():
            raise ValueError(
                f"{parameter} names {name!r}, which is not among the columns of records: "
                f"{listing(records.columns)}. If it is in the index, call reset_index() first."
            )
        if name in [earlier for _, earlier in named[:j]]:
            raise ValueError(f"{name!r} is named twice among person, visit and varying.")
        if j < 2 and (count := records[name].isna().sum()):
            raise ValueError(f"The {parameter} {name!r} is missing in {count:,} rows. Fill it in.")


def _visit_order(labels: pd.Series, visits: Any) -> pd.Index:
    """The visits' labels in the order of time."""
    if visits is not None:
        order = pd.Index(visits)
        if not order.is_unique or not labels.isin(order).all():
            raise ValueError(
                f"visits must list each value of {labels.name!r} once: {listing(labels.unique())}. "
                "To leave a visit out, take its rows out of records."
            )
    elif labels.dtype.kind == "O" and not getattr(labels.dtype, "ordered", False):
        raise ValueError(
            f"The visit {labels.name!r} has labels that do not say which comes first: "
            f"{listing(labels.unique())}. List them in order in `visits`."
        )
    else:
        order = pd.Index(labels.drop_duplicates().sort_values().tolist())
    if len(order) > MOST_VISITS:
        raise ValueError(
            f"The visit {labels.name!r} has {len(order):,} values, and at most {MOST_VISITS} "
            "visits can be used. If it holds times, assign each row to a planned visit first."
        )
    return order


def _check_visits(
    person_codes: np.ndarray,
    visit_codes: np.ndarray,
    people: pd.Index,
    order: pd.Index,
    *,
    allows_skips: bool,
) -> None:
    """Refuse a person's repeated visit and, unless that is allowed, a skipped one."""
    counts = np.zeros((len(people), len(order)), int)
    np.add.at(counts, (person_codes, visit_codes), 1)
    if len(places := np.argwhere(counts > 1)):
        i, k = places[0]
        raise ValueError(
            f"Person {shown(people[i])} has {counts[i, k]} rows for visit {shown(order[k])}; "
            f"duplicated visits in all: {len(places):,}. Keep one row for each, or average them."
        )
    has_later = np.maximum.accumulate(counts[:, ::-1], axis=1)[:, ::-1]
    if not allows_skips and len(places := np.argwhere(has_later > counts)):
        i, k = places[0]
        raise ValueError(
            f"Person {shown(people[i])} skips visit {shown(order[k])} and has a later one; skipped "
            f'visits in all: {len(places):,}. Add the rows, or pass skipped="gap" and fit with '
            'missing="adjust", which takes such a person to have dropped out there.'
        )


def _constant(column: pd.Series, people: pd.Index) -> pd.Series:
    """Each person's one value of a column. A column that changes within a person is refused."""
    by_person = column.groupby(level=0)
    if (changes := by_person.nunique() > 1).any():
        person = people[changes.argmax()]
        raise ValueError(
            f"{column.name!r} changes between the rows of person {shown(person)}. "
            "Name it in `varying`, or take it out of records."
        )
    return by_person.first()
