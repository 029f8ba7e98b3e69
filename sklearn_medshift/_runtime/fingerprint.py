"""A digest of data and learners that changes whenever the fit could."""

import copyreg
import functools
import hashlib
import sys
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd

from .definitions import CannotFollowError, definition

_PLAIN = {str, bytes, bool, int, float, complex}
_MOST_DEFINITIONS = 2000


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(value, (), {}):
        digest.update(f"{len(part)}:{part}".encode())
    return digest.hexdigest()


@functools.cache
def software() -> str:
    """This package's source, as its version number may lag, and its libraries' versions."""

    def installed(name: str) -> str | None:
        try:
            return version(name)
        except PackageNotFoundError:
            return None

    source = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    names = ["numpy", "scipy", "scikit-learn", "pandas", "lightgbm", "xgboost", "xgboost-cpu"]
    return joblib.hash([source, sys.version, [installed(name) for name in names]])


def _parts(value: Any, path: tuple[int, ...], followed: dict[int, Any]) -> Iterator[str]:
    """Unlike a pickle, this follows the code of functions and classes, lambdas included."""
    if value is None or type(value) in _PLAIN or isinstance(value, np.generic):
        yield repr(value)
    elif id(value) in path or id(value) in followed:
        yield f"again {getattr(value, '__qualname__', '')} {[*followed, *path].index(id(value))}"
    elif isinstance(value, pd.DataFrame | pd.Series | pd.Index | np.ufunc | np.dtype):
        yield joblib.hash(value, coerce_mmap=True)
    else:
        if isinstance(value, type | FunctionType):
            followed[id(value)] = value
        if len(followed) > _MOST_DEFINITIONS:
            raise CannotFollowError("the learners reach too much code outside installed packages")
        children = _children(value)
        yield f"{type(value).__name__} of {len(children)}"
        for child in children:
            yield from _parts(child, (*path, id(value)), followed)


def _children(value: Any) -> list[Any]:
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is dict:
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, np.ndarray):
        if value.dtype.names:  # the padding between fields is arbitrary
            return [value[name] for name in value.dtype.names]
        if value.dtype == object:
            return [value.shape, *value.ravel()]
        return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, type | FunctionType | ModuleType):
        return definition(value)
    if hasattr(type(value), "get_params"):
        # Only a frozen estimator is still fitted after cloning.
        return [
            type(value),
            sorted(vars(value).items()),
            sorted(value.get_params(deep=False).items()),
        ]
    if (callable(value) or isinstance(value, classmethod)) and hasattr(value, "__wrapped__"):
        return [type(value), value.__wrapped__]
    return _as_pickled(value)


def _as_pickled(value: Any) -> list[Any]:
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        parts = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception as error:
        raise CannotFollowError(f"the learners hold a {type(value).__name__}") from error
    if isinstance(parts, str):
        return [getattr(value, "__module__", None), parts]
    return [list(part) if isinstance(part, Iterator) else part for part in parts]
