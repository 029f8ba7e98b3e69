"""A digest of data and learners that changes whenever the fit could."""

import dataclasses
import dis
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np

_CONSTANTS = (str, int, float, tuple, type, np.ndarray)


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(value, ()):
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
    if isinstance(value, _Method):
        return value.children()
    if hasattr(value, "get_params"):
        # Only a frozen estimator is still fitted after cloning.
        state = {name: each for name, each in vars(value).items() if name.endswith("_")}
        return [type(value), sorted(value.get_params(deep=False).items()), state]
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
    release = getattr(sys.modules.get(library), "__version__", None)
    name = [value.__module__, value.__qualname__, str(release)]
    installed = "site-packages" in str(getattr(sys.modules.get(library), "__file__", ""))
    if (installed and release) or library in {__name__.partition(".")[0], *sys.stdlib_module_names}:
        return name
    if isinstance(value, type):
        methods = {key: each for key, each in vars(value).items() if inspect.isfunction(each)}
        steps = [step for each in methods.values() for step in _instructions(each.__code__)]
        counters = {step.argval for step in steps if step.opname == "STORE_ATTR"}
        settings = {
            key: each
            for key, each in vars(value).items()
            if isinstance(each, _CONSTANTS) and key not in counters and not key.startswith("__")
        }
        return [*name, value.__bases__, settings, [(k, _Method(f)) for k, f in methods.items()]]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, _reads(value)]


class _Method:
    """A method counts with the constants and functions that it reads, but not with outside state.

    A learner's behaviour belongs in its parameters. The lists and counters that its methods
    touch are logs, which change with every fit.
    """

    def __init__(self, function: FunctionType) -> None:
        self.function = function

    def children(self) -> list[Any]:
        function = self.function
        reads = _reads(function)
        constants = [each for each in reads if isinstance(each, _CONSTANTS)]
        helpers = [each.__code__ for each in reads if inspect.isfunction(each)]
        return [function.__code__, function.__defaults__, constants, helpers]


def _reads(function: FunctionType) -> list[Any]:
    """The values of the outer names that a function uses and does not assign."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    outer = function.__globals__ | {name: cell.cell_contents for name, cell in cells}
    steps = list(_instructions(function.__code__))
    loaded = [step.argval for step in steps if step.opname in {"LOAD_GLOBAL", "LOAD_DEREF"}]
    stored = {step.argval for step in steps if step.opname in {"STORE_GLOBAL", "STORE_DEREF"}}
    return [outer[name] for name in dict.fromkeys(loaded) if name in outer and name not in stored]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
