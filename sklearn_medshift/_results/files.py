"""Saved files: strict JSON that is written whole or not at all, and checked when it is read.

Every later release must open these files. The manual describes the format.

A form says what a value must be, both when it is written and when it is read. It is `str`, `bool`,
`int`, `float` or `LABEL`; a list of one form; a dict of forms; or a tuple of a form and None, for a
value that may be absent.
"""

import hashlib
import json
import math
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np

Loaded = TypeVar("Loaded")
FORMAT, VERSION = "sklearn_medshift", 1
MOST_BYTES = 32_000_000
_KINDS = {"result": "Result", "curve": "EffectCurve"}
LABEL = "a label"  # a column's name: text, a number, or a tuple of such
_NOT_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'path must name a file, as "study.json" does; got {type(path).__name__}.')
    return Path(path)


def checksum(content: Any) -> str:
    """Free of layout, so that a file survives being indented or having its line ends changed."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def write_file(path: Any, kind: str, content: dict[str, Any]) -> None:
    envelope = {"format": FORMAT, "version": VERSION, "kind": kind, "sha256": checksum(content)}
    text = json.dumps(envelope | {"content": content}, allow_nan=False, ensure_ascii=False)
    # This leaves other scripts readable, and gives half a surrogate pair its JSON escape.
    data, given = f"{text}\n".encode(errors="backslashreplace"), _path(path)
    if len(data) > MOST_BYTES:
        raise ValueError(
            f"{str(given)!r} would take {len(data) / 1e6:.0f} MB, and the limit is "
            f"{MOST_BYTES / 1e6:.0f} MB. Save a curve of fewer deltas."
        )
    target = Path(os.path.realpath(given))  # a link keeps pointing at the result
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(given)) from error
    finally:
        if draft.exists():
            draft.unlink()


def read_file(path: Any, kind: str, build: Callable[[Any], Loaded]) -> Loaded:
    """`build` makes the object from the file's content. Whatever it trips over is damage."""

    def refuse(cause: str) -> NoReturn:
        raise ValueError(f"Cannot load {str(path)!r}: {cause}") from None

    with _path(path).open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        refuse(f"it is too large to be a saved result, at over {MOST_BYTES / 1e6:.0f} MB.")
    try:
        saved = json.loads(data.decode("utf-8-sig"), parse_constant=_not_strict)
    except RecursionError:
        refuse("it is nested too deeply to be a saved result.")
    except ValueError as error:
        refuse(
            f"it is not whole, strict JSON ({error}). It was cut short or damaged, or is of "
            "another kind, such as a pickle."
        )
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        refuse(f"it is JSON of another kind, and not a result that {FORMAT} saved.")
    if type(version := saved.get("version")) is not int or version < 1:
        refuse("it is damaged, since it has no valid format version.")
    if version > VERSION:
        refuse(
            f"it has format version {version}, which is newer than the {VERSION} that this "
            f"release reads. Upgrade {FORMAT}."
        )
    if (found := saved.get("kind")) != kind:
        if other := _KINDS.get(str(found)):
            refuse(f"it holds a {found}, and not a {kind}. Use {other}.load.")
        refuse(f"it holds another kind of thing than a {kind}.")
    try:
        if checksum(saved["content"]) != saved["sha256"]:
            raise ValueError("its content has changed since it was saved")
        return build(saved["content"])
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        refuse(f"it is damaged ({cause[:200]}). Use another copy, or save the result again.")


def _not_strict(constant: str) -> NoReturn:
    raise ValueError(f"it holds a bare {constant}")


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
