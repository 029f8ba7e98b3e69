"""Values as strict JSON holds them. A form says what a value must be, for both directions.

A form is `str`, `bool`, `int`, `float` or `LABEL`; a list of one form; a dict of forms; or a tuple
of a form and None, for a value that may be absent.
"""

import math
from typing import Any

import numpy as np

LABEL = "a label"  # a column's name: text, a number, or a tuple of such
_NOT_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


def plain_label(label: Any) -> Any:
    """A name that JSON has no type for, such as a date, becomes its text."""
    if isinstance(label, tuple | list):
        return tuple(map(plain_label, label))
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    is_finite = isinstance(label, float) and math.isfinite(label)
    return label if label is None or isinstance(label, int) or is_finite else str(label)


def to_json(value: Any, form: Any) -> Any:
    if isinstance(form, tuple):
        return None if value is None else to_json(value, form[0])
    if isinstance(form, dict):
        return {name: to_json(value[name], each) for name, each in form.items()}
    if isinstance(form, list):
        return [to_json(each, form[0]) for each in value]
    if form is float and not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return plain_label(value) if form is LABEL else form(value)


def from_json(value: Any, form: Any, name: str = "content") -> Any:
    if isinstance(form, tuple):
        return None if value is None else from_json(value, form[0], name)
    if isinstance(form, dict) and isinstance(value, dict):
        return {key: from_json(value[key], each, key) for key, each in form.items()}
    if isinstance(form, list) and isinstance(value, list):
        return [from_json(each, form[0], name) for each in value]
    if form is LABEL:
        return plain_label(value)
    if form is float and isinstance(value, str) and value in _NOT_FINITE:
        return _NOT_FINITE[value]
    if type(value) is not form:
        raise TypeError(f"{name!r} is of the wrong type")
    return value
