"""The nested parameters of a list that has an intervention or a learner for each visit.

scikit-learn does not look inside a list. Here `visit2` names its second entry, `visit2__delta` a
parameter of that entry, and `delta` that parameter of every entry which has it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from .._checks import listing
from ..learners._members import is_frozen


def list_parameters(entries: Sequence[Any]) -> dict[str, Any]:
    """The list's nested parameters. One with no visit is given only if the entries agree on it."""
    by_visit, values_by_key = {}, dict[str, list[Any]]()
    for visit, entry in zip(_visit_names(entries), entries, strict=True):
        by_visit[visit] = entry
        for key, value in _parameters_of(entry).items():
            by_visit[f"{visit}__{key}"] = value
            values_by_key.setdefault(key, []).append(value)
    return {key: values[0] for key, values in values_by_key.items() if _agree(values)} | by_visit


def with_parameters(name: str, entries: Sequence[Any], changes: dict[str, Any]) -> Sequence[Any]:
    """A new list in which nested parameters are set. `name` is the list's own, for errors.

    Entries are replaced first, and what is set for one visit overrides what is set for all. An
    entry is copied before it is changed, since it may stand at other visits or in other lists.
    """
    visits = _visit_names(entries)
    for_all = {key: value for key, value in changes.items() if key.partition("__")[0] not in visits}
    changed, unused = [], set(for_all)
    for visit, entry in zip(visits, entries, strict=True):
        entry = changes.get(visit, entry)
        # A key may reach into a part that this same call replaces, and so be unknown as yet.
        known = _parameters_of(entry)
        parts = tuple(f"{key}__" for key in for_all if key in known)
        shared = {key: for_all[key] for key in for_all if key in known or key.startswith(parts)}
        unused -= shared.keys()
        of_visit = nested_under(visit, changes)
        if of_visit and not _has_parameters(entry):
            raise ValueError(
                f"{name}__{visit}__{next(iter(of_visit))} cannot be set, since that entry of "
                f"{name} is {entry!r}, which has no parameters to set. Replace it whole, by "
                f"{name}__{visit}."
            )
        changed.append(_copy_with(entry, shared | of_visit))
    if unused:
        known_keys = (key for entry in changed for key in _parameters_of(entry))
        raise ValueError(
            f"{name}__{min(unused)} cannot be set, since no entry of {name} has that parameter. "
            f"After {name}__ may come {listing(dict.fromkeys([*visits, *known_keys]), most=30)}."
        )
    return tuple(changed) if isinstance(entries, tuple) else changed


def nested_under(name: str, parameters: dict[str, Any]) -> dict[str, Any]:
    """The parameters whose keys begin with `name` and two underscores, less that beginning."""
    prefix = f"{name}__"
    return {key[len(prefix) :]: parameters[key] for key in parameters if key.startswith(prefix)}


def _copy_with(entry: Any, changes: dict[str, Any]) -> Any:
    """A copy of the entry with these parameters, or the entry itself if there are none."""
    if not changes:
        return entry
    # A new part whose own parameters are set too is copied, since other visits may get it as well.
    parts = [key for key in changes if _has_parameters(changes[key]) and nested_under(key, changes)]
    return clone(entry).set_params(**changes | {key: clone(changes[key]) for key in parts})


def _visit_names(entries: Sequence[Any]) -> list[str]:
    return [f"visit{visit}" for visit in range(1, len(entries) + 1)]


def _has_parameters(entry: Any) -> bool:
    return hasattr(entry, "get_params") and not (isinstance(entry, type) or is_frozen(entry))


def _parameters_of(entry: Any) -> dict[str, Any]:
    return entry.get_params() if _has_parameters(entry) else {}


def _agree(values: list[Any]) -> bool:
    """Whether the values are one object, or equal scalars."""
    first = values[0]
    return all(
        value is first or (np.isscalar(value) and type(value) is type(first) and value == first)
        for value in values
    )
