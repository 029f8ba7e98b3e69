"""Saved files: strict JSON that is written whole or not at all, and checked when it is read.

Every later release must open these files. The manual describes the format.

A form says what a value must be, both when it is written and when it is read. It is `str`, `bool`,
`int`, `float` or `LABEL`; a list of one form; a dict of forms; or a tuple of a form and None, for a
value that may be absent.
"""

import errno
import hashlib
import json
import math
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeGuard, TypeVar

import numpy as np

from .._runtime.callers import warn_user
from .version_1 import as_written, upgraded

_Loaded = TypeVar("_Loaded")
_FORMAT, _VERSION = "sklearn_medshift", 3
MOST_BYTES = 32_000_000
_KINDS = {"result": "Result", "curve": "EffectCurve", "rule": "PolicyTree"}
LABEL = "a label"  # a column's name: text, a number, or a tuple of such
_NOT_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


def write_file(path: Any, kind: str, content: dict[str, Any]) -> None:
    """Write `content` with its format, version and checksum, replacing any old file atomically."""
    envelope = {"format": _FORMAT, "version": _VERSION, "kind": kind, "sha256": checksum(content)}
    text = json.dumps(envelope | {"content": content}, allow_nan=False, ensure_ascii=False)
    # This leaves other scripts readable, and gives half a surrogate pair its JSON escape.
    data, given_path = f"{text}\n".encode(errors="backslashreplace"), _path(path)
    if len(data) > MOST_BYTES:
        raise ValueError(
            f"{str(given_path)!r} would take {len(data) / 1e6:.0f} MB, and the limit is "
            f"{MOST_BYTES / 1e6:.0f} MB. Save a curve of fewer deltas, or fewer outcomes."
        )
    target = Path(os.path.realpath(given_path))  # A link must keep pointing at the result.
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        _check_replaceable(target)
        with draft.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(given_path)) from error
    finally:
        if draft.exists():
            draft.unlink()


def read_file(path: Any, kind: str, build: Callable[[Any], _Loaded]) -> _Loaded:
    """Check a saved file, and return the object that `build` makes from its content.

    An error that `build` raises on the content is reported as damage to the file.
    """

    def refuse(cause: str) -> NoReturn:
        raise ValueError(f"Cannot load {str(path)!r}: {cause}") from None

    with _path(path).open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        refuse(f"it is too large to be a saved result, at over {MOST_BYTES / 1e6:.0f} MB.")
    try:
        text = data.decode("utf-8-sig")
        saved = json.loads(text, parse_constant=_refuse_constant, parse_int=_integer)
    except RecursionError:
        refuse("it is nested too deeply to be a saved result.")
    except ValueError as error:
        refuse(
            f"it is not whole, strict JSON ({error}). It was cut short or damaged, or is of "
            "another kind, such as a pickle."
        )
    if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
        refuse(f"it is JSON of another kind, and not a result that {_FORMAT} saved.")
    if not _is_whole(version := saved.get("version")) or version < 1:
        refuse("it is damaged, since it has no valid format version.")
    if version > _VERSION:
        refuse(
            f"it has format version {version}, which is newer than the {_VERSION} that this "
            f"release reads. Upgrade {_FORMAT}."
        )
    if (saved_kind := saved.get("kind")) != kind:
        if other_class := _KINDS.get(str(saved_kind)):
            refuse(f"it holds a {saved_kind}, and not a {kind}. Use {other_class}.load.")
        refuse(f"it holds another kind of thing than a {kind}.")
    try:
        content, sha256 = saved["content"], saved["sha256"]
        is_intact = as_written(content, sha256) if version == 1 else checksum(content) == sha256
        if is_intact is False:
            raise ValueError("its content has changed since it was saved")
        content = upgraded(content, kind) if version == 1 else content
        loaded = build(content | {"family": None} if version < 3 else content)
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        refuse(f"it is damaged ({cause[:200]}). Use another copy, or save the result again.")
    if is_intact is None:
        warn_user(
            f"Cannot tell whether {str(path)!r} has been edited. Another tool has reprinted its "
            "numbers, and the checksum of format version 1 depends on how they were written. Load "
            "the original if you have it, and save it again to get a checksum that lasts."
        )
    return loaded


def to_json(value: Any, form: Any) -> Any:
    """Convert a value to the JSON types that its `form` prescribes."""
    if isinstance(form, tuple):
        return None if value is None else to_json(value, form[0])
    if isinstance(form, dict):
        return {name: to_json(value[name], field_form) for name, field_form in form.items()}
    if isinstance(form, list):
        return [to_json(item, form[0]) for item in value]
    if form is float and not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return _plain_label(value) if form is LABEL else form(value)


def from_json(value: Any, form: Any, name: str = "content") -> Any:
    """Check a JSON value against its `form`, and return it. Errors call the value `name`."""
    if isinstance(form, tuple):
        return None if value is None else from_json(value, form[0], name)
    if isinstance(form, dict) and isinstance(value, dict):
        return {key: from_json(value[key], field_form, key) for key, field_form in form.items()}
    if isinstance(form, list) and isinstance(value, list):
        return [from_json(item, form[0], name) for item in value]
    if form is LABEL:
        return _plain_label(value)
    if form is float and isinstance(value, str) and value in _NOT_FINITE:
        return _NOT_FINITE[value]
    if form in (int, float) and _is_whole(value):  # JSON has one type of number.
        return form(value)
    if type(value) is not form:
        raise TypeError(f"{name!r} is of the wrong type")
    return value


def checksum(content: Any) -> str:
    """Return the SHA-256 of JSON content.

    It ignores layout and the order of keys, and takes every number as a double, as other tools do.
    So a file survives being reprinted.
    """
    doubles = json.loads(
        json.dumps(content, allow_nan=False), parse_int=_double, parse_float=_double
    )
    text = json.dumps(doubles, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _double(number: str) -> float:
    """Read a number as a double, with no sign on a zero."""
    return float(number) + 0.0


def _integer(number: str) -> float:
    """Read a number that has no point. jq writes a negative zero so, and that keeps its sign."""
    return -0.0 if number == "-0" else int(number)


def _is_whole(value: Any) -> TypeGuard[float]:
    return type(value) is int or (type(value) is float and value.is_integer())


def _check_replaceable(target: Path) -> None:
    """Refuse a file that is read-only or is no plain file. `os.replace` asks only its folder."""
    if not target.exists() or target.is_dir():
        return
    if not target.is_file():
        raise OSError(errno.EINVAL, "path is not a plain file. Save under another name")
    # The mode is read too, since `os.access` allows the superuser everything.
    if not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise OSError(errno.EACCES, "path is read-only. Make it writable, or use another name")


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'path must name a file, as "study.json" does; got {type(path).__name__}.')
    return Path(path)


def _refuse_constant(constant: str) -> NoReturn:
    raise ValueError(f"it holds a bare {constant}")


def _plain_label(label: Any) -> Any:
    """Return a column's name in types that JSON has. Any other, such as a date, becomes text."""
    if isinstance(label, tuple | list):
        return tuple(map(_plain_label, label))
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    is_finite = isinstance(label, float) and math.isfinite(label)
    return label if label is None or isinstance(label, int) or is_finite else str(label)
