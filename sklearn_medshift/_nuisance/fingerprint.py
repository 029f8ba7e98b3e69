"""A digest of data and learners that changes whenever the fit could."""

import dataclasses
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(value, ()):
        digest.update(f"{len(part)}:{part}".encode())
    return digest.hexdigest()


@functools.cache
def software() -> str:
    """This package's source, as its version number may lag, and its libraries' versions."""
    from importlib.metadata import PackageNotFoundError, version

    def installed(name: str) -> str | None:
        try:
            return version(name)
        except PackageNotFoundError:
            return None

    source = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    names = ["numpy", "scipy", "scikit-learn", "pandas", "lightgbm", "xgboost", "xgboost-cpu"]
    return joblib.hash([source, sys.version, [installed(name) for name in names]])


def _parts(value: Any, path: tuple[int, ...]) -> Iterator[str]:
    """Unlike a pickle, this follows the code of functions and classes, lambdas included."""
    if value is None or isinstance(value, str | bytes | int | float | np.generic):
        yield repr(value)
    elif id(value) in path:
        yield "cycle"
    elif (children := _children(value)) is None:
        yield joblib.hash(value, coerce_mmap=True)
    else:
        yield f"{type(value).__name__} of {len(children)}"
        for child in children:
            yield from _parts(child, (*path, id(value)))


def _children(value: Any) -> list[Any] | None:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return value.tolist() if value.ndim else [value.item()]
        return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, ModuleType):
        return [value.__name__, str(getattr(value, "__version__", None))]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, type | FunctionType):
        return _definition(value)
    if hasattr(value, "get_params"):
        return [type(value), sorted(value.get_params(deep=False).items())]
    if (
        dataclasses.is_dataclass(value)
        or hasattr(value, "get_n_splits")
        or _is_plain_callable(value)
    ):
        return [type(value), vars(value)]
    return None


def _is_plain_callable(value: Any) -> bool:
    return inspect.isfunction(getattr(type(value), "__call__", None)) and hasattr(value, "__dict__")  # noqa: B004


def _definition(value: type | FunctionType) -> list[Any]:
    """Library code is known by its version; the user's own, by what it says."""
    library = (value.__module__ or "").partition(".")[0]
    version = getattr(sys.modules.get(library), "__version__", None)
    name = [value.__module__, value.__qualname__, str(version)]
    installed = "site-packages" in str(getattr(sys.modules.get(library), "__file__", ""))
    if (installed and version) or library in {__name__.partition(".")[0], *sys.stdlib_module_names}:
        return name
    if isinstance(value, type):
        methods = {key: each for key, each in vars(value).items() if isinstance(each, FunctionType)}
        return [*name, value.__bases__, sorted(methods.items())]
    enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
    used = [value.__globals__[key] for key in _names(value.__code__) if key in value.__globals__]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, used]


def _names(code: CodeType) -> list[str]:
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]
