"""The options that a rule chooses among, and what each of them costs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import is_number, listing, shown, user_name
from .._data.frames import Frame, as_numbers, as_series
from .._data.study import Study
from .._estimands.base import Estimand
from .._results.answer import OVERALL
from .._typing import Array
from ..interventions._base import meaning

_MOST_OPTIONS = 20


def check_options(options: Any) -> None:
    """Refuse the parameter `options`, as far as that needs no data."""
    if options is None:
        return
    is_list = pd.api.types.is_list_like(options, allow_sets=False) and hasattr(options, "__len__")
    if not is_list or isinstance(options, Mapping) or not 0 < len(options) <= _MOST_OPTIONS:
        raise ValueError(
            f"options must be None, or a list of 1 to {_MOST_OPTIONS} levels or deltas; "
            f"got {options!r}."
        )
    if len({*map(_key, options)}) < len(options):
        raise ValueError(f"options must be distinct; got {listing(options)}.")


def check_cost(cost: Any, options: Any) -> None:
    """Refuse the parameter `cost`, as far as that needs no data."""
    if isinstance(cost, Mapping) and options is None:
        raise ValueError(
            "cost is a dict by option, but there are no options. List them in `options`, or pass "
            "one cost."
        )
    for given in cost.values() if isinstance(cost, Mapping) else [cost]:
        if not (isinstance(given, str) or (is_number(given) and np.isfinite(given))):
            raise ValueError(
                "cost must be a finite number in the outcome's units, a column's name, or a dict "
                f"of those by option; got {given!r}."
            )


def offered(options: Any, idle: Any) -> tuple[Any, ...]:
    """The options in Python's own types, less that of no change, which is always on offer."""
    plain = (tuple(x) if isinstance(x, list) else x for x in options)
    kept = [x.item() if isinstance(x, np.generic) else x for x in plain if _key(x) != _key(idle)]
    if not kept:
        raise ValueError(
            f"options holds only {shown(idle)}, which is no change. List what else there is to "
            "choose."
        )
    return tuple(kept)


def estimands_for(
    options: tuple[Any, ...] | None, asked: Estimand, effect: str, study: Study
) -> list[Estimand]:
    """The question that each option poses or, with no options, the one that was `asked`."""
    if effect not in (asked.whole, OVERALL):
        # An offset is there with no change, and so is no gain from making one.
        asked = asked.without_offset() if asked.has_offset else asked
    estimands = []
    for option in options or ():
        try:
            estimands.append(asked.offering(option, study))
            estimands[-1].check(study.complete_rows())
        except ValueError as error:
            raise ValueError(
                f"options holds {shown(option)}, which cannot be used. {error}"
            ) from error
    return estimands or [asked]


def costs_by_option(cost: Any, options: tuple[Any, ...] | None, idle: Any) -> list[Any]:
    """Each option's cost, which is a number or the name of a column."""
    if options is None or not isinstance(cost, Mapping):
        return [cost] * len(options or [None])
    by_key = {_key(option): given for option, given in cost.items()}
    if by_key.get(_key(idle), 0) != 0:
        raise ValueError(
            f"cost is not 0 for {shown(idle)}, which is no change. Give each option's cost above "
            "that of no change."
        )
    if unknown := [x for x in cost if _key(x) not in {*map(_key, [idle, *options])}]:
        raise ValueError(
            f"cost names {listing(unknown)}, which is not among the options ({listing(options)}). "
            "Check the spelling, or add it to `options`."
        )
    if lacking := [option for option in options if _key(option) not in by_key]:
        raise ValueError(
            f"cost has none for the option {listing(lacking)}. Give every option a cost, with 0 "
            "for one that is free."
        )
    return [by_key[_key(option)] for option in options]


def read_costs(costs: list[Any], X: Any, study: Study) -> Array:
    """The costs (options, rows) in the study's rows, from numbers and from columns of X."""
    frame, rows = Frame(X), []
    later = {user_name(name) for block in study.schema.blocks for name in block.names}
    for cost in costs:
        if not isinstance(cost, str):
            rows.append(np.full(len(study.sample), float(cost)))
            continue
        if (names := frame.columns.tolist()).count(cost) != 1:
            raise ValueError(
                f"cost must name one column of X, in new rows too; got {cost!r}, and X has "
                f"{listing(names)}."
            )
        if cost in later:
            raise ValueError(
                f"cost names {cost!r}, which is the exposure or comes after it. A cost must be "
                "known before the choice. Take one that comes later from the outcome instead."
            )
        rows.append(numbers_of_rows(frame.column(names.index(cost)).array, f"cost {cost!r}", study))
    return np.array(rows)


def costs_of_rows(cost: Any, study: Study) -> Array:
    """One option's costs (rows,), from a number, a covariate's name or a value for each row."""
    if pd.api.types.is_list_like(cost) and not isinstance(cost, Mapping):
        return numbers_of_rows(cost, "cost", study)
    check_cost(cost, None)
    covariates = replace(study, kept=np.ones(len(study.sample), bool))
    return np.asarray(read_costs([cost], study.covariates, covariates)[0])


def numbers_of_rows(values: Any, name: str, study: Study) -> Array:
    """The study's part of a number for each row of the fit's X. None of those may be missing."""
    numbers = as_numbers(as_series(values, name, len(study.kept), study.index)[study.kept], name)
    if n_missing := int(np.isnan(numbers).sum()):
        raise ValueError(f"{name} is missing in {n_missing:,} rows. Give every row a number.")
    return numbers


def _key(option: Any) -> Any:
    """One key for all the spellings of an option."""
    return tuple(map(meaning, option)) if isinstance(option, tuple | list) else meaning(option)
