"""A digest of data and learners that changes whenever the fit could."""

import contextlib
import functools
import io
import os
import pickle
import platform
import sys
import sysconfig
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import joblib

_PACKAGE = __name__.partition(".")[0]
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))


class NotCacheableError(Exception):
    """The result may depend on something that a fingerprint would miss."""


def fingerprint(value: Any) -> str:
    return str(joblib.hash(value, hash_name="sha1", coerce_mmap=True))


def versions() -> dict[str, str]:
    """Of this package, of Python, and of those of its libraries that are installed."""
    found = {_PACKAGE: sys.modules[_PACKAGE].__version__, "python": platform.python_version()}
    for name in "numpy", "scipy", "scikit-learn", "pandas", "lightgbm", "xgboost", "xgboost-cpu":
        with contextlib.suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


@functools.cache
def software() -> str:
    """This package's source, as its version number may lag, and its libraries' versions."""
    source = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    return fingerprint([source, sys.version, versions()])


def releases_in(learners: Any) -> dict[str, Any]:
    """The release of each module whose code the learners hold.

    Other code can read anything, and a file can change, so learners that hold either are refused.
    """
    releases: dict[str, Any] = {}

    class Visitor(pickle.Pickler):
        def persistent_id(self, part: Any) -> None:
            if isinstance(part, str | os.PathLike) and os.path.isfile(part):
                raise NotCacheableError(
                    f"A learner names the file {str(part)!r}, which may change."
                )
            for owner in part, type(part):
                module = getattr(owner, "__module__", None)
                if isinstance(module, str) and module not in releases:
                    releases[module] = _release(module, getattr(owner, "__name__", None))

    Visitor(io.BytesIO()).dump(learners)
    return releases


def _release(module: str, name: str | None) -> Any:
    """The package's version and the date of the module's file, which a reinstall changes."""
    package = module.partition(".")[0]
    if package == _PACKAGE or package in sys.builtin_module_names:
        return None  # `software` covers these
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    installed = {"site-packages", "dist-packages"} & {*path.parts}
    if package == "__main__" or not (installed or _STANDARD_LIBRARY in path.parents):
        raise NotCacheableError(
            f"The learners hold {name or 'an object'} of {module}, which is not in an installed "
            "package, so the cache cannot tell when it changes."
        )
    return str(getattr(sys.modules[package], "__version__", None)), path.stat().st_mtime_ns
