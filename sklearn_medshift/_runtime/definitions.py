"""What a class, function or module depends on, read from its bytecode.

Installed code is known by its version; the user's own, by what it says and all that it reads. A
list or counter that is only ever added to is a log, which changes with every fit and is left out.
"""

import dis
import re
import sys
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]
_STANDARD = Path(dis.__file__).parent
_HEAP_TYPE = 1 << 9
_OUTER_LOADS = {"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME"}
_ATTRIBUTE_LOADS = {"LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"}
_LOGGING = {"append", "extend", "add", "clear"}
_COPIES = {"COPY", "DUP_TOP", "DUP_TOP_TWO"}
_OUTSIDE = re.compile(
    r"eval|exec|globals|__import__|import_module|environ|getenv|load|load_model|loadtxt"
    r"|genfromtxt|fromfile|read|readlines?|read_\w+|urlopen"
)
# What Python, abc and scikit-learn add to a class by themselves.
_MACHINERY = re.compile(r"_abc_impl|_sklearn_auto_wrap_output_keys|set_\w+_request|__\w+__")


class CannotFollowError(Exception):
    """The result may depend on something that a fingerprint would miss."""


def definition(value: type | FunctionType | ModuleType) -> list[Any]:
    if isinstance(value, ModuleType):
        if (release := _release(value.__name__)) is None:
            raise CannotFollowError(f"the learners pass the module {value.__name__} around")
        return [value.__name__, release]
    if isinstance(value, type):
        # A class made by `exec` claims to be built in.
        pretends = value.__module__ == "builtins" and value.__flags__ & _HEAP_TYPE
        release = None if pretends else _release(value.__module__)
        made_here = "<locals>" in value.__qualname__
        name = [value.__module__, value.__qualname__, release]
        return [*name, value.__bases__ if made_here else ()] if release else name + _class(value)
    release = _release(value.__globals__.get("__name__") or "")
    if release is None:
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _reads(value)]
    # A library's decorator holds the user's function in a cell.
    return [value.__module__, value.__qualname__, release, list(_cells(value).values())]


def _release(module: str) -> str | None:
    """None for the user's own code."""
    library = module.partition(".")[0]
    if library == _PACKAGE:
        return library
    if library in sys.modules or not library:
        file = getattr(sys.modules.get(module) or sys.modules.get(library), "__file__", None)
    else:
        file = getattr(find_spec(library), "origin", None)
    path = Path(file or "")
    if library in sys.stdlib_module_names and (path.suffix != ".py" or _STANDARD in path.parents):
        return library
    if library == "__main__" or not {"site-packages", "dist-packages"} & {*path.parts}:
        return None
    return str(getattr(sys.modules.get(library), "__version__", None) or path.stat().st_mtime)


def _class(value: type) -> list[Any]:
    members = {
        name: member
        for name, member in vars(value).items()
        if not _MACHINERY.fullmatch(name) or isinstance(member, FunctionType)
    }
    functions = [
        getattr(member, "__func__", member)
        for base in value.__mro__
        if base is value or not _release(base.__module__)
        for member in vars(base).values()
    ]
    steps = [
        step
        for each in functions
        if isinstance(each, FunctionType)
        for step in _steps(each.__code__)
    ]
    logs = _logs(steps, _ATTRIBUTE_LOADS)
    kept = {k: v for k, v in members.items() if k not in logs or callable(v)}
    return [value.__bases__, kept]


def _reads(function: FunctionType) -> list[Any]:
    """The values of the outer names that a function reads."""
    steps, outer = list(_steps(function.__code__)), function.__globals__ | _cells(function)
    names = dict.fromkeys(step.argval for step in steps if step.opname in _OUTER_LOADS)
    attributes = dict.fromkeys(step.argval for step in steps if step.opname in _ATTRIBUTE_LOADS)
    used, constants = {*names, *attributes}, [step.argval for step in steps]
    opens_to_read = "open" in used and not any(mode in constants for mode in ("a", "w", "ab", "wb"))
    if outside := sorted(filter(_OUTSIDE.fullmatch, used)) + ["open"] * opens_to_read:
        raise CannotFollowError(
            f"{function.__qualname__} uses {outside[0]!r}, so it may depend on a file or on other "
            "state that the cache cannot see. Pass what it reads as a parameter."
        )
    logs = _logs(steps, _OUTER_LOADS)
    values = [outer[name] for name in names if name in outer and name not in logs]
    for name in (step.argval for step in steps if step.opname == "IMPORT_NAME"):
        if _release(name) is None:
            if name not in sys.modules:
                raise CannotFollowError(f"{function.__qualname__} imports {name!r} as it runs")
            values.append(sys.modules[name])
    return [_used_part(value, attributes, ()) for value in values]


def _used_part(value: Any, attributes: Iterable[str], path: tuple[Any, ...]) -> Any:
    """Of the user's own module, the attributes that a function names."""
    if not isinstance(value, ModuleType) or _release(value.__name__):
        return value
    found = [name for name in attributes if name in vars(value) and value not in path]
    if not found and not path:
        return value
    return [_used_part(vars(value)[name], attributes, (*path, value)) for name in found]


def _cells(function: FunctionType) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells}


def _logs(steps: list[dis.Instruction], loads: set[str]) -> set[str]:
    """The names that are loaded only as in `x.append(...)`, `x += 1` or `x[key] += 1`."""
    read, written = set[str](), set[str]()
    for j, step in enumerate(steps):
        if step.opname in loads:
            after = steps[j + 1 : j + 5]
            adds = after[0].opname in _ATTRIBUTE_LOADS and after[0].argval in _LOGGING
            counts = any(x.opname.startswith("STORE") and x.argval == step.argval for x in after)
            counts = counts and (after[1].opname == "INPLACE_ADD" or after[1].argrepr == "+=")
            by_key = (
                len(after) > 1
                and after[0].opname.startswith("LOAD_")
                and after[1].opname in _COPIES
            )
            (written if adds or counts or by_key else read).add(step.argval)
    return written - read


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps(constant)
