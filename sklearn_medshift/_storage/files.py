"""The envelope of a saved file: written whole or not at all, and read with no trust."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeVar

Loaded = TypeVar("Loaded")

FORMAT, VERSION = "sklearn_medshift", 1
MOST_BYTES = 32_000_000
KINDS = {"result": "Result", "curve": "EffectCurve"}


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'path must name a file, as "study.json" does; got {type(path).__name__}.')
    return Path(path)


def checksum(content: Any) -> str:
    """Free of layout, so that a file survives being indented or having its line ends changed."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def write(path: Any, kind: str, content: dict[str, Any]) -> None:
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


def read(path: Any, kind: str, build: Callable[[Any], Loaded]) -> Loaded:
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
        if other := KINDS.get(str(found)):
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
