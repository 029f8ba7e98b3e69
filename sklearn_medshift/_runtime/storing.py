"""Pickle results whose learners hold lambdas or locally defined classes.

Such definitions are stored as references into the learners that the reader has at hand. Storing
their code, as cloudpickle does, would overwrite the user's live classes on loading.
"""

import io
import pickle
from collections.abc import Callable
from types import FunctionType
from typing import Any

from .fingerprint import fingerprint


def _dump(value: Any, refer: Callable[[Any], str]) -> bytes:
    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            local = isinstance(part, type | FunctionType) and "<" in part.__qualname__
            return refer(part) if local else None

    Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return file.getvalue()


class Store:
    def __init__(self, learners: Any) -> None:
        self._definitions: dict[str, Any] = {}
        _dump(learners, self._note)

    def _note(self, definition: Any) -> str:
        self._definitions[key := fingerprint(definition)] = definition
        return key

    def _refer(self, definition: Any) -> str:
        if (key := fingerprint(definition)) not in self._definitions:
            raise pickle.PicklingError(f"{definition.__qualname__} was made while fitting")
        return key

    def dumps(self, value: Any) -> bytes:
        return _dump(value, self._refer)

    def loads(self, payload: bytes) -> Any:
        definitions = self._definitions

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: str) -> Any:
                return definitions[key]

        return Unpickler(io.BytesIO(payload)).load()
